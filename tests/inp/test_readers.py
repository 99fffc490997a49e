"""Which reader builds the graph, what is said where they disagree, and EPyT objects as models."""

import os
import shutil
import subprocess
import sys

import pytest
import wntr
from epyt import epanet

import hydro_opt as ho
from hydro_opt.epanet.network_reader import read_network
from hydro_opt.epanet.wntr_reader import WntrText, read_graph
from hydro_opt.files.inp import reading, wntr_copy

from .support import BASE, CASES, changed, extended
from .test_wntr import public_network

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

UNREADABLE = ("cms_units", "leakage_section", "pcv_valve")
MISREAD = {
    "disabled_control": "control 3 as 'LINK P1 CLOSED AT TIME 2:00', and EPANET as disabled.",
    "pressure_kpa": "J2 ABOVE 3283.62', and EPANET as 'LINK P1 CLOSED IF NODE J2 ABOVE 335'.",
    "rule_12pm": "CLOCKTIME >= 24:00 THEN LINK P1 CLOSED', and EPANET as 'IF SYSTEM",
    "rule_filltime": "FILLTIME < 0:00:05",
    "rule_step_default": "the rule step as 0:06, and EPANET as 0:01",
    "rule_system_demand": "and EPANET as 'IF SYSTEM DEMAND > 25 AND",
    "start_clock_1230_24h": "the start clock time as 0:30, and EPANET as 12:30.",
    "times_with_units": "the duration as 1:00, and EPANET as 24:00. They differ in one more place.",
}
REFUSED_BY_EPANET = ("id_case", "legacy_pump_line")
# Every kind of element and status, with the short and odd spellings that WNTR refuses.
EVERYTHING = """[TITLE]
Every kind of element
[JUNCTIONS]
J1 30
J2 60 200 DEM
"J 3" 40 50
J4 20 10
J5 20
J6 20 5
J7
[RESERVOIRS]
R1 30 LIFT
[TANKS]
T1 160 10 1 20 60 0 VOL YES
[PIPES]
1 J1 T1 1500 12 0.5 CV
2 T1 J2 1500 10 0.5 2.5 open
3 J2 "J 3" 900 8 0.3
4 J2 "J 3" 900 8 0.3
5 J2 "J 3" 900 8 0.3
6 J5 J6 900 8 0.3
[PUMPS]
P1 R1 J1 head HC SPEE 0.95
P2 R1 J1 POWER 10
P3 R1 J1 HEAD HC PATT LIFT
[VALVES]
V1 "J 3" J4 8 PRV 30 0.2
V2 J2 J5 8 GPV LOSS
V3 J2 J7 8 FCV 100
V4 J2 J7 8 TCV 3
[DEMANDS]
J4 12 DEM ;homes
J4 -2 ;well
[EMITTERS]
J6 0.7
[STATUS]
4 5 CLOSED
P2 CLOSED
P3 0.8
V3 80
V4 OPEN
[CURVES]
HC 600 150
VOL 0 0
VOL 20 60000
LOSS 0 0
LOSS 500 10
EFF 300 60
EFF 700 80
[PATTERNS]
DEM 0.5 1.5 1
LIFT 1 0.9
[ENERGY]
GLOBAL PRICE 0.12
PUMP P1 EFFIC EFF
PUMP P2 PRICE 0.2
[CONTROLS]
LINK V2 CLOSED AT TIME 30
LINK V1 35 AT CLOCKTIME 6 PM
LINK P1 0.9 IF NODE T1 ABOVE 14
[RULES]
RULE 1
IF TANK T1 LEVEL < 5
OR LINK 2 FLOW > 900
AND PUMP P1 STATUS IS OPEN
THEN PUMP P2 STATUS IS OPEN
AND VALVE V3 SETTING IS 60
ELSE PUMP P2 STATUS IS CLOSED
PRIORITY 2
[TIMES]
DURATION 24
[OPTIONS]
HEADL D-W
SPEC GRAV 1
DEMAND MULT 1.1
PATTERN NONE
QUALITY Chlorine ppm
BACKFLOW ALLOWED YES
[END]
"""


def notes_on_wntr(model):
    return [note for note in model.notes if note.startswith("WNTR reads")]


def by_the_toolkit(read, model):
    return read.worker.call(read_network, model.inp, model.encoding, timeout=60)


@pytest.mark.parametrize(
    "name", [p.stem for p in sorted(CASES.glob("*.inp")) if p.stem not in REFUSED_BY_EPANET]
)
def test_wntr_builds_the_graph_unless_it_refuses_or_misreads_the_model(read, name):
    model = read(CASES / f"{name}.inp")
    assert model.reader == ("epanet" if name in (*UNREADABLE, *MISREAD) else "wntr")
    assert [MISREAD[name] in note for note in notes_on_wntr(model)] == [True] * (name in MISREAD)
    assert model.network == by_the_toolkit(read, model)


@pytest.mark.parametrize(
    ("package", "file"),
    [("wntr", "Net3.inp"), ("wntr", "Net6.inp"), (None, "van_zyl.inp"), (None, "c_town.inp")],
)
def test_public_networks_come_through_wntr_with_the_toolkits_very_numbers(read, package, file):
    model = read(public_network(package, file))
    assert (model.reader, notes_on_wntr(model)) == ("wntr", [])
    assert model.network == by_the_toolkit(read, model)


def test_the_copy_for_wntr_has_every_element_in_a_form_that_it_reads(read):
    model = read(EVERYTHING)
    assert (model.reader, notes_on_wntr(model)) == ("wntr", [])
    theirs = by_the_toolkit(read, model)
    assert (model.network.nodes, model.network.links) == (theirs.nodes, theirs.links)
    # The controls and rules were compared too.
    assert notes_on_wntr(read(changed(("DURATION 24", "DURATION 1 DAY"), text=EVERYTHING)))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("500 250", "501 250", "the length of pipe L2 as 501, and EPANET as 500"),
        ("L2 T1 J2", "L2 J2 T1", "the start of pipe L2 as J2, and EPANET as T1"),
        ("20 20 DEM", "20 20 TOU", "the demands of junction J2 as '20 pattern TOU', and EPANET"),
        ("DEM 0.5 0.5", "DEM 0.5 0.6", "multiplier 2 of pattern DEM as 0.6, and EPANET as 0.5"),
        ("HC 40 45", "HC 40 46", "the head curve of pump P1 as '40 46', and EPANET as '40 45'"),
        ("J1 10 0", "J1 10 0\nJ9 1 0", "node J9 as a junction, and EPANET as none"),
        ("Price 0.1", "Price 0.2", "the energy price of pump P1 as '0.2 pattern TOU'"),
        ("Headloss H-W", "Headloss C-M", "the head loss formula as C-M, and EPANET as H-W"),
    ],
)
def test_any_difference_leaves_the_graph_to_the_toolkit(read, old, new, said):
    other = WntrText(changed((old, new)), "")
    found = read.worker.call(read_graph, BASE.encode(), "utf-8", other, timeout=60)
    assert (found.reader, found.network) == ("epanet", read(BASE).network)
    assert found.differences[0].startswith(said)


def test_a_tank_without_a_diameter_is_a_reservoir_whatever_wntr_says(read):
    model = read(changed(("6 20 0", "6 0 0")))
    assert not model.network.tanks
    assert "node T1 as a tank, and EPANET as a reservoir" in notes_on_wntr(model)[0]


def test_the_size_of_a_model_alone_says_whether_wntr_is_too_slow(read, monkeypatch):
    lines = read(BASE).document.count(*wntr_copy.ELEMENT_SECTIONS, *wntr_copy.OPERATION_SECTIONS)
    monkeypatch.setattr(wntr_copy, "MOST_LINES", lines)
    assert read(extended("[COORDINATES]\nJ1 1 2")).reader == "wntr"
    larger = read(extended("[CURVES]\nSPARE 1 2"))
    assert (larger.reader, notes_on_wntr(larger)) == ("epanet", [])


def test_wntr_reads_neither_a_text_again_nor_one_that_we_have_changed(read, monkeypatch):
    first = read(BASE)
    monkeypatch.setattr(reading, "wntr_text", None)
    again = read(BASE)
    assert (again.reader, again.network) == ("wntr", first.network)
    longer = reading.reread(first, first.inp.replace(b"24:00", b"48:00"), (), read.worker)
    assert (longer.reader, longer.network.times.duration) == ("wntr", 48 * 3600)


def test_the_brief_import_of_wntr_leaves_nothing_behind_for_a_full_one():
    script = (
        "import sys\n"
        "from hydro_opt.epanet.wntr_import import wntr_for_reading\n"
        "assert wntr_for_reading().network.WaterNetworkModel().num_nodes == 0\n"
        "heavy = ('wntr', 'pandas', 'scipy', 'networkx', 'matplotlib', 'geopandas')\n"
        "assert not [name for name in sys.modules if name.startswith(heavy)]\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=CASES.parents[2])


def test_a_model_that_is_passed_gives_the_graph_as_it_stands_in_memory(read):
    source = wntr.network.WaterNetworkModel(str(CASES / "base.inp"))
    source.get_link("L2").diameter = 1 / 3
    source.add_junction("J3", 0.001, "DEM", 5)
    source.add_pipe("L3", "J2", "J3")
    model = read(source)
    assert (model.reader, notes_on_wntr(model)) == ("wntr", [])
    assert model.network.link("L2").diameter == pytest.approx(1 / 3)
    assert model.network.node("J3").demands[0].base == pytest.approx(0.001, rel=1e-4)


def test_what_wntr_holds_and_does_not_write_is_noted(read):
    source = wntr.network.WaterNetworkModel(str(CASES / "base.inp"))
    source.get_node("J2").add_leak(source, area=0.01, start_time=3600)
    model = read(source)
    assert model.reader == "epanet"
    assert "control 3" in notes_on_wntr(model)[0]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load a copy of a case in EPyT, which writes beside its file."""
    objects = []
    monkeypatch.chdir(tmp_path)  # unloading deletes files there

    def loaded(name, **options):
        path = shutil.copy(CASES / f"{name}.inp", tmp_path)
        objects.append(epanet(str(path), display_msg=False, display_warnings=False, **options))
        return objects[-1]

    yield loaded
    for each in objects:
        if os.path.exists(each.TempInpFile):  # to unload twice would end the process
            each.unload()


@pytest.mark.parametrize(("name", "ph"), [("quoted_id", False), ("power_pump_si", True)])
def test_an_unchanged_epyt_object_is_its_own_file(read, load, tmp_path, name, ph):
    source = load(name, ph=ph)
    files = sorted(os.listdir(tmp_path))
    model, from_file = read(source), read(CASES / f"{name}.inp")
    assert (model.name, model.path, model.inp) == (f"{name}.inp", None, from_file.inp)
    assert sorted(os.listdir(tmp_path)) == files
    assert source.getNodeCount() == len(model.network.nodes)


def test_a_change_in_an_epyt_object_counts_however_small(read, load):
    source = load("control_minutes_rounding")
    source.setOptionsGlobalPrice(0.100012)
    model, from_file = read(source), read(CASES / "control_minutes_rounding.inp")
    assert model.network.pumps[0].price == 0.100012
    assert model.network.controls == from_file.network.controls


@pytest.mark.parametrize("name", ["power_pump_si", "quoted_id", "rule_filltime", "cms_units"])
def test_a_changed_epyt_object_keeps_what_epanets_save_spoils(read, load, name):
    source = load(name)
    source.setNodeTankInitialLevel(4.5)
    ours, before = read(source).network, read(CASES / f"{name}.inp").network
    assert ours.tanks[0].initial_level == 4.5
    assert (ours.links, ours.rules) == (before.links, before.rules)
    assert ours.junctions[1].id == before.junctions[1].id
    assert ours.junctions[1].demands[0].base == before.junctions[1].demands[0].base


def test_an_unloaded_epyt_object_is_refused(load):
    source = load("base")
    source.unload()
    with pytest.raises(ho.InputError, match="the EPyT object holds no network"):
        ho.validate(source)
