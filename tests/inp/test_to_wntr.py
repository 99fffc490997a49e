"""From a result to a WNTR model, whose own simulator is the judge, and to tables."""

import json
import os

import numpy as np
import pytest
import wntr

import hydro_opt as ho
from hydro_opt.workers.worker import kept_warm

from .support import CASES, changed, extended
from .test_readers import EVERYTHING

pytestmark = pytest.mark.filterwarnings("error:WNTR")


@pytest.fixture(autouse=True, scope="module")
def _warm():
    with kept_warm():
        yield


def simulated(model, folder):
    return wntr.sim.EpanetSimulator(model).run_sim(file_prefix=str(folder / "run"))


def assert_runs_alike(result, folder):
    model = result.to_wntr()
    assert model.options.time.duration == result.tank_levels.index[-1]
    theirs = simulated(model, folder).node["pressure"][result.tank_levels.columns]
    metres = result.tank_levels * (0.3048 if result.to_dict()["units"]["length"] == "ft" else 1)
    assert theirs.to_numpy() == pytest.approx(metres.loc[theirs.index].to_numpy(), abs=2e-3)


@pytest.mark.parametrize(
    "name",
    [
        "disabled_control",
        "no_units_option",
        "power_pump_si",
        "pressure_kpa",
        "quoted_id",
        "rule_12pm",
        "rule_hour_am_pm",
        "rule_step_default",
        "saved_by_epanet23",
        "start_clock_1230_24h",
        "times_with_units",
    ],
)
def test_what_wntr_would_refuse_or_misread_runs_in_it_as_in_epanet(name, tmp_path):
    assert_runs_alike(ho.validate(CASES / f"{name}.inp", workers=1), tmp_path)


def test_every_kind_of_element_comes_back_in_any_unit_of_pressure(tmp_path):
    path = tmp_path / "all.inp"
    path.write_text(changed(("HEADL D-W", "HEADL D-W\nPRESSURE FEET"), text=EVERYTHING))
    result = ho.validate(path, workers=1)
    assert_runs_alike(result, tmp_path)
    assert result.to_wntr().get_link("V1").initial_setting == pytest.approx(30 * 0.3048)


def test_a_schedule_goes_from_a_wntr_model_to_a_result_and_back(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    source = wntr.network.WaterNetworkModel(str(CASES / "base.inp"))
    source.get_node("J2").coordinates = (3.0, 4.0)
    simulated(source, tmp_path)  # its library is loaded before ours, and used after it
    result = ho.schedule(source, work_limit=2000, workers=1, out=tmp_path / "out")
    assert result.accepted
    assert (
        result.reader == json.loads((tmp_path / "out/result.json").read_text())["reader"] == "wntr"
    )
    assert_runs_alike(result, tmp_path)
    back = result.to_wntr()
    assert (back.name, back.get_node("J2").coordinates) == ("base.inp", (3.0, 4.0))
    assert back is not result.to_wntr()
    assert ho.validate(back, workers=1).cost == pytest.approx(result.cost, rel=1e-3)

    theirs = simulated(back, tmp_path)
    pressures, flows = theirs.node["pressure"][["J1", "J2"]], theirs.link["flowrate"]
    assert (list(result.pressures), list(result.flows)) == (["J1", "J2"], ["L1", "L2", "P1"])
    assert np.allclose(result.pressures.loc[pressures.index], pressures, atol=0.01)
    assert np.allclose(result.flows.loc[flows.index], 1000 * flows[["L1", "L2", "P1"]], atol=0.05)
    assert not os.listdir(here)


def test_pressures_and_flows_are_those_of_the_replay_even_if_it_ends_early():
    result = ho.validate(CASES / "engine" / "unbalanced_stop.inp", workers=1)
    assert result.pressures.index.equals(result.tank_levels.index)
    assert np.allclose(result.flows[result.pump_flows.columns], result.pump_flows)
    table = result.flows
    table.iloc[0, 0] = np.nan
    assert result.flows.notna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("cms_units", "flows in CMS"),
        ("leakage_section", "leakage from pipe L2"),
        ("pcv_valve", "the positional control valve V1"),
        ("rule_system_demand", "a condition on SYSTEM DEMAND in rule 1"),
    ],
)
def test_what_wntr_cannot_hold_is_named(name, what):
    result = ho.validate(CASES / f"{name}.inp", workers=1)
    assert result.reader == "epanet"
    with pytest.raises(ho.InputError, match=f"{name}.inp has {what}, which a WNTR model cannot"):
        result.to_wntr()


def test_what_wntr_holds_otherwise_or_drops_is_a_warning(tmp_path):
    path = tmp_path / "odd.inp"
    path.write_text(extended("[QUALITY]\n1 9 0.5", changed(("6 20 0", "6 0 0"))))
    with pytest.warns(UserWarning, match="WNTR") as caught:
        ho.validate(path, workers=1).to_wntr()
    assert [str(each.message) for each in caught] == [
        "WNTR cannot read the water quality data of odd.inp, which are left out.",
        "WNTR reads node T1 as a tank, and EPANET as a reservoir.",
    ]
