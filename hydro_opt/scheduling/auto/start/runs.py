"""From shares of periods to runs that keep the limits on starts and run times."""

from random import Random

from hydro_opt.network.operation import DAY
from hydro_opt.scheduling.auto.bench import Bench
from hydro_opt.scheduling.auto.layout import Group
from hydro_opt.scheduling.auto.plan import CLOSED, Plan, Switch, Track, pieces, state_at, tidy
from hydro_opt.scheduling.auto.start.menu import Combination
from hydro_opt.scheduling.auto.start.program import Shares
from hydro_opt.study.schedule import Span, gaps_between, join_spans


def laid_out(bench: Bench, shares: Shares) -> Plan:
    """Put each period's combinations in the order that switches least. Limits are not minded."""
    changes: list[list[tuple[int, float]]] = [[] for _ in bench.switches]
    snap = bench.switches[0].snap
    for number, group in enumerate(shares.groups):
        mixes = [period[number] for period in shares.shares]
        last = max(mixes[-1], key=mixes[-1].__getitem__)
        for period, mix in enumerate(mixes):
            time, length = (
                float(shares.edges[period]),
                shares.edges[period + 1] - shares.edges[period],
            )
            coming, left = mixes[(period + 1) % len(mixes)], list(mix)
            while left:
                ranked = [(_distance(c, {last: 1}) - 0.3 * _distance(c, coming), c) for c in left]
                last = min(ranked)[1]
                left.remove(last)
                for place, decision in enumerate(group):
                    changes[decision].append(
                        (snap(time), _mean_state(bench.switches[decision], place, last, mix))
                    )
                time += mix[last] * length
    plan = [tidy(change for change in track if change[0] < bench.duration) for track in changes]
    for twins in bench.layout.twins:
        if len(twins) > 1:
            for decision, track in zip(twins, _in_turn(plan, twins), strict=True):
                plan[decision] = track
    return tuple(plan)


def _distance(combination: Combination, mix: dict[Combination, float]) -> float:
    return sum(
        share * sum((a == CLOSED) != (b == CLOSED) for a, b in zip(combination, other, strict=True))
        for other, share in mix.items()
    )


def _mean_state(
    switch: Switch, place: int, now: Combination, mix: dict[Combination, float]
) -> float:
    if now[place] == CLOSED or switch.range is None:
        return now[place]
    open_ = [(c[place], share) for c, share in mix.items() if c[place] != CLOSED]
    return switch.setting(sum(s * share for s, share in open_) / sum(share for _, share in open_))


def _in_turn(plan: list[Track], twins: Group) -> list[Track]:
    """Deal out what some twins do so that the first to start is the first to stop."""
    running: list[int] = []
    resting = list(range(len(twins)))
    changes: list[list[tuple[int, float]]] = [[] for _ in twins]
    for time in sorted({time for decision in twins for time, _ in plan[decision]}):
        states = [s for decision in twins if (s := state_at(plan[decision], time)) != CLOSED]
        while len(running) > len(states):
            resting.append(running.pop(0))
        while len(running) < len(states):
            running.append(resting.pop(0))
        for member, state in zip(running + resting, states + [CLOSED] * len(resting), strict=True):
            changes[member].append((time, state))
    return [tidy(track) for track in changes]


def conformed(bench: Bench, plan: Plan, random: Random | None = None) -> Plan:
    """Return a plan much like this one that keeps every limit on switching."""
    return tuple(conform(bench, decision, track, random) for decision, track in enumerate(plan))


def conform(bench: Bench, decision: int, track: Track, random: Random | None = None) -> Track:
    """Join runs, or rests, until a track keeps its limits, moving as little water as possible.

    The time open is kept wherever it can be. With `random`, the choice of joins varies.
    """
    switch = bench.switches[decision]
    for start, end in switch.unavailable:
        track = switch.paint(track, start, end, CLOSED)
    while not switch.allows(track):
        faults = switch.excess_starts(track) + switch.too_short(track)
        options = []
        for spans, harm in _joins(switch, switch.spans(track), _PriceSum(bench, decision)):
            if all(switch.available(*span) for span in spans):
                options.append((harm * (random.lognormvariate(0.0, 0.7) if random else 1.0), spans))
        fallback = None
        for _, spans in sorted(options):
            other = _with_spans(switch, track, spans)
            if switch.excess_starts(other) + switch.too_short(other) < faults:
                break
            if fallback is None and len(spans) < len(switch.spans(track)):
                fallback = other
        else:
            other = fallback or ((0, CLOSED),)
        track = other
    return track


class _PriceSum:
    """The sum of a decision's price over a span, in seconds at the mean price."""

    def __init__(self, bench: Bench, decision: int) -> None:
        starts, prices = bench.prices.starts, bench.prices.by_decision
        self._pieces = pieces(tuple(zip(starts, prices[decision], strict=True)), bench.duration)
        self._mean = sum(abs(p) * (end - start) for start, end, p in self._pieces) / bench.duration

    def __call__(self, since: int, until: int) -> float:
        total = sum(
            p * (min(end, until) - max(start, since))
            for start, end, p in self._pieces
            if start < until and since < end
        )
        return total / self._mean if self._mean else 0.0


def _joins(switch: Switch, spans: list[Span], price: _PriceSum) -> list[tuple[list[Span], float]]:
    """List the ways to mend some runs, each with its harm in seconds of running."""
    options = []
    for sign, parts, shortest in (
        (1, spans, switch.min_on),
        (-1, gaps_between(spans, switch.duration), switch.min_off),
    ):
        shortest = -(-shortest // switch.grid) * switch.grid
        for n, (start, end) in enumerate(parts):
            length = end - start
            before = parts[n - 1][1] if n else 0
            after = parts[n + 1][0] if n + 1 < len(parts) else switch.duration
            places = [
                ((before, switch.snap(before + length)), 0.0),
                ((switch.snap(after - length), after), 0.0),
            ]
            places.append(((start, start), length * (3.0 if sign > 0 else 1.5)))
            if length < shortest:
                extra = (shortest - length) * (1.5 if sign > 0 else 3.0)
                places.append(((start, min(after, start + shortest)), extra))
                places.append(((max(before, switch.snap(end - shortest)), end), extra))
            for place, harm in places:
                if place == (start, end):
                    continue
                if not harm:
                    dearer = sign * (price(*place) - price(start, end))
                    harm = length * abs(place[0] - start) / (DAY / 8) + max(0.0, dearer)
                moved = join_spans([*parts[:n], *[place] * (place[0] < place[1]), *parts[n + 1 :]])
                options.append((moved if sign > 0 else gaps_between(moved, switch.duration), harm))
    return options


def _with_spans(switch: Switch, track: Track, spans: list[Span]) -> Track:
    """Return a track that is open in these spans, at the setting that was nearest in time."""
    open_ = [piece for piece in pieces(track, switch.duration) if piece[2] != CLOSED]
    changes = [(0, CLOSED)]
    for start, end in spans:
        nearest = min(
            open_, key=lambda p: max(p[0] - start, start - p[1] + 1), default=(0, 0, switch.on)
        )
        changes.append((start, nearest[2]))
        changes += [(since, state) for since, _, state in open_ if start < since < end]
        changes.append((end, CLOSED))
    return tidy(change for change in changes if change[0] < switch.duration)
