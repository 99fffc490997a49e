"""Graphs that are written by hand, and the method run on a model in this process."""

from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib import import_module

import numpy as np

import hydro_opt as ho
from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.api.inputs import read_inputs
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.inp import patch_for_search
from hydro_opt.formulations.zone_flow.graph import FlowArc, FlowGraph, GraphTerms, Period
from hydro_opt.scheduling.flow.periods import graph_edges, on_time_grid
from hydro_opt.scheduling.flow.sampling import GraphSampler
from hydro_opt.scheduling.method import SchedulingTask
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.registry import METHODS
from hydro_opt.workers.worker import Worker

HOUR = 3600


def graph_of(pumps, demands, prices, initial, top, decisions, steps=1, start_cost=0.0):
    """Each pump is (from, to, m3 an hour, kW), where None is outside. Tanks must end no lower."""
    tanks, none, periods = len(initial), np.zeros(0), []
    initial = np.array(initial, float)
    for hour, (demand, price) in enumerate(zip(demands, prices, strict=True)):
        arcs = []
        for source, sink, flow, power in pumps:
            moved = [flow * ((k == sink) - (k == source)) for k in range(tanks)]
            rates = np.array([*moved, power * price]) / HOUR
            arcs.append([FlowArc((0,), HOUR, 0 * rates, none), FlowArc((1,), HOUR, rates, none)])
        periods.append(
            Period(
                hour * HOUR,
                (hour + 1) * HOUR,
                steps > 1,
                arcs,
                initial,
                -np.append(demand, 0.0),
                np.zeros((tanks + 1, tanks)),
                none,
                np.zeros((0, tanks)),
                -np.eye(tanks + 1, tanks),
                initial * (hour == len(prices) - 1),
                np.full(tanks, float(top)),
            )
        )
    stations, costs = [(n,) for n in range(len(pumps))], [start_cost] * len(pumps)
    grid, bottoms, may_fill = HOUR // steps, 0 * initial, [False] * tanks
    terms = GraphTerms(decisions, stations, grid, costs, bottoms, may_fill, none, none, 1e4, 1e4)
    return FlowGraph(terms, periods)


@contextmanager
def case_of(network, state=None, **study):
    with Worker() as worker:
        yield case_in(worker, network, state, **study)


def case_in(worker, network, state=None, **study):
    inputs = read_inputs(network, ho.Study(**study) if study else None, None, state or {}, worker)
    return Case(inputs.model, inputs.study, Replayer(inputs.study.problem, worker), Budget(0.0))


@contextmanager
def sampler_of(case):
    problem, inp = (
        on_time_grid(case.problem, HOUR, False),
        patch_for_search(case.model, case.problem),
    )
    with closing(Evaluator(problem, inp, lambda: None, soft_tanks=True)) as evaluator:
        yield GraphSampler(evaluator, graph_edges(problem, HOUR))


@dataclass(frozen=True)
class Counter(MethodContext):
    """A context that replays at once, and keeps what it is told."""

    case: Case
    verdicts: list = field(default_factory=list)
    statements: list = field(default_factory=list)
    predictions: list = field(default_factory=list)

    def propose(self, schedule, prediction=None):
        self.predictions.append(prediction)
        self.verdicts.append(self.case.replay(schedule).verdict)
        return self.verdicts[-1].violations

    def state(self, statement):
        self.statements.append(statement)

    @property
    def best(self):
        return min((v for v in self.verdicts if v.accepted), key=lambda v: v.bill.cost)

    @property
    def statement(self):
        known = SolverReport()
        for statement in self.statements:
            known = known.then(statement)
        return known


def run_here(name, case, solver=None, work=10**4, deadline=None, **options):
    """Run any of the methods without the seconds that a worker takes to load its solvers."""
    checked = METHODS[name].options(**options)
    inp = patch_for_search(case.model, case.problem)
    context = Counter(
        SchedulingTask(case.problem, inp, (), 0, 1, deadline, work, checked, solver), None, case
    )
    import_module(METHODS[name].module).run(context)
    return context


def run_flow(case, deadline=None, **options):
    return run_here("flow", case, work=None, deadline=deadline, **{"plans": 1} | options)
