"""From a study and a network to decisions, limits and the bill."""

from dataclasses import replace

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.graph import HydraulicOptions
from hydro_opt.network.operation import DAY, HOUR, Action, Control, Pattern, Rule
from hydro_opt.problem.billing import Meter, Prices
from hydro_opt.problem.components import Decision, TankLimits
from hydro_opt.study.schema import Study

from .support import HOURLY, TARIFFS, THREE_RATES, pump, town


def problem(network=None, **keys):
    return load_problem(network or town(), Study(**keys)).problem


def on_level(link, opens_below, setting=None):
    return (
        Control(Action(link, opens_below, setting if opens_below else None), "below", 2.0, "T1"),
        Control(Action(link, not opens_below), "above", 5.0, "T1"),
    )


def test_defaults_state_nothing():
    found = problem()
    assert (found.duration, found.switch_every, found.stated) == (DAY, 300, frozenset())
    assert found.decisions == tuple(Decision(p, 1.0, None, 4, 1800, 1800) for p in ("P1", "P2"))
    assert found.tanks["T1"] == TankLimits(1.5, 3.0, True)
    assert (found.min_pressure, found.max_pressure) == ({"J2": 20.0, "J3": 20.0}, {})


def test_limits_by_id_override_those_for_all_and_are_stated():
    study = Study(
        horizon={"switch_every": "1h"},
        pumps={"max_starts": 4, "id": {"P2": {"max_starts": "none", "min_on": "2h"}}},
        tanks={"final": "baseline", "id": {"T2": {"final": "350 cm", "reserve": "25 %"}}},
        pressure={"id": {"J1": {"max": 60}, "J3": {"min": "none"}}},
    )
    loaded = load_problem(town(), study)
    found = loaded.problem
    assert [(d.max_starts, d.min_on) for d in found.decisions] == [(4, 1800), (None, 7200)]
    assert found.tanks == {"T1": TankLimits(1.5, 3.0, True), "T2": TankLimits(1.0, 3.5, True)}
    assert loaded.baseline_finals == {"T1"}
    assert (found.min_pressure, found.max_pressure) == ({"J2": 20.0}, {"J1": 60.0})
    assert found.stated == {
        ("horizon.switch_every", ""),
        *(("pumps.max_starts", name) for name in ("P1", "P2")),
        ("pumps.min_on", "P2"),
        *(("tanks.final", name) for name in ("T1", "T2")),
        ("tanks.reserve", "T2"),
        ("pressure.max", "J1"),
        ("pressure.min", "J3"),
    }


def test_bare_numbers_are_in_the_models_units():
    found = problem(
        town(us=True),
        pressure={"min": 35, "max": "80 m"},
        tanks={"final": 10},
        links={"id": {"FCV": {"scheduled": True, "setting": ["5 L/s", 448.831]}}},
    )
    assert found.min_pressure["J2"] == pytest.approx(24.62, abs=0.01)
    assert found.max_pressure["J2"] == 80
    assert found.tanks["T1"].final == pytest.approx(3.048)
    assert found.decisions[-1].setting_range == pytest.approx((0.005, 0.028317), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "controls", "speed"),
    [
        ({"speed": 0.9}, (), 0.9),
        ({"speed": 0.9, "initially_open": False}, on_level("P1", True), 1.0),
        ({"speed": 0.9}, on_level("P1", True), 1.0),
        ({"speed": 0.0, "initially_open": False}, on_level("P1", True, 0.8), 0.8),
        ({"speed": 0.0, "initially_open": False}, (), 1.0),
        ({"speed": 0.9, "speed_pattern": Pattern("S", (0, 1, 1))}, (), 1.0),
        ({"speed_pattern": Pattern("S", (0, 0.7))}, (), 0.7),
        ({"speed_pattern": Pattern("S", (0.6, 0.7))}, (), 1.0),
    ],
)
def test_a_pump_keeps_todays_speed_if_it_has_just_one(changes, controls, speed):
    assert problem(town([pump("P1", **changes)], controls=controls)).decisions[0].setting == speed


def test_speeds_and_windows():
    keys = {"P1": {"speed": [0.6, 0.9]}, "P2": {"speed": 0.8, "unavailable": "22:00-08:00"}}
    first, second = problem(town(start_hour=7), pumps={"id": keys}).decisions
    assert (first.setting, first.setting_range) == (0.9, (0.6, 0.9))
    assert (second.setting, second.setting_range) == (0.8, None)
    assert problem(pumps={"unavailable": "4-8pm"}).decisions[0].unavailable == ((57600, 72000),)
    assert second.unavailable == ((0, HOUR), (15 * HOUR, DAY))


@pytest.mark.parametrize(
    ("controls", "setting"),
    [((), 30.0), (on_level("PRV", True), None), (on_level("PRV", True, 25.0), 25.0)],
)
def test_a_scheduled_valve_opens_as_it_does_today(controls, setting):
    found = problem(town(controls=controls), links={"id": {"PRV": {"scheduled": True}}})
    assert found.decisions[-1] == Decision("PRV", setting)


def timers(link, first):
    return tuple(Control(Action(link, first == (n != 1)), "time", n * HOUR) for n in range(3))


SWAP = Rule(
    "1", (Action("P1", True), Action("L1", False)), (Action("P1", False), Action("L1", True))
)


@pytest.mark.parametrize(
    ("changes", "follows"),
    [
        ({"controls": on_level("P1", True) + on_level("L1", False)}, True),
        ({"controls": timers("P1", True) + timers("L1", False)}, True),
        ({"rules": (SWAP,)}, True),
        ({"rules": (replace(SWAP, enabled=False),)}, False),
        ({"controls": on_level("P1", True) + on_level("L1", True)}, False),
        ({"controls": on_level("P1", True) + on_level("L1", False)[:1]}, False),
        ({"controls": on_level("P1", True) + on_level("P2", True) + on_level("L1", False)}, False),
    ],
)
def test_bypasses_are_found_by_their_controls(changes, follows):
    loaded = load_problem(town(**changes))
    assert loaded.problem.decisions[0].bypasses == (("L1",) if follows else ())
    assert any("as its bypass" in note for note in loaded.notes) == follows


def test_a_bypass_can_be_declared_or_denied():
    assert problem(links={"id": {"L1": {"bypass_of": "P2"}}}).decisions[1].bypasses == ("L1",)
    denied = problem(town(rules=(SWAP,)), links={"id": {"L1": {"bypass_of": False}}})
    assert denied.scheduled_links == ("P1", "P2")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pumps": {"id": {"p1": {}}}}, "no pump 'p1'. Did you mean 'P1'"),
        ({"links": {"id": {"P1": {}}}}, "only a pump of that name"),
        ({"pumps": {"id": {"P1": {"scheduled": False, "max_starts": 1}}}}, "not scheduled"),
        ({"pumps": {"min_on": "25h"}}, "longer than the horizon"),
        ({"pressure": {"min": 50, "max": 40}}, "above the maximum"),
        ({"pressure": {"min": "3 kg"}}, "not a unit of pressure"),
        ({"tanks": {"final": 5}}, "above the top of tank T2"),
        ({"links": {"id": {"CV": {"scheduled": True}}}}, "check valve"),
        ({"links": {"id": {"L1": {"scheduled": True, "setting": 3}}}}, "has no setting"),
        ({"links": {"id": {"PRV": {"setting": 3}}}}, "Add scheduled = true"),
        ({"links": {"id": {"PRV": {"scheduled": True, "setting": [9, 3]}}}}, "low end"),
        ({"links": {"id": {"L1": {"bypass_of": "P3"}}}}, "no pump 'P3'"),
        ({"stations": {"id": {"A": {"max_power": 5}}}}, "needs its pumps"),
        ({"stations": {"id": {"A": {"pumps": "P1", "max_power": -5}}}}, "cannot be negative"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        problem(**keys)


def test_the_models_prices_follow_its_patterns_and_not_its_clock():
    network = town([pump("P1", price=2.0, price_pattern=Pattern("E", (1, 1, 3)))], start_hour=7)
    network = replace(network, times=replace(network.times, pattern_start=1800))
    billing = problem(network, horizon={"duration": "4h"}).billing
    assert billing.prices["P1"] == Prices((0, 5400, 9000), (2.0, 6.0, 2.0))
    assert (billing.source, billing.repriced) == ("model", ())


def test_a_tariff_follows_the_clock():
    loaded = load_problem(town(start_hour=7), Study(tariff={"hourly": HOURLY}))
    starts = (0, 9 * HOUR, 13 * HOUR, 16 * HOUR)
    assert loaded.problem.billing.prices["P1"] == Prices(starts, (0.14, 0.28, 0.14, 0.06))
    assert "0.06 to 0.28 per kWh (0.14 from 07:00, 0.28 from 16:00" in loaded.tariff_echo


def test_weekend_bands_need_a_date_and_follow_it():
    bands = [
        {"days": "weekdays", "hours": "07:00-23:00", "price": 20},
        {"days": "mon-fri", "hours": "23:00-07:00", "price": 10},
        {"days": "weekends", "price": 5},
    ]
    study = Study(horizon={"duration": "3d"}, tariff={"bands": bands, "unit": "p/kWh"})
    with pytest.raises(InputError, match="--date"):
        load_problem(town(), study)
    from_friday = load_problem(town(), study, date="2026-01-16").problem.billing.prices["P1"]
    assert from_friday == Prices((0, 7 * HOUR, 23 * HOUR, DAY), (0.1, 0.2, 0.1, 0.05))


def test_a_pumps_own_tariff_beats_the_argument_which_beats_the_study():
    study = Study(tariff={"price": 90, "unit": "EUR/MWh", "id": {"P2": {"price": 500}}})
    billing = load_problem(town(), study, TARIFFS / "three_rate.csv").problem.billing
    assert billing.prices == {"P1": THREE_RATES, "P2": Prices((0,), (0.5,))}
    assert (billing.source, billing.repriced) == ("tariff", ("P1", "P2"))


def test_missing_prices_are_noted():
    unpriced = load_problem(town([pump("P1")]))
    assert unpriced.problem.billing.source == "none"
    assert unpriced.problem.billing.prices["P1"] == Prices((0,), (1.0,))
    assert "energy is minimised" in unpriced.notes[0]
    partly = load_problem(town([pump("P1"), pump("P2", price=0.1)]))
    assert "costs nothing for pump P1" in partly.notes[0]
    assert load_problem(town([])).problem.decisions == ()


@pytest.mark.parametrize("keys", [{"tariff": {"demand_charge": 9}}, {"pumps": {"start_cost": 2}}])
def test_energy_is_free_beside_a_charge_with_no_price(keys):
    loaded = load_problem(town([pump("P1")]), Study(**keys))
    billing = loaded.problem.billing
    assert (billing.source, billing.prices["P1"].values) == ("model", (0.0,))
    assert "energy costs nothing" in loaded.notes[0]


@pytest.mark.parametrize(
    ("name", "code_page"), [("Помпа", "cp1251"), ("Čerpadlo", "cp1250"), ("ポンプ", "cp932")]
)
def test_ids_are_known_in_the_models_own_code_page(name, code_page):
    shown = name.encode(code_page).decode("cp1252")
    found = problem(
        town([pump(shown, price=0.1)]),
        pumps={"id": {name: {"max_starts": 2}}},
        tariff={"id": {name: {"price": 0.3}}},
        links={"id": {"L1": {"bypass_of": name}}},
        stations={"id": {"Works": {"pumps": [name], "max_power": 9}}},
    )
    assert (found.decisions[0].link, found.decisions[0].max_starts) == (shown, 2)
    assert found.billing.prices[shown].values == (0.3,)
    assert found.billing.meters[0].pumps == (shown,)


def test_meters_and_start_costs():
    billing = problem(
        town(options=HydraulicOptions(demand_charge=7.0)),
        tariff={"peak_so_far": 20, "id": {"P1": {"demand_charge": 2}}},
        stations={"id": {"Works": {"pumps": ["P1", "P2"], "max_power": "0.1 MW"}}},
        pumps={"start_cost": 3, "id": {"P2": {"start_cost": 0, "max_power": 40}}},
    ).billing
    assert billing.meters == (
        Meter("", ("P1", "P2"), 7.0, 20.0),
        Meter("Works", ("P1", "P2"), max_power=100.0),
        Meter("P1", ("P1",), 2.0),
        Meter("P2", ("P2",), max_power=40.0),
    )
    assert (billing.start_costs, billing.source) == ({"P1": 3.0}, "model")
