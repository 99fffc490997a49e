"""Set-points as vectors of numbers from 0 to 1, one vector for each zone, and first guesses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hydro_opt.level_control.long_run import SLOT, price_profile
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Tank
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.components import Decision
from hydro_opt.problem.constraints.switching import PUMP_MIN_OFF, PUMP_MIN_ON
from hydro_opt.problem.policies.policy import Days
from hydro_opt.problem.policies.set_points import LevelTrigger, TriggerBand
from hydro_opt.problem.problem import Problem

# The least gap between an on level and its off level, as a share of the tank's range.
LEAST_GAP = 0.05
# In every band, a link starts while its tank is still this share of its range above the reserve.
# Of several links on one tank, one starts at twice that.
_LAST_START = 0.02
# An edge that may move does so by at most these seconds either way, in steps of the second.
_EDGE_RANGE, _EDGE_STEP = 4 * HOUR, 1800
_SHORTEST_TO_SPLIT = 5 * HOUR
_MARK = 300
# More links than the first number take up higher levels in turns, a few minutes apart.
_MOST_UNDELAYED, _LINKS_A_TURN, _MOST_TURNS = 12, 5, 12

# Gives a link's on and off level, as shares of its tank's range, in one band.
LevelGuess = Callable[[Decision, "DayBand"], tuple[float, float]]


@dataclass(frozen=True)
class DayBand:
    """A band of the day. `price` is its mean, from 0 for the cheapest to 1 for the dearest.

    A band is `before_dearer` if a dearer one comes before a cheaper one does.
    """

    start: int
    end: int
    movable: bool
    price: float
    before_dearer: bool


@dataclass(frozen=True)
class BandLayout:
    """What the study says of the bands: the `most` in a day, or the times at which they begin."""

    most: int
    starts: tuple[int, ...]
    days: tuple[Days, ...]
    first_weekday: int


class ZoneEncoding:
    """The tables of the links whose tanks are in one zone. They share their band edges.

    For each kind of day a vector has the edges that may move, and then for each link and band an
    on level, an off level, and a setting if the link has a range. Every vector decodes to tables
    that are in order, so the search needs no constraint but its bounds. `highest` is each tank's
    highest off level, as a share of its range.
    """

    def __init__(
        self,
        decisions: Sequence[Decision],
        problem: Problem,
        layout: BandLayout,
        highest: dict[str, float],
    ) -> None:
        self.decisions, self._highest = tuple(decisions), highest
        self._tanks = {tank.id: tank for tank in problem.network.tanks}
        self._length, times = problem.network.units.length.size, problem.network.times
        self._reserves = {
            d.link: reserve_share(self._tanks[d.tank or ""], problem) for d in decisions
        }
        # A change of band can cut a run short. A stated limit then needs bands that prevent that.
        waits = {d.link: _stated_wait(d, problem) for d in decisions}
        guarded = any(waits.values()) and not layout.starts and layout.most >= 4
        self._guards = waits if guarded else {}
        self._delays = {} if layout.starts else _delays(problem)
        self._outages = {d.link: _outages(d, times.start_clock, times.rule_step) for d in decisions}
        layout = replace(layout, most=layout.most // 2) if guarded else layout
        prices = problem.rates.per_kwh
        own = [prices[d.link] for d in decisions if d.link in prices] or list(prices.values())
        self.bands: list[list[DayBand]] = []
        for days in layout.days:
            profiles = [price_profile(p, problem, layout.first_weekday, days) for p in own]
            self.bands.append(_bands_for(sum(profiles, np.zeros(DAY // SLOT)), layout))

    def encode(self, guess: LevelGuess) -> Floats:
        """Return the vector of some levels, with the edges and settings at their usual values."""
        values: list[float] = []
        for bands in self.bands:
            values += [0.5] * sum(band.movable for band in bands)
            for decision, band in product(self.decisions, bands):
                values += guess(decision, band)
                if ends := decision.setting_range:
                    values.append(((decision.setting or ends[1]) - ends[0]) / (ends[1] - ends[0]))
        return np.clip(values, 0.0, 1.0)

    def places_of(self, link: int) -> Flags:
        """Mark the entries of a vector that are the levels of the link in some place."""
        chosen, none = self.decisions[link], self.encode(lambda *_: (0.0, 0.0))
        return np.asarray(none != self.encode(lambda each, _: (1, 1) if each is chosen else (0, 0)))

    def decode(self, vector: Floats) -> list[LevelTrigger]:
        """Return the tables that a vector stands for. Values beyond 0 and 1 count as those."""
        values = iter(vector.clip(0.0, 1.0).tolist())
        tables: dict[str, list[tuple[TriggerBand, ...]]] = {d.link: [] for d in self.decisions}
        for bands in self.bands:
            starts = _edges(bands, values)
            rows = [[self._band(d, start, values) for start in starts] for d in self.decisions]
            self._protect_reserves(rows)
            for decision, table in zip(self.decisions, rows, strict=True):
                tables[decision.link].append(self._finished(decision, table))
        return [LevelTrigger(d.link, d.tank or "", *tables[d.link]) for d in self.decisions]

    def _band(self, decision: Decision, start: int, values: Iterator[float]) -> TriggerBand:
        tank, highest = self._tanks[decision.tank or ""], self._highest[decision.tank or ""]
        on, off = next(values), min(next(values), highest)
        if off - on < LEAST_GAP:
            off = min(highest, max(LEAST_GAP, (on + off + LEAST_GAP) / 2))
            on = off - LEAST_GAP
        setting = decision.setting
        if decision.setting_range:
            low, high = decision.setting_range
            setting = min(high, max(low, float(f"{low + next(values) * (high - low):.3g}")))
        return TriggerBand(start, self._level(tank, on), self._level(tank, off), setting)

    def _protect_reserves(self, rows: list[list[TriggerBand]]) -> None:
        """Raise the on levels to above the reserve, in each band where they are not.

        No draw may have taken the tank so low at that time of day, but a real day can.
        """
        for tank in dict.fromkeys(decision.tank for decision in self.decisions):
            own = [(d, row) for d, row in zip(self.decisions, rows, strict=True) if d.tank == tank]
            for place in range(len(rows[0])):
                lead = np.argmax([row[place].on or 0.0 for _, row in own])
                for number, (decision, row) in enumerate(own):
                    margin = _LAST_START * (2 if number == lead and len(own) > 1 else 1)
                    row[place] = self._raised(decision, row[place], margin)

    def _raised(self, decision: Decision, band: TriggerBand, margin: float) -> TriggerBand:
        tank = self._tanks[decision.tank or ""]
        share = min(self._reserves[decision.link] + margin, self._highest[tank.id] - LEAST_GAP)
        on, off = self._level(tank, share), self._level(tank, share + LEAST_GAP)
        return replace(band, on=max(band.on or 0.0, on), off=max(band.off or 0.0, off))

    def _level(self, tank: Tank, share: float) -> float:
        """Return a level that is a short number in the model's unit."""
        depth = tank.max_level - tank.min_level
        level = round((tank.min_level + share * depth) / self._length, 2 + (depth < self._length))
        return min(tank.max_level, max(tank.min_level, level * self._length))

    def _finished(self, decision: Decision, table: list[TriggerBand]) -> tuple[TriggerBand, ...]:
        """Sort a table, add what keeps its link's limits on time, and join equal neighbours."""
        table = sorted({band.start: band for band in table}.values(), key=lambda b: b.start)
        if delay := self._delays.get(decision.link):
            table = _delayed(table, delay)
        for start, end in self._outages[decision.link]:
            later = replace(LevelTrigger("", "", tuple(table)).band_at(end), start=end)
            table = [b for b in table if (b.start - start) % DAY > (end - start - 1) % DAY + 1]
            table += [TriggerBand(start, None, None, later.setting)] + [later] * (end != start)
            table.sort(key=lambda band: band.start)
        if guard := self._guards.get(decision.link):
            table = _guarded(table, guard)
        alike = [replace(band, start=0) for band in table]
        distinct = [band for n, band in enumerate(table) if alike[n] != alike[n - 1]]
        return tuple(distinct or alike[:1])


def guesses(
    zone: ZoneEncoding, problem: Problem, usual: Mapping[str, tuple[float, float]]
) -> Iterator[LevelGuess]:
    """Yield first levels, the safest first. Links come in their order of precedence.

    The first are today's `usual` levels, and those moved up where energy is cheap and down where
    it is dear. The others start afresh, and differ in how low they go, in how full a tank gets
    before a dearer band, and in how many of its links fill it in the cheapest band.
    """
    places, reserves = {}, {}
    for decision in zone.decisions:
        same = [each.link for each in zone.decisions if each.tank == decision.tank]
        tank = problem.network.node(decision.tank or "")
        assert isinstance(tank, Tank)
        places[decision.link] = same.index(decision.link), len(same)
        reserves[decision.link] = reserve_share(tank, problem)

    def moved(up: float, down: float) -> LevelGuess:
        def levels(decision: Decision, band: DayBand) -> tuple[float, float]:
            reserve = reserves[decision.link]
            leads = places[decision.link][0] == 0
            on, off = usual.get(decision.link, (0.5, 0.9) if leads else (0.0, 0.1))
            if on <= reserve and not leads:
                return on, off
            if band.price < 0.1 and band.before_dearer:
                return on + up * max(0.0, 0.9 - on), off + up * (1 - off)
            share = 1 - down * (band.price if band.before_dearer else 1.0) * (band.price > 0)
            lower = min(on, reserve + share * (on - reserve))
            return lower, max(min(off, lower + 0.12), reserve + share * (off - reserve))

        return levels

    def afresh(low: float, ahead: float, spare: int) -> LevelGuess:
        def levels(decision: Decision, band: DayBand) -> tuple[float, float]:
            (place, count), reserve = places[decision.link], reserves[decision.link]
            floor = reserve + low * (1 - reserve)
            if band.price < 0.1 and band.before_dearer and place < max(1, count - spare):
                return 0.85 - 0.03 * place, 1.0 - 0.02 * place
            on = floor + (0.8 - floor) * ahead * band.before_dearer * (place == 0)
            on -= (floor - reserve) * 0.7 * place / count
            return on, on + 0.17

        return levels

    yield moved(0.0, 0.0)
    yield lambda *_: (0.75, 1.0)
    for up, down in ((0.5, 0.3), (0.3, 0.15), (0.8, 0.5), (0.5, 0.6), (0.8, 0.8), (0.3, 0.45)):
        yield moved(up, down)
    for spare, low, ahead in product((1, 99, 0), (0.4, 0.25, 0.12, 0.6), (0.6, 0.0)):
        yield afresh(low, ahead, spare)


def following(problem: Problem, times: Floats, levels: Floats, is_open: Flags) -> LevelGuess:
    """Return the levels that come closest to a schedule: those that it has while a link runs."""
    network = problem.network
    clock, held = (times + network.times.start_clock) % DAY, np.diff(times, append=times[-1])
    columns = {tank.id: place for place, tank in enumerate(network.tanks)}

    def guess(decision: Decision, band: DayBand) -> tuple[float, float]:
        tank = network.tanks[column := columns[decision.tank or ""]]
        shares = (levels[:, column] - tank.min_level) / (tank.max_level - tank.min_level)
        within = np.flatnonzero(((clock - band.start) % DAY < band.end - band.start) & (held > 0))
        if not len(within):
            return 0.5, 0.8
        runs = is_open[within, problem.decisions.index(decision)]
        reached = shares[np.concatenate((within, within + 1))]
        if (share := held[within] @ runs / held[within].sum()) < 0.1:
            return float(reached.min()) - 0.12, float(reached.min()) - 0.02
        if share > 0.9:
            return float(reached.max()), float(reached.max()) + 0.1
        return float(shares[within[runs]].min()), float(shares[within[runs] + 1].max())

    return guess


def reserve_share(tank: Tank, problem: Problem) -> float:
    """Return a tank's reserve as a share of its range."""
    return (problem.tanks[tank.id].lowest - tank.min_level) / (tank.max_level - tank.min_level)


def _stated_wait(decision: Decision, problem: Problem) -> int:
    """Return the longer of the shortest run and rest that the study states, on a 5-minute mark."""
    limits = ((PUMP_MIN_ON.kind, decision.min_on), (PUMP_MIN_OFF.kind, decision.min_off))
    stated = [seconds for kind, seconds in limits if (kind, decision.link) in problem.stated]
    seconds = max(stated, default=0)
    return seconds and -(-(seconds + problem.network.times.rule_step) // _MARK) * _MARK


def _outages(decision: Decision, start_clock: int, rule_step: int) -> list[tuple[int, int]]:
    """Return the clock times of each daily outage. A rule may act late, so it may begin early."""
    spans = []
    for start, end in decision.unavailable:
        if start <= DAY < end or DAY < start < 2 * DAY:
            early = rule_step if start % rule_step or start % _MARK else 0
            first = (start_clock + start - early) // _MARK * _MARK
            spans.append((first % DAY, (first if end - start >= DAY else start_clock + end) % DAY))
    return list(dict.fromkeys(spans))


def _delays(problem: Problem) -> dict[str, int]:
    """Return the seconds by which each link's higher levels come late, if there are many links.

    Dozens of pumps that start at once would send a surge through a real network, and EPANET often
    fails to converge on it.
    """
    count = len(problem.decisions)
    turns = 1 if count <= _MOST_UNDELAYED else min(-(-count // _LINKS_A_TURN), _MOST_TURNS)
    step = -(-problem.network.times.rule_step // 60) * 60
    return {d.link: place % turns * max(step, _MARK) for place, d in enumerate(problem.decisions)}


def _delayed(table: list[TriggerBand], seconds: int) -> list[TriggerBand]:
    """Begin each band later that raises the on level, if it is long enough for that."""
    bands = []
    for place, band in enumerate(table):
        before, after = table[place - 1], table[(place + 1) % len(table)]
        rises = (band.on or 0.0) > (before.on or 0.0)
        late = rises and (after.start - band.start) % DAY > seconds
        bands.append(replace(band, start=(band.start + seconds * late) % DAY))
    return sorted(bands, key=lambda band: band.start)


def _guarded(table: list[TriggerBand], seconds: int) -> list[TriggerBand]:
    """Add a band before each edge, in which a link makes no switch that the edge would undo."""
    guards = []
    for before, after in zip(table, (*table[1:], table[0]), strict=True):
        if before.on is None or before.off is None:
            continue
        on = min(before.on, 0.0 if after.on is None else after.on)
        guard = replace(before, on=on, off=max(before.off, after.off or 0.0))
        length = (after.start - before.start - 1) % DAY + 1
        guards.append(replace(guard, start=(after.start - min(seconds, length)) % DAY))
    by_start = {band.start: band for band in (*table, *guards)}
    return [by_start[start] for start in sorted(by_start)]


def _edges(bands: list[DayBand], values: Iterator[float]) -> list[int]:
    """Return the start of each band. One that moves stays between its neighbours' usual starts."""
    starts = []
    for band, before in zip(bands, (bands[-1], *bands[:-1]), strict=True):
        shift = 0
        if band.movable:
            shift = round((2 * next(values) - 1) * _EDGE_RANGE / _EDGE_STEP) * _EDGE_STEP
            shift = max(before.start - before.end, min(shift, band.end - band.start))
        starts.append((band.start + shift) % DAY)
    return starts


def _bands_for(profile: Floats, layout: BandLayout) -> list[DayBand]:
    """Divide a day where its price changes most, and then within its longest bands."""
    changes = [int(slot) for slot in np.flatnonzero(profile != np.roll(profile, 1))]
    movable = set(changes) if len(changes) > layout.most else set()
    while len(changes) > layout.most:
        changes.remove(min(changes, key=lambda slot: _loss_of_joining(slot, changes, profile)))
    starts = list(layout.starts) or [slot * SLOT for slot in changes] or [0]
    moving = {slot * SLOT for slot in movable if len(starts) > 1 and not layout.starts}
    while not layout.starts and 1 < len(starts) < layout.most:
        start, end = max(_spans(starts), key=lambda span: span[1] - span[0])
        if end - start < _SHORTEST_TO_SPLIT:
            break
        moving.add(middle := (start + end) // 2 // _EDGE_STEP * _EDGE_STEP % DAY)
        starts.append(middle)
    spans = _spans(starts)
    means = [float(_during(profile, start // SLOT, -(-end // SLOT)).mean()) for start, end in spans]
    ranks = [round((mean - min(means)) / (max(means) - min(means) or 1.0), 6) for mean in means]
    bands = []
    for place, (start, end) in enumerate(spans):
        later = (rank for rank in (*ranks[place:], *ranks[:place]) if rank != ranks[place])
        dearer = next(later, -1.0) > ranks[place]
        bands.append(DayBand(start, end, start in moving, ranks[place], dearer))
    return bands


def _spans(starts: Sequence[int], cycle: int = DAY) -> list[tuple[int, int]]:
    """Return the parts of a cycle between some starts. The last goes on into the next cycle."""
    edges = sorted(starts)
    return list(zip(edges, (*edges[1:], edges[0] + cycle), strict=True))


def _during(profile: Floats, first: int, last: int) -> Floats:
    return np.take(profile, range(first, last), mode="wrap")


def _loss_of_joining(slot: int, changes: list[int], profile: Floats) -> float:
    """Return what the squared deviation within bands gains if the two at an edge become one."""
    spans = _spans(changes, len(profile))
    place = sorted(changes).index(slot)
    before, after = _during(profile, *spans[place - 1]), _during(profile, *spans[place])
    weight = len(before) * len(after) / (len(before) + len(after))
    return float(weight * (before.mean() - after.mean()) ** 2)
