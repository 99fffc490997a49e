"""Successive linear models within a trust region, with every step evaluated in EPANET.

A descent lowers the cost plus a penalty on infeasibility. Feasibility restoration then brings its
result within the limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from math import inf
from random import Random

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.refinement.linearisation import (
    Jacobian,
    Sensitivities,
    sample_jacobian,
    sensitivities_of,
)
from hydro_opt.scheduling.refinement.perturbations import Perturbations, perturbations_of
from hydro_opt.scheduling.refinement.responses import PairedSnapshots, ResponseLayout
from hydro_opt.scheduling.refinement.step import Frozen, StepControl, best_step
from hydro_opt.scheduling.repair import repair, run_staggered, run_until_converged

# Beyond this many link-days, a step takes only a window of the horizon.
_MOST_LINK_DAYS = 100
_LARGEST_RADIUS = 2 * HOUR
# Settings have no grid, and are refined until the trust radius is down to these seconds.
_LEAST_RADIUS_FOR_SETTINGS = 20
# New runs and rests are looked for only while moves this long are trusted.
_RADIUS_TO_INSERT = 600
# A step that promises less than this share of the cost ends the descent.
_SLIGHT = 2e-5
# Throttles can take a tank right to its floor, so their steps keep this share of the trust radius
# clear.
_THROTTLE_MARGIN = 0.01
# Feasibility restoration multiplies the least penalty by the first, and takes so many steps.
_RESTORATION_PENALTY, _RESTORATION_STEPS = 30.0, 8
_LARGEST_MARGIN = 240.0
# A descent that has gained this share of its merit restores feasibility, in case time runs out.
_WORTH_RESTORING = 0.06
# The penalty rises to at most this many times its least value.
_HIGHEST_PENALTY = 10.0
# Descents begin with these radii in turn, until none of them gains this share of the cost.
_FIRST_RADII, _SMALL_GAIN = (HOUR / 2, HOUR, HOUR / 6), 2e-4
_MOST_DESCENTS = 30
# Restarts have their own radii and share of the penalty, and end after these seconds' work.
_RESTART_RADII, _RESTART_PENALTIES, _SECONDS_FOR_RESTARTS = (2 * HOUR, HOUR), (0.05, 0.5), 10.0
# Loads that differ by this share are those of different pumps.
_LOAD_STEP = 0.05


def repair_and_refine(
    evaluator: Evaluator, plan: EncodedSchedule, random: Random, restarts: int = 0
) -> Evaluation:
    """Make any plan keep the limits on switching, and take it to a local optimum near it.

    A plan that needs repair can be repaired in many ways. On a small network, up to `restarts` more
    descents begin, from a random repair or from the best with a run moved. The result is the best
    reached, and its `infeasibility` is 0 if it keeps every limit. The evaluator's `pause` may end
    the work early by raising, and `evaluator.best` is then the best so far.
    """
    refiner, repaired = Refiner(evaluator, random), repair(evaluator, plan)
    most_work = evaluator.work + _SECONDS_FOR_RESTARTS / evaluator.seconds_a_solve
    best = _converged(refiner, run_until_converged(evaluator, repaired, random), _FIRST_RADII)
    for count in range(restarts if repaired != plan else 0):
        if best.infeasibility > 0 or evaluator.work > most_work:
            break
        # A low penalty lets long steps pass through plans that miss their limits.
        evaluator.penalty = random.uniform(*_RESTART_PENALTIES) * evaluator.least_penalty
        other = _with_a_run_moved(evaluator, best.plan, random) if count % 4 else plan
        start = run_staggered(evaluator, repair(evaluator, other, random), random)
        best = min(best, _converged(refiner, start, _RESTART_RADII), key=_rank)
    for number, meter in enumerate(evaluator.prices.meters):
        if meter.demand_charge:
            best = _with_lower_peak(evaluator, refiner, best, number)
    return best


def _with_a_run_moved(
    evaluator: Evaluator, plan: EncodedSchedule, random: Random
) -> EncodedSchedule:
    """Move a piece of one link's running time to another time of the horizon."""
    index = random.randrange(len(plan))
    rules, own = evaluator.switches[index], plan[index]
    if not (spans := rules.spans(own)):
        return plan
    start, end = random.choice(spans)
    length = rules.ceiling(min(end - start, random.uniform(0.25, 2) * HOUR))
    source = random.choice((start, rules.snap(end - length)))
    target = rules.snap(random.uniform(0, evaluator.duration - length))
    own = rules.paint(own, source, rules.snap(source + length), CLOSED)
    own = rules.paint(own, target, rules.snap(target + length), rules.on)
    return (*plan[:index], own, *plan[index + 1 :])


def _converged(refiner: "Refiner", start: Evaluation, radii: Sequence[float]) -> Evaluation:
    """Descend from each radius in turn, until none of them gains."""
    best, latest, idle = start, start, 0
    for trust_radius in islice(cycle(radii), _MOST_DESCENTS):
        latest = refiner.refine(best if best.infeasibility == 0 else latest, trust_radius, inf)
        idle = 0 if _gains_on(latest, best) else idle + 1
        best = min(best, latest, key=_rank)
        if idle == len(radii):
            break
    return best


def _with_lower_peak(
    evaluator: Evaluator, refiner: "Refiner", best: Evaluation, meter: int
) -> Evaluation:
    """Cap a charged meter at its next lower load, again and again while that is cheaper.

    A peak falls only once the same pumps have stopped running together at all times. No small step
    gains anything on the way there.
    """
    caps, paid_for = evaluator.prices.caps, evaluator.prices.meters[meter].peak_so_far
    own_cap = caps[meter]
    while best.infeasibility == 0:
        loads = evaluator.loads(best.rows[best.rows[:, STEP] > 0])[:, meter]
        lower = loads[loads < (1 - _LOAD_STEP) * loads.max()].max(initial=0.0)
        if lower <= 0 or loads.max() <= paid_for:
            break
        caps[meter] = (1 + _LOAD_STEP / 2) * lower
        try:
            capped = _converged(refiner, evaluator.run(best.plan), _FIRST_RADII)
        finally:
            caps[meter] = own_cap
        if not _gains_on(capped, best):
            break
        best = capped
    return best


def _rank(evaluation: Evaluation) -> tuple[float, float, float]:
    return evaluation.rank


def _gains_on(new: Evaluation, old: Evaluation) -> bool:
    if old.infeasibility > 0:
        return new.infeasibility < 0.9 * old.infeasibility
    return new.infeasibility == 0 and new.cost < old.cost - _SMALL_GAIN * abs(old.cost)


@dataclass(frozen=True)
class Linearisation:
    """The perturbations of an evaluation, and their sensitivities in each of its runs."""

    perturbations: Perturbations
    sensitivities: list[Sensitivities]


class Lineariser:
    """Models one evaluation after another, and reuses the samples that change slowly."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self._responses = ResponseLayout(evaluator)
        self._paired = PairedSnapshots(evaluator)
        self._jacobian: Jacobian | None = None
        self._jacobian_due = 0.0

    def model(self, evaluation: Evaluation, trust_radius: float, insert: bool) -> Linearisation:
        """Model an evaluation within a trust radius, with new runs and rests if `insert`."""
        evaluator = self._evaluator
        if self._jacobian is None or evaluator.work >= self._jacobian_due:
            before = evaluator.work
            self._jacobian = sample_jacobian(evaluator, self._responses, evaluation.rows)
            self._jacobian_due = evaluator.work + 6 * (evaluator.work - before)
        length = max(DAY, _MOST_LINK_DAYS * DAY // len(evaluator.switches))
        since = self._random.uniform(-length / 2, evaluator.duration - length / 2)
        since = max(0, min(int(since), evaluator.duration - length))
        # With periods and no settings, jumps are the only moves that there are.
        insert |= bool(evaluator.problem.periods) and not any(s.range for s in evaluator.switches)
        perturbations = perturbations_of(
            evaluator,
            self._paired,
            evaluation,
            (since, since + length),
            self._random if insert else None,
        )
        runs = (evaluation.rows, *evaluation.scenario_rows)
        sensitivities = [
            sensitivities_of(
                evaluator, self._responses, rows, self._jacobian, perturbations, trust_radius
            )
            for rows in runs
        ]
        return Linearisation(perturbations, sensitivities)

    def step(
        self, evaluation: Evaluation, model: Linearisation, control: StepControl
    ) -> tuple[EncodedSchedule, float]:
        """Return the plan that an evaluation's model favours, and the gain that it expects."""
        size = sum(part.effects.size for part in model.sensitivities)
        self._evaluator.spend_seconds(0.004 + 5e-5 * len(evaluation.rows) + 2e-7 * size)
        return best_step(
            self._evaluator, evaluation, model.perturbations, model.sensitivities, control
        )


def _moves_to_freeze(
    evaluator: Evaluator, before: Evaluation, after: Evaluation, trust_radius: float
) -> Frozen:
    """Name the moves near each step that has newly missed a pressure or a cap, or not converged.

    Such a miss comes of links being open together in a way that no perturbation had sampled.
    """
    missed = evaluator.infeasibility_rates(before.rows) > 0
    rows = after.rows[evaluator.infeasibility_rates(after.rows) > 0]
    rows = rows[~missed[before.rows[:, TIME].searchsorted(rows[:, TIME], side="right") - 1]]
    spans = [(time, time + step) for time, step in rows[:, [TIME, STEP]].tolist()]
    return tuple(
        (decision, time - trust_radius, time + trust_radius)
        for decision, (old, new) in enumerate(zip(before.plan, after.plan, strict=True))
        for time, _ in sorted(set(old) ^ set(new))
        if any(start - evaluator.grid <= time <= end + evaluator.grid for start, end in spans)
    )


class _Descent:
    """Holds the `best` evaluation so far, with its model and the moves that have failed from it."""

    def __init__(
        self,
        evaluator: Evaluator,
        lineariser: Lineariser,
        random: Random,
        start: Evaluation,
        trust_radius: float,
    ) -> None:
        self.best = start
        self._evaluator, self._lineariser, self._random = evaluator, lineariser, random
        self._trust_radius = max(trust_radius, evaluator.grid)
        fixed = all(rules.range is None for rules in evaluator.switches)
        self._least_radius = evaluator.grid / 2 if fixed else _LEAST_RADIUS_FOR_SETTINGS
        self._model: Linearisation | None = None
        self._models_made = 0
        self._frozen: Frozen = ()

    def gains(self, cutoff: float) -> Iterator[Evaluation]:
        """Yield each better evaluation, while the merit has a prospect of coming under `cutoff`."""
        merit = self._evaluator.merit
        while self._trust_radius >= self._least_radius:
            best = self.best
            self._model = self._model or self._model_of(best)
            plan, gain = self._lineariser.step(best, self._model, self._control)
            if gain <= _SLIGHT * abs(best.cost) or merit(best) - 6 * gain > cutoff:
                return
            if plan == best.plan:
                return
            evaluation = run_staggered(self._evaluator, plan, self._random, best.plan)
            if better := self._judged(evaluation, gain):
                self.best, self._model, self._frozen = better, None, ()
                yield better

    @property
    def _control(self) -> StepControl:
        margin = _THROTTLE_MARGIN * self._trust_radius if self._evaluator.flows.throttles else 0.0
        return StepControl(
            self._trust_radius, self._evaluator.penalty, margin=margin, frozen=self._frozen
        )

    def _model_of(self, evaluation: Evaluation) -> Linearisation:
        due = self._models_made % 3 == 0 or bool(self._evaluator.problem.periods)
        insert = due and self._trust_radius >= _RADIUS_TO_INSERT
        self._models_made += 1
        return self._lineariser.model(evaluation, self._trust_radius, insert)

    def _judged(self, evaluation: Evaluation, promised: float) -> Evaluation | None:
        """Adjust the trust radius to how a step has turned out, and return what it has gained."""
        evaluator, best = self._evaluator, self.best
        if self._is_better(evaluation):
            kept = (evaluator.merit(best) - evaluator.merit(evaluation)) / promised
            growth = 1.6 if kept > 0.6 else 1.0 if kept > 0.25 else 0.6
            self._trust_radius = min(_LARGEST_RADIUS, self._trust_radius * growth)
            return evaluation
        if self._converges(evaluation) and evaluation.cost < best.cost:
            self._trust_radius *= 0.6
            return (
                self._second_order_correction(evaluation)
                if self._trust_radius >= self._least_radius
                else None
            )
        at_fault = _moves_to_freeze(evaluator, best, evaluation, self._trust_radius)
        self._frozen += at_fault
        self._trust_radius *= 0.75 if at_fault else 0.5
        return None

    def _second_order_correction(self, evaluation: Evaluation) -> Evaluation | None:
        """Take a second step from one that may be good but for a small miss."""
        plan, _ = self._lineariser.step(evaluation, self._model_of(evaluation), self._control)
        second = run_staggered(self._evaluator, plan, self._random, evaluation.plan)
        if self._is_better(second):
            return second
        self._trust_radius *= 0.5
        return None

    def _converges(self, evaluation: Evaluation) -> bool:
        # The linear model cannot repair a step that does not converge, so none is taken on.
        return self._evaluator.failures(evaluation) <= self._evaluator.failures(self.best)

    def _is_better(self, evaluation: Evaluation) -> bool:
        return self._converges(evaluation) and self._evaluator.merit(
            evaluation
        ) < self._evaluator.merit(self.best)


class Refiner:
    """Takes plans to the nearest local optimum."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self._lineariser = Lineariser(evaluator, random)
        self._margin = min(evaluator.grid / 8, 20.0)

    def refine(self, evaluation: Evaluation, trust_radius: float, cutoff: float) -> Evaluation:
        """Descend from an evaluation, with moves of `trust_radius` seconds at first.

        The descent is given up once its merit has no prospect of coming under `cutoff`. The
        evaluator's penalty rises while descents end outside the limits.
        """
        evaluator = self._evaluator
        evaluation = self._descend(evaluation, trust_radius, cutoff)
        if evaluation.infeasibility > 0 and evaluator.merit(evaluation) < cutoff:
            evaluation = self._restore_feasibility(evaluation, cutoff)
        if evaluation.infeasibility == 0:
            evaluator.penalty = max(evaluator.penalty / 1.2, evaluator.least_penalty)
        elif evaluator.merit(evaluation) < evaluator.incumbent_cost:
            highest = _HIGHEST_PENALTY * evaluator.least_penalty
            evaluator.penalty = min(1.5 * evaluator.penalty, highest)
        return evaluation

    def _restore_feasibility(self, evaluation: Evaluation, cutoff: float) -> Evaluation:
        """Bring an evaluation within the limits by the least moves, with ever wider margins."""
        evaluator = self._evaluator
        penalty, trust_radius = (
            _RESTORATION_PENALTY * evaluator.least_penalty,
            max(HOUR / 4, 2 * evaluator.grid),
        )
        best, margin, model = evaluation, self._margin, None
        frozen: Frozen = ()
        for _ in range(_RESTORATION_STEPS):
            model = model or self._lineariser.model(evaluation, trust_radius, insert=False)
            control = StepControl(trust_radius, penalty, 1.0, margin, frozen)
            plan, _ = self._lineariser.step(evaluation, model, control)
            margin = min(2 * margin + 1, _LARGEST_MARGIN)
            if plan == evaluation.plan:
                continue
            other = run_staggered(evaluator, plan, self._random, evaluation.plan)
            best = min(best, other, key=_rank)
            if other.infeasibility == 0:
                self._margin = margin / 6  # a third of what was enough, for the next restoration
            if other.infeasibility == 0 or (other.cost > cutoff and other is best):
                break
            at_fault: Frozen = ()
            if other.infeasibility > evaluation.infeasibility:
                at_fault = _moves_to_freeze(evaluator, evaluation, other, trust_radius)
                trust_radius = max(0.7 * trust_radius, evaluator.grid)
            if at_fault:
                frozen += at_fault
            else:
                evaluation, model = other, None
        return best

    def _descend(self, start: Evaluation, trust_radius: float, cutoff: float) -> Evaluation:
        """Descend, and on the way make feasible whatever is nearly so and much cheaper."""
        evaluator = self._evaluator
        descent = _Descent(evaluator, self._lineariser, self._random, start, trust_radius)
        restored, tried = evaluator.merit(start), False
        for best in descent.gains(cutoff):
            first = evaluator.incumbent_cost == inf and not tried
            share = _WORTH_RESTORING * (2.0 if first else 0.5)
            near = 0 < best.infeasibility * evaluator.penalty < share * abs(best.cost)
            gained = evaluator.merit(best) < min(restored, cutoff) - _WORTH_RESTORING * abs(
                restored
            )
            if near and (gained or first):
                self._restore_feasibility(best, cutoff)
                restored, tried = evaluator.merit(best), True
        return descent.best
