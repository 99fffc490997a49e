"""One model under one study: its baseline, its limits as they are eased, and its replays."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.outcome import LimitRelaxation
from hydro_opt.analysis.plausibility import findings
from hydro_opt.analysis.reference_schedules import all_pumps_on
from hydro_opt.driver.budget import Budget
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replay, Replayer
from hydro_opt.files.inp import InpFile, patch, with_solver_option
from hydro_opt.files.inp.options import SolverOption, without_backflow
from hydro_opt.problem.constraints.hydraulics import HALTED, UNBALANCED
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.workers.deadline import Deadline

logger = logging.getLogger(__name__)
EARLY_WARNINGS = logging.getLogger(f"{__name__}.early")

T = TypeVar("T")

# These change how EPANET iterates, and not the equations that it solves.
SOLVER_OPTIONS: tuple[tuple[SolverOption, float | str], ...] = (
    ("DAMPLIMIT", 0.01),
    ("DAMPLIMIT", 0.1),
    ("DAMPLIMIT", 1),
    ("TRIALS", 1000),
    ("MAXCHECK", 100),
    ("CHECKFREQ", 10),
    ("UNBALANCED", "CONTINUE 100"),
)
_TIME_FOR_SOLVER_OPTIONS = 0.25


class Case:
    """What all commands start from. Creating it replays the model as it stands.

    `baseline_problem` keeps the network of that replay, which a design may change in `problem`.
    """

    has_fine_side_replay = True
    checks_plausibility = True

    def __init__(
        self, model: InpFile, study: LoadedStudy, replayer: Replayer, budget: Budget
    ) -> None:
        self.model, self.problem = model, study.problem
        self.replayer, self.budget = replayer, budget
        self.tariff_echo, self._baseline_finals = study.tariff_echo, study.baseline_finals
        self.date, self.situation, self.given = study.moment.date, study.situation, study.schedule
        self.warnings = list(study.notes)
        self.eased: tuple[LimitRelaxation, ...] = ()
        self.solver_option: str | None = None
        self.baseline, self.baseline_problem = self.replay(None), self.problem
        logger.info(
            "Replayed %s as it stands in %.2f s: %d solves, cost %.8g, %s.",
            model.name,
            self.baseline.seconds,
            len(self.baseline.verdict.trace.times),
            self.baseline.verdict.bill.cost,
            in_brief(self.baseline.verdict),
        )
        today = self.baseline.own
        if any(each.kind == "emitter" for each in today.mended):  # the search must not count on it
            self.model = replace(model, inp=without_backflow(model.inp))
        for sentence in findings(self.problem, today) if self.checks_plausibility else ():
            self.warn_early(sentence)

    @property
    def baseline_verdict(self) -> Verdict:
        """The run with which a result is compared."""
        return self.baseline.own

    def warn(self, sentence: str) -> None:
        """Note something that the user is to be told."""
        logger.info("%s", sentence)
        self.warnings.append(sentence)

    def warn_early(self, sentence: str) -> None:
        """Note something that the command shows at once, and not only after the search."""
        EARLY_WARNINGS.warning("%s", sentence)
        self.warnings.append(sentence)

    def replay(self, policy: ControlPolicy | None, deadline: float | None = None) -> Replay:
        """Replay a policy, or the model as it stands. A crash or hang gets one more try."""
        policy = policy and self.problem.with_bypasses(policy)
        inp = patch(self.model, self.problem, policy)
        return self.retrying(
            partial(self.replayer.replay, inp, self.problem, policy, deadline), deadline
        )

    def retrying(self, replay: Callable[[], T], deadline: float | None) -> T:
        """Run a replay, and once more if its process crashes or hangs before the deadline."""
        try:
            return replay()
        except EngineError as error:
            if Deadline(deadline).over:
                raise
            self.warn(f"{error} The replay was run again in a fresh process.")
            return replay()

    def balanced(self, replay: Replay) -> Replay:
        """Return a replay that does not balance, run again with a solver option that lets it.

        The option stays in the model. If none helps, or none is needed, nothing changes.
        """
        found = self.find_solver_option(replay)
        if found is None:
            return replay
        self.solver_option, self.model, replay = found
        logger.info("The model balances with %s, which is kept.", self.solver_option)
        return replay

    def find_solver_option(self, replay: Replay) -> tuple[str, InpFile, Replay] | None:
        """Return the first option under which a run balances, with its model and its replay."""
        failure = _unbalanced(replay)
        if failure is None:
            return None
        when = self.problem.network.times.clock(failure.time)
        reason = f"With the model's own options EPANET does not balance at {when}, so"
        for name, value in SOLVER_OPTIONS:
            model = with_solver_option(self.model, name, value, reason)
            inp = patch(model, self.problem, replay.policy)
            try:
                again = self.replayer.replay(inp, self.problem, replay.policy)
            except EngineError as error:
                self.warn(f"{error} That was a trial with {name} {value}.")
            else:
                if _unbalanced(again) is None and again.verdict.trace.ending == "finished":
                    return f"{name} {value}", model, again
            if self.budget.spent(_TIME_FOR_SOLVER_OPTIONS):
                break
        return None

    def settle_limits(self) -> None:
        """Fix the limits that depend on today's operation, and ease what it does not keep."""
        trace, tanks = self.baseline.verdict.trace, dict(self.problem.tanks)
        for tank, last in zip(self.problem.network.tanks, trace.tank_levels[-1], strict=True):
            if tank.id in self._baseline_finals and trace.ending == "finished":
                final = min(tanks[tank.id].final or 0.0, max(tank.min_level, float(last)))
                tanks[tank.id] = replace(tanks[tank.id], final=final)
        if self._baseline_finals and trace.ending != "finished":
            self.warn(
                'tanks.final = "baseline" is taken as "initial": the model as it stands does not '
                "run to its end."
            )
        self.set_limits(replace(self.problem, tanks=tanks), ())
        self.ease(
            relax_defaults.before_search(
                self.problem, self.baseline.verdict, self.with_all_pumps_on
            )
        )

    def with_all_pumps_on(self) -> Verdict:
        """Return the verdict on running every scheduled pump all the time."""
        policy = all_pumps_on(self.problem)
        return (self.replay(policy) if policy.links else self.baseline).verdict

    def ease(self, easings: Sequence[LimitRelaxation]) -> None:
        """Apply some easings. One that eases a limit further takes the place of the earlier."""
        listed = {(each.key, each.element): each for each in (*self.eased, *easings)}
        for summary in relax_defaults.summaries(self.problem, easings):
            logger.info("Eased a default limit. %s", summary)
        if easings:
            self.set_limits(relax_defaults.eased(self.problem, easings), tuple(listed.values()))

    def set_limits(self, problem: Problem, eased: tuple[LimitRelaxation, ...]) -> None:
        """Take other limits, and judge the baseline by them."""
        self.problem, self.eased = problem, eased
        self.baseline = self.baseline.under(problem)


def in_brief(verdict: Verdict) -> str:
    """Say for the log whether a run is accepted, or else which limits it misses."""
    missed = (f"{v.kind} at {v.element}" if v.element else v.kind for v in verdict.violations)
    return "accepted" if verdict.accepted else f"rejected for {some(missed)}"


def _unbalanced(replay: Replay) -> Violation | None:
    failures = (v for v in replay.verdict.violations if v.kind in (HALTED.kind, UNBALANCED.kind))
    return next(failures, None)
