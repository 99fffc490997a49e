"""The report and the summary of set-points: by the day, with the tables first."""

import re
from dataclasses import replace

import numpy as np
import pytest

from hydro_opt.cli.summary import print_summary
from hydro_opt.errors import InputError
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.report import evidence, tables
from hydro_opt.report.canvas.marks import pieces
from hydro_opt.report.page import render
from hydro_opt.report.plots.bands import band_plot
from hydro_opt.workers.worker import kept_warm
from tests.report.support import HOUR, Page, marked, validated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TABLE = """link,tank,days,from,to,mode,on_level,off_level,speed
P1,T1,weekdays,07:00,16:00,level,2.5,4,0.98
P1,T1,weekdays,16:00,20:00,off,,,
P1,T1,weekdays,20:00,07:00,level,4.5,5.5,1
P1,T1,weekends,00:00,24:00,level,3,5,1
"""


@pytest.fixture(autouse=True, scope="module")
def _warm_workers():
    with kept_warm():
        yield


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    study = "[carbon]\nintensity = 0.2"
    found = validated(tmp_path_factory.mktemp("table"), study=study, schedule=TABLE, workers=1)
    assert found.accepted
    return found


def test_the_page_leads_with_the_tables(result):
    text = Page(result.outcome).text
    parts = ("The set-points", "The bands over", "Tank levels", "The scenarios", "Checks")
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "weekdays 07:00 to 16:00 2.50 36.4 4.00 63.6 0.98" in text
    assert "weekdays 16:00 to 20:00 never always" in text
    assert f"Cost per day {result.cost:.2f} the mean of 14 days" in text
    assert f"Carbon per day {result.carbon_kg:.1f} kg" in text


def test_nothing_speaks_of_a_schedule(result, capsys):
    outcome = replace(result.outcome, warnings=())
    print_summary(outcome, [])
    page, summary = Page(outcome), " ".join(capsys.readouterr().out.split())
    assert not re.search("(?i)schedule|timer", " ".join([page.text, *page.plotted, summary]))
    assert f"{result.cost:.2f} per day, for {result.energy_kwh:.1f} kWh per day" in summary


def test_hours_starts_and_energy_are_those_of_a_mean_day(result):
    power = result.pump_power["P1"]
    on, hours = power.to_numpy()[:-1] > 0, np.diff(power.index) / HOUR
    table = tables.pump_table(result.outcome)
    row = dict(zip(table.headings, table.rows[0], strict=True))
    assert float(row["Hours on per day"]) == pytest.approx(hours[on].sum() / 14, abs=0.006)
    starts = np.count_nonzero(np.diff(on.astype(int), prepend=0) == 1)
    assert float(row["Starts per day"]) == pytest.approx(starts / 14, abs=0.051)
    assert float(row["kWh per day"]) == pytest.approx(power.to_numpy()[:-1] @ hours / 14, abs=0.06)


def test_the_bands_lie_where_the_table_says(result):
    prices, _, weekdays, weekends = band_plot(result.outcome).panels
    assert set(marked(prices, "price")[:, 1].round(6)) == {0.1, 0.2, 0.3}
    assert [
        (piece / [HOUR, 1]).tolist() for piece in pieces(marked(weekdays, "on below this level"))
    ] == [
        [[0, 4.5], [7, 4.5], [7, 2.5], [16, 2.5]],
        [[20, 4.5], [24, 4.5]],
    ]
    for label in ("off at any level", "dearer hours"):
        (box,) = pieces(marked(weekdays, label))
        assert (box.min(axis=0).tolist(), box.max(axis=0).tolist()) == (
            [16 * HOUR, 0.5],
            [20 * HOUR, 6],
        )
    assert set(marked(weekends, "off above this level")[:, 1]) == {5}
    assert marked(weekends, "lowest allowed")[0, 1] == pytest.approx(1.05)
    assert result.plot_set_points()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no plot of set-points"):
        band_plot(replace(result.outcome, set_points=None))


def test_a_rejection_comes_before_the_tables_and_names_its_scenarios(tmp_path):
    table = "link,tank,on_level,off_level\nP1,T1,2.9,5"
    study = "[tanks]\nreserve = 0.4\n[pumps]\nunavailable = []\n[set_points]\ndemand_error = 0.9"
    outcome = validated(tmp_path, study=study, schedule=table, workers=1).outcome
    text, marks = Page(outcome).text, evidence.scenario_table(outcome).marks
    assert text.index("What stands in the way") < text.index("Do not put them into a controller")
    assert marks[:2] == ["pass", "fail"]


def test_the_page_stays_light_for_sixty_pumps(result):
    many = replace(result.outcome, set_points=SetPoints(result.outcome.set_points.triggers * 60))
    assert len(band_plot(many).panels) == 2 + 120
    assert len(render(many)) < 800_000
