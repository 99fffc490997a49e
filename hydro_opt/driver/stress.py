"""Replaying a file under random errors in its demands, and with each pump failed in turn."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain, islice

from hydro_opt.driver.case import Case
from hydro_opt.epanet.plain_loop import solve_limit
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.evaluation.stress import (
    DemandDraws,
    MissedLimit,
    PumpFailure,
    Robustness,
    StressCases,
    StressResult,
    outage_of,
)
from hydro_opt.problem.constraints.hydraulics import HALTED
from hydro_opt.problem.scenario import DemandDraw, Scenario
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Violation
from hydro_opt.workers.interrupts import Stoppable, stop_if_requested
from hydro_opt.workers.pool import WorkerPool

# A run is taken to hang after this long, plus the time for its most solves at a slow pace.
_TIMEOUT = 20.0
_TIMES_SLOWER = 3


def stress(
    case: Case,
    replay: Replay,
    *,
    draws: int,
    error: float,
    seed: int,
    pump_failures: bool,
    workers: int,
) -> Robustness:
    """Run `draws` variations of a replay's file, and one for each pump if `pump_failures`.

    `error` is a share from 0 to 1. The result does not depend on the number of workers.
    """
    model, problem, trace = case.model, case.problem, replay.verdict.trace
    cases = StressCases(replay.inp, model.encoding, problem, replay.timed)
    pumps = [pump.id for pump in problem.network.pumps] if pump_failures else []
    solves = solve_limit(problem.duration, problem.network.times.hydraulic_step)
    timeout = _TIMEOUT + _TIMES_SLOWER * solves * replay.seconds / len(trace.times)
    drawn = (Scenario((DemandDraw(error, seed, number),)) for number in range(draws))
    jobs = chain(drawn, (outage_of(pump, problem) for pump in pumps))
    workers = min(workers, draws + len(pumps))
    with WorkerPool(timeout=timeout) as pool:
        answers = pool.map(cases.run, jobs, workers)
        done = (_or_lost(answer, problem.duration) for answer in answers)
        demand = _summary(islice(done, draws), error, seed) if draws else None
        failures = []
        with Stoppable(always=False):
            stop_if_requested()
            for pump, result in zip(pumps, done, strict=True):
                ran = _ran(pump, trace)
                failures.append(PumpFailure(pump, ran, result.violations, result.holds_until))
    return Robustness(demand, tuple(failures))


def _or_lost(answer: StressResult | EngineError, duration: int) -> StressResult:
    """Count a run that crashed or hung as one that halts at once."""
    if isinstance(answer, StressResult):
        return answer
    lost = Violation(HALTED.kind, None, 0, duration, f"{answer} The trial counts as failed.")
    return StressResult((lost,), holds_until=0)


def _ran(pump: str, trace: SimulationResult) -> bool:
    held = (trace.steps > 0) | (trace.times == 0)
    return bool(trace.commanded[held, trace.links.index(pump)].any())


def _summary(results: Iterable[StressResult], error: float, seed: int) -> DemandDraws | None:
    """Sum up the draws, or those that have ended when the command is stopped."""
    counts: Counter[tuple[str, str | None]] = Counter()
    worst: dict[tuple[str, str | None], Violation] = {}
    draws, passed, costs = 0, 0, []
    with Stoppable(always=False):
        stop_if_requested()
        for result in results:
            draws += 1
            passed += not result.violations
            if result.cost is not None:
                costs.append(result.cost)
            for found in result.violations:
                limit = found.kind, found.element
                counts[limit] += 1
                if limit not in worst or _badness(found) > _badness(worst[limit]):
                    worst[limit] = found
    if not draws:
        return None
    weaknesses = tuple(
        MissedLimit(*limit, count, worst[limit].time, worst[limit].amount, worst[limit].message)
        for limit, count in counts.most_common()
    )
    lowest, highest = min(costs, default=None), max(costs, default=None)
    mean = sum(costs) / len(costs) if costs else None
    return DemandDraws(error, seed, draws, passed, weaknesses, lowest, mean, highest)


def _badness(violation: Violation) -> tuple[float, int]:
    """Every draw that empties a tank misses its reserve by as much, so the earliest is worst."""
    return violation.amount, -violation.time
