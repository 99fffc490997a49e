"""Forecasts, held against the demands that EPANET draws at every step."""

import datetime
import random

import numpy as np
import pandas as pd
import pytest

from hydro_opt.epanet.library import Engine
from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file import with_forecast
from hydro_opt.files.inp import read_model
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.tariff import CalendarPeriod
from hydro_opt.workers.worker import Worker
from tests.inp.support import (
    BASE,
    changed,
    energy_report,
    extended,
    in_force,
    run,
    without_our_changes,
)

DATE = datetime.date(2026, 1, 15)
DEM = [float(word) for line in BASE.splitlines() if line[:4] == "DEM " for word in line.split()[1:]]
RISING = [1 + hour / 100 for hour in range(24)]
NOON = changed(("Duration 24:00", "Duration 24:00\nPattern Start 12:00\nStart Clocktime 12:00"))


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    """Return a function from a forecast and a model's text to the new text and the notes."""
    folder = tmp_path_factory.mktemp("forecasts")

    def apply(source, text=BASE, date=None):
        (folder / "model.inp").write_text(text)
        model = read_model(folder / "model.inp", worker)
        if isinstance(source, str):
            (folder / "forecast.csv").write_text(source, encoding="utf-8")
            source = folder / "forecast.csv"
        times = model.network.times
        inp, notes = with_forecast(
            model, source, CalendarPeriod(date, times.start_clock, times.duration)
        )
        assert without_our_changes(inp) == text.encode()
        return inp, " ".join(notes)

    with Worker() as worker:
        yield apply


def table(heading, row, hours=range(24)):
    return "\n".join([heading, *(row(hour) for hour in hours)]) + "\n"


def hourly(inp):
    """Return the town's demand at each whole hour."""
    steps = run(inp)
    return steps.demands[np.isin(steps.times, range(0, DAY, HOUR)), 1]


def wanted(hour):
    return 20 * DEM[hour] * RISING[hour]


def clock(seconds):
    return f"{seconds // HOUR}:{seconds // 60 % 60:02d}"


STAMPS = pd.date_range("2026-01-15", periods=24, freq="h")
SAME_FORECAST = [
    table("time,factor", lambda h: f"{h:02d}:00,{RISING[h]}"),
    table("Hour;Demand Multiplier", lambda h: f"{h + 1};{RISING[h]:.2f}".replace(".", ",")),
    table("from,to,scale", lambda h: f"{h}:00,{h + 1}:00,{100 + h}%"),
    table("period,demand (%)", lambda h: f"{h}:00-{h + 1}:00,{100 + h}"),
    table("time,factor", lambda h: f"{h}:00,+{h} %"),
    table("time,change (%)", lambda h: f"{h}:00,{h}"),
    table("date,hour,factor,comment", lambda h: f"15/01/2026,{h},{RISING[h]},dry"),
    table(",time,factor", lambda h: f"{h},{h}:00,{RISING[h]}"),
    table("Forecast,run 7\n\ntime,demand", lambda h: f"{h}:00,{wanted(h)}"),
    table("timestamp,total_m3_h", lambda h: f"2026-01-15T{h:02d}:00,{wanted(h) * 101.94 / 28.317}"),
    table("time,Demand\nhh:mm,L/s", lambda h: f"{h}:00,{wanted(h)}"),
    table("minute,factor", lambda h: f"{60 * h},{RISING[h]}"),
    table("time,dem", lambda h: f"{h}:00,{DEM[h] * RISING[h]}"),
    table("time,DEM factor", lambda h: f"{h}:00,{RISING[h]}"),
    table("time,DEM [lps]", lambda h: f"{h}:00,{wanted(h)}"),
    table("time,DEM,factor", lambda h: f"{h}:00,{DEM[h] / 2},{2 * RISING[h]}"),
    table("time,pattern,value", lambda h: f"{h}:00,DEM,{DEM[h] * RISING[h]}"),
    table("pattern id,time,factor", lambda h: f"DEM,{h}:00,{RISING[h]}", reversed(range(24))),
    pd.DataFrame({"factor": RISING}),
    pd.DataFrame({"factor": RISING}, STAMPS),
    pd.DataFrame({"factor": RISING}, STAMPS - STAMPS[0]),
    pd.DataFrame({"time": STAMPS, "demand": map(wanted, range(24))}),
    pd.DataFrame({"time": STAMPS, "pattern": "DEM", "factor": RISING}).set_index(
        ["time", "pattern"]
    ),
]


@pytest.mark.parametrize("source", SAME_FORECAST, ids=range(len(SAME_FORECAST)))
def test_every_layout_gives_the_same_demands(forecast, source):
    inp, notes = forecast(source)
    assert hourly(inp) == pytest.approx([wanted(hour) for hour in range(24)])
    assert [line for line in in_force(inp) if line[:4] != "DEM "] == [
        line for line in in_force(BASE.encode()) if line[:4] != "DEM "
    ]
    assert "price" not in notes.lower()
    assert "no forecast" not in notes


@pytest.mark.parametrize(
    "source",
    [
        "pattern,factor\nDEM,1.2\n",
        "pattern,multiplier\nDEM,120%\n",
        "DEM\n1.2\n",
        "factor\n1.2\n",
        "date,factor\n2026-01-15,1.2\n",
        pd.DataFrame({"factor": {"DEM": 1.2}}),
    ],
)
def test_one_factor_for_the_whole_horizon(forecast, source):
    assert hourly(forecast(source)[0]) == pytest.approx(24 * np.array(DEM))


@pytest.mark.parametrize("name", ["1", "demand", "H1", "time_of_day"])
def test_a_pattern_may_be_named_like_something_else(forecast, name):
    text = BASE.replace("DEM", name)
    inp, _ = forecast(table(f"hour,{name}", lambda h: f"{h},{RISING[h]}"), text)
    assert hourly(inp) == pytest.approx(20 * np.array(RISING))


def test_a_whole_day_lines_up_with_a_horizon_from_noon(forecast):
    expected = [wanted(hour % 24) for hour in range(12, 36)]
    assert hourly(forecast(SAME_FORECAST[0], NOON)[0]) == pytest.approx(expected)
    inp, notes = forecast(pd.DataFrame({"factor": RISING}, STAMPS), NOON)
    assert hourly(inp) == pytest.approx(expected[:12] + [20 * value for value in DEM[:12]])
    assert "no forecast for the whole network from 00:00 to 12:00" in notes


def test_the_date_picks_a_day_of_several(forecast):
    days = table(
        "time,factor", lambda h: f"2026-01-{14 + h // 24} {h % 24}:00,{1 + h // 24 / 10}", range(72)
    )
    assert hourly(forecast(days, date=DATE)[0]) == pytest.approx(22 * np.array(DEM))
    with pytest.raises(InputError, match="Say on which day the horizon begins"):
        forecast(days)
    with pytest.raises(InputError, match=r"rows 2 to 73, column 'time'.*horizon from 2026-02-01"):
        forecast(days, date=datetime.date(2026, 2, 1))


def test_a_few_rows_cover_only_their_own_hours(forecast):
    inp, notes = forecast("time,factor\n12:00,2\n14:00,2\n16:00,2\n")
    assert hourly(inp) / DEM == pytest.approx([20] * 12 + [40] * 6 + [20] * 6)
    assert "from 00:00 to 12:00, from 18:00" in notes


@pytest.mark.parametrize("step", [1, 2, 4])
def test_rows_through_midnight_leave_the_day_between_alone(forecast, step):
    inp, notes = forecast(table("time,factor", lambda h: f"{h % 24}:00,2", range(18, 30, step)))
    assert hourly(inp) / DEM == pytest.approx([40] * 6 + [20] * 12 + [40] * 6)
    assert "list of changes" not in notes


def test_elapsed_times_count_from_the_start_of_the_horizon(forecast):
    inp, _ = forecast(table("elapsed seconds,DEM", lambda h: f"{h * HOUR},{RISING[h]}"), NOON)
    assert hourly(inp) == pytest.approx(20 * np.array(RISING))


def test_the_hour_that_comes_twice_gets_its_mean(forecast):
    rows = table("time,factor", lambda h: f"2026-10-25 {h}:00,1") + "2026-10-25 2:00,2\n"
    assert hourly(forecast(rows)[0]) / DEM == pytest.approx([20, 20, 30] + [20] * 21)


def test_a_forecast_by_the_minute_is_averaged_over_five(forecast):
    rows = table("time,DEM", lambda m: f"{clock(60 * m)},{1 + m % 10 / 10}", range(1440))
    inp, notes = forecast(rows)
    steps = run(inp)
    assert steps.demands[:-1, 1] == pytest.approx(np.where(steps.times[:-1] % 600 < 300, 24, 34))
    assert "averaged over steps of 0:05" in notes


def test_the_models_own_demand_changes_nothing(forecast):
    inp, notes = forecast(table("time,factor", lambda q: f"{clock(900 * q)},1", range(96)))
    assert inp == BASE.encode()
    assert "nothing is changed" in notes


def test_a_total_is_shared_by_the_bases_where_the_model_draws_nothing(forecast):
    inp, _ = forecast("time,demand\n0:00,25\n", changed(("DEM 0.5 0.5", "DEM 0 0")))
    assert hourly(inp) == pytest.approx([25] * 24)


def test_other_uses_of_a_demand_pattern_keep_their_values(forecast):
    shared = changed(
        ("R1 10", "R1 10 DEM"),
        ("HEAD HC", "HEAD HC PATTERN DEM"),
        ("Global Pattern TOU", "Global Pattern DEM"),
        ("T1 50 3 0.5 6 20 0", "R2 50 DEM"),
        ("T1", "R2"),
        text=extended("[SOURCES]\nR1 CONCEN 1 DEM"),
    )
    inp, notes = forecast("pattern,factor\nDEM,1.5\n", shared)
    before, after = run(shared), run(inp)
    assert after.demands[:, 1] == pytest.approx(1.5 * before.demands[:, 1])
    assert np.array_equal(after.heads[:, 2:], before.heads[:, 2:])
    assert energy_report(inp)[0] == pytest.approx(energy_report(shared.encode())[0], rel=1e-4)
    assert "R1 CONCEN 1 original" in in_force(inp)
    assert "as the pattern original" in notes


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("time,factr\n0:00,1\n", r"row 1, column 'factr': .*Did you mean 'factor'\?"),
        ("time,DEMM\n0:00,1\n", r"row 1, column 'DEMM': .*Did you mean 'DEM'\?"),
        ("time,TOU\n0:00,1\n", "row 1, column 'TOU': no demand in .* uses the pattern 'TOU'"),
        ("pattern,factor\nDEM,1\nDAM,1\n", "row 3, column 'pattern': .* has no pattern 'DAM'"),
        ("time,demand (acres)\n0:00,20\n", r"row 1, column 'demand \(acres\)'"),
        ("time,demand\n0:00,1.1\n12:00,0.9\n", "row 2, column 'demand': .* look like factors"),
        ("time,demand\n0:00,72\n12:00,80\n", "far from the model's demand .* State their unit"),
        ("time,factor\n0:00,18\n12:00,23\n", "row 2, column 'factor': .* look like flows"),
        ("time,DEM\n0:00,18\n12:00,23\n", "row 2, column 'DEM': .* far above"),
        ("time,factor\n0:00,1\n12:00,-1\n", "row 3, column 'factor': '-1' would make .* negative"),
        ("time,factor\n0:00,1\n12:00,\n", "row 3, column 'factor': the value is missing"),
        ("time,factor\n0:00,1\n12:00,high\n", "row 3, column 'factor': 'high' is not a number"),
        ("time,factor\n0:00,inf\n", "row 2, column 'factor': 'inf' is not a number"),
        ("time,factor\n0:00,10%\n", "row 2, column 'factor': '10%' may be a share or a change"),
        ("time,factor\n0:00,110%\n12:00,1.1\n", "row 3, column 'factor': '1.1' is no percentage"),
        ("time,factor\n0:00,1\nlunch,2\n18:00,1\n", "row 3.*'lunch' is not a time"),
        ("time,factor\n0:00,1\n6:00,2\n6:00,1\n", "row 4, column 'factor': row 3 has a value"),
        ("from,to,factor\n22:00,7:00,1\n6:00,9:00,2\n", "row 3, column 'factor': .*overlaps"),
        ("time,factor,demand\n0:00,1,20\n", "column 'demand' is a second forecast"),
        ("pattern,factor\nDEM,1\nDEM,2\n", "row 3, column 'factor': a second value needs"),
        ("pattern,factor\nall,1\nDEM,\n", "row 3: pattern 'DEM' has no value"),
        ("0:00,1.1\n12:00,1.2\n", "row 1: a forecast begins with a row of headings"),
        ("time,factor\n0,1\n3600,2\n7200,1\n", "row 3, column 'time': '3600' is not a time"),
        ("from,to,factor\n6.00,9:00,1.2\n", "column 'from': its bare numbers do not go with"),
        ("time,factor\n", "row 1: there are no rows"),
        ("time\n0:00\n", "row 1: no column is headed"),
        (pd.DataFrame({"factor": [1, np.nan]}, STAMPS[:2]), "row 2, column 'factor': .* missing"),
        (pd.DataFrame(), "is empty"),
        ([1.1] * 24, "must be a path or a DataFrame, not a list"),
    ],
)
def test_what_cannot_be_understood_is_refused(forecast, source, message):
    with pytest.raises(InputError, match=message):
        forecast(source)


class Town:
    """A random model, with its demands worked out from its own description."""

    def __init__(self, rng):
        self.step, self.start = rng.choice([1800, HOUR, 2 * HOUR]), 300 * rng.randrange(288)
        self.start *= rng.random() < 0.7
        self.clock, self.duration = 300 * rng.randrange(288), 300 * rng.randrange(1, 400)
        self.multiplier = rng.choice([1, 0.8])
        self.patterns = {
            name: [rng.randrange(5, 16) / 10 for _ in range(rng.choice([1, 5, 24, 31]))]
            for name in ("A", "B", rng.choice(["1", "C"]))
        }
        self.option = rng.choice([None, "A", "undefined"])
        self.demands = [(0, 9, "A"), (1, 7, "B")] + [
            (rng.randrange(4), rng.choice([-2, 0, 3, 5]), rng.choice(["", "", *self.patterns]))
            for _ in range(5)
        ]

    def text(self):
        own = [[d[1:] for d in self.demands if d[0] == junction] for junction in range(4)]
        return "\n".join(
            [
                "[JUNCTIONS]",
                # What [DEMANDS] lists takes the place of the demand here.
                *(
                    f"J{j} 0 {d[0][0] if d else 0} {d[-1][1] if d else ''}"
                    for j, d in enumerate(own)
                ),
                "[RESERVOIRS]\nR 50 A\n[PIPES]",
                *(f"L{j} R J{j} 100 300 120" for j in range(4)),
                "[DEMANDS]",
                *(f"J{j} {base} {name} ;use" for j, base, name in self.demands if len(own[j]) > 1),
                "[PATTERNS]",
                *(f"{name} {' '.join(map(str, values))}" for name, values in self.patterns.items()),
                f"[TIMES]\nDuration {self.duration} SEC\nPattern Timestep {self.step} SEC",
                f"Pattern Start {self.start} SEC\nStart Clocktime {self.clock} SEC",
                f"[OPTIONS]\nUnits LPS\nDemand Multiplier {self.multiplier}",
                f"Pattern {self.option}" if self.option else "",
                "[END]\n",
            ]
        )

    def own(self, name, time):
        values = self.patterns.get(name, [1])
        return values[(time + self.start) // self.step % len(values)]

    def expected(self, time, row):
        flows = []
        for _, base, written in self.demands:
            name = written or self.option or "1"
            multiplier = row.get(name, self.own(name, time)) * row.get(f"{name} factor", 1)
            flows.append(base * multiplier * self.multiplier * row.get("factor", 1))
        drawn = sum(flow for flow in flows if flow > 0)
        flows = [f * row.get("total (L/s)", drawn) / drawn if f > 0 else f for f in flows]
        return np.bincount([junction for junction, _, _ in self.demands], flows, minlength=4)


@pytest.mark.parametrize("seed", range(40))
def test_epanet_draws_the_forecast_at_every_step(forecast, seed):
    rng = random.Random(seed)
    town, length = Town(rng), rng.choice([300, 900, HOUR, 3 * HOUR])
    overall = rng.choice([[], ["factor"], ["total (L/s)"]])
    columns = overall + rng.choice([["A"], ["A factor", "B"], *[[]] * len(overall)])
    first = town.clock // length
    rows = {
        slot: {name: rng.randrange(5, 16) / (0.5 if "total" in name else 10) for name in columns}
        for slot in range(DAY // length)
        if slot == first or rng.random() < 0.8
    }
    source = table(
        ",".join(["from", "to", *columns]),
        lambda n: ",".join(
            [clock(n * length), clock((n + 1) * length), *map(str, rows[n].values())]
        ),
        rows,
    )
    inp, _ = forecast(source, town.text())
    steps = run(inp, Engine.REPLAY)
    assert steps.times[-1] == town.duration
    for time, end, demands, heads in zip(
        steps.times, steps.times[1:], steps.demands, steps.heads, strict=False
    ):
        for moment in range(time, end, 300):
            row = rows.get((town.clock + moment) % DAY // length, {})
            assert demands[:4] == pytest.approx(town.expected(moment, row), abs=1e-8)
            assert heads[4] == pytest.approx(50 * town.own("A", moment))
