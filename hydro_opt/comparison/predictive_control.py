"""Model-predictive control: plan a day ahead from the readings, follow the plan, and plan again.

The planner has the model's own demand. Only the simulated network has the drawn demand. The first
plan ends at the study's final levels. Those suit one time of day only, so each later plan ends at
the levels that the first one has at that time of day.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.driver.replanning import Previous, Replanner
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.inp import InpFile
from hydro_opt.files.state_file import GivenState
from hydro_opt.level_control.long_run import HOURLY_SHARE
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Tank
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.components import TankLimits
from hydro_opt.problem.constraints.idling import NO_FLOW
from hydro_opt.problem.constraints.tanks import MAY_FILL
from hydro_opt.problem.objective.carbon import CarbonCost
from hydro_opt.problem.objective.charges import DemandCharge
from hydro_opt.problem.policies.schedule import Run, Schedule, Span, join_spans
from hydro_opt.problem.problem import CostTerm, Problem
from hydro_opt.scheduling.optimisation import ScheduleSearch, SearchSettings
from hydro_opt.scheduling.registry import choose
from hydro_opt.study.horizon import MARK, ReplanTime, period_starts, switching_grid
from hydro_opt.study.initial_conditions import InitialConditions, situated
from hydro_opt.study.limits import tank_limits
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.tariff import from_then_on
from hydro_opt.workers.worker import Worker

AHEAD = DAY
# The first plan has none to start from, and gets this many times the work.
FIRST_PLAN = 5
# The solves of a re-plan: by default, and the fewest to which a time limit brings them down.
USUAL_WORK, LEAST_WORK = 15_000, 500
# A falling tank may take so long to turn, as pumps must rest or are all on already.
_TO_TURN = 2 * HOUR
# A plan keeps at most this share of a tank's range clear of its reserve, and of its top.
_WIDEST_MARGIN = 0.15
_AT_THE_TOP = 1e-3
# With water towers the search begins by solving a model, which no work limit bounds.
SECONDS_WITH_TOWERS = 10.0
# Measured: what a plan's replays take, in solves, and the seconds of a solve.
_REPLAY_WORK, _SECONDS_A_SOLVE, _SECONDS_A_NODE = 3000, 3e-5, 4e-7


@dataclass(frozen=True)
class ControlState:
    """How far one draw has come. `situation` is the true one, and None at the start.

    `plan` was made one interval ago. `runs` are what has been carried out. Of the `plans` made,
    so many were `recovery_plans`, which missed a limit. `seconds` is what one has lately taken.
    `usual_levels` has each tank's levels in the first plan, at every 5-minute mark of its day.
    """

    situation: InitialConditions | None = None
    plan: Schedule | None = None
    runs: tuple[Run, ...] = ()
    plans: int = 0
    recovery_plans: int = 0
    seconds: float = 0.0
    usual_levels: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    @property
    def elapsed(self) -> int:
        """The seconds that have been simulated."""
        return self.situation.elapsed if self.situation else 0


@dataclass(frozen=True)
class PredictiveController:
    """Plans `every` so many seconds, with `work` solves. `study` has the limits for a plan.

    Levels drift from a plan until the next one. So plans keep each tank's `reserve_margins`, in
    metres, above its reserve, and its `margins` below a top that it may not reach. A full tank may
    leave a pump with nowhere to send its water, so plans also avoid the tops of the tanks in
    `kept_clear`, unless only a plan that fills them is accepted.
    """

    study: LoadedStudy
    every: int
    work: int
    margins: Mapping[str, float]
    reserve_margins: Mapping[str, float]
    kept_clear: frozenset[str]

    @classmethod
    def of(
        cls,
        study: LoadedStudy,
        today: Verdict,
        every: int,
        work: int | None,
        demand_error: float,
        level_errors: Mapping[str, float],
    ) -> "PredictiveController":
        """Take the final levels from the study, and the margins from how fast tanks fall today."""
        problem, trace = study.problem, today.trace
        stated, _ = tank_limits(study.study.tanks, Resolver(problem.network))
        idles = any(each.kind == NO_FLOW.kind for each in today.violations)
        tanks, margins, reserve_margins, kept_clear = {}, {}, {}, set()

        def drift(tank: Tank, levels: Floats, seconds: int) -> float:
            fall = float((levels - np.interp(trace.times + seconds, trace.times, levels)).max())
            metres = level_errors[tank.id] + (1 + HOURLY_SHARE) * demand_error * fall
            return min(metres, _WIDEST_MARGIN * (tank.max_level - tank.min_level))

        for tank, levels in zip(problem.network.tanks, trace.tank_levels.T, strict=True):
            margins[tank.id] = drift(tank, levels, every)
            reserve_margins[tank.id] = drift(tank, levels, every + _TO_TURN)
            # A tank that fills today while the pumps go on moving water may have to fill.
            fills = not idles and bool((levels[1:] > tank.max_level - _AT_THE_TOP).any())
            own = problem.tanks[tank.id]
            if own.may_fill and margins[tank.id] and not fills:
                kept_clear.add(tank.id)
            tanks[tank.id] = replace(own, final=stated[tank.id].final)
        study = replace(study, problem=replace(problem, tanks=tanks), notes=())
        return cls(
            study, every, work or USUAL_WORK, margins, reserve_margins, frozenset(kept_clear)
        )

    @property
    def plans(self) -> int:
        """The number of plans in one draw."""
        return -(-self.study.problem.duration // self.every)

    def expected_seconds(self, work: int) -> float:
        """Return roughly how long a plan with so much work takes."""
        if self.study.problem.towers:
            return SECONDS_WITH_TOWERS
        nodes = len(self.study.problem.network.nodes)
        return (work + _REPLAY_WORK) * (_SECONDS_A_SOLVE + _SECONDS_A_NODE * nodes)

    def realised(self, state: ControlState) -> Schedule:
        """Return what has been carried out, as one schedule."""
        return Schedule(self.study.problem.scheduled_links, state.runs)

    def usual_levels(self, first: Verdict) -> dict[str, tuple[float, ...]]:
        """Return the first plan's levels, tilted to begin and end at the final levels."""
        if first.fault:
            return {}
        problem, trace, times, usual = self.study.problem, first.trace, np.arange(0, DAY, MARK), {}
        for tank, own in zip(problem.network.tanks, trace.tank_levels.T, strict=True):
            if (final := problem.tanks[tank.id].final) is not None:
                tilt = np.interp(times, [0, DAY], [final - own[0], max(0.0, final - own[-1])])
                levels = (np.interp(times, trace.times, own) + tilt).clip(max=tank.max_level)
                usual[tank.id] = tuple(levels.tolist())
        return usual

    def problem_at(
        self, model: InpFile, readings: InitialConditions, state: ControlState, may_fill: bool
    ) -> Problem:
        """Return the problem of the day ahead, for a model that begins at the readings.

        If the tanks that are usually kept clear `may_fill`, every pump that is on must move water.
        """
        whole, elapsed = self.study.problem, readings.elapsed
        moment, horizon = ReplanTime(elapsed, AHEAD, None), self.study.study.horizon

        def prices(own: Prices) -> Prices:
            return _prices_ahead(own, elapsed, whole.duration)

        def term(own: CostTerm) -> CostTerm:
            if isinstance(own, CarbonCost):
                return replace(own, intensity=prices(own.intensity))
            if isinstance(own, DemandCharge):
                return DemandCharge(own.times * AHEAD / whole.duration)
            return own

        ahead = replace(
            whole,
            network=model.network,
            duration=AHEAD,
            switch_every=switching_grid(horizon, moment),
            periods=period_starts(horizon, moment),
            decisions=tuple(
                replace(each, unavailable=_spans_ahead(each.unavailable, elapsed, whole.duration))
                for each in whole.decisions
            ),
            tanks={t.id: self._tank_limits(t, state, may_fill) for t in model.network.tanks},
            constraints=tuple(dict.fromkeys((*whole.constraints, *[NO_FLOW] * may_fill))),
            billing=replace(
                whole.billing, prices={k: prices(own) for k, own in whole.billing.prices.items()}
            ),
            cost_terms=tuple(map(term, whole.cost_terms)),
        )
        return situated(ahead, readings)

    def _tank_limits(self, tank: Tank, state: ControlState, may_fill: bool) -> TankLimits:
        """A tank that is already within a margin is only asked to go no further."""
        own, margin = self.study.problem.tanks[tank.id], self.margins[tank.id]
        if usual := state.usual_levels.get(tank.id):
            own = replace(own, final=max(own.lowest, usual[state.elapsed % DAY // MARK] - margin))
        lowest = max(
            own.lowest, min(own.lowest + self.reserve_margins[tank.id], tank.initial_level)
        )
        if own.may_fill and (may_fill or tank.id not in self.kept_clear):
            return replace(own, lowest=lowest)
        final = own.final and min(own.final, tank.max_level - 2 * margin)
        freeboard = min(margin, tank.max_level - tank.initial_level)
        return replace(own, lowest=lowest, final=final, may_fill=False, freeboard=freeboard)


class _ReplanCase(Case):
    """The model was checked once, before the draws."""

    checks_plausibility = False


@dataclass(frozen=True)
class ClosedLoop:
    """A controller in one draw. It plans on `forecast`, and its plans are carried out in `actual`.

    Each tank's meter reads its entry in `biases` too high. `step` is that of the actual network.
    """

    controller: PredictiveController
    forecast: InpFile
    actual: InpFile
    biases: Mapping[str, float]
    step: int | None
    seed: int
    heartbeat: Callable[[], None]

    def run(self, state: ControlState, until: int) -> ControlState:
        """Go on from a state, at least to a time. No two draws share anything."""
        seconds = []
        while state.elapsed < until:
            began = time.monotonic()
            with Worker() as worker:
                state = self._interval(state, worker)
            seconds.append(time.monotonic() - began)
        return replace(state, seconds=float(np.median(seconds)))

    def _interval(self, state: ControlState, worker: Worker) -> ControlState:
        problem, start = self.controller.study.problem, state.elapsed
        network = Replanner(self.actual, problem, worker)
        situation = state.situation or replace(network.as_written(), has_past=True)
        length = min(self.controller.every, problem.duration - start)
        plan, verdict = self._plan(self._readings(situation), state)
        done = [replace(run, end=min(run.end, length)) for run in plan.runs if run.start < length]
        runs = (replace(run, start=start + run.start, end=start + run.end) for run in done)
        return ControlState(
            network.advanced(situation, plan, length, self.step),
            plan,
            (*state.runs, *runs),
            state.plans + 1,
            state.recovery_plans + (not verdict.accepted),
            usual_levels=state.usual_levels
            if state.plan
            else self.controller.usual_levels(verdict),
        )

    def _readings(self, situation: InitialConditions) -> InitialConditions:
        levels = {
            tank.id: min(max(reading, tank.min_level), tank.max_level)
            for tank in self.forecast.network.tanks
            for reading in [situation.levels[tank.id] + self.biases[tank.id]]
        }
        return replace(situation, levels=levels)

    def _plan(self, readings: InitialConditions, state: ControlState) -> tuple[Schedule, Verdict]:
        """Return the cheapest accepted plan or else the closest, and the verdict on it."""
        controller = self.controller
        last = state.plan and Previous(state.plan, 0, AHEAD, GivenState(), controller.every)
        start = last.seen_from(ReplanTime(0, AHEAD, None)) if last else None
        with Worker("re-plan") as worker:
            replanner = Replanner(self.forecast, controller.study.problem, worker)
            model = replanner.model_in(readings, AHEAD)
            problem = controller.problem_at(model, readings, state, may_fill=False)
            plan, verdict = self._search(model, problem, start, state, worker)
            filled = {v.element for v in verdict.violations if v.kind == MAY_FILL.kind}
            if filled & controller.kept_clear:
                problem = controller.problem_at(model, readings, state, may_fill=True)
                other, second = self._search(model, problem, plan, state, worker)
                if second.accepted:
                    return other, second
        return plan, verdict

    def _search(
        self,
        model: InpFile,
        problem: Problem,
        start: Schedule | None,
        state: ControlState,
        worker: Worker,
    ) -> tuple[Schedule, Verdict]:
        """If the method proposes nothing, the plan is what the model's own controls would do."""
        times = 1 if state.plan else FIRST_PLAN
        work, deadline = times * self.controller.work, None
        settings = SearchSettings(
            choose("auto", None, {}), self.seed + state.plans, 1, lambda *_: self.heartbeat()
        )
        with Replayer(problem, worker) as replayer:
            study = replace(self.controller.study, problem=problem)
            case = _ReplanCase(model, study, replayer, Budget(time.monotonic(), None, work))
            search = ScheduleSearch(case, settings)
            if start:
                search.start_from(start)
            if problem.towers:
                deadline = time.monotonic() + times * SECONDS_WITH_TOWERS
            search.run(deadline, None if deadline else work, may_ease=False)
        chosen = search.driver.best or search.driver.closest
        verdict = chosen.verdict if chosen else case.baseline.verdict
        if chosen and isinstance(chosen.replay.policy, Schedule):
            return chosen.replay.policy, verdict
        return verdict.trace.schedule_of(problem.scheduled_links), verdict


def _prices_ahead(prices: Prices, elapsed: int, duration: int) -> Prices:
    """Return the prices of the day ahead. Beyond the run's end, its last day repeats."""
    within = [start for start in prices.starts if start < duration]
    last_day = from_then_on(prices, duration - DAY).starts
    starts = np.array([*within, *(duration + start for start in last_day if start < DAY)])
    values = prices.at(np.where(starts < duration, starts, starts - DAY))
    later = from_then_on(Prices(tuple(starts.tolist()), tuple(values.tolist())), elapsed)
    count = sum(start < AHEAD for start in later.starts)
    return Prices(later.starts[:count], later.values[:count])


def _spans_ahead(spans: tuple[Span, ...], elapsed: int, duration: int) -> tuple[Span, ...]:
    """Return the parts of some spans that lie in the day ahead, likewise."""
    again = ((max(start + DAY, duration), end + DAY) for start, end in spans)
    ahead = ((max(0, a - elapsed), min(AHEAD, b - elapsed)) for a, b in (*spans, *again))
    return tuple(join_spans(sorted((start, end) for start, end in ahead if start < end)))
