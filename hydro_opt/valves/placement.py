"""Placing valves: a worker proposes files, each is replayed, and the best is the answer."""

import time
from dataclasses import replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.explanation import distance
from hydro_opt.analysis.outcome import Explanation, Outcome
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.design_case import DesignCase, DesignReplay
from hydro_opt.errors import EngineError, InputError
from hydro_opt.evaluation.verdict import Violation
from hydro_opt.files.inp import with_solver_option
from hydro_opt.problem.problem import Problem
from hydro_opt.study.quantities import to_si
from hydro_opt.study.schema import Study
from hydro_opt.valves.controlled_zone import ZonePressures
from hydro_opt.valves.presentation import design_of
from hydro_opt.valves.task import PlacementRequest, PlacementTask, ValveDesign
from hydro_opt.workers.worker import Channel, Worker

_POLL = 0.05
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
    _sharpen(case)
    case.settle_limits()
    referee, network, interrupted = _Referee(case), case.problem.network, False
    if fault := case.baseline.verdict.fault:
        case.warnings.append(f"Valves are placed only in a model that runs. {fault.message}")
    else:
        deadline = case.search_deadline()
        task = PlacementTask(
            problem=_with_minimum_throughout(case, study),
            binding=case.problem,
            name=case.model.name,
            inp=case.baseline.inp,
            encoding=case.model.encoding,
            request=request,
            pinned=table.sites,
            excluded=frozenset(table.exclude),
            deadline=deadline and deadline - _MAPS_PER_NODE * len(network.nodes),
            work_limit=case.budget.work_limit,
        )
        try:
            _listen(task, referee, progress)
        except KeyboardInterrupt:
            interrupted = True
    evaluation, proposal = referee.answer()
    case.warnings += proposal.notes
    outcome = case.conclude(
        evaluation,
        design_of(network, case.baseline.verdict, evaluation, proposal, table.leakage_exponent),
        command="place-valves",
        method=request.method,
        workers=request.workers,
        proofs=referee.proofs,
        interrupted=interrupted,
    )
    if outcome.accepted and not proposal.valves:
        outcome = _without_valves(outcome, request.count)
    history = tuple(referee.history)
    return replace(outcome, seed=request.seed, history=history, statement=proposal.report)


class _Referee:
    """Replays proposals. A method's last accepted one is its answer, or else its closest."""

    def __init__(self, case: DesignCase) -> None:
        self.case = case
        self.best: tuple[DesignReplay, ValveDesign] | None = None
        self.proofs: list[str] = []
        self.history: list[tuple[float, float]] = []

    def hear(self, news: ValveDesign | str | list[str]) -> None:
        """Take what the worker sends."""
        if isinstance(news, str):
            self.case.warnings.append(news)
        elif isinstance(news, list):
            self.proofs += news
        else:
            self._judge(news)

    def answer(self) -> tuple[DesignReplay, ValveDesign]:
        """Return the best, or the model as it stands if that shows more plainly what is amiss."""
        today = DesignReplay(self.case.baseline, self.case.problem)
        if self.best and (today.verdict.accepted or _distance(self.best[0]) < _distance(today)):
            return self.best
        return today, ValveDesign(today.replay.inp, ())

    def _judge(self, proposal: ValveDesign) -> None:
        case, network = self.case, self.case.problem.network
        evaluation = case.replay_design(proposal.inp, case.budget.replay_deadline(case.problem))
        if evaluation.verdict.accepted:
            self.best = evaluation, proposal
            pressure = ZonePressures.of(
                network, evaluation.problem.network, evaluation.verdict.trace
            ).mean
            self.history.append((case.budget.elapsed, pressure / network.units.pressure.size))
        elif self.best is None or _distance(evaluation) < _distance(self.best[0]):
            self.best = evaluation, proposal


def _sharpen(case: DesignCase) -> None:
    """Have EPANET converge further if its coarse results would become limits.

    A limit that is eased to today's pressure has no margin, and any new valve changes the error.
    """
    model, today = case.model, case.baseline
    coarse = model.network.options.accuracy > _USUAL_ACCURACY and not today.verdict.fault
    if coarse and relax_defaults.missed_defaults(
        case.problem, today.verdict, [relax_defaults.PRESSURE]
    ):
        reason = "The model's ACCURACY is too coarse to hold pressures to today's, so"
        case.model = with_solver_option(model, "HEADERROR", 0.001, reason)
        case.baseline = case.replay(None)
        if case.baseline.verdict.fault:
            case.model, case.baseline = model, today


def _with_minimum_throughout(case: DesignCase, study: Study) -> Problem:
    """Extend the minimum pressure to the junctions without demand that keep it today."""
    problem, today = case.problem, case.baseline.verdict.trace.lowest_pressure.values
    if study.pressure.min is None:
        return problem
    least = to_si(study.pressure.min, "pressure", problem.network)
    kept = {
        junction.id: least
        for junction, lowest in zip(problem.network.junctions, today, strict=True)
        if lowest >= least and not junction.has_demand and junction.id not in study.pressure.id
    }
    return replace(problem, min_pressure={**kept, **problem.min_pressure})


def _listen(task: PlacementTask, referee: _Referee, progress: Progress) -> None:
    """Pass on the worker's news until it ends or its time is up. A crash keeps what was found."""
    case = referee.case
    with Worker() as worker:
        worker.converse(_search, task)
        try:
            while task.deadline is None or time.monotonic() < task.deadline:
                progress(case.budget.elapsed, referee.history[-1][1] if referee.history else None)
                kind, news = worker.receive(_POLL) or ("", None)
                if kind == "return":
                    return
                if news is not None:
                    referee.hear(news)
        except EngineError as error:
            case.warnings.append(f"The search ended early. {error}")
        else:
            case.warnings.append("The time limit ended the search. With more it may do better.")


def _search(channel: Channel, task: PlacementTask) -> None:
    """Load the solvers in the worker alone."""
    from hydro_opt.valves.search import search

    search(channel, task)


def _distance(evaluation: DesignReplay) -> tuple[bool, float]:
    return distance(evaluation.verdict, evaluation.problem)


def _without_valves(outcome: Outcome, count: int) -> Outcome:
    """The model as it stands is no answer, even if it keeps every limit."""
    message = f"No sites were found for {count} valve{'s' * (count > 1)}."
    missing = Violation("valves.count", None, 0, count, message)
    return replace(
        outcome,
        status="none found in time",
        verdict=replace(outcome.verdict, violations=(missing,)),
        explanation=Explanation("The search gave no design. The warnings say why.", (), (), ()),
    )
