import codecs
import csv
import os
import subprocess
import sys

import pytest

from hydro_opt.epanet.library import Engine
from hydro_opt.errors import InputError
from hydro_opt.files.inp import patch, read_model, with_solver_option

from .support import (
    BASE,
    CASES,
    changed,
    energy_report,
    extended,
    in_force,
    problem_for,
    run,
)

EXPECTED = list(csv.reader((CASES / "expected.csv").read_text().splitlines()))[1:]
ACCENTED = BASE.replace("P1", "Pümpe").replace("One pump", "Château")


@pytest.mark.parametrize(("file", "cost", "level"), EXPECTED)
def test_each_case_runs_to_its_expected_values(read, file, cost, level):
    if cost == "error":
        with pytest.raises(InputError, match=rf"{file}, line \d+: "):
            read(CASES / file)
        return
    model = read(CASES / file)
    network, inp = model.network, patch(model, problem_for(model), None)
    head = run(inp).heads[-1, network.node_index["T1"]]
    elevation = network.node("T1").elevation / network.units.length.size
    assert head - elevation == pytest.approx(float(level), abs=1e-4)
    engine = Engine.PREVIOUS if file == "power_pump_si.inp" else Engine.SEARCH
    assert sum(energy_report(inp, engine)[0]) == pytest.approx(float(cost), abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r\r\n"])
def test_what_epanet_can_read_is_kept_byte_for_byte(read, encoding, newline):
    saved = ACCENTED.replace("\n", newline).encode(encoding)
    model = read(saved)
    assert (model.inp, model.encoding) == (saved, encoding)
    assert model.network.pumps[0].id == "Pümpe"
    assert model.network.title == "Château, one tank"


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_encodings_that_epanet_cannot_read_become_utf8(read, encoding):
    model = read(ACCENTED.encode(encoding))
    assert (model.inp, model.text) == (ACCENTED.encode(), ACCENTED)
    assert "EPANET cannot read" in model.notes[0]


def test_ids_in_another_code_page_keep_their_bytes_with_a_warning(read):
    saved = BASE.replace("P1", "Насос").encode("cp1251")
    model = read(saved)
    assert model.inp == saved
    assert "save the model as UTF-8" in model.notes[0]


def test_lone_carriage_returns_end_lines(read):
    model = read(BASE.replace("\n", "\r"))
    assert model.inp == BASE.encode()
    assert "carriage return" in model.notes[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (changed(("[CONTROLS]\n", "[CONTROLS]\n;old\r")), "Line 27 holds a lone carriage"),
        (changed(("TOU 1 1 1", "TOU" + " 1" * 40)), "the rest of pattern TOU on line 20"),
        (changed(("J1 10", "J1 −10")), "line 4 holds a typographic sign"),
    ],
)
def test_text_that_epanet_silently_ignores_is_pointed_out(read, text, warning):
    model = read(text)
    assert model.inp == text.encode()
    assert warning in model.notes[0]


def test_the_end_of_file_mark_of_dos_is_dropped(read):
    text = changed(("[END]\n", ""))
    assert read(text + "\x1a").inp == text.encode()


def test_a_path_may_hold_spaces_and_accents(read, tmp_path):
    path = tmp_path / "réseau d'été.inp"
    path.write_bytes(codecs.BOM_UTF8 + BASE.encode())
    assert read_model(str(path), read.worker).path == path
    assert os.listdir(tmp_path) == [path.name]
    assert path.read_bytes() == codecs.BOM_UTF8 + BASE.encode()


@pytest.mark.parametrize(
    "option",
    [
        "[OPTIONS]\nHYDRAULICS SAVE {}",
        "[options]x\n\thydrant saved {}",
        '"[OPTIONS]"  \n" HYDR" SAVE {}  ;      ',
        "[OPTIONS]\n;" + "x" * 1022 + "HYDRAULICS SAVE {}",
        "[OPTIONS]\nHYDRAULICS SAVE {}" + " " * 1100 + "HYDRAULICS USE {}",
        "[OPTIONS]\nHYDRAULICS USE {}",
        "[OPTIONS]\nMAP {}",
        "[REPORT]\nNODES ALL\nFILE {}",
    ],
    ids=range(8),
)
def test_file_options_never_reach_epanet(read, tmp_path, option):
    model = read(extended(option.replace("{}", str(tmp_path / "written"))))
    assert "names a file" in model.notes[-1]
    assert not any("written" in line for line in in_force(model.inp))
    assert energy_report(model.inp) == energy_report(BASE.encode())
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ['"P1"', '"Pump one"', '"North end booster station 1"'])
def test_quoted_ids_mean_the_same_whatever_the_spacing(read, name):
    model = read(BASE.replace("P1", name))
    assert model.network.pumps[0].id == name.strip('"')
    assert "quotes on line 14 and 2 more" in model.notes[0]
    assert run(model.inp).equals(run(BASE))
    assert read(model.inp).inp == model.inp


def test_power_in_us_units_is_left_alone(read):
    model = read(CASES / "engine" / "power_us.inp")
    assert model.inp == (CASES / "engine" / "power_us.inp").read_bytes()
    assert not model.notes


def test_a_solver_option_replaces_the_models_own(read):
    original = read(extended("[OPTIONS]\nTrials 1\nUnbalanced Stop"))
    model = with_solver_option(original, "TRIALS", 50, "The model halts.")
    model = with_solver_option(model, "UNBALANCED", "CONTINUE 10")
    assert in_force(model.inp)[-3:] == ["TRIALS 50", "UNBALANCED CONTINUE 10", "[END]"]
    assert model.notes[0] == "The model halts. TRIALS 50 is written into [OPTIONS]."
    assert model.network == read(model.inp).network
    assert len(run(original.inp).times) == 1
    assert run(patch(model, problem_for(model), None)).equals(run(BASE))


def test_the_calling_process_loads_neither_epanet_nor_wntr():
    script = (
        "import sys\n"
        "from hydro_opt.epanet import library\n"
        "from hydro_opt.workers import worker\n"
        "from hydro_opt.files.inp import read_model\n"
        "with worker.Worker() as child: read_model(sys.argv[1], child)\n"
        "print(library.load.cache_info().currsize, {'wntr', 'epyt', 'epanet'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, str(CASES / "base.inp")]
    done = subprocess.run(command, capture_output=True, text=True, cwd=CASES.parents[2])
    assert done.stdout == "0 set()\n"
