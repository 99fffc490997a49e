"""Study files as editors save them, and the one that `init` writes."""

import re
import shutil

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.files.study_template import study_template
from hydro_opt.network.operation import Action, Rule

from .support import TARIFFS, THREE_RATES, pump, saved, town


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = newline.join(["# Étude", '[pumps.id."Pé"]', "max_starts\u00a0= 2"])
    loaded = load_problem(town([pump("Pé")]), saved(tmp_path, text.encode(encoding)))
    assert loaded.problem.decisions[0].max_starts == 2


def test_all_faults_are_listed_at_once_with_their_lines(tmp_path):
    text = "[pumps]\nmax_start = 3\n[pumps.id.P9]\nmin_on = 5\n[tanks]\nfinal = 5\n"
    with pytest.raises(InputError) as refusal:
        load_problem(town(), saved(tmp_path, text, "s.toml"), "lost.csv", model_name="town.inp")
    lines = str(refusal.value).splitlines()
    assert lines[0].endswith("s.toml has 4 faults:")
    assert [line.split(":")[0].strip() for line in lines[1:]] == [
        "line 2, pumps.max_start",
        "line 3, pumps.id.P9",
        "line 4, pumps.id.P9.min_on",
        "line 6, tanks.final",
        "lost.csv",
    ]
    assert "town.inp has no pump 'P9'" in lines[2]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("file = “a.csv”", "curly quotes"),
        (r'file = "C:\Users\a.csv"', "single quotes"),
        (r'file = "data\tariff.csv"', "single quotes"),
        ("day_first = True", "lower case"),
        ("price = 0,14", "with a point"),
        ("unit = MWh", "go in quotes"),
        ("price: 3", "equals sign"),
        ("[tariff]", "only once"),
        ("[pumps.id.Pump 1]", "in quotes"),
    ],
)
def test_toml_slips_are_explained(tmp_path, line, advice):
    with pytest.raises(InputError, match=f"line 2.*{advice}"):
        load_problem(town(), saved(tmp_path, f"[tariff]\n{line}\n"))


@pytest.mark.parametrize("written", ["prices/day.csv", r"prices\day.csv"])
def test_a_tariff_file_is_relative_to_its_study(tmp_path, written):
    (tmp_path / "prices").mkdir()
    shutil.copy(TARIFFS / "bands.csv", tmp_path / "prices" / "day.csv")
    study = saved(tmp_path, f"tariff.file = '{written}'")
    assert load_problem(town(), study).problem.billing.prices["P1"] == THREE_RATES


def test_options_beat_the_study_and_are_checked(tmp_path):
    study = saved(tmp_path, "tariff.unit = 'MWh'")
    loaded = load_problem(town(), study, TARIFFS / "three_rate.csv", unit="kWh")
    assert loaded.problem.billing.prices["P1"] == THREE_RATES
    with pytest.raises(InputError, match="--tariff-unit must be a unit"):
        load_problem(town(), study, unit="litres")
    assert "unit had no effect" in load_problem(town(), study).notes[0]


@pytest.mark.parametrize(
    "network",
    [
        town(rules=(Rule("1", *([Action("P1", on), Action("L1", not on)] for on in (1, 0))),)),
        town(us=True, start_hour=7),
        town([pump('P "1".é\\'), pump("station")]),
        town([], nodes=()),
    ],
)
def test_the_template_sets_nothing_and_its_examples_load(tmp_path, network):
    text = study_template(network, "town\n.inp")
    assert load_problem(network, saved(tmp_path, text)).problem == load_problem(network).problem
    uncommented = re.sub(r"(?m)^#(?=\S)", "", text)
    assert load_problem(network, saved(tmp_path, uncommented)).problem.stated
    assert all(pump.id in text for pump in network.pumps)
