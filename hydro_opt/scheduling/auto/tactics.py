"""One process's search: an opening, then tactics that take turns, the fruitful ones more often."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from random import Random
from typing import TYPE_CHECKING

from hydro_opt.evaluation.encoding import EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.annealing import anneal
from hydro_opt.scheduling.auto.beam.stages import few_decisions, stages_of
from hydro_opt.scheduling.auto.moves import Mover
from hydro_opt.scheduling.auto.period_moves import PeriodMover
from hydro_opt.scheduling.auto.sharing import shared
from hydro_opt.scheduling.auto.start.starter import Starter, effort_to_start
from hydro_opt.scheduling.refinement import Refiner
from hydro_opt.scheduling.repair import repair, run_staggered

if TYPE_CHECKING:
    from hydro_opt.scheduling.auto.beam.forward import Beam

# The linear program opens the search if its sampling takes less than this share of the work.
_MOST_FOR_THE_START = 0.3
# A kick is followed up even if it ends this share of the cost above where it began.
_DRIFT = 0.004
# Annealing takes turns of these many seconds' work, and is left out if that buys too few trials.
_ANNEALING_SECONDS = (0.4, 0.4, 0.8, 1.6)
_FEWEST_TRIALS = 30
_MENDING_TRIALS = 40
_HEATS = (2e-4, 1e-3, 3e-3)
# A whole period is a large step, which takes up to this many times the heat.
_HEATS_FOR_PERIODS = (1.0, 10.0, 50.0)
# A tactic that has lately gained the most gets this many times its usual share.
_FAVOUR = 3.0


@dataclass
class _Tactic:
    """A tactic plays when its `turn`, the work that it has had over its share, is the lowest."""

    play: Callable[[], object]
    share: float
    turn: float = 0.0
    gain: float = 0.0


class Searcher:
    """Searches until the bench's `pause` raises. `inbox` takes the plans that peers have found."""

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
        self._start_pays = effort_to_start(evaluator) < _MOST_FOR_THE_START * work
        self._evaluator, self._starts, self._role = evaluator, starts, role
        self._random = Random(f"{seed} {role}")
        self._refiner = Refiner(evaluator, self._random)
        self._walker: Evaluation | None = None
        self._moves: tuple[Mover, float] | None = None

    def run(self) -> None:
        """Open, and then play the tactics for ever."""
        evaluator = self._evaluator
        self._open()
        restart = _Tactic(self._restart, 0.7)
        # Random moves seldom keep the balance of many flows.
        polishing, annealing = (0.6, 0.4) if evaluator.problem.throttles else (0.2, 1.5)
        tactics = [restart, _Tactic(self._kick, 1.0), _Tactic(self._polish, polishing)]
        tactics.append(_Tactic(self._anneal, annealing))
        if few_decisions(evaluator):
            coarse = evaluator.grid >= HOUR / 2
            share = 3.0 if evaluator.problem.periods else 20.0 if coarse else 0.2
            tactics.append(_Tactic(self._beam, share))
        # On a large network the linear program takes long enough to try cheaper things first.
        restart.turn = effort_to_start(evaluator) / restart.share / (4 if self._start_pays else 1)
        while True:
            while self.inbox:
                evaluator.run(self.inbox.pop())
            tactic = min(tactics, key=lambda tactic: tactic.turn)
            work, before = evaluator.work, self._best
            tactic.play()
            evaluator.spend_seconds(1e-3)
            work = evaluator.work - work
            gain = max(0.0, evaluator.merit(before) - evaluator.merit(self._best)) / work
            tactic.gain = 0.7 * tactic.gain + 0.3 * gain
            most = max(other.gain for other in tactics)
            favour = 1 + (_FAVOUR - 1) * tactic.gain / most if most else 1.0
            tactic.turn += work / tactic.share / favour

    @property
    def _best(self) -> Evaluation:
        assert self._evaluator.best is not None
        return self._evaluator.best

    def _open(self) -> None:
        """Every other process begins from the linear program, the rest from the given starts."""
        evaluator = self._evaluator
        trials = [self._try(plan) for plan in self._starts]
        tuned = any(rules.cuts for rules in evaluator.switches)
        if tuned:  # such a start may graze so many limits that even swapping twins spoils it
            trials += [evaluator.run(repair(evaluator, plan)) for plan in self._starts]
        if evaluator.incumbent_cost == inf:
            trials.append(self._try(evaluator.all_pumps_on))
        if self._role % 2 and self._start_pays and (plan := self._starter.next_plan()):
            evaluation = self._try(plan)
            # Mean settings may not balance, and refinement cannot mend that.
            trials = trials if tuned and evaluator.failures(evaluation) else [evaluation]
        start = min(trials, key=evaluator.merit)
        # A given start may come from an exact model, and need only a touch.
        gentle = tuned and start.plan in self._starts
        self._refiner.refine(start, evaluator.grid if gentle else HOUR / (2 - self._role % 2), inf)

    def _try(self, plan: EncodedSchedule) -> Evaluation:
        # Twins whose pipework differs a little can share their hours only before refinement.
        plan = shared(self._evaluator, repair(self._evaluator, plan), may_add_starts=False)
        return run_staggered(self._evaluator, plan, self._random)

    @cached_property
    def _starter(self) -> Starter:
        return Starter(self._evaluator, self._random)

    @cached_property
    def _passes(self) -> "Beam | None":
        # The beam search takes a while to load, and most networks have no use for it.
        from hydro_opt.scheduling.auto.beam.forward import Beam

        shares = self._starter.shares
        return (
            Beam(self._evaluator, stages_of(self._evaluator, shares), self._random)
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
        if plan := self._starter.next_plan():
            self._follow(self._try(plan), self._evaluator.incumbent_cost)

    def _kick(self) -> None:
        if self._walker is None or self._random.random() < 0.15:
            self._walker = self._best
        evaluation = self._try(self._mover().restructured(self._walker.plan))
        self._follow(evaluation, self._evaluator.merit(self._walker))

    def _follow(self, evaluation: Evaluation, rival: float) -> None:
        """Refine a trial, and walk on from it if it comes near enough to a rival's merit."""
        evaluator = self._evaluator
        if evaluator.flows.throttles and evaluator.failures(evaluation) > evaluator.failures(
            self._best
        ):
            return  # settings that do not balance are slow to solve, and beyond refinement
        cutoff = rival + _DRIFT * self._random.random() * abs(rival)
        evaluation = self._refiner.refine(
            evaluation,
            HOUR / 2,
            cutoff if evaluator.incumbent_cost < inf else evaluator.incumbent_cost,
        )
        if evaluator.merit(evaluation) <= cutoff:
            self._walker = evaluation

    def _polish(self) -> None:
        self._refiner.refine(
            self._best, HOUR * 2 ** self._random.uniform(-4, 0), self._evaluator.incumbent_cost
        )

    def _anneal(self) -> None:
        evaluator, random = self._evaluator, self._random
        if evaluator.incumbent_cost == inf and random.random() < (
            0.8 if self._best.hydraulic_failure else 0.3
        ):
            self._mend()
            return
        start = self._walker if self._walker and random.random() < 0.5 else self._best
        seconds = random.choice(_ANNEALING_SECONDS) * max(
            1.0, evaluator.work * evaluator.seconds_a_solve / 15
        )
        trials = int(seconds / (0.6 * len(start.rows) * evaluator.seconds_a_solve))
        if trials < _FEWEST_TRIALS:
            self._polish()
            return
        heat = random.choice(_HEATS) * min(1.0, trials / 50 / sum(map(len, start.plan)))
        if evaluator.problem.periods:
            heat *= random.choice(_HEATS_FOR_PERIODS)
        self._walker = anneal(evaluator, start, self._mover(), trials, heat, random)

    def _mend(self) -> None:
        """Climb by rank alone.

        Whether an emptied tank goes on supplying is a matter of rounding, which no model foresees
        and any small move before it settles anew.
        """
        evaluator, random = self._evaluator, self._random
        for _ in range(_MENDING_TRIALS):
            best, mover = self._best, self._mover()
            large = random.random() < 0.3
            plan = mover.restructured(best.plan) if large else mover.nearby(best.plan, HOUR / 2)
            evaluator.run(plan)

    def _beam(self) -> None:
        plans = self._passes.next_pass() if self._passes else []
        trials = [self._try(plan) for plan in plans]
        if trials and self._evaluator.grid < HOUR:
            self._follow(min(trials, key=self._evaluator.merit), self._evaluator.incumbent_cost)
