import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hydro_opt as ho

from .support import BASE, CASES, CHEAP, SHORT, Script, hours, validate

ROOT = Path(__file__).parents[2]
STRICT = {"tanks": {"final": 5.5}}


def python(code, folder, *arguments):
    """Run code in a fresh interpreter, with a folder as its working and temporary one."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(folder)}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_importing_the_package_loads_nothing_heavy(tmp_path):
    loaded = python("import hydro_opt, sys; print(*sys.modules)", tmp_path).split()
    assert not {"numpy", "pydantic", "pandas", "matplotlib"} & set(loaded)
    assert all(getattr(ho, name) for name in ho.__all__)


def test_a_run_loads_no_epanet_into_the_caller_and_leaves_nothing_behind(tmp_path):
    code = (
        "import hydro_opt as ho, sys; from hydro_opt.epanet.library import load\n"
        "ho.validate(sys.argv[1]); print(load.cache_info().currsize, *sys.modules)"
    )
    libraries, *loaded = python(code, tmp_path, BASE).split()
    assert libraries == "0"
    assert not {"wntr", "epyt", "epanet", "pandas", "matplotlib"} & set(loaded)
    assert names(tmp_path) == []


def test_it_works_with_wntrs_simulator_before_and_after(tmp_path):
    import wntr

    model = wntr.network.WaterNetworkModel(str(BASE))

    def last_level():
        results = wntr.sim.EpanetSimulator(model).run_sim(file_prefix=str(tmp_path / "run"))
        return results.node["pressure"]["T1"].iloc[-1]

    before, result, after = last_level(), ho.validate(model), last_level()
    assert before == after == pytest.approx(result.final_levels["T1"], abs=1e-3)


def test_stock_epanet_gives_the_reported_cost(run, tmp_path):
    schedule = hours((0, 6 + 5 / 60), (11 + 7 / 60, 15.1), (21.5, 24))
    prices = [0.05 + 0.013 * (hour % 7) for hour in range(24)]
    model = CASES / "start_clock_1230_24h.inp"
    result = run(Script(schedule), model, {"tariff": {"hourly": prices}}, out=tmp_path)
    assert (tmp_path / "optimized.inp").read_bytes() == result.outcome.inp
    assert result.outcome.schedule == schedule
    python(
        "import ctypes; from hydro_opt.epanet.library import Engine, load\n"
        "en, p = load(Engine.SEARCH), ctypes.c_void_p(); en.EN_createproject(ctypes.byref(p))\n"
        "en.EN_open(p, b'optimized.inp', b'stock.rpt', b''); en.EN_setreport(p, b'ENERGY YES')\n"
        "en.EN_solveH(p); en.EN_saveH(p); en.EN_report(p); en.EN_close(p)",
        tmp_path,
    )
    total = re.search(r"Total Cost:\s+([\d.]+)", (tmp_path / "stock.rpt").read_text())
    assert float(total[1]) == pytest.approx(result.cost, rel=1e-3)


def test_the_result_is_immutable_and_in_the_models_units():
    result = validate(CASES / "no_units_option.inp")
    levels = result.tank_levels
    assert levels["T1"].iloc[0] == pytest.approx(3)
    levels.iloc[0] = 0
    assert result.tank_levels["T1"].iloc[0] == pytest.approx(3)
    assert result.violations[0].amount == pytest.approx(3 - 2.874, abs=1e-3)
    assert list(result.pump_power) == list(result.pump_flows) == list(result.schedule) == ["P1"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.outcome = None


@pytest.mark.parametrize(
    "arguments",
    [
        {"time_limit": 0},
        {"time_limit": float("nan")},
        {"time_limit": "30"},
        {"seed": -1},
        {"workers": 0},
        {"work_limit": 1.5},
        {"progress": 3},
        {"started": "now"},
        {"method": "best"},
        {"tariff": 0.1},
        {"study": 3},
        {"timelimit": 3},
    ],
    ids=str,
)
def test_bad_arguments_are_input_errors(arguments):
    with pytest.raises(ho.InputError, match=next(iter(arguments))):
        ho.schedule(BASE, **arguments)


def test_saved_files_can_be_validated_in_place(run, tmp_path):
    result = run(Script(CHEAP), out=tmp_path)
    assert names(tmp_path) == ["optimized.inp", "report.html", "result.json", "schedule.csv"]
    saved = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert saved == result.to_dict() | {key: saved[key] for key in ("files", "record_sha256")}
    assert (saved["format"], saved["cost"], saved["lower_bound"]) == (1, result.cost, None)
    assert saved["baseline"]["cost"] == pytest.approx(30.8964, abs=1e-3)

    schedule = tmp_path / "schedule.csv"
    before = schedule.stat().st_ino
    assert ho.validate(BASE, schedule, out=tmp_path).cost == result.cost
    assert not ho.validate(BASE, schedule, ho.Study(**STRICT), out=tmp_path).accepted
    assert schedule.stat().st_ino == before
    assert "optimized.inp" not in names(tmp_path)
    assert result.save(tmp_path)


def test_a_rejected_result_sets_earlier_files_aside(run, tmp_path):
    accepted = run(Script(CHEAP), out=tmp_path)
    run(Script(SHORT), study=STRICT, out=tmp_path)
    assert names(tmp_path) == [
        "closest-REJECTED.csv",
        "earlier-1-optimized.inp",
        "earlier-1-schedule.csv",
        "report.html",
        "result.json",
    ]
    assert (tmp_path / "earlier-1-optimized.inp").read_bytes() == accepted.outcome.inp


def test_files_that_are_not_ours_are_refused_before_the_search(run, tmp_path):
    script = Script(CHEAP)
    result = run(script, out=tmp_path)
    with pytest.raises(ho.InputError, match="is an input of this run"):
        run(script, tmp_path / "optimized.inp", out=tmp_path)
    with pytest.raises(ho.InputError, match="not a folder"):
        run(script, out=tmp_path / "report.html" / "deeper")
    (tmp_path / "schedule.csv").write_text("edited by hand")
    for attempt in (lambda: run(script, out=tmp_path), lambda: result.save(tmp_path)):
        with pytest.raises(ho.InputError, match="changed since"):
            attempt()
    assert len(script.tasks) == 1
    assert (tmp_path / "schedule.csv").read_text() == "edited by hand"
