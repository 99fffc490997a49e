from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import pytest

import hydro_opt
from hydro_opt.report import level_plots
from hydro_opt.report.drawing import clock_ticks
from hydro_opt.report.page import render

BASE = Path(__file__).parents[1] / "data" / "inp_cases" / "base.inp"
HOUR = 3600
SHORTER = "time,P1\n00:00,1\n07:00,0\n20:00,1\n22:00,0\n"


class Page(HTMLParser):
    def __init__(self, outcome):
        super().__init__()
        self.tags, self.attributes, self.pieces, self.plotted = [], [], [], []
        self.feed(render(outcome))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.lasttag != "style":
            (self.plotted if self.lasttag == "text" else self.pieces).append(data.strip())


def validated(folder, model=None, study="", schedule=None):
    (folder / "model.inp").write_text(model or BASE.read_text(), encoding="utf-8")
    (folder / "study.toml").write_text(study)
    if schedule:
        (folder / "runs.csv").write_text(schedule)
    runs = schedule and folder / "runs.csv"
    return hydro_opt.validate(folder / "model.inp", runs, study=folder / "study.toml").outcome


@pytest.fixture(scope="module")
def cheaper(tmp_path_factory):
    """A schedule that saves by leaving the tank lower than today does."""
    folder = tmp_path_factory.mktemp("cheaper")
    return validated(folder, study='[tanks]\nfinal = "free"\n', schedule=SHORTER)


def test_the_verdict_and_the_saving_come_first_with_the_stored_water(cheaper):
    text, saving = Page(cheaper).text, cheaper.saving
    assert saving.stored_water < -100
    expected = [
        "Accepted.",
        f"Saving {saving.amount:.2f}",
        f"Stored water {saving.stored_water:.0f} m3",
        f"water counted {saving.net_amount:.2f}",
        "Pump runs",
        "P1 20:00 22:00 on",
        "Tank levels",
        "1-minute step",
        "EPANET 2.2",
        "What was eased or changed",
    ]
    places = [text.index(piece) for piece in expected]
    assert places == sorted(places)


def test_the_page_refers_to_nothing_outside_itself(cheaper):
    page = Page(cheaper)
    assert page.tags.count("svg") == 3
    assert not {"script", "link", "img", "image", "iframe"} & set(page.tags)
    assert not [value for _, value in page.attributes if value and "//" in value]


def test_the_callers_plot_settings_neither_matter_nor_change(cheaper):
    usual = render(cheaper)
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path", "font.size": 30}):
        assert render(cheaper) == usual
        assert matplotlib.rcParams["font.size"] == 30


def test_a_rejection_shows_its_violations_and_no_saving(tmp_path):
    outcome = validated(
        tmp_path,
        schedule=SHORTER,
        study='[tanks]\nfinal = "initial"\n',
    )
    text = Page(outcome).text
    assert "Rejected." in text
    assert outcome.verdict.violations[0].message in text
    assert "[tanks.id.T1]" in text
    assert "T1 misses a limit" in text
    assert "Saving" not in text


@pytest.mark.filterwarnings("error")
def test_ids_and_titles_stay_text(tmp_path):
    pump, tank, title = "_$\\frac{$<script>水", "<img/src=x>&$a$", "<script>alert(1)</script>"
    model = BASE.read_text().replace("P1", pump).replace("T1", tank)
    page = Page(validated(tmp_path, model.replace("One pump, one tank", f"{title}\x1b")))
    assert not {"script", "img"} & set(page.tags)
    assert pump in page.plotted
    for name in (pump, tank, f"{title}?"):
        assert name in page.text


def test_plots_and_tables_are_in_the_models_units():
    page = Page(hydro_opt.validate("net1").outcome)
    assert {"Level (ft)", "Pressure (psi)"} <= set(page.plotted)
    assert "Price per kWh" not in page.plotted
    assert " 2 120.00 " in page.text


def test_a_run_that_describes_no_network_has_no_cost(tmp_path):
    outcome = validated(tmp_path, schedule="time,P1\n00:00,0\n")
    text = Page(outcome).text
    assert outcome.verdict.fault.message in text
    assert "has no cost" in text


def test_a_network_without_pumps_has_no_pump_section():
    text = Page(hydro_opt.validate("net2").outcome).text
    assert "Pump runs" not in text
    assert "Tank levels" in text


def test_tanks_beyond_the_plots_are_still_in_the_table(monkeypatch):
    monkeypatch.setattr(level_plots, "MOST_TANKS", 2)
    text = Page(hydro_opt.validate("demo").outcome).text
    assert "2 of 3 tanks" in text
    assert "Ridge 3.00" in text


def test_the_axis_reads_the_clock(cheaper):
    network = cheaper.problem.network
    network = replace(network, times=replace(network.times, start_clock=int(7.5 * HOUR)))
    day = replace(cheaper.problem, network=network)
    ticks, labels = clock_ticks(day, most=4)
    assert labels == ["12:00", "18:00", "00:00", "06:00"]
    assert ticks[0] == 4.5 * HOUR
    ticks, labels = clock_ticks(replace(day, duration=168 * HOUR), most=8)
    assert labels == [f"day {number}" for number in range(2, 9)]
    assert ticks[0] == 16.5 * HOUR
