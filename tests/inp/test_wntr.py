"""Our graph beside WNTR's on public networks, and models that come from WNTR or go to it."""

import os
from pathlib import Path

import pytest
import wntr

from hydro_opt.epanet.library import package_folder
from hydro_opt.files.inp import patch
from hydro_opt.network.curves import ConstantPower
from hydro_opt.network.graph import Pipe, Pump
from hydro_opt.network.laws import pump_head

from .support import CASES, DAY_RATE, NIGHT, TWO_PUMPS, extended, problem_for

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def near(value):
    return pytest.approx(value, rel=2e-4, abs=1e-12)  # WNTR's unit factors are less rounded


def public_network(package, file):
    if package:
        return next(package_folder(package).rglob(file))
    folder = os.environ.get("HYDRO_OPT_DATA")
    if not folder or not Path(folder, file).exists():
        pytest.skip(f"HYDRO_OPT_DATA does not name a folder that holds {file}")
    return Path(folder, file)


@pytest.mark.parametrize(
    ("package", "file"),
    [
        ("wntr", "Net1.inp"),
        ("wntr", "Net3.inp"),
        ("wntr", "ky10.inp"),
        ("epyt", "Richmond_skeleton.inp"),
        (None, "van_zyl.inp"),
        (None, "anytown_modified.inp"),
        (None, "c_town.inp"),
    ],
)
def test_the_graph_agrees_with_wntrs(read, package, file):
    path = public_network(package, file)
    ours, theirs = read(path).network, wntr.network.WaterNetworkModel(str(path))
    assert set(ours.node_index) == set(theirs.node_name_list)
    assert set(ours.link_index) == set(theirs.link_name_list)
    assert len(ours.controls) + len(ours.rules) == len(theirs.control_name_list)
    for junction in ours.junctions:
        other = theirs.get_node(junction.id)
        assert junction.elevation == near(other.elevation)
        assert (junction.position or (0, 0)) == tuple(other.coordinates)
        demand = sum(
            each.base * (each.pattern.multipliers[0] if each.pattern else 1)
            for each in junction.demands
        )
        assert demand == near(other.demand_timeseries_list.at(0))
    for tank in ours.tanks:
        other = theirs.get_node(tank.id)
        sizes = other.init_level, other.min_level, other.max_level, other.diameter
        assert (tank.initial_level, tank.min_level, tank.max_level, tank.diameter) == near(sizes)
    for link in ours.links:
        other = theirs.get_link(link.id)
        assert (link.start, link.end) == (other.start_node_name, other.end_node_name)
        assert link.initially_open == (other.initial_status != wntr.network.LinkStatus.Closed)
        if isinstance(link, Pipe):
            sizes = other.length, other.diameter, other.roughness
            assert (link.length, link.diameter, link.roughness) == near(sizes)
        elif not isinstance(link, Pump):
            assert link.kind == other.valve_type
            assert link.setting is None or link.setting == near(other.initial_setting)
        elif isinstance(link.curve, ConstantPower):
            assert link.curve.power == near(other.power)
        else:
            flows, heads = zip(*other.get_pump_curve().points, strict=True)
            assert pump_head(link.curve, flows) == pytest.approx(heads, abs=0.01)


def test_a_wntr_model_is_read_unchanged_with_its_exact_prices(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = wntr.network.WaterNetworkModel(str(CASES / "base.inp"))
    source.options.energy.global_price = 0.000123456789 / 3.6e6
    source.options.energy.demand_charge = 1.23456789
    source.get_pattern("TOU").multipliers = [1 / 3] * 7 + [2.0]
    before, writer = source.to_dict(), source._inpfile
    model = read(source)
    (pump,) = model.network.pumps
    assert (model.name, model.path) == ("base.inp", None)
    assert pump.price == 0.000123456789
    assert pump.price_pattern.multipliers == (*[1 / 3] * 7, 2)
    assert model.network.options.demand_charge == 1.23456789
    assert (source.to_dict(), source._inpfile) == (before, writer)
    assert not os.listdir(tmp_path)
    source.get_link("P1").energy_price = 0.7654321 / 3.6e6
    assert read(source).network.pumps[0].price == 0.7654321


def test_wntr_reads_a_patched_model(read, tmp_path):
    rule = "[RULES]\nRULE 1\nIF TANK T1 LEVEL > 5\nTHEN PUMP P1 STATUS IS CLOSED\n"
    model = read(
        extended(rule + "ELSE PUMP P2 STATUS IS OPEN\n[TIMES]\nPATTERN START 0:30", TWO_PUMPS)
    )
    path = tmp_path / "optimized.inp"
    path.write_bytes(patch(model, problem_for(model, {"P1": DAY_RATE}, duration=90_000), NIGHT))
    theirs = wntr.network.WaterNetworkModel(str(path))
    timers = [control for name, control in theirs.controls() if name.startswith("control")]
    assert [timer.condition._threshold for timer in timers] == [0, 3900, 72_000, 86_400]
    assert (theirs.options.time.duration, theirs.options.time.pattern_timestep) == (90_000, 1800)
    assert theirs.get_link("P1").energy_pattern == "tariff"
