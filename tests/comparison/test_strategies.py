"""Schedules and set-points beside today's controls, against closed forms."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.cli.main import app
from hydro_opt.comparison.draws import Experiment
from hydro_opt.files.inp import with_solver_option
from tests.comparison.support import (
    AREA,
    BASE,
    CONTROLS,
    DEMAND,
    INFLOW,
    POWER,
    RULES,
    set_points,
    timers,
    town,
    without_times,
)
from validation.year import dask_cluster

DATA = BASE.parents[1]
EXACT = {"demand_error": 0, "draws": 1, "workers": 1}


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    """Two days at the model's own demand, which 12 hours of pumping a day meet."""
    folder = tmp_path_factory.mktemp("exact")
    strategies = [
        timers(folder, "night", ("0:00", "12:00")),
        timers(folder, "short", ("0:00", "6:00")),
        timers(folder, "low", ("0:00", "9:00")),
        timers(
            folder,
            "midnight",
            *((f"{h}:00", f"{h + 3}:00") for h in (4, 10, 16)),
            ("0:00", "1:00"),
            ("22:00", "24:00"),
        ),
        timers(folder, "often", *((f"{h}:00", f"{h + 2}:00") for h in range(1, 24, 4))),
        set_points(folder, 2, 4),
        timers(folder, "longer", ("0:00", "11:00"), ("24:00", "37:00"), ("48:00", "60:00")),
    ]
    result = ho.compare(town(folder), strategies, days=2, out=folder / "out", **EXACT)
    names = ["today", *(path.stem for path in strategies)]
    return result, dict(zip(names, result.to_dict()["strategies"], strict=True)), folder / "out"


def test_timers_repeat_and_cost_what_their_hours_do(exact):
    night = exact[1]["night"]
    assert night["cost_per_day"] == pytest.approx(12 * POWER * 0.1, rel=2e-3)
    assert night["peak_power"] == pytest.approx(POWER, rel=2e-3)
    assert (night["passed"], night["hours_under_reserve"], night["empty_tanks"]) == (1, 0, [])
    today = exact[1]["today"]["cost_per_day"]
    assert night["saving_share"] == pytest.approx(1 - night["cost_per_day"] / today)


def test_a_schedule_of_several_days_is_followed_day_by_day(exact):
    assert exact[1]["longer"]["cost_per_day"] == pytest.approx(POWER * (2.3 + 0.3) / 2, rel=2e-3)
    assert "longer.csv: It is taken to last 3 days, and then to repeat." in exact[0].warnings


def test_a_tank_that_runs_empty_fails_and_shows_no_saving(exact):
    short = exact[1]["short"]
    # Each day loses 12 hours of demand. The 6 hours of pumping of day 2 put back 6.
    hours = 24 + 6 + (3 * AREA - 12 * DEMAND + 6 * (INFLOW - DEMAND)) / DEMAND
    (empty,) = short["empty_tanks"]
    assert empty["time"] == pytest.approx(3600 * hours, abs=30)
    assert empty["message"] == "T1 runs empty at 13:05 on day 2"
    assert short["passed"] == 0 and "T1 runs empty at 13:05 on day 2" in short["cost_caveat"]
    assert short["cost_per_day"] == pytest.approx(6 * POWER * 0.1, rel=2e-3)
    for key in ("net_cost_per_day", "saving_per_day", "saving_share", "net_saving_share"):
        assert short[key] is None


def test_hours_under_the_reserve_and_drained_water_are_counted(exact):
    low, night, today = (exact[1][name] for name in ("low", "night", "today"))
    lost = 2 * (24 * DEMAND - 9 * INFLOW)
    assert low["hours_under_reserve"] == pytest.approx((lost - 2.4 * AREA) / DEMAND, abs=0.03)
    assert low["passed"] == 0 and [miss["kind"] for miss in low["misses"]] == ["tanks.reserve"]
    # What it did not pump is valued at today's price, which is between the two rates.
    value = low["net_cost_per_day"] - low["cost_per_day"]
    value -= night["net_cost_per_day"] - night["cost_per_day"]
    assert 0.1 < value / (lost / 2 / INFLOW * POWER) < 0.3
    assert today["net_cost_per_day"] == today["cost_per_day"]


def test_a_saving_that_rests_on_stored_water_gets_a_warning(tmp_path):
    """Today pumps for 13 hours, so 17 hours store a third more, and 13 hours the same."""
    high, low = (timers(tmp_path, f"{h}h", ("12:00", "24:00"), ("0:00", f"{h}:00")) for h in (5, 1))
    model = town(tmp_path, "[CONTROLS]\nLINK P1 CLOSED AT TIME 0\nLINK P1 OPEN AT TIME 11\n")
    warnings = ho.compare(model, [high, low], days=1, **EXACT).warnings
    assert [x.partition(":")[0] for x in warnings if "rests on the value" in x] == ["5h.csv"]


def test_a_run_over_midnight_is_one_start_and_too_many_starts_fail(exact):
    midnight, often = exact[1]["midnight"], exact[1]["often"]
    assert (midnight["starts_per_day"], midnight["passed"]) == (4, 1)
    assert (often["starts_per_day"], often["passed"]) == (6, 0)


def test_set_points_at_todays_levels_cost_what_today_does(exact):
    levels, today = exact[1]["levels"], exact[1]["today"]
    assert (levels["kind"], levels["passed"]) == ("set-points", 1)
    assert levels["starts_per_day"] == pytest.approx(today["starts_per_day"], abs=0.5)
    assert levels["peak_power"] == pytest.approx(today["peak_power"], rel=1e-3)


def test_the_result_says_what_its_files_do(exact):
    result, rows, out = exact
    saved = json.loads((out / "result.json").read_text())
    del saved["record_sha256"]
    assert set(saved.pop("files")) == {"report.html"} and saved == result.to_dict()
    assert all(getattr(result, key) == saved[key] for key in saved if key != "strategies")
    assert list(result.strategies.name) == [row["name"] for row in rows.values()]
    assert list(result.strategies.passed) == [1, 1, 0, 0, 1, 0, 1, 1]
    page = (out / "report.html").read_text()
    assert "T1 runs empty at 13:05 on day 2" in page and page.count('class="panel"') == 5


@pytest.mark.parametrize("held", [{}, {"study": ho.Study(pressure={"min": 20})}, {"strict": True}])
def test_only_a_default_that_today_misses_by_as_much_is_excused(tmp_path, held):
    """The junction has 17 m at a level of 2 m, to which today's controls let the tank fall."""
    strategies = [timers(tmp_path, "night", ("0:00", "12:00")), set_points(tmp_path, 1, 4)]
    table = ho.compare(town(tmp_path, elevation=35), strategies, days=2, **held, **EXACT).strategies
    assert list(table.passed) == ([0, 0, 0] if held else [1, 1, 0])
    assert list(table.within_limits) == [0, 0, 0]


def test_a_broken_run_of_today_excuses_nothing_and_gives_no_saving(tmp_path):
    model = town(tmp_path, "[STATUS]\nP1 CLOSED\n")
    strategies = [
        timers(tmp_path, "night", ("0:00", "12:00")),
        timers(tmp_path, "low", ("0:00", "9:00")),
    ]
    result = ho.compare(model, strategies, days=2, **EXACT)
    today, night, low = result.to_dict()["strategies"]
    assert (today["passed"], night["passed"], low["passed"]) == (0, 1, 0)
    assert today["cost_caveat"] and night["saving_per_day"] is None
    assert repr(result).partition(". ")[2].startswith("Today's operation does not serve its demand")
    assert night["cost_per_day"] == pytest.approx(12 * POWER * 0.1, rel=2e-3)


@pytest.mark.parametrize("controls", [CONTROLS, RULES])
def test_a_meters_bias_shifts_the_levels_at_which_links_switch(tmp_path, controls):
    result = ho.compare(
        town(tmp_path, controls), set_points(tmp_path, 2, 4), days=2, level_error="10%", **EXACT
    )
    assert result.level_errors == {"T1": pytest.approx(0.6)}
    bias = result.drawn[0]["meter_biases"]["T1"]
    assert 0.1 < abs(bias) < 0.6
    for levels in result._lowest_levels:
        assert levels.min() == pytest.approx(2 - bias, abs=0.03)
        assert levels.max() == pytest.approx(4 - bias, abs=DEMAND / AREA)


def test_a_valve_that_a_schedule_does_not_name_keeps_its_controls(tmp_path):
    study = ho.Study(links={"id": {"L1": {"scheduled": True}}})
    night = timers(tmp_path, "night", ("0:00", "12:00"))
    result = ho.compare(town(tmp_path), [night], study, days=1, **EXACT)
    assert list(result.strategies.passed) == [1, 1]
    assert any("does not name L1" in warning for warning in result.warnings)


def test_c_towns_timers_fail_every_draw(public_network):
    """They were accepted for one day. Today's controls empty no tank."""
    given, tariff = DATA / "c_town_timers.csv", DATA / "tariffs" / "three_rate.csv"
    result = ho.compare(public_network("c_town"), given, tariff=tariff, draws=2, workers=1)
    today, ours = result.to_dict()["strategies"]
    assert (today["passed"], today["empty_tanks"], ours["passed"]) == (2, [], 0)
    assert ours["empty_tanks"] and ours["saving_per_day"] is None


def test_a_draw_that_does_not_balance_is_run_again_with_a_solver_option(tmp_path, monkeypatch):
    """The draws get a model with too few trials, of which the first replay has seen nothing."""

    def experiment(model, *others):
        return Experiment(with_solver_option(model, "TRIALS", 1), *others)

    usual = ho.compare(town(tmp_path), days=1, **EXACT).strategies
    monkeypatch.setattr("hydro_opt.comparison.running.Experiment", experiment)
    result = ho.compare(town(tmp_path), days=1, **EXACT)
    assert result.strategies.cost_per_day[0] == pytest.approx(usual.cost_per_day[0])
    assert any("such as TRIALS 1000" in line for line in result.warnings)


def test_a_result_its_folder_and_its_file_are_the_same_strategy(tmp_path):
    model, out = town(tmp_path), tmp_path / "night"
    result = ho.validate(model, timers(tmp_path, "night", ("0:00", "12:00")), out=out, workers=1)
    given = [result, out, out / "schedule.csv", result]
    table = ho.compare(model, given, days=2, draws=1, workers=1).strategies
    assert list(table.name) == ["today", "schedule", str(out), str(given[2]), "schedule (2)"]
    assert list(table.label[2:4]) == ["night", str(Path("night", "schedule.csv"))]
    assert table.cost_per_day[1:].nunique() == 1
    with pytest.raises(ho.InputError, match="whose report would be overwritten"):
        ho.compare(model, [out], out=out)


def test_ctrl_c_keeps_the_draws_that_are_finished(tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    stopped = ho.compare(BASE, days=1, draws=500, workers=1, progress=interrupt, out=tmp_path)
    assert stopped.interrupted and 0 < stopped.draws < stopped.draws_asked
    whole = ho.compare(BASE, days=1, draws=stopped.draws, workers=1)
    assert stopped.to_dict()["strategies"] == whole.to_dict()["strategies"]
    assert "interrupted" in (tmp_path / "report.html").read_text()


def test_a_time_limit_that_has_passed_still_gives_a_draw():
    result = ho.compare(BASE, days=1, draws=500, workers=1, time_limit=1e-3)
    assert 0 < result.draws < 500 and "time limit" in result.stopped


def test_dask_and_more_workers_give_the_same_result(tmp_path):
    pytest.importorskip("distributed")
    given = town(tmp_path), [timers(tmp_path, "night", ("0:00", "12:00"))]
    keywords = {"days": 2, "draws": 3, "level_error": "5 cm"}
    local = ho.compare(*given, workers=1, **keywords)
    with dask_cluster(tmp_path / "cluster") as (address, _):
        remote = ho.compare(*given, scheduler=address, **keywords)
    assert without_times(remote) == without_times(local)


def test_the_command_prints_one_table_and_writes_two_files(tmp_path):
    short, out = timers(tmp_path, "short", ("0:00", "6:00")), tmp_path / "out"
    line = ["compare", town(tmp_path), short, "--days", 2, "--draws", 2, "--demand-error", "0%"]
    done = CliRunner().invoke(app, [*map(str, line), "--workers", "1", "--out", str(out)])
    text = " ".join(done.output.split())
    assert done.exit_code == 0, text
    assert "Draws passed 2 of 2 0 of 2" in text and "T1 runs empty at 13:05 on day 2" in text
    assert f"({6 * POWER * 0.1:.1f}"[:-1] in text and "2 of 2 draws done" in text
    assert sorted(path.name for path in out.iterdir()) == ["report.html", "result.json"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"days": 0}, "days must be a whole number from 1"),
        ({"days": 32}, "days must be at most 31"),
        ({"draws": 0}, "draws must be a whole number from 1"),
        ({"demand_error": 10}, "--demand-error must be a share"),
        ({"level_error": "-1"}, "--level-error must be a length"),
        ({"level_error": "5 kg"}, "--level-error must be a length"),
        ({"level_error": 20}, "more than any tank's range"),
        ({"replan_every": "7min"}, "multiple of 5 minutes"),
        ({"replan_every": 1}, "with its unit"),
        ({"strict": "no"}, "strict must be True or False"),
        ({"at": "12:00"}, "no argument 'at'"),
        ({"strategies": [3]}, "of the type int"),
        ({"strategies": "missing.csv"}, "missing.csv"),
        ({"strategies": [BASE]}, "is a model"),
        ({"strategies": [BASE.parent]}, "holds neither"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, keywords, message):
    with pytest.raises(ho.InputError, match=message):
        ho.compare(BASE, out=tmp_path / "out", **keywords)
    assert not list(tmp_path.iterdir())
