"""The evaluator against closed forms, and against the acceptance replay."""

from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydro_opt.epanet.outputs import ElementOutputs
from hydro_opt.epanet.stepping import FAULT, STEP, TIME
from hydro_opt.evaluation.encoding import CLOSED, OPEN, from_schedule, state_at, tidy, to_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.scoring import HIGHEST, LOWEST
from hydro_opt.files.inp import patch_for_search
from hydro_opt.problem.violations import Violation
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE, CHEAP, variant
from tests.flow.support import HOUR, case_in

NEVER_ON, ALWAYS_ON = (((0, CLOSED),),), (((0, OPEN),),)
DAILY_DEMAND = 0.020 * 24 * HOUR
NEIGHBOUR = {
    "R1 10": "R1 10\nN 25",
    "J1 10 0": "J1 10 0\nJ3 10 0",
    "[PUMPS]": "L3 J3 N 100 200 120 0 Open\n[VALVES]\nV2 J2 J3 200 FCV 2 0\n[PUMPS]",
}
# Limits of every kind, all of which a pump that is on from the third hour keeps.
LIMITED = {
    "horizon": {"duration": "8h"},
    "pumps": {"max_power": 30},
    "stations": {"id": {"works": {"pumps": ["P1"], "max_power": 30}}},
    "tanks": {"final": "initial", "reserve": 0.2, "may_fill": False},
    "pressure": {"min": 25, "max": 50},
    "velocity": {"id": {"L1": {"max": 1}}},
    "sources": {"id": {"R1": {"capacity": 50, "daily_limit": 1500, "max_change": 50}}},
    "deliveries": {"id": {"N": {"flow": [1, 5]}}},
    "links": {"id": {"V2": {"scheduled": False}}},
}
# Limits that random schedules keep about as often as they miss them, and a bill with every part.
TIGHT = {
    "horizon": {"duration": "12h", "switch_every": "15min"},
    "pumps": {"max_starts": 12, "min_on": "0min", "min_off": "0min", "start_cost": 0.3},
    "tariff": {"demand_charge": 0.5},
    "tanks": {"final": "free", "reserve": 0.25, "may_fill": False},
    "pressure": {"min": 31.5},
    "sources": {"id": {"R1": {"cost": 0.02, "daily_limit": 1100}}},
}
SEEDED = settings(max_examples=40, derandomize=True, database=None, deadline=None)
plans = st.dictionaries(st.integers(0, 47), st.booleans(), max_size=8).map(
    lambda changes: (
        tidy(
            [(0, CLOSED), *((900 * n, OPEN if on else CLOSED) for n, on in sorted(changes.items()))]
        ),
    )
)


@pytest.fixture(scope="module")
def worker():
    with Worker() as shared:
        yield shared


@pytest.fixture(scope="module")
def base(worker):
    return case_in(worker, BASE)


@contextmanager
def evaluator_of(case, **options):
    inp = patch_for_search(case.model, case.problem)
    with closing(Evaluator(case.problem, inp, lambda: None, **options)) as evaluator:
        yield evaluator


def test_a_soft_tank_shows_the_water_that_it_lacks(base):
    with evaluator_of(base) as hard, evaluator_of(base, soft_tanks=True) as soft:
        assert hard.run(NEVER_ON).hydraulic_failure
        dry, columns = soft.run(NEVER_ON), soft.columns
    volumes = dry.rows[:, columns.volumes]
    assert not dry.hydraulic_failure
    assert not dry.rows[:, FAULT].any()
    assert dry.rows[:, columns.margins].min() > 0
    assert dry.rows[:, STEP].sum() == dry.rows[-1, TIME] == 24 * HOUR
    assert volumes[0] - volumes[-1] == pytest.approx(DAILY_DEMAND, rel=1e-3)
    assert dry.rows[-1, columns.deficits] == pytest.approx(soft.storage.empty - volumes[-1])
    assert dry.infeasibility > DAILY_DEMAND


def test_soft_tanks_change_nothing_in_a_run_that_keeps_its_limits(base):
    with evaluator_of(base) as hard, evaluator_of(base, soft_tanks=True) as soft:
        plan = from_schedule(CHEAP, hard.switches, base.problem)
        soft.run(NEVER_ON)
        one, other = hard.run(plan), soft.run(plan)
    assert one.rank == other.rank == (0, 0, one.cost)
    assert np.array_equal(one.rows, np.delete(other.rows, soft.columns.deficits, axis=1))


def test_a_soft_tank_that_must_not_fill_rises_above_its_top(worker):
    case = case_in(worker, BASE, tanks={"may_fill": False})
    with evaluator_of(case, soft_tanks=True) as soft:
        over, columns = soft.run(ALWAYS_ON), soft.columns
        again = soft.snapshots(over.rows)
    highest = over.rows[:, columns.levels].max()
    assert soft.storage.tops[0] + 1 < highest < soft.overflow_levels[0] + 1e-6
    assert over.infeasibility > (highest - soft.storage.tops[0]) * soft.storage.areas[0] / 2
    assert again[:, columns.inflows] == pytest.approx(over.rows[:, columns.inflows], abs=1e-4)


def test_heads_demands_and_flows_are_recorded_on_request(base):
    network = base.problem.network
    with evaluator_of(base, outputs=ElementOutputs.everywhere(network)) as evaluator:
        run = evaluator.run(from_schedule(CHEAP, evaluator.switches, base.problem)).rows
        columns, solved = evaluator.columns, evaluator.snapshots(run)
    tank, pump = network.node_index["T1"], network.link_index["P1"]
    for rows in (run, solved):
        heads, demands = rows[:, columns.heads], rows[:, columns.demands]
        levels = rows[:, columns.levels.start]
        assert heads[:, tank] == pytest.approx(network.tanks[0].elevation + levels)
        assert demands.sum(axis=1) == pytest.approx(0, abs=1e-5)
        assert rows[:, columns.link_flows][:, pump] == pytest.approx(
            base.replay(CHEAP).verdict.trace.pump_flows[:, 0], abs=1e-4
        )


@pytest.fixture(scope="module", params=[False, True], ids=["hard tanks", "soft tanks"])
def tight(request, worker):
    case = case_in(worker, BASE, **TIGHT)
    with evaluator_of(case, soft_tanks=request.param) as evaluator:
        yield case, evaluator


def test_cost_and_feasibility_are_those_of_the_replay(tight):
    case, evaluator = tight
    outcomes = set()

    @SEEDED
    @given(plans)
    def compare(plan):
        evaluation = evaluator.run(plan)
        verdict = case.replay(to_schedule(plan, case.problem)).verdict
        # The search uses a tenth of each tolerance, so it may refuse what the replay just accepts.
        if not (verdict.accepted and any(margin.amount < 0 for margin in verdict.margins)):
            assert (evaluation.infeasibility == 0) == verdict.accepted
        kinds = {violation.kind for violation in verdict.violations}
        if not verdict.fault and "tanks.may_fill" not in kinds:
            assert evaluation.cost == pytest.approx(verdict.bill.cost, rel=1e-6)
        outcomes.update(kinds or {"accepted"})

    compare()
    assert {"accepted", "tanks.reserve", "pressure.min", "sources.daily_limit"} <= outcomes


@SEEDED
@given(plan=plans, start=st.integers(8, 46), steps=st.integers(1, 12))
def test_a_resumed_run_agrees_with_a_whole_one(tight, plan, start, steps):
    _, evaluator = tight
    earlier, span = evaluator.run(plan), (900 * start, 900 * (start + steps))
    state = OPEN if state_at(plan[0], span[0]) == CLOSED else CLOSED
    changed = (evaluator.switches[0].paint(plan[0], *span, state),)
    whole = evaluator.run(changed)
    # A resumed run that would be the best is run again from the beginning, so none may be.
    evaluator.best = replace(whole, hydraulic_failure=0.0, infeasibility=0.0, cost=-np.inf)
    resumed = evaluator.run(changed, after=earlier)
    assert whole.whole
    assert not resumed.whole
    assert resumed.rank == pytest.approx(whole.rank, rel=1e-4)
    assert resumed.rows[:, TIME] == pytest.approx(whole.rows[:, TIME], abs=1)
    volumes = evaluator.columns.volumes
    assert resumed.rows[:, volumes] == pytest.approx(whole.rows[:, volumes], abs=0.1)


@pytest.fixture(scope="module")
def limited(worker, tmp_path_factory):
    return case_in(worker, variant(tmp_path_factory.mktemp("limited"), NEIGHBOUR), **LIMITED)


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        ("tanks.reserve", "T1"),
        ("tanks.final", "T1"),
        ("pressure.min", "J2"),
        ("pressure.max", "J2"),
        ("velocity.max", "L1"),
        ("pumps.max_power", "P1"),
        ("stations.max_power", "works"),
        ("sources.capacity", "R1"),
        ("sources.daily_limit", "R1"),
        ("sources.max_change", "R1"),
        ("deliveries.flow", "N"),
    ],
)
def test_each_limit_is_tightened_by_what_the_replay_finds(limited, kind, element):
    """A schedule that keeps a limit by some margin misses it once it is tightened by more."""
    plan = (((0, CLOSED), (2 * HOUR, OPEN)),)
    verdict = limited.replay(to_schedule(plan, limited.problem)).verdict
    margin = next(margin.amount for margin in verdict.margins if margin.kind == kind)
    with evaluator_of(limited) as evaluator:
        assert verdict.accepted
        assert evaluator.run(plan).infeasibility == 0
        evaluator.tighten([Violation(kind, element, 0, margin / 10, "")])
        assert evaluator.best.infeasibility == 0
        evaluator.tighten([Violation(kind, element, 0, 3 * margin, "")])
        assert evaluator.best.infeasibility > 0


@pytest.mark.parametrize(
    ("kind", "column", "way"), [("tanks.may_fill", HIGHEST, -1), ("tanks.dry", LOWEST, 1)]
)
def test_a_tank_that_touched_an_end_is_kept_clear_of_it(limited, kind, column, way):
    with evaluator_of(limited) as evaluator:
        before = evaluator.storage.limits[0, column]
        evaluator.tighten([Violation(kind, "T1", 0, 0.0, "")])
        assert way * (evaluator.storage.limits[0, column] - before) > 1


def test_a_rejected_schedule_is_refused_where_no_limit_can_be_tightened(base):
    with evaluator_of(base) as evaluator:
        plan = from_schedule(CHEAP, evaluator.switches, base.problem)
        assert evaluator.run(plan).cost == evaluator.incumbent_cost
        evaluator.tighten([Violation("run.unbalanced", None, 0, 1.0, "")], plan)
        assert evaluator.incumbent_cost == np.inf


def test_each_scenario_has_a_run_that_is_the_replays(worker):
    study = {"replay": {"require_fine_step": True}, "demand": {"band": "10%"}}
    case = case_in(worker, BASE, **study)
    with evaluator_of(case) as evaluator:
        evaluation = evaluator.run(from_schedule(CHEAP, evaluator.switches, case.problem))
    runs = (evaluation.rows, *evaluation.scenario_rows)
    ours = [rows[-1, evaluator.columns.levels.start] for rows in runs]
    theirs = [each.trace.tank_levels[-1, 0] for each in case.replay(CHEAP).verdicts.values()]
    assert len(ours) == 6
    assert sorted(ours) == pytest.approx(sorted(theirs), abs=1e-6)
