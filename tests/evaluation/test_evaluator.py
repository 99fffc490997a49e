"""The evaluator against closed forms, and against the acceptance replay."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from hydro_opt.epanet.outputs import ElementOutputs
from hydro_opt.epanet.stepping import FAULT, STEP, TIME
from hydro_opt.evaluation.encoding import CLOSED, OPEN, from_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.files.inp import patch_for_search
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE, CHEAP
from tests.flow.support import HOUR, case_in

NEVER_ON, ALWAYS_ON = (((0, CLOSED),),), (((0, OPEN),),)
DAILY_DEMAND = 0.020 * 24 * HOUR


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
