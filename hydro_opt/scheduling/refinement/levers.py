"""The small changes open to a plan, and what each does to the flows and the cost at once."""

from dataclasses import dataclass
from enum import Enum, auto
from random import Random

import numpy as np

from hydro_opt.epanet.stepping import FAULT, STEP, STRAINED, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, Plan, Track, pieces
from hydro_opt.evaluation.evaluator import Bench, Trial
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.problem.switching_history import day_of, starts_left
from hydro_opt.scheduling.auto.sampling import Responses
from hydro_opt.scheduling.refinement.flips import Flips

# A lever reaches no further than a change of price of this share of the mean price.
_PRICE_JUMP = 0.08
# A setting may cross its whole range when times may move this many seconds.
TRUST_FOR_WHOLE_RANGE = 4 * HOUR
# A setting is sampled this share of its range away. A flow answers exactly, and needs less.
_SETTING_NUDGE, _FLOW_NUDGE = 0.02, 0.004
_SECONDS_FOR_INSERTIONS = 0.02


class Kind(Enum):
    """What a lever changes."""

    SHIFT = auto()  # the time of a change
    INSERT = auto()  # a new run within a rest, or a new rest within a run
    SETTING = auto()  # the speed or setting between two changes
    JUMP = auto()  # the state for a whole period of the problem


@dataclass(frozen=True, slots=True)
class Lever:
    """One way to change one track. `change` is the index in the track, `sign` the direction.

    A shift or insertion holds `state` from `time` on, or up to it if the sign is negative, for at
    most `reach` seconds. The change at time 0 is the one from the end of the horizon to its start.
    A setting moves from `base` towards `state`, and a jump holds `state`, for all of `reach`.
    """

    kind: Kind
    decision: int
    change: int
    sign: int
    time: int
    state: float
    reach: int
    base: float = 0.0

    @property
    def lasts(self) -> bool:
        """Whether the lever acts all through its reach."""
        return self.kind in (Kind.SETTING, Kind.JUMP)


@dataclass(frozen=True)
class Levers:
    """Levers with their effects. A pulse is the change in response that a lever makes in a step.

    Pulses are per second of a shift or insertion, per whole range of a setting, and per jump. A
    lever that lasts has a pulse in each step that it covers, of length `spans`; the others have
    one, of 0. `before` is the response that the pulse adds to, and `misses` is the shortfall that
    it adds. `plan` is the trial's with its tracks cut, and the levers' changes are indices in it.
    """

    plan: Plan
    levers: list[Lever]
    owners: Integers
    times: Floats
    spans: Floats
    pulses: Floats
    before: Floats
    misses: Floats


def levers_of(
    bench: Bench, flips: Flips, trial: Trial, window: Span, random: Random | None
) -> Levers:
    """List a trial's levers within a window of time, and sample their effects.

    Insertions and jumps are listed only with `random`, which picks among them if they are too many.
    """
    rows = trial.rows
    times = rows[:, TIME]
    hours = np.union1d(np.arange(0, bench.duration + 1, HOUR), bench.prices.times)
    anchors = np.unique(times.searchsorted(hours).clip(0, len(rows) - 1))
    marks = [int(time) for time in times[anchors] if time % bench.grid == 0]
    levers: list[Lever] = []
    insertions: list[Lever] = []
    plan = tuple(s.cut(track) for s, track in zip(bench.switches, trial.plan, strict=True))
    for decision, track in enumerate(trial.plan):
        if bench.problem.periods:
            levers += _settings(bench, rows, decision, plan[decision])
            insertions += _jumps(bench, decision, track) if random else []
        else:
            levers += _shifts(bench, decision, plan[decision])
            levers += _settings(bench, rows, decision, plan[decision])
            insertions += _insertions(bench, decision, track, marks) if random else []
    first, last = window[0], min(window[1], times[-1])
    levers, insertions = (
        [lever for lever in found if first <= lever.time <= last and lever.reach > 0]
        for found in (levers, insertions)
    )
    most = max(len(levers), int(_SECONDS_FOR_INSERTIONS / bench.seconds_a_solve))
    if random and len(insertions) > most:
        # New runs pay best where the price changes.
        changes = {*bench.prices.starts, bench.duration}
        insertions.sort(key=lambda lever: random.random() * (1 if lever.time in changes else 3))
    return _sample(bench, flips, rows, plan, levers + insertions[:most])


def _reach(bench: Bench, decision: int, time: int, sign: int, state: float) -> int:
    """Return how far a state can spread from a time at one price and within its availability."""
    switch = bench.switches[decision]
    stop = bench.duration if sign > 0 else 0
    starts, prices = bench.prices.starts, bench.prices.by_decision
    period = max(0, int(bench.prices.times.searchsorted(time + sign / 2)) - 1)
    jump = _PRICE_JUMP * bench.prices.typical
    for other in range(period + sign, len(starts) if sign > 0 else -1, sign):
        if abs(prices[decision][other] - prices[decision][period]) > jump:
            stop = starts[other if sign > 0 else other + 1]
            break
    if bench.quotas:
        edges = bench.quotas.edges
        place = int(edges.searchsorted(time + sign / 2)) - (sign < 0)
        stop = (min if sign > 0 else max)(stop, int(edges[min(max(place, 0), len(edges) - 1)]))
    reach = max(abs(stop - time), min(bench.grid, bench.duration - time if sign > 0 else time))
    for since, until in switch.unavailable if state != CLOSED else ():
        if (until > time) if sign > 0 else (since < time):
            reach = min(reach, max(0, since - time if sign > 0 else time - until))
    return reach


def _shifts(bench: Bench, decision: int, track: Track) -> list[Lever]:
    """List the shifts of a cut track. None passes a cut, and none joins two tuned settings."""
    switch, levers = bench.switches[decision], []
    lengths = [end - start for start, end, _ in pieces(track, switch.duration)]
    for index, (time, state) in enumerate(track):
        earlier = track[index - 1][1]
        if index == 0 and switch.past:
            levers += _loose_ends(bench, decision, track)
        elif earlier != state and (CLOSED in (earlier, state) or not switch.cuts):
            for sign, at, held in ((1, time, earlier), (-1, time or bench.duration, state)):
                reach = _reach(bench, decision, at, sign, held)
                reach = min(reach, lengths[index - (sign < 0)]) if switch.cuts else reach
                levers.append(Lever(Kind.SHIFT, decision, index, sign, at, held, reach))
    return levers


def _loose_ends(bench: Bench, decision: int, track: Track) -> list[Lever]:
    """List the shift of a switch at time 0, where the horizon does not repeat."""
    earlier = bench.switches[decision].before(track)
    if earlier == track[0][1]:
        return []
    reach = min(_reach(bench, decision, 0, 1, earlier), pieces(track, bench.duration)[0][1])
    return [Lever(Kind.SHIFT, decision, 0, 1, 0, earlier, reach)]


def _settings(bench: Bench, rows: Floats, decision: int, track: Track) -> list[Lever]:
    switch, levers = bench.switches[decision], []
    if switch.range is None:
        return []
    low, high = switch.range
    nudge = (_FLOW_NUDGE if switch.throttles else _SETTING_NUDGE) * (high - low)
    for index, (start, end, state) in enumerate(pieces(track, switch.duration)):
        if state == CLOSED and not switch.fades:
            continue
        base, ways = max(state, 0.0), [1] if state < high else []
        if switch.throttles and state != CLOSED:
            flow = _most_flow(bench, rows, decision, (start, end))
            if flow < state - nudge / 10:  # the valve is wide open, and acts only below that flow
                base, ways = flow, []
        for sign in [*ways, -1] if base > low + nudge / 100 else ways:
            sampled = max(base + sign * nudge, base / 2)
            lever = Lever(Kind.SETTING, decision, index, sign, start, sampled, end - start, base)
            levers.append(lever)
    return levers


def _most_flow(bench: Bench, rows: Floats, decision: int, span: Span) -> float:
    """Return a throttle's highest flow within a span, in the model's units."""
    first, end = rows[:, TIME].searchsorted(span)
    flows = rows[first:end, bench.columns.flows.start + bench.flows.throttles[decision]]
    return float(flows.max(initial=0.0)) / bench.problem.network.units.flow.size


def _jumps(bench: Bench, decision: int, track: Track) -> list[Lever]:
    switch = bench.switches[decision]
    usual = next((state for _, state in track if state != CLOSED), switch.on)
    return [
        Lever(Kind.JUMP, decision, index, 1, start, new, end - start)
        for index, (start, end, state) in enumerate(pieces(switch.cut(track), switch.duration))
        for new in (CLOSED, *(switch.rates or [usual] * (state == CLOSED)))
        if new != state and not switch.fades and switch.allows(switch.paint(track, start, end, new))
    ]


def _insertions(bench: Bench, decision: int, track: Track, marks: list[int]) -> list[Lever]:
    switch = bench.switches[decision]
    days = [day_of(time, switch.past) for time in switch.starts(track)]
    usual = next((state for _, state in track if state != CLOSED), switch.on)
    levers = []
    for index, (start, end, state) in enumerate(pieces(track, switch.duration)):
        new = usual if state == CLOSED else CLOSED
        kept = max(switch.grid, switch.min_off if state == CLOSED else switch.min_on)
        first, last = start + (kept if start else 0), end - (kept if end < switch.duration else 0)
        first = max(first, switch.held_until)
        for time in marks:
            day = day_of(time, switch.past)
            spent = days.count(day) >= starts_left(switch.max_starts, day, switch.past)
            if switch.past and new == CLOSED and time == switch.duration:
                spent = False  # a last stop is followed by no start
            if not first <= time <= last or spent:
                continue
            # Growing backwards differs from growing forwards only where the price changes.
            backwards = time == switch.duration or time in bench.prices.starts
            for sign in (1, -1) if backwards else (1,):
                room = last - time if sign > 0 else time - first
                reach = min(room, _reach(bench, decision, time, sign, new))
                levers.append(Lever(Kind.INSERT, decision, index, sign, time, new, reach))
    return levers


def _sample(bench: Bench, flips: Flips, rows: Floats, plan: Plan, levers: list[Lever]) -> Levers:
    times = rows[:, TIME]
    owners: list[int] = []
    steps: list[int] = []
    for number, lever in enumerate(levers):
        row = int(times.searchsorted(lever.time))
        end = row + 1
        if lever.lasts:
            end = min(len(rows) - 1, int(times.searchsorted(lever.time + lever.reach)))
        owners += [number] * (end - row)
        steps += range(row, end)
    pulling = [levers[owner] for owner in owners]
    lasting = np.array([lever.lasts for lever in pulling], dtype=bool)
    tuning = np.array([lever.kind is Kind.SETTING for lever in pulling], dtype=bool)
    # A lever that reaches back in time meets the row's levels under the step before's conditions.
    at = np.array(steps, dtype=np.int64)
    under = at - (~lasting & np.array([lever.sign < 0 for lever in pulling], dtype=bool))
    without = rows[under]
    without[:, bench.columns.levels] = rows[at, bench.columns.levels]
    places = np.array(owners, dtype=np.int64)
    decisions = np.array([lever.decision for lever in pulling], dtype=np.int64)
    solved = flips.solve(without, decisions, np.array([lever.state for lever in pulling]))
    responses = Responses(bench)
    values, misses = responses.of(solved), bench.shortfall_rates(solved)
    scales = np.array([1 / _share_sampled(bench, lever) for lever in levers])[places]
    sound = (solved[..., FAULT] <= STRAINED).all(0)
    # The steps of a lasting lever that converge stand in for those that do not.
    sound_share = np.bincount(places, sound)[places] / np.bincount(places)[places]
    scales *= sound / np.maximum(sound_share, 1e-9)
    # A valve that is all that feeds some demand cannot give less, and says so by cutting it off.
    cut_off = solved[..., bench.columns.margins].min(-1) < scoring.CUT_OFF_MARGIN
    starves = tuning & cut_off[1] & ~cut_off[0]
    seconds = np.where(lasting, rows[at, STEP], 1.0) * np.where(tuning, starves * scales, 1.0)
    return Levers(
        plan=plan,
        levers=levers,
        owners=places,
        times=times[at],
        spans=np.where(lasting, rows[at, STEP], 0.0),
        pulses=(values[1] - values[0]) * scales[:, None],
        before=values[0],
        misses=(misses[1] - misses[0]) * seconds,
    )


def _share_sampled(bench: Bench, lever: Lever) -> float:
    limits = bench.switches[lever.decision].range
    if lever.kind is not Kind.SETTING or limits is None:
        return 1.0
    return abs(lever.state - lever.base) / (limits[1] - limits[0])
