"""Each kind of decision lowers the replayed bill to what can be worked out by hand.

In the base network, 10 L/s of demand takes 6 hours of one pump at 40 L/s and 45 m.
"""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hydro_opt as ho
from tests.auto.support import (
    ANY_RUNS,
    DAY,
    KILOWATTS,
    NIGHT,
    TWO_RATES,
    hours_open,
    network,
    optimised,
)

POWER = KILOWATTS * 0.040 * 45
SECOND_PUMP = "P2 R A HEAD C"
FINE_GRID = {"switch_every": "1min"}


def worked_out(cost):
    # A run rounds up to 5 minutes, and the level moves the lift by a few centimetres.
    return pytest.approx(cost, rel=0.02)


def test_pumping_moves_into_the_cheap_hours(tmp_path):
    result = optimised(network(tmp_path), tariff=TWO_RATES)
    assert result.cost == worked_out(6 * POWER * NIGHT)
    assert hours_open(result, "P1", since=8) == 0


def test_negative_prices_are_taken_up(tmp_path):
    prices = {"hourly": [0.1] * 10 + [-0.1] * 9 + [0.1] * 5}
    result = optimised(network(tmp_path), tariff=prices)
    assert result.cost == worked_out(-9 * POWER * 0.1)


def test_an_outage_pushes_pumping_into_dear_hours(tmp_path):
    pumps = {"unavailable": ["02:00-06:00"]}
    result = optimised(network(tmp_path), tariff=TWO_RATES, pumps=pumps)
    assert hours_open(result, "P1", 2, 6) == 0
    assert result.cost == worked_out(POWER * (4 * NIGHT + 2 * DAY))


def mostly_friction(tmp_path):
    """A static lift of 15 m, a loss of 30 m at 40 L/s, and a demand of 20 L/s."""
    path = network(tmp_path, demand=20)
    loss = 30 / (0.040 / (np.pi * 0.1**2 / 4)) ** 2 * 2 * 9.81
    text = path.read_text().replace("IN A T 1 1000 140", f"IN A T 0.001 100 140 {loss}")
    path.write_text(text.replace("T 42", "T 12"))
    return path


def test_a_lower_speed_saves_friction(tmp_path):
    path = mostly_friction(tmp_path)
    study = {"tariff": {"price": 0.1}, "pressure": {"min": 0}}
    fixed = optimised(path, **study)
    variable = optimised(path, pumps={"speed": [0.5, 1.0]}, **study)

    def cost(flow):
        return 0.1 * KILOWATTS * 0.020 * 24 * (15 + 30 * (flow / 40) ** 2)

    assert fixed.cost == worked_out(cost(40))
    assert variable.cost == worked_out(cost(20))
    # The curve is 60 s^2 - 15 (Q/40)^2, and must give 22.5 m at 20 L/s.
    speeds = variable.schedule["P1"]
    assert speeds[speeds > 0].median() == pytest.approx(((22.5 + 3.75) / 60) ** 0.5, abs=0.03)


def test_speed_follows_the_tariff(tmp_path):
    """Faster by night and slower by day, until the two marginal costs are equal."""
    path = mostly_friction(tmp_path)
    prices = {"hourly": [0.1] * 12 + [0.15] * 12}
    result = optimised(path, tariff=prices, pressure={"min": 0}, pumps={"speed": [0.5, 1.0]})

    def cost(night):
        flows = ((0.1, night), (0.15, 40 - night))
        return sum(p * KILOWATTS * q / 1000 * 12 * (15 + 30 * (q / 40) ** 2) for p, q in flows)

    assert result.cost == worked_out(minimize_scalar(cost, bounds=(20, 40)).fun)


def gravity_feed(tmp_path, valve):
    """A high reservoir can fill the tank for nothing, through a valve that is shut today."""
    lines = {"junctions": "G 0 0\nH 0 0", "reservoirs": "HIGH 80", "status": "V CLOSED"}
    pipes = "UP HIGH G 1 1000 140\nDOWN H T 1 1000 140"
    return network(tmp_path, diameter=20, pipes=pipes, valves=valve, **lines)


def test_a_scheduled_valve_takes_the_place_of_pumping(tmp_path):
    path = gravity_feed(tmp_path, "V G H 300 FCV 30")
    study = {"tariff": TWO_RATES, "tanks": {"may_fill": False}}
    assert optimised(path, **study).cost > 5 * POWER * NIGHT
    result = optimised(path, links={"id": {"V": {"scheduled": True, "setting": 30}}}, **study)
    assert result.cost == 0
    assert hours_open(result, "V") >= 7.95


def test_a_flow_setting_is_chosen_within_its_range(tmp_path):
    """A valve that may not shut must pass about the demand, or the tank fills or the pump runs."""
    path = gravity_feed(tmp_path, "V G H 300 FCV 2")
    valve = {"scheduled": True, "setting": [1, 50], "max_starts": 0}
    links = {"id": {"V": valve}}
    result = optimised(path, seed=1, tariff=TWO_RATES, tanks={"may_fill": False}, links=links)
    assert result.cost == 0
    runs = result.outcome.schedule.runs_of("V")
    assert 863 <= sum(run.setting * (run.end - run.start) for run in runs) <= 864 + 943


def test_a_pressure_setting_is_lowered_to_cut_leakage(tmp_path):
    """The leak is 2 L/s for each root metre, so 20 m in place of 40 m saves 3.7 L/s."""
    lines = {"junctions": "LEAK 0 1", "valves": "V B LEAK 300 PRV 40", "emitters": "LEAK 2"}
    path = network(tmp_path, demand=0, **lines)
    study = {"tariff": {"price": 0.1}, "pressure": {"min": 20}}
    links = {"id": {"V": {"scheduled": True, "setting": [10, 40]}}}

    def cost(pressure):
        return 0.1 * KILOWATTS * 45 * 24 * (1 + 2 * pressure**0.5) / 1000

    assert optimised(path, **study).cost == worked_out(cost(40))
    assert optimised(path, links=links, **study).cost == worked_out(cost(20))


def test_a_scheduled_pipe_opens_a_cheaper_way(tmp_path):
    path = network(tmp_path, pipes="WIDE A T 1 1000 140 0 Closed")
    path.write_text(path.read_text().replace("IN A T 1 1000 140", "IN A T 300 100 140"))
    narrow = optimised(path, tariff={"price": 0.1})
    wide = optimised(path, tariff={"price": 0.1}, links={"id": {"WIDE": {"scheduled": True}}})
    assert wide.cost == worked_out(6 * POWER * 0.1)
    assert narrow.cost > 1.15 * wide.cost


def test_a_bypass_follows_its_pump(tmp_path):
    """Water falls through the bypass at 5 L/s for nothing, so the pump makes up only the rest."""
    controls = (
        "LINK P1 OPEN IF NODE T BELOW 1\nLINK P1 CLOSED IF NODE T ABOVE 5\n"
        "LINK BY CLOSED IF NODE T BELOW 1\nLINK BY OPEN IF NODE T ABOVE 5"
    )
    lines = {"reservoirs": "HIGH 80", "junctions": "G 0 0\nH 0 0", "controls": controls}
    pipes = "UP HIGH G 1 1000 140\nBY H A 1 1000 140 0 Closed"
    path = network(tmp_path, pipes=pipes, valves="V G H 300 FCV 5", **lines)
    result = optimised(path, tariff=TWO_RATES, horizon=FINE_GRID)
    assert ((result.schedule["P1"] > 0) != (result.schedule["BY"] > 0)).all()
    assert any("BY" in warning and "P1" in warning for warning in result.warnings)
    assert result.cost == pytest.approx(24 * 5 / 35 * POWER * NIGHT, rel=0.05)


def test_identical_pumps_share_their_hours(tmp_path):
    """Twelve pump hours fit the night only with both pumps, and are split evenly."""
    result = optimised(network(tmp_path, demand=20, pumps=SECOND_PUMP), tariff=TWO_RATES)
    assert result.cost == worked_out(12 * POWER * NIGHT)
    assert abs(hours_open(result, "P1") - hours_open(result, "P2")) <= 3


def test_one_duty_is_shared_too(tmp_path):
    path = network(tmp_path, demand=20, pumps=SECOND_PUMP)
    stations = {"id": {"S": {"pumps": ["P1", "P2"], "max_power": 1.5 * POWER}}}
    result = optimised(path, tariff=TWO_RATES, stations=stations)
    assert abs(hours_open(result, "P1") - hours_open(result, "P2")) <= 3


ONE_AT_A_TIME = POWER * (8 * NIGHT + 4 * DAY)


def test_a_cap_keeps_a_stations_pumps_apart(tmp_path):
    path = network(tmp_path, demand=20, pumps=SECOND_PUMP)
    stations = {"id": {"S": {"pumps": ["P1", "P2"], "max_power": 1.5 * POWER}}}
    result = optimised(path, tariff=TWO_RATES, stations=stations)
    assert result.pump_power.sum(axis=1).max() <= 1.5 * POWER
    assert result.cost == worked_out(ONE_AT_A_TIME)


@pytest.mark.parametrize(
    ("charge", "so_far", "cost"),
    [
        (0.1, 0, POWER * (12 * NIGHT + 2 * 0.1)),
        (2.0, 0, ONE_AT_A_TIME + 2.0 * POWER),
        (2.0, 2.1 * POWER, POWER * 12 * NIGHT),
    ],
    ids=["slight", "heavy", "already paid"],
)
@pytest.mark.parametrize("overall", [True, False])
def test_a_demand_charge_is_weighed_against_the_tariff(tmp_path, charge, so_far, cost, overall):
    path = network(tmp_path, demand=20, pumps=SECOND_PUMP)
    keys = {"demand_charge": charge, "peak_so_far": so_far}
    if overall:
        study = {"tariff": TWO_RATES | keys}
    else:
        study = {"tariff": TWO_RATES, "stations": {"id": {"S": {"pumps": ["P1", "P2"], **keys}}}}
    assert optimised(path, **study).cost == worked_out(cost)


@pytest.mark.parametrize(("fee", "starts", "dear_hours"), [(1.0, 2, 0), (20.0, 1, 3)])
def test_a_start_is_made_only_where_it_pays(tmp_path, fee, starts, dear_hours):
    prices = {"hourly": [DAY] * 2 + [NIGHT] * 3 + [DAY] * 9 + [NIGHT] * 3 + [DAY] * 7}
    result = optimised(network(tmp_path), tariff=prices, pumps={"start_cost": fee})
    energy = POWER * ((6 - dear_hours) * NIGHT + dear_hours * DAY)
    assert len(result.outcome.schedule.spans_of("P1")) == starts
    assert result.cost == worked_out(energy + starts * fee)


def test_the_pump_with_the_cheaper_tariff_does_the_work(tmp_path):
    tariff = {"price": DAY, "id": {"P2": {"hourly": [DAY] * 12 + [NIGHT] * 12}}}
    result = optimised(network(tmp_path, pumps=SECOND_PUMP), tariff=tariff)
    assert hours_open(result, "P1") == hours_open(result, "P2", until=12) == 0
    assert result.cost == worked_out(6 * POWER * NIGHT)


def test_a_week_pumps_at_the_cheap_weekend(tmp_path):
    bands = [{"price": DAY, "days": "weekdays"}, {"price": NIGHT, "days": "weekend"}]
    horizon = {"duration": "7d", "date": "2026-01-12"}
    result = optimised(network(tmp_path), work=200_000, tariff={"bands": bands}, horizon=horizon)
    assert hours_open(result, "P1", until=5 * 24) == 0
    assert result.cost == worked_out(7 * 6 * POWER * NIGHT)


def test_the_fine_step_is_aimed_for_when_it_binds(tmp_path):
    """In a narrow tank the flow falls as the level rises, which hourly steps overlook."""
    path = network(tmp_path, diameter=15)
    study = {"tariff": TWO_RATES, "horizon": FINE_GRID, "pumps": ANY_RUNS}
    study["tanks"] = {"may_fill": False}
    coarse = optimised(path, **study)
    fine = optimised(path, work=200_000, replay={"require_fine_step": True}, **study)
    binding = ho.Study(replay={"require_fine_step": True}, **study)
    assert not ho.validate(path, coarse.schedule, binding, workers=1).accepted
    assert ho.validate(path, fine.schedule, binding, workers=1).accepted
    assert coarse.cost < fine.cost < 1.1 * coarse.cost


def test_a_pump_is_not_left_on_against_a_full_tank(tmp_path):
    result = optimised(network(tmp_path, diameter=15), tariff=TWO_RATES)
    power = result.pump_power["P1"]
    commanded = result.schedule["P1"].reindex(power.index, method="ffill") > 0
    steps = np.diff(power.index, append=power.index[-1])
    assert steps[commanded & (power < 0.01)].sum() <= 2 * 3600
