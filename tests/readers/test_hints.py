"""A hint names only what is close and right."""

import re
import tomllib

import pytest
import typer
from typer.testing import CliRunner

from hydro_opt.cli.hints import HintingGroup
from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.files.study_template import study_template
from hydro_opt.study.faults import close_names, nearest
from hydro_opt.study.schema import Study
from tests.study.support import saved, town

KEYS = ["price", "max_starts", "max_flow", "min_on", "unavailable", "duration", "date", "reserve"]
KEYS += ["tariff", "max", "day_first", "start_cost", "max_inflow"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Price", "price"),
        ("prices", "price"),
        ("pirce", "price"),
        ("tarrif", "tariff"),
        ("max-starts", "max_starts"),
        ("maxStarts", "max_starts"),
        ("maxstart", "max_starts"),
        ("maximum_starts", "max_starts"),
        ("starts_max", "max_starts"),
        ("starts", "max_starts"),
        ("max_starts_per_day", "max_starts"),
        ("unavaliable", "unavailable"),
        ("réserve", "reserve"),
        ("maximum", "max"),
    ],
)
def test_a_slip_is_answered_with_its_name(typed, meant):
    assert nearest(typed, KEYS) == f"Did you mean {meant!r}?"


@pytest.mark.parametrize(
    "typed",
    [
        *("ratchet", "min_flow", "max_on", "min_off", "export_price", "available", "rate", "min"),
        *("max_outflow", "max_step", "stop_cost", "month_first", "preserve_all", "", "?"),
    ],
)
def test_another_name_gets_no_guess(typed):
    assert close_names(typed, KEYS) == []
    assert nearest(typed, KEYS).startswith("Choose from price, max_starts")


@pytest.mark.parametrize(
    ("typed", "close"),
    [("pu1", ["PU1"]), ("PU-02", ["PU2"]), ("PU22", ["PU2"]), ("PU7", []), ("V1", []), ("11", [])],
)
def test_ids(typed, close):
    assert close_names(typed, ["PU1", "PU2", "PU3", "10", "T1"]) == close


def test_equally_close_names_are_all_offered():
    assert nearest("p1", ["X", "P1", "P-1"]) == "Choose from P1, P-1, X."


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"tariff": {"ratchet": 0.8}}, "Choose from"),
        ({"tariff": {"discount": {"share": 0.1}}}, "Choose from"),
        ({"pumps": {"min": 1}}, "Choose from"),
        ({"pumps": {"price": 1}}, "Choose from"),
        ({"pumps": {"final": 1}}, r"It belongs under \[tanks\]\."),
        ({"max_starts": 1}, r"It belongs under \[pumps\]"),
        ({"exclude": []}, r"It belongs under \[sizing\] or \[valves\]\."),
    ],
)
def test_advice_on_a_key(keys, advice):
    with pytest.raises(InputError, match=f"unknown key. {advice}"):
        Study(**keys)


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        ("time,price 2025,price 2026\n0:00,0.1,0.2", "--tariff-column", "area"),
        ("time,net price,gross price\n0:00,0.1,0.2", "--tariff-column", "area"),
        ("time,zone,price\n0:00,N,0.1\n0:00,S,0.2", "--tariff-area", "-column"),
        ("time,DK1,DK2\n0:00,0.1,0.2", "--tariff-area", "-column"),
    ],
)
def test_the_option_fits_the_doubt(tmp_path, text, right, wrong):
    with pytest.raises(InputError, match=right) as refusal:
        load_problem(town(), None, saved(tmp_path, text))
    assert wrong not in str(refusal.value).partition("Name one")[2]


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        ("schedule --ratchet", "--ratchet'?.?"),
        ("schedule --dat", "--date.{1,2}"),
        ("shedule", r"Did you mean 'schedule'\?"),
        ("route", r"No such command 'route'\."),
    ],
)
def test_commands_and_options(arguments, ending):
    app = typer.Typer(cls=HintingGroup, rich_markup_mode=None)
    for name in ("schedule", "reduce"):
        app.command(name)(lambda date="", state="": None)
    result = CliRunner().invoke(app, arguments.split())
    assert result.exit_code == 2
    assert re.search(f"{ending}$", result.output.strip())


def test_the_template_invents_no_station():
    text = study_template(town(), "town.inp")
    assert "stations" not in tomllib.loads(re.sub(r"(?m)^#(?=\S)", "", text))
    assert "[stations.id.NAME]" in text
