"""`size-pipes` from end to end."""

import csv
import json

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.cli.main import app
from hydro_opt.driver.design_case import DesignCase
from hydro_opt.errors import EngineError
from hydro_opt.files.inp.diameters import with_sizes
from hydro_opt.files.inp.reading import read_model
from hydro_opt.files.pipe_catalogue import Size
from tests.sizing.support import CATALOGUE, STUDIES, brute_force, looped, saved, task_of


def command(folder, model, *arguments, catalogue=CATALOGUE):
    files = saved(folder, "net.inp", model), saved(folder, "sizes.csv", catalogue)
    line = ["size-pipes", files[0], "--catalogue", files[1], "--workers", 1, *arguments]
    return CliRunner().invoke(app, [*map(str, line), "--out", str(folder / "out")])


def test_the_files_hold_the_cheapest_design_of_the_open_pipes(tmp_path, worker):
    model = looped(3, pumped=True).replace("0.0001 120\n[PUMPS]", "200 120\n[PUMPS]")
    study = saved(tmp_path, "s.toml", '[sizing]\nexclude = ["p4"]\n')
    ran = command(tmp_path, model, "--min-pressure", "3 bar", "--study", study)
    assert ran.exit_code == 0
    out = tmp_path / "out"
    result = json.loads((out / "result.json").read_text())
    task = task_of(tmp_path / "net.inp", worker, study=study, min_pressure="3 bar")
    assert result["cost"] == pytest.approx(brute_force(task))
    assert result["cost"] == pytest.approx(sum(pipe["cost"] for pipe in result["pipes"]))
    rows = csv.DictReader((out / "sized-pipes.csv").read_text().splitlines())
    listed = {row["pipe"]: float(row["diameter"]) / 1000 for row in rows}
    written = read_model(out / "optimized.inp", worker).network
    diameters = {f"p{number}": written.link(f"p{number}").diameter for number in range(5)}
    assert diameters == pytest.approx(listed | {"p4": 0.2})
    assert len(written.controls) == 2
    assert "Each pipe" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("flag", "value", "named"),
    [("--min-pressure", 60, "Junction "), ("--max-velocity", 0.3, "through pipe p4")],
)
def test_an_impossible_limit_exits_3_and_names_the_place(tmp_path, flag, value, named):
    assert command(tmp_path, looped(0), flag, value).exit_code == 3
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["status"] == "impossible"
    assert named in result["explanation"]["proofs"][0]
    assert set(result["files"]) == {"report.html"}


def test_without_a_proof_none_is_found():
    catalogue = STUDIES / "hanoi_pipes.csv"
    result = ho.size_pipes("hanoi", catalogue, min_pressure=55, workers=1, work_limit=30)
    assert (result.status, result.explanation.proofs) == ("none found in time", ())
    assert "junction 13" in result.explanation.obstacles[0]


def test_a_default_pressure_out_of_reach_is_eased_to_todays(tmp_path):
    text = "[JUNCTIONS]\nA 0 20\nHill 35 1\n[RESERVOIRS]\nR 50\n[OPTIONS]\nUNITS LPS\n[PIPES]\n"
    text += "1 R A 500 150 120\n2 A Hill 500 150 120\n"
    files = saved(tmp_path, "net.inp", text), saved(tmp_path, "sizes.csv", CATALOGUE)
    result = ho.size_pipes(*files, workers=1)
    assert [easing.element for easing in result.outcome.eased] == ["Hill"]
    assert (result.accepted, result.cost) == (True, pytest.approx(2 * 500 * 33))


@pytest.mark.parametrize("lost", [False, True])
def test_only_a_replayed_design_is_called_the_cheapest(tmp_path, monkeypatch, lost):
    replay = DesignCase.replay_design

    def only_the_largest(case, inp, deadline=None):
        if lost and inp.count(b" 250 120") < 5:
            raise EngineError("EPANET hung.")
        return replay(case, inp, deadline)

    monkeypatch.setattr(DesignCase, "replay_design", only_the_largest)
    ran = command(tmp_path, looped(0))
    assert (ran.exit_code, "No cheaper design" in " ".join(ran.output.split())) == (0, not lost)


def test_bad_input_exits_2(tmp_path):
    ran = command(tmp_path, looped(0), catalogue="diameter,cost\n100,dear\n150,33\n")
    assert (ran.exit_code, "sizes.csv, row 2" in ran.output) == (2, True)
    for lines, cause in (('pipes = ["p9"]', "no pipe 'p9'"), ("pipes = []", "nothing to size")):
        ran = command(
            tmp_path, looped(0), "--study", saved(tmp_path, "s.toml", f"[sizing]\n{lines}")
        )
        assert (ran.exit_code, cause in ran.output) == (2, True)
    assert not (tmp_path / "out").exists()


def test_ctrl_c_keeps_the_best_so_far():
    def stop(seconds, cost):
        if cost < 7e6:
            raise KeyboardInterrupt

    catalogue = STUDIES / "hanoi_pipes.csv"
    result = ho.size_pipes(
        "hanoi", catalogue, min_pressure=30, workers=1, time_limit=600, progress=stop
    )
    assert result.accepted and result.outcome.interrupted
    assert result.cost == pytest.approx(result.pipes["cost"].sum())
    assert result.cost < 7e6


def test_only_the_sizes_change_in_the_text(tmp_path, worker):
    text = "[JUNCTIONS]\nA 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\nshort R A 900\n"
    text += "kept  R  A  10.50  12  100\nvalved R A 1e2 6 90 0.5 CV ;old main\n"
    model = read_model(saved(tmp_path, "net.inp", text), worker)
    sizes = dict.fromkeys(("short", "kept"), Size(0.3048, 1.0))
    patched = with_sizes(model.document, model.network, sizes | {"valved": Size(0.254, 1.0, 140.0)})
    lines = [line for line in patched.decode().splitlines() if not line.startswith(";")][5:]
    assert lines == [
        "short R A 900 12 130 ;(hydro-opt)",
        "kept  R  A  10.50  12  100",
        "valved R A 1e2 10 140 0.5 CV ;old main (hydro-opt)",
    ]
