"""Runs and starts from before the horizon: in the models, and in rounding their solutions."""

import itertools
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from hydro_opt.evaluation.encoding import rules_for
from hydro_opt.evaluation.tables import PriceTable
from hydro_opt.formulations.blocks import switching
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system import period_edges
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.switching_history import SwitchingHistory
from hydro_opt.scheduling.flow.periods import graph_edges, on_time_grid
from hydro_opt.scheduling.repair import encode_periods, repair
from tests.acceptance.support import variant
from tests.flow.support import case_in, run_here
from tests.methods.support import load, spans_of, starts_if_kept, write
from tests.nlp.support import TWINS

MARK = 300


def random_decision(rng):
    into_day = DAY - MARK * rng.randint(1, 120)
    past = SwitchingHistory(
        rng.random() < 0.5, MARK * rng.randint(0, 20), rng.randint(0, 3), into_day
    )
    least = {name: MARK * rng.choice((0, 6, 20, 30)) for name in ("min_on", "min_off")}
    return Decision("P", max_starts=rng.choice((None, 1, 2, 3)), past=past, **least)


@pytest.fixture(scope="module")
def problem(tmp_path_factory, worker):
    path = write(tmp_path_factory.mktemp("loop"), {"Global Pattern PRICE": ""})
    return replace(load(path, worker, horizon={})[0], duration=7 * HOUR + 5 * MARK)


@pytest.mark.parametrize("seed", range(30))
def test_the_block_on_switching_equals_brute_force(seed):
    rng = random.Random(seed)
    decision, start_cost = random_decision(rng), rng.choice((0, 2))
    edges = [0, *itertools.accumulate(MARK * rng.choice((3, 12)) for _ in range(7))]
    prices = [rng.uniform(-5, 5) for _ in edges[1:]]
    costs = [
        np.dot(prices, states) + start_cost * starts
        for states in itertools.product((0, 1), repeat=len(prices))
        if (starts := starts_if_kept(spans_of(states, edges), edges[-1], decision)) is not None
    ]
    model = pyo.ConcreteModel()
    model.on, model.starts = pyo.Var(["P"], range(len(prices)), domain=pyo.Binary), pyo.Block()
    switching(model.starts, model.on, [decision], edges, {"P": start_cost} if start_cost else {})
    energy = sum(price * model.on["P", t] for t, price in enumerate(prices))
    model.cost = pyo.Objective(expr=energy + model.starts.cost)
    assert solve(model, "highs", SolverLimits(gap=0)).objective == pytest.approx(min(costs))


@pytest.mark.parametrize("seed", range(30))
def test_any_schedule_is_repaired_to_keep_the_limits_and_a_good_one_is_left(problem, seed):
    rng = random.Random(seed)
    decision = replace(random_decision(rng), unavailable=((4 * HOUR, 5 * HOUR),) * (seed % 2))
    problem = replace(problem, decisions=(decision,))
    rules = rules_for(decision, problem)
    context = SimpleNamespace(
        switches=[rules], prices=PriceTable(problem), spend_seconds=lambda seconds: None
    )
    edges = [*range(0, problem.duration, 3 * MARK), problem.duration]
    wild = np.array([[rng.random() < 0.6 for _ in edges[1:]]])
    plan = repair(context, encode_periods(context, edges, wild))
    spans = rules.spans(plan[0])
    assert starts_if_kept(spans, problem.duration, decision) is not None
    assert not (decision.unavailable and any(a < 5 * HOUR and b > 4 * HOUR for a, b in spans))
    assert repair(context, plan) == plan


def test_the_periods_of_a_new_plan_are_those_of_the_day_under_way(problem):
    decision = Decision("P", past=SwitchingHistory(True, into_day=12 * HOUR + 7 * MARK))
    problem = replace(problem, decisions=(decision,), duration=2 * HOUR)
    assert period_edges(problem) == (0, 5 * MARK, 17 * MARK, 24 * MARK)
    assert tuple(graph_edges(on_time_grid(problem, HOUR, True), HOUR)) == period_edges(problem)


# Both twins have just switched, and the one that runs has no start left. The tank is low.
TWINS_AT_NOON = {
    "at": "12:35",
    "ahead": "200min",
    "levels": {"T1": 2.8},
    "pumps": {
        "P1": {"on": False, "since": "12:25", "starts": 1},
        "P2": {"on": True, "since": "12:25", "starts": 4},
    },
}


@pytest.fixture(scope="module")
def at_noon(tmp_path_factory, worker):
    """The case, and the costs of all its schedules that EPANET accepts."""
    path = variant(tmp_path_factory.mktemp("twins"), TWINS)
    case = case_in(worker, path, TWINS_AT_NOON, horizon={"switch_every": "1h"})
    edges = [*case.problem.periods, case.problem.duration]
    every = [spans_of(states, edges) for states in itertools.product((0, 1), repeat=4)]
    allowed = (
        [
            [Run(d.link, *span) for span in spans]
            for spans in every
            if starts_if_kept(spans, edges[-1], d) is not None
        ]
        for d in case.problem.decisions
    )
    schedules = (
        Schedule(("P1", "P2"), (*one, *other)) for one, other in itertools.product(*allowed)
    )
    verdicts = [case.replay(schedule).verdict for schedule in schedules]
    return case, sorted(verdict.bill.cost for verdict in verdicts if verdict.accepted)


@pytest.mark.parametrize("method", ["minlp", "hybrid", "benders", "flow", "nlp"])
def test_a_new_plan_for_twins_with_different_pasts_is_the_cheapest(at_noon, method):
    case, costs = at_noon
    context = run_here(method, case, **({"plans": 1} if method in ("flow", "nlp") else {}))
    assert not [
        v for each in context.verdicts for v in each.violations if v.kind.startswith("pumps.")
    ]
    assert context.best.bill.cost == pytest.approx(costs[0], rel=2e-3)
    assert (context.statement.lower_bound or 0) <= context.statement.objective * (1 + 1e-5)


@pytest.mark.parametrize("method", ["hybrid", "flow", "nlp"])
def test_a_new_plan_does_without_a_pump_and_waits_for_the_starts_of_a_new_day(
    tmp_path, worker, method
):
    state = {"at": "22:35", "ahead": "260min", "levels": {"T1": 2.8}, "out_of_service": ["P1"]}
    state["pumps"] = {"P2": {"on": False, "starts": 4}}
    case = case_in(worker, variant(tmp_path, TWINS), state)
    trace = run_here(method, case, **({"plans": 1} if method != "hybrid" else {})).best.trace
    assert not trace.runs_of("P1")
    assert trace.runs_of("P2")[0].start >= 85 * 60


@pytest.mark.parametrize("method", ["flow", "nlp"])
def test_a_new_plan_begins_from_a_full_tank(tmp_path, worker, method):
    state = {"at": "20:00", "levels": {"T1": 6}}
    case = case_in(worker, variant(tmp_path, TWINS), state)
    assert run_here(method, case, plans=1).best.accepted
