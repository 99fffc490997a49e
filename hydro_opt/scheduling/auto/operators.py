"""One worker's search: an initial solution, then operators chosen by what each has gained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from random import Random
from typing import TYPE_CHECKING

from hydro_opt.evaluation.encoding import EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.beam_tree import few_decisions, stages_of
from hydro_opt.scheduling.auto.initial_solution import InitialSolutions, sampling_effort
from hydro_opt.scheduling.auto.moves import Mover, PeriodMover, anneal
from hydro_opt.scheduling.refinement import Refiner
from hydro_opt.scheduling.repair import repair, run_staggered
from hydro_opt.scheduling.stations import balance_running_hours

if TYPE_CHECKING:
    from hydro_opt.scheduling.auto.beam_search import BeamSearch

# The linear program begins the search if its sampling takes less than this share of the work.
_MOST_FOR_THE_START = 0.3
# A perturbation is followed up even if it ends this share of the cost above where it began.
_ACCEPTED_LOSS = 0.004
# Annealing takes turns of these many seconds' work, and is left out if that buys too few
# evaluations.
_ANNEALING_SECONDS = (0.4, 0.4, 0.8, 1.6)
_FEWEST_EVALUATIONS = 30
_REPAIR_EVALUATIONS = 40
_TEMPERATURES = (2e-4, 1e-3, 3e-3)
# A whole period is a large step, which takes up to this many times the temperature.
_TEMPERATURE_FACTORS_FOR_PERIODS = (1.0, 10.0, 50.0)
# An operator that has lately gained the most gets this many times its usual share.
_LARGEST_SHARE_FACTOR = 3.0


@dataclass
class _Operator:
    """An operator is chosen when its `turn`, its work so far over its share, is the lowest."""

    apply: Callable[[], object]
    share: float
    turn: float = 0.0
    gain: float = 0.0


class Searcher:
    """Searches until the evaluator's `pause` raises. `inbox` takes other workers' plans."""

    def __init__(
        self,
        evaluator: Evaluator,
        starts: Sequence[EncodedSchedule],
        seed: int,
        role: int,
        work: float,
    ) -> None:
        """`work` is about how many solves there will be time for."""
        self.inbox: list[EncodedSchedule] = []
        self._start_pays = sampling_effort(evaluator) < _MOST_FOR_THE_START * work
        self._evaluator, self._starts, self._role = evaluator, starts, role
        self._random = Random(f"{seed} {role}")
        self._refiner = Refiner(evaluator, self._random)
        self._current: Evaluation | None = None
        self._moves: tuple[Mover, float] | None = None
        self._trials_of_starts = inf

    @property
    def has_searched(self) -> bool:
        """Whether it has evaluated any plan but those that it starts from."""
        return self._evaluator.trials > self._trials_of_starts

    def run(self) -> None:
        """Find an initial solution, and then apply the operators for ever."""
        evaluator = self._evaluator
        self._initialise()
        restart = _Operator(self._restart, 0.7)
        # Random moves seldom keep the balance of many flows.
        refining, annealing = (0.6, 0.4) if evaluator.problem.throttles else (0.2, 1.5)
        operators = [restart, _Operator(self._perturb, 1.0), _Operator(self._refine_best, refining)]
        operators.append(_Operator(self._anneal, annealing))
        if few_decisions(evaluator):
            coarse = evaluator.grid >= HOUR / 2
            share = 3.0 if evaluator.problem.periods else 20.0 if coarse else 0.2
            operators.append(_Operator(self._beam, share))
        # On a large network the linear program takes long enough to try cheaper things first.
        restart.turn = sampling_effort(evaluator) / restart.share / (4 if self._start_pays else 1)
        while True:
            while self.inbox:
                evaluator.run(self.inbox.pop())
            operator = min(operators, key=lambda operator: operator.turn)
            work, before = evaluator.work, self._best
            operator.apply()
            evaluator.spend_seconds(1e-3)
            work = evaluator.work - work
            gain = max(0.0, evaluator.merit(before) - evaluator.merit(self._best)) / work
            operator.gain = 0.7 * operator.gain + 0.3 * gain
            most = max(other.gain for other in operators)
            factor = 1 + (_LARGEST_SHARE_FACTOR - 1) * operator.gain / most if most else 1.0
            operator.turn += work / operator.share / factor

    @property
    def _best(self) -> Evaluation:
        assert self._evaluator.best is not None
        return self._evaluator.best

    def _initialise(self) -> None:
        """Every other process begins from the linear program, the rest from the given starts."""
        evaluator = self._evaluator
        evaluations = [self._evaluate(plan) for plan in self._starts]
        tuned = any(rules.cuts for rules in evaluator.switches)
        if (
            tuned
        ):  # such a start may just meet so many limits that even swapping identical pumps spoils it
            evaluations += [evaluator.run(repair(evaluator, plan)) for plan in self._starts]
        if evaluator.incumbent_cost == inf:
            evaluations.append(self._evaluate(evaluator.all_pumps_on))
        self._trials_of_starts = evaluator.trials
        if self._role % 2 and self._start_pays and (plan := self._initial_solutions.next_plan()):
            evaluation = self._evaluate(plan)
            # Mean settings may not balance, and refinement cannot repair that.
            evaluations = evaluations if tuned and evaluator.failures(evaluation) else [evaluation]
        start = min(evaluations, key=evaluator.merit)
        # A given start may come from an exact model, and need only a touch.
        gentle = tuned and start.plan in self._starts
        self._refiner.refine(start, evaluator.grid if gentle else HOUR / (2 - self._role % 2), inf)

    def _evaluate(self, plan: EncodedSchedule) -> Evaluation:
        # Identical pumps whose pipework differs a little can share their hours only before
        # refinement.
        plan = balance_running_hours(
            self._evaluator, repair(self._evaluator, plan), may_add_starts=False
        )
        return run_staggered(self._evaluator, plan, self._random)

    @cached_property
    def _initial_solutions(self) -> InitialSolutions:
        return InitialSolutions(self._evaluator, self._random)

    @cached_property
    def _passes(self) -> "BeamSearch | None":
        # The beam search takes a while to load, and most networks have no use for it.
        from hydro_opt.scheduling.auto.beam_search import BeamSearch

        shares = self._initial_solutions.shares
        return (
            BeamSearch(self._evaluator, stages_of(self._evaluator, shares), self._random)
            if shares
            else None
        )

    def _mover(self) -> Mover:
        evaluator = self._evaluator
        if self._moves is None or evaluator.work > 2 * self._moves[1]:
            kind = PeriodMover if evaluator.problem.periods else Mover
            self._moves = kind(evaluator, self._best, self._random), evaluator.work
        return self._moves[0]

    def _restart(self) -> None:
        if plan := self._initial_solutions.next_plan():
            self._follow(self._evaluate(plan), self._evaluator.incumbent_cost)

    def _perturb(self) -> None:
        if self._current is None or self._random.random() < 0.15:
            self._current = self._best
        evaluation = self._evaluate(self._mover().restructured(self._current.plan))
        self._follow(evaluation, self._evaluator.merit(self._current))

    def _follow(self, evaluation: Evaluation, reference_merit: float) -> None:
        """Refine an evaluation, and go on from it if its merit comes near a reference."""
        evaluator = self._evaluator
        if evaluator.flows.throttles and evaluator.failures(evaluation) > evaluator.failures(
            self._best
        ):
            return  # settings that do not balance are slow to solve, and beyond refinement
        cutoff = reference_merit + _ACCEPTED_LOSS * self._random.random() * abs(reference_merit)
        evaluation = self._refiner.refine(
            evaluation,
            HOUR / 2,
            cutoff if evaluator.incumbent_cost < inf else evaluator.incumbent_cost,
        )
        if evaluator.merit(evaluation) <= cutoff:
            self._current = evaluation

    def _refine_best(self) -> None:
        self._refiner.refine(
            self._best, HOUR * 2 ** self._random.uniform(-4, 0), self._evaluator.incumbent_cost
        )

    def _anneal(self) -> None:
        evaluator, random = self._evaluator, self._random
        if evaluator.incumbent_cost == inf and random.random() < (
            0.8 if self._best.hydraulic_failure else 0.3
        ):
            self._reduce_infeasibility()
            return
        start = self._current if self._current and random.random() < 0.5 else self._best
        seconds = random.choice(_ANNEALING_SECONDS) * max(
            1.0, evaluator.work * evaluator.seconds_a_solve / 15
        )
        evaluations = int(seconds / (0.6 * len(start.rows) * evaluator.seconds_a_solve))
        if evaluations < _FEWEST_EVALUATIONS:
            self._refine_best()
            return
        first_temperature = random.choice(_TEMPERATURES) * min(
            1.0, evaluations / 50 / sum(map(len, start.plan))
        )
        if evaluator.problem.periods:
            first_temperature *= random.choice(_TEMPERATURE_FACTORS_FOR_PERIODS)
        self._current = anneal(
            evaluator, start, self._mover(), evaluations, first_temperature, random
        )

    def _reduce_infeasibility(self) -> None:
        """Climb by rank alone.

        Whether an emptied tank goes on supplying is a matter of rounding, which no model foresees
        and any small move before it settles anew.
        """
        evaluator, random = self._evaluator, self._random
        for _ in range(_REPAIR_EVALUATIONS):
            best, mover = self._best, self._mover()
            large = random.random() < 0.3
            plan = mover.restructured(best.plan) if large else mover.nearby(best.plan, HOUR / 2)
            evaluator.run(plan)

    def _beam(self) -> None:
        plans = self._passes.next_pass() if self._passes else []
        evaluations = [self._evaluate(plan) for plan in plans]
        if evaluations and self._evaluator.grid < HOUR:
            self._follow(
                min(evaluations, key=self._evaluator.merit), self._evaluator.incumbent_cost
            )
