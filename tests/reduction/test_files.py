"""The reduced file, the comparison, and the command."""

import csv
import json
from dataclasses import FrozenInstanceError, astuple

import numpy as np
import pytest
from typer.testing import CliRunner

from hydro_opt.api.reduction import reduce
from hydro_opt.cli.main import app
from hydro_opt.errors import InputError
from hydro_opt.evaluation.reduction_errors import compare
from hydro_opt.hydraulics.reduction.states import demands_at
from tests.inp.support import BASE, CASES, OLD_CONTROLS, changed, extended, run
from tests.reduction.support import errors, random_text, reduced, text_of

MORE_JUNCTIONS = "[JUNCTIONS]\nXA 20 1\nXB 20 2\nXC 20 0.5\n"
MORE_PIPES = (
    "[PIPES]\nXP J2 XA 90 200 99\nXQ XA XB 90 200 99\nXR J2 XB 70 200 99\nXS XC XB 9 99 99\n"
)
TOWN = changed(
    ("[RESERVOIRS]", MORE_JUNCTIONS + "[RESERVOIRS]"), ("[PUMPS]", MORE_PIPES + "[PUMPS]")
)
REFUSED = ("id_case", "negative_price")
RUNNING = [path for path in sorted(CASES.rglob("*.inp")) if path.stem not in REFUSED]
LEVEL_CONTROLS = "LINK P1 CLOSED IF NODE T1 ABOVE 3.4\nLINK P1 OPEN IF NODE T1 BELOW 2.9\n"


@pytest.mark.parametrize("path", RUNNING, ids=lambda path: path.stem)
def test_every_case_still_runs_alike_with_a_district_folded_in(read, path):
    network = read(path).network
    root = network.junctions[-1].id.encode()
    district = (MORE_JUNCTIONS + MORE_PIPES).encode().replace(b"J2", b'"%s"' % root)
    model = read(path.read_bytes().replace(b"[PUMPS]", district + b"[PUMPS]", 1))
    reduction, inp = reduced(model, 10)
    again = read(inp).network
    assert list(again.node_index) == list(reduction.network.node_index)
    assert "XC" not in again.node_index
    assert (again.controls, again.rules) == (network.controls, network.rules)
    assert (again.options, again.times) == (network.options, network.times)
    assert again.pumps == network.pumps
    full, small = run(model.inp), run(inp)
    assert small.times[-1] >= full.times[-1]
    assert small.power[0].sum() == pytest.approx(full.power[0].sum(), rel=0.01)


@pytest.mark.parametrize(("law", "units"), [("H-W", "GPM"), ("D-W", "GPM"), ("C-M", "CMH")])
def test_epanet_reads_back_the_reduced_network(read, law, units):
    reduction, inp = reduced(read(random_text(3, law).replace("LPS", units)), 0.1)
    small, again = reduction.network, read(inp).network
    for mine, theirs in zip(small.links, again.links, strict=True):
        assert astuple(mine)[:3] == astuple(theirs)[:3]
        assert astuple(mine)[3:7] == pytest.approx(astuple(theirs)[3:7], rel=1e-9)
    assert demands_at(again, [0, 3600]) == pytest.approx(demands_at(small, [0, 3600]))
    names = {demand.category for node in again.junctions for demand in node.demands}
    assert names == {"", "homes", "farms"}


def test_no_section_names_a_removed_element_and_the_rest_is_untouched(read):
    sections = """; Straße
[COORDINATES]\nXA 1 1\nJ1 2 2\n[VERTICES]\nXP 1 2\n[TAGS]\nNODE XA old\nLINK XP iron\nNODE J1 new
[QUALITY]\nXA 1\nJ1 2\n[REACTIONS]\nBULK XP -1\nWALL XQ -1\nGLOBAL BULK -1\n[EMITTERS]\nXB 0
[DEMANDS]\nXC 1 DEM ;Bäcker\n[REPORT]\nNODES XA J1 XB\nLINKS XP\n[STATUS]\nXP Open
[LEAKAGE]\nXQ 0 0\n[LABELS]\n1 1 "Old town" XA\n[MIXING]\nXA MIXED"""
    text = extended(sections, TOWN).replace("\n", "\r\n").encode("cp1252")
    model = read(text)
    reduction, inp = reduced(model, 1, ["J2"])
    assert not [word for word in inp.split() if word.startswith(b"X")]
    assert inp.count(b"\n") == inp.count(b"\r\n")
    assert {line for line in text.splitlines() if line.count(b"X") == 0} - set(
        inp.splitlines()
    ) == {b"J2 20 20 DEM"}
    assert b"NODES J1 " in inp
    assert b'1 1 "Old town"' in inp
    assert "Bäcker" in {demand.category for demand in read(inp).network.node("J2").demands}
    assert errors(model, reduction, inp)[0] < 0.01


@pytest.mark.parametrize(
    "text",
    [
        changed(("[JUNCTIONS]\nJ1", "[DEMANDS]\n[JUNCTIONS]\nJ1"), text=TOWN),
        extended("[JUNCTIONS]\nLATE 0 1\n[PIPES]\nY XC LATE 9 99 99\n[EMITTERS]\nLATE 1", TOWN),
        TOWN.replace("[END]\n", "").rstrip(),
        TOWN.replace("J2", '"J 2"'),
    ],
)
def test_odd_layouts_give_a_file_that_runs_alike(read, text):
    model = read(text)
    assert errors(model, *reduced(model, 0.1))[0] < 0.1


def test_the_reported_errors_are_those_of_an_independent_run(tmp_path):
    path = tmp_path / "feet.inp"
    path.write_text(random_text(2, "H-W").replace("LPS", "MGD").replace(" 150 ", " 9 "))
    result = reduce(path, 3.0)
    (comparison,) = result.comparisons
    full, small = run(path.read_bytes()), run(result.inp)
    kept = [at for at, (old, new) in enumerate(result.node_map.items()) if old == new]
    hourly = [steps.heads[steps.times % 3600 == 0] for steps in (full, small)]
    misses = np.abs(hourly[0][:, kept] - hourly[1])
    found = comparison.kept_junctions
    assert (result.unit, comparison.times) == ("ft", 6)
    assert found.largest > 1e-4
    assert (found.largest, found.mean) == pytest.approx(
        (misses[:, :-2].max(), misses[:, :-2].mean())
    )
    place = kept.index(list(result.node_map).index(found.element))
    assert misses[found.time // 3600, place] == pytest.approx(found.largest)
    assert comparison.tank_levels.largest == pytest.approx(misses[:, -1].max())
    with pytest.raises(FrozenInstanceError):
        result.accuracy = 0


def test_the_same_switching_hides_a_moved_control_and_the_files_as_written_show_it(read):
    model = read(changed((OLD_CONTROLS, LEVEL_CONTROLS), text=TOWN))
    reduction, inp = reduced(model, 0)
    same, written = compare(model, reduction, inp.replace(b"ABOVE 3.4", b"ABOVE 4.4"), read.worker)
    assert (same.operation, written.operation) == ("same switching", "as written")
    assert same.tank_levels.largest < 1e-4 < 0.3 < written.tank_levels.largest


def test_ranges_of_ids_hold_when_their_ends_are_removed(read):
    ends = ("R 1", "1 2", "2 3", "1 3")
    pipes = "\n".join(f"{at} {pair} 100 200 100" for at, pair in enumerate(ends, 1))
    ranges = "[STATUS]\n2 3 Open\n[QUALITY]\n2 3 1.5\n[REACTIONS]\nBULK 2 4 -1\nWALL 3 4 -1"
    model = read(text_of("1 0 1\n2 0 0\n3 0 1", pipes, more=ranges))
    reduction, inp = reduced(model, 0)
    assert list(read(inp).network.link_index) == ["1"]
    assert ranges.encode() in inp
    assert errors(model, reduction, inp)[0] < 1e-4


def test_pipes_with_placeholder_diameters_stay(tmp_path):
    pipes = "1 R A 900 150 100\n2 R B 900 150 100\n"
    pipes += "\n".join(f"{a}{b} {a} {b} 900 0.0001 100" for a, b in ("AC", "BD", "CD", "AD"))
    (tmp_path / "new.inp").write_text(text_of("A 0 5\nB 0 5\nC 0 9\nD 0 9", pipes))
    result = reduce(tmp_path / "new.inp")
    assert result.links.reduced == 6
    assert result.comparisons[0].kept_junctions.largest < 1e-6
    assert "placeholder" in result.warnings[-1]


def test_a_run_that_halts_is_said_to():
    result = reduce(CASES / "engine" / "unbalanced_stop.inp")
    assert any("had halted" in warning for warning in result.warnings)


def command(*words):
    return CliRunner().invoke(app, ["reduce", *map(str, words)])


@pytest.fixture
def town(tmp_path):
    (tmp_path / "town.inp").write_text(TOWN)
    return tmp_path / "town.inp"


def test_the_command_writes_three_files_and_overwrites_only_its_own(town):
    out = town.parent / "out"
    assert command(town, "--out", out).exit_code == 0
    ended = command(town, "--accuracy", 1, "--keep", "XA", "L1", "--out", out)
    assert ended.exit_code == 0
    assert "from 7 to 4 nodes" in ended.output
    assert "Tank levels" in ended.output
    record = json.loads((out / "reduction.json").read_text())
    assert (record["format"], record["nodes"]) == (1, {"original": 7, "reduced": 4})
    rows = list(csv.reader((out / "id-map.csv").read_text().splitlines()))
    assert ["node", "XA", "XA"] in rows
    assert ["link", "XS", ""] in rows
    assert sorted(path.name for path in out.iterdir()) == sorted(
        [*record["files"], "reduction.json"]
    )
    refused = command(out / "reduced.inp", "--out", out)
    assert (refused.exit_code, "is the model to reduce" in refused.output) == (2, True)
    (out / "reduced.inp").write_text(BASE)
    assert command(town, "--out", out).exit_code == 2
    assert (out / "reduced.inp").read_text() == BASE


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--accuracy", "-1"], "0 or more"),
        (["--accuracy", "nan"], "0 or more"),
        (["--keep", "xa"], "Did you mean 'XA'"),
        (["XA"], "after --keep"),
    ],
)
def test_bad_input_ends_with_2_and_writes_nothing(town, words, message):
    ended = command(town, *words, "--out", town.parent / "out")
    assert (ended.exit_code, message in ended.output) == (2, True)
    assert list(town.parent.iterdir()) == [town]


@pytest.mark.parametrize(
    "arguments", [{"keep": "XA"}, {"keep": [1]}, {"accuracy": "1"}, {"out": 1}]
)
def test_the_function_refuses_arguments_of_the_wrong_kind(town, arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        reduce(town, **arguments)


def test_a_public_network_shrinks_and_keeps_its_tank_levels(public_network):
    result = reduce(public_network("c_town"))
    assert result.nodes.reduced < result.nodes.original / 3
    assert result.comparisons[0].tank_levels.largest < 0.05
