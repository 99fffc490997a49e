"""Pumps that EPANET 2.2 and 2.3.5 read differently. 2.2, on the user's own text, is the judge."""

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.epanet.library import Engine
from hydro_opt.files.inp import patch
from hydro_opt.network.curves import ConstantPower
from tests.inp.support import CASES, NIGHT, changed, energy_report, extended, problem_for, run

POWER = (CASES / "power_pump_si.inp").read_text()
ONLY_2_3 = extended("[LEAKAGE]", POWER)


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize(
    "form", ["45 40", "60 45 40 20 65", "60 45 40 20 65 80", "{p}", "POWER {p}{u}"]
)
def test_an_old_form_of_pump_runs_as_it_does_in_the_previous_version(read, form, units):
    form = form.format(p=15, u="kW") if units == "LPS" else form.format(p=0.5, u="hp")
    text = changed(
        ("HEAD HC", form), ("LPS", units), ("300 120", "12 120" if units == "GPM" else "300 120")
    )
    model, expected = read(text), run(text, Engine.PREVIOUS)
    assert "old form" in model.notes[0]
    for engine in Engine:
        np.testing.assert_allclose(run(model.inp, engine).heads[:3], expected.heads[:3], atol=1e-3)
    assert read(model.inp).inp == model.inp


def test_a_metric_constant_power_pump_is_delivered_with_its_true_power():
    result = ho.validate(CASES / "power_pump_si.inp", NIGHT, ho.Study(), workers=1)
    assert b"\nP1 R1 J1 POWER 15\n" in result.outcome.inp
    assert result.outcome.problem.network.pumps[0].curve == ConstantPower(pytest.approx(15_000))
    assert result.pump_power["P1"].iloc[0] == pytest.approx(15 / 0.75, rel=1e-4)
    before = run(result.outcome.inp, Engine.PREVIOUS)
    assert before.power[0, 2] == pytest.approx(15 / 0.75, rel=1e-4)
    np.testing.assert_allclose(
        result.tank_levels["T1"].iloc[:4], before.heads[:4, -1] - 50, atol=1e-3
    )
    assert any("Run that file in EPANET 2.2" in warning for warning in result.warnings)


def test_a_model_that_only_the_new_version_reads_is_right_in_that(read):
    model = read(ONLY_2_3)
    assert model.network.pumps[0].curve == ConstantPower(pytest.approx(15_000))
    assert energy_report(model.inp)[0] == [pytest.approx(26.0, abs=2e-3)]
    again = read(patch(model, problem_for(model), NIGHT))
    assert (again.network.pumps, again.notes) == (model.network.pumps, model.notes)
    edited = read(model.inp.replace(b"POWER 11.1855", b"POWER 20"))
    assert edited.network.pumps[0].curve.power == pytest.approx(20_000)


def test_a_file_that_was_written_with_a_scaled_power_gets_the_true_one_back(read):
    model = read(read(ONLY_2_3).inp.replace(b"[LEAKAGE]", b""))
    assert model.network.pumps[0].curve.power == pytest.approx(15_000)
    assert run(model.inp, Engine.PREVIOUS).power[0, 2] == pytest.approx(15 / 0.75, rel=1e-4)


def test_a_pump_with_a_curve_and_a_power_gets_a_warning(read):
    assert "both HEAD and POWER" in read(changed(("HEAD HC", "HEAD HC POWER 15"))).notes[0]
