"""The small changes open to a plan, and what each does to the flows and the cost at once."""

from dataclasses import dataclass
from enum import Enum, auto
from random import Random

import numpy as np

from hydro_opt.epanet.stepping import FAULT, NEEDED_EXTRA_TRIALS, STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    pieces,
    tidy,
)
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.problem.switching_history import day_of, starts_left
from hydro_opt.scheduling.refinement.responses import Flips, Responses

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

    plan: EncodedSchedule
    levers: list[Lever]
    owners: Integers
    times: Floats
    spans: Floats
    pulses: Floats
    before: Floats
    misses: Floats


def levers_of(
    evaluator: Evaluator, flips: Flips, evaluation: Evaluation, window: Span, random: Random | None
) -> Levers:
    """List a trial's levers within a window of time, and sample their effects.

    Insertions and jumps are listed only with `random`, which picks among them if they are too many.
    """
    rows = evaluation.rows
    times = rows[:, TIME]
    hours = np.union1d(np.arange(0, evaluator.duration + 1, HOUR), evaluator.prices.times)
    anchors = np.unique(times.searchsorted(hours).clip(0, len(rows) - 1))
    marks = [int(time) for time in times[anchors] if time % evaluator.grid == 0]
    levers: list[Lever] = []
    insertions: list[Lever] = []
    plan = tuple(s.cut(track) for s, track in zip(evaluator.switches, evaluation.plan, strict=True))
    for decision, track in enumerate(evaluation.plan):
        if evaluator.problem.periods:
            levers += _settings(evaluator, rows, decision, plan[decision])
            insertions += _jumps(evaluator, decision, track) if random else []
        else:
            levers += _shifts(evaluator, decision, plan[decision])
            levers += _settings(evaluator, rows, decision, plan[decision])
            insertions += _insertions(evaluator, decision, track, marks) if random else []
    first, last = window[0], min(window[1], times[-1])
    levers, insertions = (
        [lever for lever in found if first <= lever.time <= last and lever.reach > 0]
        for found in (levers, insertions)
    )
    most = max(len(levers), int(_SECONDS_FOR_INSERTIONS / evaluator.seconds_a_solve))
    if random and len(insertions) > most:
        # New runs pay best where the price changes.
        changes = {*evaluator.prices.starts, evaluator.duration}
        insertions.sort(key=lambda lever: random.random() * (1 if lever.time in changes else 3))
    return _sample(evaluator, flips, rows, plan, levers + insertions[:most])


def _reach(evaluator: Evaluator, decision: int, time: int, sign: int, state: float) -> int:
    """Return how far a state can spread from a time at one price and within its availability."""
    switch = evaluator.switches[decision]
    stop = evaluator.duration if sign > 0 else 0
    starts, prices = evaluator.prices.starts, evaluator.prices.by_decision
    period = max(0, int(evaluator.prices.times.searchsorted(time + sign / 2)) - 1)
    jump = _PRICE_JUMP * evaluator.prices.typical
    for other in range(period + sign, len(starts) if sign > 0 else -1, sign):
        if abs(prices[decision][other] - prices[decision][period]) > jump:
            stop = starts[other if sign > 0 else other + 1]
            break
    if evaluator.cumulative:
        edges = evaluator.cumulative.edges
        place = int(edges.searchsorted(time + sign / 2)) - (sign < 0)
        stop = (min if sign > 0 else max)(stop, int(edges[min(max(place, 0), len(edges) - 1)]))
    reach = max(
        abs(stop - time), min(evaluator.grid, evaluator.duration - time if sign > 0 else time)
    )
    for since, until in switch.unavailable if state != CLOSED else ():
        if (until > time) if sign > 0 else (since < time):
            reach = min(reach, max(0, since - time if sign > 0 else time - until))
    return reach


def _shifts(evaluator: Evaluator, decision: int, track: LinkSchedule) -> list[Lever]:
    """List the shifts of a cut track. None passes a cut, and none joins two tuned settings."""
    switch, levers = evaluator.switches[decision], []
    lengths = [end - start for start, end, _ in pieces(track, switch.duration)]
    for index, (time, state) in enumerate(track):
        earlier = track[index - 1][1]
        if index == 0 and switch.past:
            levers += _loose_ends(evaluator, decision, track)
        elif earlier != state and (CLOSED in (earlier, state) or not switch.cuts):
            for sign, at, held in ((1, time, earlier), (-1, time or evaluator.duration, state)):
                reach = _reach(evaluator, decision, at, sign, held)
                reach = min(reach, lengths[index - (sign < 0)]) if switch.cuts else reach
                levers.append(Lever(Kind.SHIFT, decision, index, sign, at, held, reach))
    return levers


def _loose_ends(evaluator: Evaluator, decision: int, track: LinkSchedule) -> list[Lever]:
    """List the shift of a switch at time 0, where the horizon does not repeat."""
    earlier = evaluator.switches[decision].before(track)
    if earlier == track[0][1]:
        return []
    reach = min(_reach(evaluator, decision, 0, 1, earlier), pieces(track, evaluator.duration)[0][1])
    return [Lever(Kind.SHIFT, decision, 0, 1, 0, earlier, reach)]


def _settings(
    evaluator: Evaluator, rows: Floats, decision: int, track: LinkSchedule
) -> list[Lever]:
    switch, levers = evaluator.switches[decision], []
    if switch.range is None:
        return []
    low, high = switch.range
    nudge = (_FLOW_NUDGE if switch.throttles else _SETTING_NUDGE) * (high - low)
    for index, (start, end, state) in enumerate(pieces(track, switch.duration)):
        if state == CLOSED and not switch.fades:
            continue
        base, ways = max(state, 0.0), [1] if state < high else []
        if switch.throttles and state != CLOSED:
            flow = _most_flow(evaluator, rows, decision, (start, end))
            if flow < state - nudge / 10:  # the valve is wide open, and acts only below that flow
                base, ways = flow, []
        for sign in [*ways, -1] if base > low + nudge / 100 else ways:
            sampled = max(base + sign * nudge, base / 2)
            lever = Lever(Kind.SETTING, decision, index, sign, start, sampled, end - start, base)
            levers.append(lever)
    return levers


def _most_flow(evaluator: Evaluator, rows: Floats, decision: int, span: Span) -> float:
    """Return a throttle's highest flow within a span, in the model's units."""
    first, end = rows[:, TIME].searchsorted(span)
    flows = rows[first:end, evaluator.columns.flows.start + evaluator.flows.throttles[decision]]
    return float(flows.max(initial=0.0)) / evaluator.problem.network.units.flow.size


def _jumps(evaluator: Evaluator, decision: int, track: LinkSchedule) -> list[Lever]:
    switch = evaluator.switches[decision]
    usual = next((state for _, state in track if state != CLOSED), switch.on)
    return [
        Lever(Kind.JUMP, decision, index, 1, start, new, end - start)
        for index, (start, end, state) in enumerate(pieces(switch.cut(track), switch.duration))
        for new in (CLOSED, *(switch.rates or [usual] * (state == CLOSED)))
        if new != state and not switch.fades and switch.allows(switch.paint(track, start, end, new))
    ]


def _insertions(
    evaluator: Evaluator, decision: int, track: LinkSchedule, marks: list[int]
) -> list[Lever]:
    switch = evaluator.switches[decision]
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
            backwards = time == switch.duration or time in evaluator.prices.starts
            for sign in (1, -1) if backwards else (1,):
                slack = last - time if sign > 0 else time - first
                reach = min(slack, _reach(evaluator, decision, time, sign, new))
                levers.append(Lever(Kind.INSERT, decision, index, sign, time, new, reach))
    return levers


def _sample(
    evaluator: Evaluator, flips: Flips, rows: Floats, plan: EncodedSchedule, levers: list[Lever]
) -> Levers:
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
    without[:, evaluator.columns.levels] = rows[at, evaluator.columns.levels]
    places = np.array(owners, dtype=np.int64)
    decisions = np.array([lever.decision for lever in pulling], dtype=np.int64)
    solved = flips.solve(without, decisions, np.array([lever.state for lever in pulling]))
    responses = Responses(evaluator)
    values, misses = responses.of(solved), evaluator.infeasibility_rates(solved)
    scales = np.array([1 / _share_sampled(evaluator, lever) for lever in levers])[places]
    sound = (solved[..., FAULT] <= NEEDED_EXTRA_TRIALS).all(0)
    # The steps of a lasting lever that converge stand in for those that do not.
    sound_share = np.bincount(places, sound)[places] / np.bincount(places)[places]
    scales *= sound / np.maximum(sound_share, 1e-9)
    # A valve that is all that feeds some demand cannot give less, and says so by cutting it off.
    cut_off = solved[..., evaluator.columns.margins].min(-1) < scoring.CUT_OFF_MARGIN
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


def _share_sampled(evaluator: Evaluator, lever: Lever) -> float:
    limits = evaluator.switches[lever.decision].range
    if lever.kind is not Kind.SETTING or limits is None:
        return 1.0
    return abs(lever.state - lever.base) / (limits[1] - limits[0])


Pull = tuple[Lever, float]


def pulled(
    evaluator: Evaluator, plan: EncodedSchedule, levers: Levers, moves: Floats
) -> EncodedSchedule:
    """Return the plan after the moves. A track that would break its limits stays as it was."""
    tracks = list(plan)
    pulls: dict[int, list[Pull]] = {}
    for number in np.flatnonzero(moves[: len(levers.levers)] > 1e-9).tolist():
        lever = levers.levers[number]
        pulls.setdefault(lever.decision, []).append((lever, float(moves[number])))
    for decision, own in pulls.items():
        switch = evaluator.switches[decision]
        track = _painted(switch, _moved(switch, levers.plan[decision], own), own)
        if switch.allows(track):
            tracks[decision] = track
    return tuple(tracks)


def _moved(switch: SwitchingRules, track: LinkSchedule, pulls: list[Pull]) -> LinkSchedule:
    """Shift a cut track's changes, and tune its settings."""
    times, states = [time for time, _ in track], [state for _, state in track]
    for lever, amount in pulls:
        if lever.kind is Kind.SHIFT:
            times[lever.change] += lever.sign * int(amount) * switch.grid
        elif lever.kind is Kind.SETTING and switch.range:
            shift = lever.sign * amount * (switch.range[1] - switch.range[0])
            states[lever.change] = switch.state_for(lever.base + shift)
    changes = [
        (0, switch.before(track) if switch.past else states[-1]),
        *zip(times, states, strict=True),
    ]
    if times[0] < 0:
        changes.append((switch.duration + times[0], states[0]))
    snapped = [(switch.snap(time), state) for time, state in changes]
    return tidy(change for change in snapped if change[0] < switch.duration)


def _painted(switch: SwitchingRules, track: LinkSchedule, pulls: list[Pull]) -> LinkSchedule:
    """Add each insertion and jump that the limits on switching still allow."""
    for lever, amount in pulls:
        if lever.kind in (Kind.INSERT, Kind.JUMP):
            length = lever.reach if lever.lasts else lever.sign * amount * switch.grid
            start, end = sorted((lever.time, switch.snap(lever.time + length)))
            painted = switch.paint(track, start, end, lever.state)
            track = painted if switch.allows(painted) else track
    return track
