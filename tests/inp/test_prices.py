from dataclasses import replace

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.inp import patch, patch_notes
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Billing, Meter, Prices

from .support import (
    BASE,
    DAY_RATE,
    NIGHT,
    TWO_PUMPS,
    changed,
    energy_report,
    extended,
    in_force,
    problem_for,
    run,
)

TARIFFS = {
    "two rates": DAY_RATE,
    "flat": Prices((0,), (0.123456789012,)),
    "free": Prices((0,), (0.0,)),
    "negative": Prices((0, 2 * HOUR, 5 * HOUR), (-0.05, 0.0, 1e-7)),
    "quarter hours": Prices(tuple(range(0, DAY, 900)), tuple(n % 7 / 30 for n in range(96))),
}
OWN_PRICES = extended("[ENERGY]\nPUMP P1 PRICE 9\nPUMP P1 PATTERN DEM\nPUMP P2 PRICE 7", TWO_PUMPS)


@pytest.mark.parametrize("prices", TARIFFS.values(), ids=TARIFFS)
@pytest.mark.parametrize("times", ["", "PATTERN START 5:20", "PATTERN TIMESTEP 5:00"])
@pytest.mark.parametrize("repriced", [("P1", "P2"), ("P1",)])
def test_epanets_own_report_gives_the_tariffs_cost(read, prices, times, repriced):
    model = read(extended(f"[TIMES]\n{times}", OWN_PRICES))
    inp = patch(model, problem_for(model, dict.fromkeys(repriced, prices)), NIGHT)
    steps, (costs, _) = run(inp), energy_report(inp)
    starts = tuple(steps.times)
    tou = model.network.link("P2").price_pattern
    own = Prices(starts, tuple(7 * tou.at(start, model.network.times) for start in starts))
    expected = [steps.cost(2, prices), steps.cost(3, prices if "P2" in repriced else own)]
    assert costs == pytest.approx(expected, rel=1e-6)
    assert set(prices.starts) <= set(starts)


def test_each_pump_may_have_its_own_tariff_in_a_model_with_no_prices(read):
    bare = TWO_PUMPS[: TWO_PUMPS.index("[PATTERNS]")].replace(" DEM", "") + "[OPTIONS]\nUNITS LPS"
    model, prices = read(bare), {"P1": DAY_RATE, "P2": TARIFFS["negative"]}
    inp = patch(model, problem_for(model, prices, duration=2 * DAY), NIGHT)
    per_day = [run(inp).cost(link, each) / 2 for link, each in enumerate(prices.values(), start=2)]
    assert energy_report(inp)[0] == pytest.approx(per_day, rel=1e-6)


def test_prices_are_written_at_full_precision(read):
    model, prices = read(BASE), TARIFFS["quarter hours"]
    (pump,) = read(patch(model, problem_for(model, {"P1": prices}), None)).network.pumps
    assert (pump.price, pump.price_pattern.multipliers) == (1, prices.values)


def test_a_finer_pattern_step_keeps_the_demands_and_the_rule_step(read):
    rule = "[RULES]\nRULE 1\nIF TANK T1 LEVEL > 5\nTHEN PUMP P1 STATUS IS CLOSED"
    model = read(extended(f"{rule}\n[TIMES]\nREPORT TIMESTEP 0"))
    problem = problem_for(model, {"P1": TARIFFS["quarter hours"]})
    old, new = model.network, read(patch(model, problem, None)).network
    assert new.times == replace(old.times, pattern_step=900, hydraulic_step=900)
    (before,), (after,) = old.node("J2").demands, new.node("J2").demands
    for time in range(0, 2 * DAY, 450):
        assert after.pattern.at(time, new.times) == before.pattern.at(time, old.times)
    assert "pattern step is 0:15 in place of 1:00" in patch_notes(model, problem, False)[0]


def test_a_tariff_row_that_changes_no_price_needs_no_finer_step(read):
    model, prices = read(BASE), Prices((0, 900, HOUR, DAY + 60), (0.1, 0.1, 0.2, 0.3))
    inp = patch(model, problem_for(model, {"P1": prices}), None)
    assert read(inp).network.times == model.network.times


def test_the_new_pattern_takes_no_id_that_is_in_use(read):
    text = extended("[OPTIONS]\nPATTERN tariff_2", changed(("TOU", "Tariff"), (" 20 DEM", " 20")))
    model = read(text)
    inp = patch(model, problem_for(model, {"P1": DAY_RATE}), None)
    assert "GLOBAL PATTERN tariff_3" in in_force(inp)
    assert run(inp).equals(run(text))


def test_patching_again_leaves_only_the_latest_tariff(read):
    model = read(OWN_PRICES)
    first = dict.fromkeys(("P1", "P2"), TARIFFS["negative"]) | {"P2": DAY_RATE}
    second = dict.fromkeys(("P1", "P2"), DAY_RATE)
    again = read(patch(model, problem_for(model, first), NIGHT))
    direct = patch(model, problem_for(model, second), NIGHT)
    assert patch(again, problem_for(again, second), NIGHT) == direct


def test_an_earlier_tariff_stays_while_a_pump_still_uses_it(read):
    model = read(TWO_PUMPS)
    again = read(patch(model, problem_for(model, {"P1": DAY_RATE, "P2": DAY_RATE}), NIGHT))
    inp = patch(again, problem_for(again, {"P1": TARIFFS["quarter hours"]}), NIGHT)
    assert energy_report(inp)[0][1] == pytest.approx(run(inp).cost(3, DAY_RATE), rel=1e-6)


@pytest.mark.parametrize("charge", [0, 3.5])
def test_only_the_overall_demand_charge_is_written(read, charge):
    model = read(extended("[ENERGY]\nDemand Charge 10"))
    meters = (Meter("", ("P1",), charge), Meter("station", ("P1",), 99))
    inp = patch(model, problem_for(model, meters=meters), None)
    assert energy_report(inp)[1] == pytest.approx(charge * run(inp).power[:-1, 2].max())
    same = problem_for(model, meters=(Meter("", ("P1",), 10),))
    assert patch(model, same, None) == model.inp


def test_nothing_is_written_when_nobody_gave_a_price(read):
    model = read(BASE)
    billing = Billing({"P1": Prices((0,), (1.0,))}, "none", ("P1",))
    assert patch(model, replace(problem_for(model), billing=billing), None) == model.inp


def test_a_tariff_that_would_swell_the_patterns_is_refused(read):
    model = read(extended("[PATTERNS]\n" + "LONG 1 1 1 1 1 1 1 1 1 1\n" * 150))
    with pytest.raises(InputError, match="needs a pattern step of 0:00:01"):
        patch(model, problem_for(model, {"P1": Prices((0, 1), (1.0, 2.0))}), None)
