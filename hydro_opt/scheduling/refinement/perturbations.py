"""The small changes open to a plan, their direct effects, and the plan that they lead to."""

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
from hydro_opt.scheduling.refinement.responses import PairedSnapshots, ResponseLayout

# A perturbation stops at a change of price of this share of the mean price.
_PRICE_JUMP = 0.08
# A setting may cross its whole range at a trust radius of this many seconds.
RADIUS_FOR_WHOLE_RANGE = 4 * HOUR
# A setting is sampled this share of its range away. A flow answers exactly, and needs less.
_SETTING_STEP, _FLOW_STEP = 0.02, 0.004
_SECONDS_FOR_INSERTIONS = 0.02
# A level within this many metres of its top is at it.
_AT_TOP = 1e-6


class PerturbationKind(Enum):
    """What a perturbation changes."""

    SHIFT = auto()  # the time of a change
    INSERT = auto()  # a new run within a rest, or a new rest within a run
    SETTING = auto()  # the speed or setting between two changes
    JUMP = auto()  # the state for a whole period of the problem


@dataclass(frozen=True, slots=True)
class Perturbation:
    """One way to change one link schedule. `change` is an index in it, and `sign` a direction.

    A shift or insertion holds `state` from `time` on, or up to it if the sign is negative, for at
    most `max_seconds` seconds. The change at time 0 is the one from the end of the horizon to its
    start. A setting moves from `base` towards `state`, and a jump holds `state`, for all of
    `max_seconds`.
    """

    kind: PerturbationKind
    decision: int
    change: int
    sign: int
    time: int
    state: float
    max_seconds: int
    base: float = 0.0

    @property
    def lasts(self) -> bool:
        """Whether the perturbation acts for all of its `max_seconds`."""
        return self.kind in (PerturbationKind.SETTING, PerturbationKind.JUMP)


@dataclass(frozen=True)
class Perturbations:
    """Perturbations with their direct effects: the changes in response that they make in a step.

    Direct effects are per second of a shift or insertion, per whole range of a setting, and per
    jump. A perturbation that lasts has a direct effect in each step that it covers, of length
    `spans`; the others have one, of 0. `before` is the response that the direct effect adds to, and
    `infeasibilities` is the infeasibility that it adds. `plan` is the evaluation's with its link
    schedules cut, and the perturbations' changes are indices in it.
    """

    plan: EncodedSchedule
    perturbations: list[Perturbation]
    owners: Integers
    times: Floats
    spans: Floats
    direct_effects: Floats
    before: Floats
    infeasibilities: Floats


def perturbations_of(
    evaluator: Evaluator,
    paired: PairedSnapshots,
    evaluation: Evaluation,
    window: Span,
    random: Random | None,
) -> Perturbations:
    """List an evaluation's perturbations within a window of time, and sample their effects.

    Insertions and jumps are listed only with `random`, which picks among them if they are too many.
    """
    rows = evaluation.rows
    times = rows[:, TIME]
    hours = np.union1d(np.arange(0, evaluator.duration + 1, HOUR), evaluator.prices.times)
    anchors = np.unique(times.searchsorted(hours).clip(0, len(rows) - 1))
    marks = [int(time) for time in times[anchors] if time % evaluator.grid == 0]
    perturbations: list[Perturbation] = []
    insertions: list[Perturbation] = []
    plan = tuple(
        s.cut(link_schedule)
        for s, link_schedule in zip(evaluator.switches, evaluation.plan, strict=True)
    )
    for decision, link_schedule in enumerate(evaluation.plan):
        if evaluator.problem.periods:
            perturbations += _settings(evaluator, rows, decision, plan[decision])
            insertions += _jumps(evaluator, decision, link_schedule) if random else []
        else:
            perturbations += _shifts(evaluator, decision, plan[decision])
            perturbations += _settings(evaluator, rows, decision, plan[decision])
            insertions += _insertions(evaluator, decision, link_schedule, marks) if random else []
    first, last = window[0], min(window[1], times[-1])
    perturbations, insertions = (
        [
            perturbation
            for perturbation in found
            if first <= perturbation.time <= last and perturbation.max_seconds > 0
        ]
        for found in (perturbations, insertions)
    )
    most = max(len(perturbations), int(_SECONDS_FOR_INSERTIONS / evaluator.seconds_a_solve))
    if random and len(insertions) > most:
        # New runs pay best where the price changes.
        changes = {*evaluator.prices.starts, evaluator.duration}
        insertions.sort(
            key=lambda perturbation: random.random() * (1 if perturbation.time in changes else 3)
        )
    return _sample(evaluator, paired, rows, plan, perturbations + insertions[:most])


def _max_seconds(evaluator: Evaluator, decision: int, time: int, sign: int, state: float) -> int:
    """Return how far a state can spread from a time at one price and within its availability."""
    rules = evaluator.switches[decision]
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
    max_seconds = max(
        abs(stop - time), min(evaluator.grid, evaluator.duration - time if sign > 0 else time)
    )
    for since, until in rules.unavailable if state != CLOSED else ():
        if (until > time) if sign > 0 else (since < time):
            max_seconds = min(max_seconds, max(0, since - time if sign > 0 else time - until))
    return max_seconds


def _shifts(evaluator: Evaluator, decision: int, link_schedule: LinkSchedule) -> list[Perturbation]:
    """List the shifts of a cut link schedule. None passes a cut or joins two tuned settings."""
    rules, perturbations = evaluator.switches[decision], []
    lengths = [end - start for start, end, _ in pieces(link_schedule, rules.duration)]
    for index, (time, state) in enumerate(link_schedule):
        earlier = link_schedule[index - 1][1]
        if index == 0 and rules.past:
            perturbations += _first_switch_shifts(evaluator, decision, link_schedule)
        elif earlier != state and (CLOSED in (earlier, state) or not rules.cuts):
            for sign, at, held in ((1, time, earlier), (-1, time or evaluator.duration, state)):
                max_seconds = _max_seconds(evaluator, decision, at, sign, held)
                max_seconds = (
                    min(max_seconds, lengths[index - (sign < 0)]) if rules.cuts else max_seconds
                )
                perturbations.append(
                    Perturbation(
                        PerturbationKind.SHIFT, decision, index, sign, at, held, max_seconds
                    )
                )
    return perturbations


def _first_switch_shifts(
    evaluator: Evaluator, decision: int, link_schedule: LinkSchedule
) -> list[Perturbation]:
    """List the shift of a switch at time 0, where the horizon does not repeat."""
    earlier = evaluator.switches[decision].before(link_schedule)
    if earlier == link_schedule[0][1]:
        return []
    max_seconds = min(
        _max_seconds(evaluator, decision, 0, 1, earlier),
        pieces(link_schedule, evaluator.duration)[0][1],
    )
    return [Perturbation(PerturbationKind.SHIFT, decision, 0, 1, 0, earlier, max_seconds)]


def _settings(
    evaluator: Evaluator, rows: Floats, decision: int, link_schedule: LinkSchedule
) -> list[Perturbation]:
    rules, perturbations = evaluator.switches[decision], []
    if rules.range is None:
        return []
    low, high = rules.range
    increment = (_FLOW_STEP if rules.throttles else _SETTING_STEP) * (high - low)
    for index, (start, end, state) in enumerate(pieces(link_schedule, rules.duration)):
        if state == CLOSED and not rules.fades:
            continue
        base, ways = max(state, 0.0), [1] if state < high else []
        if rules.throttles and state != CLOSED:
            flow = _most_flow(evaluator, rows, decision, (start, end))
            if (
                flow < state - increment / 10
            ):  # the valve is wide open, and acts only below that flow
                base, ways = flow, []
        for sign in [*ways, -1] if base > low + increment / 100 else ways:
            sampled = max(base + sign * increment, base / 2)
            perturbation = Perturbation(
                PerturbationKind.SETTING, decision, index, sign, start, sampled, end - start, base
            )
            perturbations.append(perturbation)
    return perturbations


def _most_flow(evaluator: Evaluator, rows: Floats, decision: int, span: Span) -> float:
    """Return a throttle's highest flow within a span, in the model's units."""
    first, end = rows[:, TIME].searchsorted(span)
    flows = rows[first:end, evaluator.columns.flows.start + evaluator.flows.throttles[decision]]
    return float(flows.max(initial=0.0)) / evaluator.problem.network.units.flow.size


def _jumps(evaluator: Evaluator, decision: int, link_schedule: LinkSchedule) -> list[Perturbation]:
    rules = evaluator.switches[decision]
    usual = next((state for _, state in link_schedule if state != CLOSED), rules.on)
    return [
        Perturbation(PerturbationKind.JUMP, decision, index, 1, start, new, end - start)
        for index, (start, end, state) in enumerate(
            pieces(rules.cut(link_schedule), rules.duration)
        )
        for new in (CLOSED, *(rules.rates or [usual] * (state == CLOSED)))
        if new != state
        and not rules.fades
        and rules.allows(rules.paint(link_schedule, start, end, new))
    ]


def _insertions(
    evaluator: Evaluator, decision: int, link_schedule: LinkSchedule, marks: list[int]
) -> list[Perturbation]:
    rules = evaluator.switches[decision]
    days = [day_of(time, rules.past) for time in rules.starts(link_schedule)]
    usual = next((state for _, state in link_schedule if state != CLOSED), rules.on)
    perturbations = []
    for index, (start, end, state) in enumerate(pieces(link_schedule, rules.duration)):
        new = usual if state == CLOSED else CLOSED
        kept = max(rules.grid, rules.min_off if state == CLOSED else rules.min_on)
        first, last = start + (kept if start else 0), end - (kept if end < rules.duration else 0)
        first = max(first, rules.held_until)
        for time in marks:
            day = day_of(time, rules.past)
            spent = days.count(day) >= starts_left(rules.max_starts, day, rules.past)
            if rules.past and new == CLOSED and time == rules.duration:
                spent = False  # a last stop is followed by no start
            if not first <= time <= last or spent:
                continue
            # Growing backwards differs from growing forwards only where the price changes.
            backwards = time == rules.duration or time in evaluator.prices.starts
            for sign in (1, -1) if backwards else (1,):
                slack = last - time if sign > 0 else time - first
                max_seconds = min(slack, _max_seconds(evaluator, decision, time, sign, new))
                perturbations.append(
                    Perturbation(
                        PerturbationKind.INSERT, decision, index, sign, time, new, max_seconds
                    )
                )
    return perturbations


def _sample(
    evaluator: Evaluator,
    paired: PairedSnapshots,
    rows: Floats,
    plan: EncodedSchedule,
    perturbations: list[Perturbation],
) -> Perturbations:
    times = rows[:, TIME]
    owners: list[int] = []
    steps: list[int] = []
    for number, perturbation in enumerate(perturbations):
        row = int(times.searchsorted(perturbation.time))
        end = row + 1
        if perturbation.lasts:
            end = min(
                len(rows) - 1, int(times.searchsorted(perturbation.time + perturbation.max_seconds))
            )
        owners += [number] * (end - row)
        steps += range(row, end)
    sampled = [perturbations[owner] for owner in owners]
    lasting = np.array([perturbation.lasts for perturbation in sampled], dtype=bool)
    tuning = np.array(
        [perturbation.kind is PerturbationKind.SETTING for perturbation in sampled], dtype=bool
    )
    # A perturbation that reaches back in time meets the row's levels under the step before's
    # conditions.
    at = np.array(steps, dtype=np.int64)
    under = at - (
        ~lasting & np.array([perturbation.sign < 0 for perturbation in sampled], dtype=bool)
    )
    without = rows[under]
    without[:, evaluator.columns.levels] = rows[at, evaluator.columns.levels]
    places = np.array(owners, dtype=np.int64)
    decisions = np.array([perturbation.decision for perturbation in sampled], dtype=np.int64)
    solved = paired.solve(
        without, decisions, np.array([perturbation.state for perturbation in sampled])
    )
    responses = ResponseLayout(evaluator)
    values, infeasibilities = responses.of(solved), evaluator.infeasibility_rates(solved)
    if evaluator.columns.deficits.stop > evaluator.columns.deficits.start:
        # EPANET may leave a full tank's inlet open, and the water is then lost. Soft tanks show it.
        levels, inflows = without[:, evaluator.columns.levels], values[..., responses.inflows]
        inflows[(levels >= evaluator.overflow_levels - _AT_TOP) & (inflows > 0)] = 0.0
    scales = np.array(
        [1 / _share_sampled(evaluator, perturbation) for perturbation in perturbations]
    )[places]
    converged = (solved[..., FAULT] <= NEEDED_EXTRA_TRIALS).all(0)
    # The steps of a lasting perturbation that converge stand in for those that do not.
    converged_share = np.bincount(places, converged)[places] / np.bincount(places)[places]
    scales *= converged / np.maximum(converged_share, 1e-9)
    # A valve that is all that feeds some demand cannot give less, and says so by cutting it off.
    cut_off = solved[..., evaluator.columns.margins].min(-1) < scoring.CUT_OFF_MARGIN
    cuts_off = tuning & cut_off[1] & ~cut_off[0]
    seconds = np.where(lasting, rows[at, STEP], 1.0) * np.where(tuning, cuts_off * scales, 1.0)
    return Perturbations(
        plan=plan,
        perturbations=perturbations,
        owners=places,
        times=times[at],
        spans=np.where(lasting, rows[at, STEP], 0.0),
        direct_effects=(values[1] - values[0]) * scales[:, None],
        before=values[0],
        infeasibilities=(infeasibilities[1] - infeasibilities[0]) * seconds,
    )


def _share_sampled(evaluator: Evaluator, perturbation: Perturbation) -> float:
    limits = evaluator.switches[perturbation.decision].range
    if perturbation.kind is not PerturbationKind.SETTING or limits is None:
        return 1.0
    return abs(perturbation.state - perturbation.base) / (limits[1] - limits[0])


_Move = tuple[Perturbation, float]


def apply_step(
    evaluator: Evaluator, plan: EncodedSchedule, perturbations: Perturbations, moves: Floats
) -> EncodedSchedule:
    """Return the plan after the moves. A link that would break its limits stays as it was."""
    link_schedules = list(plan)
    moves_of: dict[int, list[_Move]] = {}
    for number in np.flatnonzero(moves[: len(perturbations.perturbations)] > 1e-9).tolist():
        perturbation = perturbations.perturbations[number]
        moves_of.setdefault(perturbation.decision, []).append((perturbation, float(moves[number])))
    for decision, own in moves_of.items():
        rules = evaluator.switches[decision]
        link_schedule = _painted(rules, _moved(rules, perturbations.plan[decision], own), own)
        if rules.allows(link_schedule):
            link_schedules[decision] = link_schedule
    return tuple(link_schedules)


def _moved(
    rules: SwitchingRules, link_schedule: LinkSchedule, moves_of: list[_Move]
) -> LinkSchedule:
    """Shift a cut link schedule's changes, and tune its settings."""
    times, states = [time for time, _ in link_schedule], [state for _, state in link_schedule]
    for perturbation, amount in moves_of:
        if perturbation.kind is PerturbationKind.SHIFT:
            times[perturbation.change] += perturbation.sign * int(amount) * rules.grid
        elif perturbation.kind is PerturbationKind.SETTING and rules.range:
            shift = perturbation.sign * amount * (rules.range[1] - rules.range[0])
            states[perturbation.change] = rules.state_for(perturbation.base + shift)
    changes = [
        (0, rules.before(link_schedule) if rules.past else states[-1]),
        *zip(times, states, strict=True),
    ]
    if times[0] < 0:
        changes.append((rules.duration + times[0], states[0]))
    snapped = [(rules.snap(time), state) for time, state in changes]
    return tidy(change for change in snapped if change[0] < rules.duration)


def _painted(
    rules: SwitchingRules, link_schedule: LinkSchedule, moves_of: list[_Move]
) -> LinkSchedule:
    """Add each insertion and jump that the limits on switching still allow."""
    for perturbation, amount in moves_of:
        if perturbation.kind in (PerturbationKind.INSERT, PerturbationKind.JUMP):
            length = (
                perturbation.max_seconds
                if perturbation.lasts
                else perturbation.sign * amount * rules.grid
            )
            start, end = sorted((perturbation.time, rules.snap(perturbation.time + length)))
            painted = rules.paint(link_schedule, start, end, perturbation.state)
            link_schedule = painted if rules.allows(painted) else link_schedule
    return link_schedule
