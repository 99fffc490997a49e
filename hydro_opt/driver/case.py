"""One model under one study: its baseline, its limits as they are eased, and its replays."""

import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.outcome import LimitRelaxation
from hydro_opt.driver.budget import Budget
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replay, Replayer
from hydro_opt.evaluation.verdict import HALTED, UNBALANCED, Verdict, Violation
from hydro_opt.files.inp import InpFile, patch, with_solver_option
from hydro_opt.files.inp.solver_options import SolverOption
from hydro_opt.problem.policies.schedule import Run, Schedule, Span, gaps_between, join_spans
from hydro_opt.problem.problem import Decision, Problem
from hydro_opt.study.resolve import LoadedStudy

# These change how EPANET iterates, and not the equations that it solves.
_SOLVER_OPTIONS: tuple[tuple[SolverOption, float | str], ...] = (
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
    """What scheduling and validating share. Creating it replays the model as it stands."""

    def __init__(
        self, model: InpFile, study: LoadedStudy, replayer: Replayer, budget: Budget
    ) -> None:
        self.model, self.problem, self.replayer, self.budget = (
            model,
            study.problem,
            replayer,
            budget,
        )
        self.tariff_echo, self._baseline_finals = study.tariff_echo, study.baseline_finals
        self.date, self.situation, self.given = study.moment.date, study.situation, study.schedule
        self.warnings = list(study.notes)
        self.eased: tuple[LimitRelaxation, ...] = ()
        self.solver_option: str | None = None
        self.baseline = self.replay(None)

    def replay(self, schedule: Schedule | None, deadline: float | None = None) -> Replay:
        """Replay a schedule, or the model as it stands. A crash or hang gets one more try."""
        schedule = schedule and self.problem.with_bypasses(schedule)
        inp = patch(self.model, self.problem, schedule)
        try:
            return self.replayer.replay(inp, self.problem, schedule, deadline)
        except EngineError as error:
            if deadline is not None and time.monotonic() >= deadline:
                raise
            self.warnings.append(f"{error} The replay was run again in a fresh process.")
            return self.replayer.replay(inp, self.problem, schedule, deadline)

    def balanced(self, replay: Replay) -> Replay:
        """Return a replay that does not balance, run again with a solver option that lets it.

        The option stays in the model. If none helps, or none is needed, nothing changes.
        """
        found = self.find_solver_option(replay)
        if found is None:
            return replay
        self.solver_option, self.model, replay = found
        return replay

    def find_solver_option(self, replay: Replay) -> tuple[str, InpFile, Replay] | None:
        """Return the first option under which a run balances, with its model and its replay."""
        failure = _unbalanced(replay)
        if failure is None:
            return None
        when = self.problem.network.times.clock(failure.time)
        reason = f"With the model's own options EPANET does not balance at {when}, so"
        for name, value in _SOLVER_OPTIONS:
            model = with_solver_option(self.model, name, value, reason)
            inp = patch(model, self.problem, replay.schedule)
            try:
                trial = self.replayer.replay(inp, self.problem, replay.schedule)
            except EngineError as error:
                self.warnings.append(f"{error} That was a trial with {name} {value}.")
            else:
                if _unbalanced(trial) is None and trial.verdict.trace.ending == "finished":
                    return f"{name} {value}", model, trial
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
            self.warnings.append(
                'tanks.final = "baseline" is taken as "initial": the model as it stands does not '
                "run to its end."
            )
        self.set_limits(replace(self.problem, tanks=tanks), ())
        self.ease(
            relax_defaults.before_search(self.problem, self.baseline.verdict, self.pumping_flat_out)
        )

    def pumping_flat_out(self) -> Verdict:
        """Return the verdict on running every scheduled pump all the time.

        The valves that bring water into the network or into a tower are wide open too.
        """
        problem = self.problem
        links = {pump.id for pump in problem.network.pumps}
        links |= {source.valve for source in problem.sources if source.valve}
        buying = (d for d in problem.deliveries if d.max_flow is not None and d.max_flow <= 0)
        links |= {delivery.valve for delivery in buying if delivery.valve}
        schedule = self.flat_out(links | {tower.inlet for tower in problem.towers})
        return (self.replay(schedule) if schedule.links else self.baseline).verdict

    def ease(self, easings: Sequence[LimitRelaxation]) -> None:
        """Apply some easings. One that eases a limit further takes the place of the earlier."""
        listed = {(each.key, each.element): each for each in (*self.eased, *easings)}
        if easings:
            self.set_limits(relax_defaults.eased(self.problem, easings), tuple(listed.values()))

    def set_limits(self, problem: Problem, eased: tuple[LimitRelaxation, ...]) -> None:
        """Take other limits, and judge the baseline by them."""
        self.problem, self.eased = problem, eased
        self.baseline = self.baseline.under(problem)

    def todays_schedule(self) -> Schedule | None:
        """Return what the decisions' links do today, to the second, if that run reaches its end."""
        trace, duration = self.baseline.verdict.trace, self.problem.duration
        if trace.ending != "finished":
            return None
        today = trace.schedule_of(tuple(decision.link for decision in self.problem.decisions))
        runs = (replace(run, end=min(run.end, duration)) for run in today.runs)
        return Schedule(today.links, tuple(runs))

    def flat_out(self, links: Collection[str]) -> Schedule:
        """Return the schedule in which some decisions are as open as they may be, all the time."""
        decisions = [decision for decision in self.problem.decisions if decision.link in links]
        tops = {d.link: d.setting_range[1] if d.setting_range else d.setting for d in decisions}
        tops |= {s.valve: max(s.rates) for s in self.problem.sources if s.valve and s.rates}
        runs = (
            Run(d.link, start, end, tops[d.link])
            for d in decisions
            for start, end in _available(d, self.problem)
        )
        return Schedule(tuple(decision.link for decision in decisions), tuple(runs))


def _available(decision: Decision, problem: Problem) -> list[Span]:
    """Return when a link may be open: with periods, only for whole ones."""
    spans = gaps_between(decision.unavailable, problem.duration)
    if not problem.periods:
        return spans
    periods = pairwise((*problem.periods, problem.duration))
    return join_spans([(a, b) for a, b in periods if any(c <= a and b <= d for c, d in spans)])


def _unbalanced(replay: Replay) -> Violation | None:
    failures = (v for v in replay.verdict.violations if v.kind in (HALTED, UNBALANCED))
    return next(failures, None)
