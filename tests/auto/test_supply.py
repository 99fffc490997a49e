"""Sources, deliveries, towers, velocities and periods, against optima that can be worked out.

In the base network, 10 L/s of demand is 864 m3 a day, and 6 hours of one pump at 40 L/s and 45 m.
"""

from itertools import product
from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

from hydro_opt.evaluation.encoding import CLOSED
from hydro_opt.files.catalogue import locate
from hydro_opt.network.graph import Reservoir
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.scheduling.auto.moves import PeriodMover
from hydro_opt.scheduling.refinement.trust_region import Lineariser
from hydro_opt.scheduling.repair import repair
from tests.auto.support import (
    ANY_RUNS,
    DAY,
    KILOWATTS,
    NIGHT,
    TWO_RATES,
    evaluator_for,
    network,
    sale,
    searched,
    well,
)

POWER = KILOWATTS * 0.040 * 45
KWH_A_M3 = KILOWATTS * 45 / 3600
FLAT = {"price": 0.1}
HOURS = [4, 6, 5, 2, 7]
PERIODS = {"periods": [f"{hours}h" for hours in HOURS]}
GRIDS = [{}, PERIODS]


def worked_out(cost):
    return pytest.approx(cost, rel=0.01)


def narrow(tmp_path, **lines):
    """The tolerance on this tank's final level is next to no water."""
    return network(tmp_path, diameter=20, **lines)


def two_pumped_sources(tmp_path):
    return network(tmp_path, reservoirs="S 0", pumps="P2 S A HEAD C")


def test_the_cheaper_source_gives_all_the_water(tmp_path):
    sources = {"id": {"R": {"cost": 0.3}, "S": {"cost": 0.1}}}
    cost, schedule = searched(two_pumped_sources(tmp_path), tariff=FLAT, sources=sources)
    assert not schedule.runs_of("P1")
    assert cost == pytest.approx(864 * (0.1 + 0.1 * KWH_A_M3), rel=0.02)


def test_a_daily_limit_holds_on_each_day(tmp_path):
    sources = {"id": {"R": {"cost": 0.3}, "S": {"cost": 0.1, "daily_limit": 500}}}
    horizon = {"duration": "48h", "switch_every": "1min"}
    path = two_pumped_sources(tmp_path)
    cost, _ = searched(path, tariff=FLAT, sources=sources, horizon=horizon)
    assert cost == worked_out(2 * (500 * 0.1 + 364 * 0.3 + 864 * 0.1 * KWH_A_M3))


@pytest.mark.parametrize("horizon", GRIDS, ids=str)
@pytest.mark.parametrize(
    ("limit", "cheap"), [({"daily_limit": 500}, 500), ({"capacity": 4}, 345.6)]
)
def test_a_throttled_source_is_used_to_its_limit(tmp_path, horizon, limit, cheap):
    path = narrow(tmp_path, **well("W", "X"))
    sources = {"id": {"W": {"cost": 0.1, **limit}, "X": {"cost": 0.2}, "R": {"cost": 0.5}}}
    cost, _ = searched(path, tariff=FLAT, sources=sources, horizon=horizon)
    assert cost == pytest.approx(0.1 * cheap + 0.2 * (864 - cheap), rel=0.002)


def test_a_capacity_without_a_valve_keeps_pumps_apart(tmp_path):
    path = network(tmp_path, demand=20, pumps="P2 R A HEAD C")
    cost, _ = searched(path, tariff=TWO_RATES, sources={"id": {"R": {"capacity": 50}}})
    assert cost == pytest.approx(POWER * (8 * NIGHT + 4 * DAY), rel=0.02)


def test_a_velocity_limit_keeps_pumps_apart(tmp_path):
    """One pump moves 0.051 m/s in the inlet."""
    path = network(tmp_path, demand=20, pumps="P2 R A HEAD C")
    cost, _ = searched(path, tariff=TWO_RATES, velocity={"max": 0.08})
    assert cost == pytest.approx(POWER * (8 * NIGHT + 4 * DAY), rel=0.02)


def test_a_velocity_limit_throttles_a_valve(tmp_path):
    path = narrow(tmp_path, **well("W", "X"))
    sources = {"id": {"W": {"cost": 0.1}, "X": {"cost": 0.2}, "R": {"cost": 0.5}}}
    velocity = {"id": {"W.valve": {"max": 0.1}}}
    cost, _ = searched(path, tariff=FLAT, sources=sources, velocity=velocity)
    cheap = 0.1 * np.pi * 0.3**2 / 4 * 86_400
    assert cost == pytest.approx(0.1 * cheap + 0.2 * (864 - cheap), rel=0.003)


def test_listed_rates_match_brute_force(tmp_path):
    rates = [0, 7, 16, 23]
    sources = {"id": {"W": {"cost": 0.1, "rates": rates}, "R": {"cost": 0.5}}}
    path = narrow(tmp_path, **well("W"))
    cost, _ = searched(path, 100_000, tariff=FLAT, sources=sources, horizon=PERIODS)
    volumes = 3.6 * np.array(list(product(rates, repeat=5))) @ HOURS
    assert cost == pytest.approx(0.1 * volumes[volumes >= 864].min(), rel=1e-3)


def test_a_well_that_may_not_rest_mixes_its_rates(tmp_path):
    sources = {"id": {"W": {"cost": 0.1, "rates": [7, 16]}, "R": {"cost": 0.5}}}
    cost, schedule = searched(narrow(tmp_path, **well("W")), tariff=FLAT, sources=sources)
    assert list(schedule.spans_of("W.valve")) == [(0, 86_400)]
    assert cost == worked_out(86.4)


@pytest.mark.parametrize("horizon", GRIDS, ids=str)
def test_a_ramp_matches_a_linear_program(tmp_path, horizon):
    """With no storage, a dear well gives what a cheap one cannot ramp up to."""
    hours = np.array(HOURS if horizon else [1] * 24)
    factors = np.repeat([1, 3, 1.5, 0.5, 1], HOURS)
    path = narrow(tmp_path, **well("W", "X"))
    text = path.read_text().replace("B 0 10", "B 0 10 USE").replace("T 42 3 0 6 20 0", "")
    text = text.replace("A 0 0", "A 0 0\nT 0 0").replace("X 80", "X 70")
    text = text.replace("X.b T 1 1000 140", "X.b T 100 200 140 0 CV")
    text = text.replace("W.b T 1 1000 140", "W.b T 100 200 140")
    path.write_text(f"{text}[PATTERNS]\nUSE {' '.join(map(str, factors))}\n")
    sources = {"W": {"cost": 0.1, "max_change": 4}, "X": {"cost": 0.2}, "R": {"cost": 0.5}}
    study = {"tariff": FLAT, "sources": {"id": sources}, "horizon": horizon}
    cost, _ = searched(path, **study)
    demands = 10 * factors[np.cumsum(hours) - 1]
    changes = np.eye(len(hours)) - np.roll(np.eye(len(hours)), 1, axis=0)
    most = np.where(np.arange(len(hours)), 4, 8)
    bounds = [(0, demand) for demand in demands]
    cheap = -3.6 * linprog(-hours, [*changes, *-changes], [*most, *most], bounds=bounds).fun
    assert cost == worked_out(0.2 * 3.6 * hours @ demands - 0.1 * cheap)


@pytest.mark.parametrize(
    ("price", "bounds", "sold"), [(0.2, [0, 5], 432), (0.05, [0, 5], 0), (0.05, [2, 5], 172.8)]
)
def test_water_is_sold_only_as_far_as_it_pays(tmp_path, price, bounds, sold):
    path = narrow(tmp_path, **sale(well("W")))
    sources = {"id": {"W": {"cost": 0.1}, "R": {"cost": 0.5}}}
    deliveries = {"id": {"BUYER": {"price": price, "flow": bounds}}}
    cost, _ = searched(path, tariff=FLAT, sources=sources, deliveries=deliveries)
    assert cost == pytest.approx(86.4 + sold * (0.1 - price), rel=0.003)


@pytest.mark.parametrize("max_starts", [1, 4])
def test_unequal_periods_match_brute_force(tmp_path, max_starts):
    hours, prices = [4, 1, 5, 2, 3, 1, 8], [0.12, 0.05, 0.2, 0.08, 0.11, 0.3, 0.1]
    study = {
        "tariff": {"hourly": np.repeat(prices, hours).tolist()},
        "horizon": {"periods": [f"{length}h" for length in hours]},
        "pumps": {"max_starts": max_starts},
    }
    cost, schedule = searched(network(tmp_path, demand=9.8), 100_000, **study)
    runs = np.array(list(product((0, 1), repeat=len(hours))))
    allowed = (runs @ hours >= 6) & ((runs > np.roll(runs, 1, axis=1)).sum(1) <= max_starts)
    assert cost == worked_out(POWER * (runs[allowed] @ np.multiply(hours, prices)).min())
    edges = {0, *(3600 * np.cumsum(hours))}
    assert all({*span} <= edges for span in schedule.spans_of("P1"))


def test_a_tower_is_filled_at_night_up_to_its_inflow(tmp_path):
    """The pump's curve is 60 - 15 (Q/40)^2, so throttling it to 20 L/s costs 56.25 m."""
    lines = {
        "junctions": "SILL 0 0\nTOP 0 0",
        "valves": "S A SILL 300 PSV 48\nV SILL TOP 300 FCV 5",
    }
    path = network(tmp_path, **lines)
    path.write_text(path.read_text().replace("IN A T", "IN TOP T"))
    towers = {"id": {"T": {"max_inflow": 20}}}
    cost, _ = searched(path, tariff=TWO_RATES, towers=towers, pumps=ANY_RUNS)
    assert cost == worked_out(KILOWATTS * 0.020 * 56.25 * (8 * NIGHT + 4 * DAY))


def test_a_start_with_a_setting_for_each_hour_is_taken_over_whole(tmp_path):
    flows = [0.02 + 1e-7 / 3 * hour if hour % 2 else None for hour in range(24)]
    runs = [Run("W.valve", 3600 * n, 3600 * (n + 1), flow) for n, flow in enumerate(flows) if flow]
    start = Schedule(("P1", "W.valve"), tuple(runs))
    sources = {"id": {"W": {"cost": 0.1}}}
    _, schedule = searched(narrow(tmp_path, **well("W")), 0, [start], tariff=FLAT, sources=sources)
    assert [run.start for run in schedule.runs] == [run.start for run in runs]
    settings = [run.setting for run in schedule.runs]
    assert settings == pytest.approx([run.setting for run in runs], rel=1e-9)


@pytest.mark.parametrize(
    "limits", [{}, {"max_starts": 1, "min_on": "5h", "unavailable": ["10:30-11:00"]}], ids=str
)
def test_moves_keep_to_the_periods_and_the_listed_rates(tmp_path, limits):
    path = narrow(tmp_path, pumps="P2 R A HEAD C", **well("W", "X"))
    sources = {"id": {"W": {"rates": [0, 7, 16]}, "X": {"cost": 0.1}}}
    _, evaluator = evaluator_for(path, horizon=PERIODS, sources=sources, pumps=limits)
    random, plan = Random(0), repair(evaluator, evaluator.all_pumps_on)
    mover, seen = PeriodMover(evaluator, evaluator.run(plan), random), set()
    for step in range(400):
        plan = mover.restructured(plan) if step % 4 == 0 else mover.nearby(plan, 3600)
        seen.add(plan)
        assert {time for link_schedule in plan for time, _ in link_schedule} <= {
            *evaluator.problem.periods
        }
        assert all(
            rules.allows(link_schedule)
            for rules, link_schedule in zip(evaluator.switches, plan, strict=True)
        )
        assert {state for _, state in plan[2]} <= {CLOSED, 7, 16}
    assert len(seen) > 300


def test_the_linear_model_predicts_what_shifts_use_of_each_quota():
    """A source's flow follows the tank levels, so a shift is felt for the rest of the day."""
    path = locate("demo").path
    (source,) = [
        n for n in evaluator_for(path)[1].problem.network.nodes if isinstance(n, Reservoir)
    ]
    sources = {"id": {source.id: {"cost": 0.1, "daily_limit": 1e4, "max_change": 10}}}
    _, evaluator = evaluator_for(
        path, horizon={"switch_every": "1min", "duration": "9h"}, sources=sources
    )
    plan = tuple(
        ((0, CLOSED), (7200 + 600 * n, rules.on), (17_400 + 900 * n, CLOSED))
        for n, rules in enumerate(evaluator.switches)
    )
    evaluation = evaluator.run(plan)
    linearised = Lineariser(evaluator, Random(0)).model(evaluation, 600, insert=False)
    perturbations, (model,) = linearised.perturbations, linearised.sensitivities
    for number, perturbation in enumerate(perturbations.perturbations):
        link_schedule = evaluator.switches[0].shift(
            plan[perturbation.decision], perturbation.change, perturbation.sign * 120
        )
        moved = evaluator.run(
            tuple(link_schedule if n == perturbation.decision else t for n, t in enumerate(plan))
        )
        gained = evaluator.cumulative.slack(moved.rows) - evaluator.cumulative.slack(
            evaluation.rows
        )
        expected = 120 * model.effects[-len(gained) :, number]
        np.testing.assert_allclose(expected, gained, atol=0.02 + 0.1 * np.abs(gained).max())
        assert 120 * model.costs[number] == pytest.approx(moved.cost - evaluation.cost, rel=0.15)
