"""Placing valves: a worker proposes files, each is replayed, and the best is the answer."""

import math
from collections.abc import Collection
from dataclasses import replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.explanation import distance
from hydro_opt.analysis.outcome import Explanation, Outcome, SolverReport
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.design_case import DesignCase, DesignSpace
from hydro_opt.driver.loop import RESTARTS_AFTER_A_CRASH, Driver, Proposal, ProposalStream, Replayed
from hydro_opt.errors import InputError
from hydro_opt.files.inp import with_solver_option
from hydro_opt.problem.problem import Constraint, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Violation, Violations
from hydro_opt.study.quantities import to_si
from hydro_opt.study.schema import Study
from hydro_opt.valves.presentation import design_of
from hydro_opt.valves.task import PlacementRequest, PlacementTask, ValveDesign
from hydro_opt.valves.zone_pressure import ZonePressures
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import Channel

_USUAL_ACCURACY = 0.001
# Seconds to draw a node on both maps.
_MAPS_PER_NODE = 3e-4


def place(case: DesignCase, study: Study, request: PlacementRequest, progress: Progress) -> Outcome:
    """Find the valves, and conclude from the replay of their file."""
    table = study.valves
    if request.count < len(table.sites):
        raise InputError(
            f"The count is {request.count}, but valves.sites lists {len(table.sites)} links. "
            "The count includes them."
        )
    case.baseline = case.balanced(case.baseline)
    _tighten_accuracy(case)
    case.settle_limits()
    network, published = case.problem.network, request.method != "auto"
    driver = Driver(case, _ValveSpace(case, published), progress)
    method = _PlacementMethod(case, study, request)
    if fault := case.baseline.verdict.fault:
        case.warn(f"Valves are placed only in a model that runs. {fault.message}")
    else:
        deadline = case.search_deadline()
        deadline = deadline and deadline - _MAPS_PER_NODE * len(network.nodes)
        # A published method would only begin again with its first and worst sites.
        restarts = 0 if published else RESTARTS_AFTER_A_CRASH
        with driver.interruptible():
            driver.run(method.start, deadline, case.budget.work_limit, restarts=restarts)
    chosen = _chosen(driver)
    case.warnings += chosen.candidate.notes
    outcome = driver.conclude(
        chosen,
        command="place-valves",
        method=request.method,
        seed=request.seed,
        workers=request.workers,
        proofs=method.proofs,
        design=design_of(network, case.baseline.verdict, chosen, table.leakage_exponent),
    )
    if outcome.accepted and not chosen.candidate.valves:
        outcome = _without_valves(outcome, request.count)
    return replace(outcome, statement=chosen.candidate.report)


class _ValveSpace(DesignSpace[ValveDesign]):
    """Files with valves, ranked by their average zone pressure.

    A `published` method ranks them by its own model, so its last accepted design is its answer.
    """

    def __init__(self, case: DesignCase, published: bool) -> None:
        super().__init__(case)
        self._network, self._published = case.problem.network, published

    def file_of(self, candidate: ValveDesign) -> bytes:
        return candidate.inp

    def objective(self, replayed: Replayed[ValveDesign]) -> float:
        if replayed.verdict.fault:
            return math.inf
        run = ZonePressures.of(self._network, replayed.problem.network, replayed.verdict.trace)
        return run.mean / self._network.units.pressure.size

    def improves(self, new: Replayed[ValveDesign], best: Replayed[ValveDesign]) -> bool:
        return self._published or super().improves(new, best)


class _PlacementMethod:
    """Runs the requested method in a worker. `proofs` are those that the worker returns."""

    def __init__(self, case: DesignCase, study: Study, request: PlacementRequest) -> None:
        self._case, self._study, self._request = case, study, request
        self.proofs: list[str] = []

    def start(self, deadline: float | None, work_limit: int | None) -> ProposalStream[ValveDesign]:
        """Pass on the worker's designs and warnings until it ends or its time is up."""
        case, table = self._case, self._study.valves
        task = PlacementTask(
            problem=_with_minimum_throughout(case, self._study),
            binding=case.problem,
            name=case.model.name,
            inp=case.baseline.inp,
            encoding=case.model.encoding,
            request=self._request,
            pinned=table.sites,
            excluded=frozenset(table.exclude),
            deadline=deadline,
            work_limit=work_limit,
        )
        with WorkerPool(deadline=Deadline(deadline)) as pool:
            pool.start(_search, task)
            while pool.running:
                match pool.receive():
                    case (_, "design", design):
                        yield Proposal(design)
                    case (_, "warning", warning):
                        yield SolverReport(warnings=(warning,))
                    case (_, "return", proofs):
                        self.proofs = proofs
                        return
                    case _:
                        yield None
        case.warn("The time limit ended the search. With more it may do better.")


def _search(channel: Channel, task: PlacementTask) -> list[str]:
    """Load the solvers in the worker alone."""
    from hydro_opt.valves.search import search

    return search(channel, task)


def _chosen(driver: Driver[ValveDesign]) -> Replayed[ValveDesign]:
    """Return the best, or the model as it stands if that shows more plainly what is amiss."""
    case, found = driver.case, driver.best or driver.closest
    baseline = Replayed(ValveDesign(case.baseline.inp, ()), case.baseline, case.problem)
    if found is None:
        return baseline
    closer = distance(found.verdict, found.problem) < distance(baseline.verdict, case.problem)
    return found if closer or baseline.verdict.accepted else baseline


def _tighten_accuracy(case: DesignCase) -> None:
    """Have EPANET converge further if its coarse results would become limits.

    A limit that is eased to today's pressure has no margin, and any new valve changes the error.
    """
    model, baseline = case.model, case.baseline
    coarse = model.network.options.accuracy > _USUAL_ACCURACY and not baseline.verdict.fault
    if coarse and relax_defaults.missed_defaults(
        case.problem, baseline.verdict, [relax_defaults.PRESSURE]
    ):
        reason = "The model's ACCURACY is too coarse to hold pressures to today's, so"
        case.model = with_solver_option(model, "HEADERROR", 0.001, reason)
        case.baseline = case.replay(None)
        if case.baseline.verdict.fault:
            case.model, case.baseline = model, baseline


def _with_minimum_throughout(case: DesignCase, study: Study) -> Problem:
    """Extend the minimum pressure to the junctions without demand that keep it today."""
    problem, pressures = case.problem, case.baseline.verdict.trace.lowest_pressure.values
    if study.pressure.min is None:
        return problem
    least = to_si(study.pressure.min, "pressure", problem.network)
    kept = {
        junction.id: least
        for junction, lowest in zip(problem.network.junctions, pressures, strict=True)
        if lowest >= least and not junction.has_demand and junction.id not in study.pressure.id
    }
    return replace(problem, min_pressure={**kept, **problem.min_pressure})


class _MissingValves(Constraint):
    """The model as it stands is no answer, even if it keeps every limit."""

    kind = "valves.count"
    title = "The valves are placed"
    in_study = False

    def __init__(self, count: int) -> None:
        message = f"No sites were found for {count} valve{'s' * (count > 1)}."
        self.violation = Violation(self.kind, None, 0, count, message)

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        found.violate(self.violation)


def _without_valves(outcome: Outcome, count: int) -> Outcome:
    missing, problem = _MissingValves(count), outcome.problem
    return replace(
        outcome,
        status="none found in time",
        problem=replace(problem, constraints=(*problem.constraints, missing)),
        verdict=replace(outcome.verdict, violations=(missing.violation,)),
        explanation=Explanation("The search gave no design. The warnings say why.", (), (), ()),
    )
