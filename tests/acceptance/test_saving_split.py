"""The split of a saving, on a pump between two reservoirs, where every factor is known."""

import random

import pytest

from hydro_opt.analysis.saving import saving
from hydro_opt.api.record import saving_in_model_units
from hydro_opt.driver.conclusion import conclude
from hydro_opt.report import tables

from .cases import case_of, settings
from .support import BASE

# Both pumps give 100 L/s at the lift, which is 40 m in the first 12 hours and 20 m after them.
MODEL = """
[JUNCTIONS]
B 0 0
[RESERVOIRS]
LOW 0
HIGH 1 LIFT
[PIPES]
L B HIGH 0.1 2000 140
[PUMPS]
GOOD LOW B HEAD STEEP
POOR LOW B HEAD STEEP
[CURVES]
STEEP 99.999 60
STEEP 100.001 10
[PATTERNS]
LIFT 40 40 20 20
[ENERGY]
Global Efficiency 80
Pump POOR Efficiency FLAT
[CURVES]
FLAT 1 50
FLAT 500 50
[TIMES]
Pattern Timestep 6:00
[OPTIONS]
Units LPS
"""
# What 6 hours of the good pump at 40 m use.
KWH = 9.80232 * 0.1 * 40 / 0.8 * 6
FACTORS = ("discharge_pressure", "pump_efficiency", "mean_price", "pumped_volume")
ON, OFF = 1, None
FIRST = {"GOOD": [ON, OFF, OFF, OFF], "POOR": [OFF]}


def split_of(case, today, ours):
    runs = (case.replay(settings(case, **plan)).verdict for plan in (today, ours))
    return saving(case.problem, *runs).split


@pytest.mark.parametrize(
    ("second_price", "ours", "savings"),
    [
        (0.1, {"GOOD": [OFF, OFF, ON, OFF]}, (0.1, 0, 0, 0)),
        (0.1, {"GOOD": [OFF], "POOR": [ON, OFF, OFF, OFF]}, (0, -0.12, 0, 0)),
        (0.05, {"GOOD": [OFF, ON, OFF, OFF]}, (0, 0, 0.15, 0)),
        (-0.1, {"GOOD": [OFF, ON, OFF, OFF]}, (0, 0, 0.3, 0)),
        (0.2, {"GOOD": [ON, ON, OFF, OFF]}, (0, 0, 0, -0.2)),
        (0.1, {"GOOD": [OFF]}, (0, 0, 0, 0.2)),
        # Half the head at half the price: the two share the saving equally.
        (0.1, {"GOOD": [OFF, OFF, OFF, ON]}, (0.075, 0, 0.075, 0)),
    ],
)
def test_each_factor_gets_what_it_saves(worker, tmp_path, second_price, ours, savings):
    (tmp_path / "lift.inp").write_text(MODEL)
    hourly = [price for price in (0.2, second_price, 0.2, 0.1) for _ in range(6)]
    case = case_of(worker, tmp_path / "lift.inp", tariff={"hourly": hourly})
    split = split_of(case, FIRST, FIRST | ours)
    factors = [getattr(split, name) for name in FACTORS]
    assert [each.today for each in factors] == pytest.approx([40, 0.8, 0.2, 2160], rel=1e-4)
    assert [each.saving / KWH for each in factors] == pytest.approx(savings, abs=1e-4)
    backwards = split_of(case, FIRST | ours, FIRST)
    assert [-getattr(backwards, name).saving for name in FACTORS] == pytest.approx(
        [each.saving for each in factors], abs=1e-9
    )


def test_the_parts_add_up_at_any_speeds_and_prices(worker, tmp_path):
    text = BASE.read_text().replace("[PATTERNS]", "E 10 40\nE 40 80\nE 70 55\n[PATTERNS]")
    (tmp_path / "curve.inp").write_text(text.replace("[CONTROLS]", "Pump P1 Effic E\n[CONTROLS]"))
    chance = random.Random(0)
    hourly = [round(chance.uniform(-0.1, 0.3), 3) for _ in range(24)]
    case = case_of(worker, tmp_path / "curve.inp", tariff={"hourly": hourly})
    for _ in range(10):
        plans = [{"P1": [chance.choice([OFF, 0.9, 0.95]) for _ in range(12)]} for _ in range(2)]
        split = split_of(case, *plans)
        assert sum(getattr(split, name).saving for name in FACTORS) == pytest.approx(
            split.amount, abs=1e-9
        )
        assert 40.5 < split.discharge_pressure.ours < 46.5  # the tank's range above the reservoir


def test_the_split_is_given_in_the_models_units(worker, tmp_path):
    (tmp_path / "lift.inp").write_text(MODEL.replace("LPS", "GPM"))
    case = case_of(worker, tmp_path / "lift.inp")
    replay = case.replay(settings(case, **FIRST))
    outcome = conclude(case, replay, (), command="validate", status="accepted", method="")
    split = saving_in_model_units(outcome.saving, case.problem.network).split
    assert split.discharge_pressure.ours == pytest.approx(40 * 0.4333, rel=1e-4)
    assert split.pumped_volume.ours == pytest.approx(100 * 360 / 7.48052, rel=1e-4)
    row = tables.split_table(outcome.saving.split, outcome).rows[0]
    assert row[:2] == ["Mean discharge pressure (psi)", "17.33"]
