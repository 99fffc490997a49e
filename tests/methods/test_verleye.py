"""The thesis's test network against its published optimum, in appendix C of Verleye (2015)."""

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.formulations.planning import polished
from hydro_opt.formulations.solvers import SolverLimits
from hydro_opt.scheduling.period_methods.repair import Repairer
from tests.methods.support import load, model_of, schedule_from

PUMPS = {
    "P.R1": (0, 0, 0, 96.40, 0),
    "P.R3": (0, 0, 0, 228.60, 0),
    "P.J2": (446.39, 491.56, 443.68, 0, 336.26),
    "P.R4": (166.04, 143.21, 146.48, 0, 149.18),
    "P.R2": (1681.43, 1430.49, 1706.53, 0, 1736.95),
}
VALVES = {
    "WS1.works": (0, 0, 0, 0, 27.54),
    "WS2.works": (1500,) * 5,
    "WS3.works": (34.62, 34.18, 22.72, 0, 0),
    "WT1.in": (80.09, 178.16, 0, 87.06, 133.79),
    "WT2.in": (366.31, 313.40, 443.68, 9.34, 202.47),
    "WT3.in": (0, 0, 84.41, 0, 133.52),
    "WT4.in": (170.35, 0, 262.12, 0, 155.22),
    "WT5.in": (116.04, 109.87, 101.64, 0, 133.79),
    "R4.in": (221.25 - 178.44, 302.28 - 44.60, 0, 0, 458.39 + 339.13),
    "WT1.out": (0,) * 5,
    "WT2.out": (0,) * 5,
    "WT3.out": (0, 0, 0, 178.33, 0),
    "WT4.out": (0, 0, 0, 289.29, 0),
    "WT5.out": (0, 0, 0, 34.07, 0),
}
LOOP_FLOWS = {
    "J2-J3": (-736.70, -759.47, -694.24, -67.89, -819.63),
    "J3-J7": (404.11, 310.61, 443.10, -257.90, 617.46),
    "J9-J10": (178.44, 44.60, 169.77, 22.88, -339.13),
}
HEADS = {
    "J1": (62.24, 61.40, 62.69, 97.22, 82.30),
    "J3": (65.41, 79.54, 63.83, 23.40, 59.34),
    "J6": (69.92, 83.83, 65.94, 32.56, 62.00),
    "J10": (52.00, 65.07, 52.44, 25.00, 32.76),
    "D1": (68.67, 83.27, 67.02, 22.67, 67.10),
    "D2": (51.05, 65.01, 51.58, 23.11, 36.19),
    "WT2.gate": (61.97, 61.20, 62.30, 97.22, 82.22),
}
VOLUMES = {
    "R2": (15274.27, 15691.32, 14658.65, 17658.65, 16000.00),
    "R4": (4507.10, 4193.92, 2340.66, 2000.00, 6000.00),
    "WT4": (956.42, 331.42, 941.49, 150.00, 900.00),
}


@pytest.fixture(scope="module")
def thesis(worker):
    return load("verleye", worker)


def test_the_gradient_solver_gives_appendix_c(thesis):
    problem, system = thesis
    states = {pump: [flow > 0 and 1.0 for flow in flows] for pump, flows in PUMPS.items()}
    states |= {valve: [q > 0 and q / 3600 for q in flows] for valve, flows in VALVES.items()}
    states["WT5.out"][3] = None  # the only feed of its zone
    network, repairer = problem.network, Repairer(problem, system)
    run = repairer.repair(schedule := schedule_from(system, states))
    flows, heads = (np.array([getattr(s, part) for s in run.states]) for part in ("flows", "heads"))
    for link, published in (PUMPS | LOOP_FLOWS).items():
        found = 3600 * flows[:, network.link_index[link]]
        assert found == pytest.approx(published, rel=1e-3, abs=0.03)
    for node, published in HEADS.items():
        assert heads[:, network.node_index[node]] == pytest.approx(published, abs=0.02)
    for tank, levels in zip(network.tanks, run.levels[1:].T, strict=True):
        if tank.id in VOLUMES:
            assert list(map(tank.volume, levels)) == pytest.approx(VOLUMES[tank.id], abs=0.5)
    assert repairer.energy_cost(schedule, run) == pytest.approx(1203.14 + 385.06, rel=1e-3)


def test_the_published_states_give_the_optimum(thesis):
    _, system = thesis
    near = model_of(system)
    for (link, t), switch in near.model.on.items():
        switch.value = int((PUMPS | VALVES)[link][t] > 0)
        near.model.flow[link, t].value = (PUMPS | VALVES)[link][t] / 3600
    model = polished(near, system, near.bounds, SolverLimits()).model
    assert model.cost() == pytest.approx(3495.3, rel=1e-3)
    assert model.sources.cost() == pytest.approx(1907.13, abs=0.1)


def test_benders_reaches_the_optimum_and_epanet_accepts_it():
    result = ho.schedule("verleye", method="benders", work_limit=10**6, workers=1)
    assert result.accepted
    assert result.model_objective == pytest.approx(3495.3, rel=0.01)
    assert result.cost == pytest.approx(result.model_objective, rel=0.02)
    assert result.lower_bound is None
    assert result.baseline.cost > 1.1 * result.cost
