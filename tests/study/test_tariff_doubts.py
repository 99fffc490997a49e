"""Tariff files that are easy to misread: each is read rightly, warned of or refused."""

import datetime

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.schema import Study

from .support import HOURLY, TARIFFS, THREE_RATES, saved, town
from .test_tariff_files import MIDNIGHT, hourly, read

CHANGES = "7:00{0}AM{1}0.14\n4:00{0}PM{1}0.28\n8:00{0}PM{1}0.14\n11:00{0}PM{1}0.06\n"
WEEK = (
    "Days,From,To,Rate\nMon-Fri,00:00,07:00,0.06\nMon-Fri,07:00,24:00,0.14\n"
    "Sat & Sun,00:00,24:00,0.05\n"
)


def periods(heading, count, first, date=""):
    rows = (f"{date}{n + first},{HOURLY[n * 24 // count]}" for n in range(count))
    return "\n".join([heading, *rows])


@pytest.mark.parametrize(
    "text",
    [
        CHANGES.format(" ", " "),
        "time price\n" + CHANGES.format(" ", " "),
        "time  AM/PM  price\n" + CHANGES.format("  ", "  "),
        "Time,AM/PM,Price\n" + CHANGES.format(",", ","),
        CHANGES.format(";", ";").replace(":00", ""),
        hourly("Half,Time,Price", "{t:%p},{t:%I:%M},{p}"),
        hourly("Time,Price,Half", "{t:%H:%M},{p},{t:%p}"),
        hourly("From,,To,,Price", "{t:%I,%p},{e:%I,%p},{p}"),
        periods("Period,Price", 48, 0),
        periods("Half hour,Price", 48, 1),
        periods("Interval,Price", 96, 0),
        periods("Interval,Price", 288, 1),
        periods("Date,No,Price", 48, 1, "15/01/2026,"),
        "Band,From,p/kWh\nDay,07:00,14\nPeak,16:00,28\nDay,20:00,14\nMinimum,23:00,6\nMean,,14",
        "Band,From,p/kWh\nDay,7,14\nPeak,16,28\nDay,20,14\nMinimum,23,6",
        hourly("time,price", "{t:%H:%M},{p}") + "Minimum,0.06,03:00",
        hourly("time,price", "{e},{p}"),
        hourly("end,price", "{e:%H:%M},{p}"),
        hourly("date,end,price", "{t:%Y-%m-%d},{e:%H:%M},{p}"),
        hourly("Period,time,TOTALDEMAND,Price", "{n},{t},7000.5,{p}"),
        hourly("Days,time,price", "All,{t:%H:%M},{p}"),
        hourly("Day,time,price", "{t:%a},{t},{p}"),
    ],
)
def test_layouts(tmp_path, text):
    assert read(saved(tmp_path, text))[0] == THREE_RATES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (periods("time,Price", 48, 0), "0 to 47 in column 'time' may be hours"),
        (periods("Period,Price", 40, 1), "1 to 40 in column 'Period' may be hours"),
        (hourly("time,Weekday price,Weekend", "{t},{p},0.06"), "several price columns"),
        (hourly("time,Energy price,Network fee", "{t},{p},0.05"), "several price columns"),
        (hourly("time,SE3 (EUR/MWh),SE4", "{t},{m},5"), "several price columns"),
        (hourly("time,Day,Night", "{t},{c},5"), "several price columns"),
        ("time,price\n0.00,0.06\n6.50,0.14", "row 3: '6.50' may be hours and minutes"),
        (WEEK, "by day of the week, in column 'Days'.*--date"),
        (WEEK.replace("Sat & Sun", "Holidays"), "row 4: 'Holidays' is not days"),
        (hourly("time,price", "{t:%H:%M},{p}", hours=8), "gap.*column headed 'to'"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text))


@pytest.mark.parametrize(
    "heading",
    [
        *(f"time,Price ({unit}/kWh)" for unit in ("GBp", "GBX", "EURct", "snt", "gr", "Rp")),
        *(f"time,{name}" for name in ("Rate (ppkWh)", "Rate c kWh", "price p", "centsPerKwh")),
        "Prices in pence\ntime,price",
    ],
)
def test_hundredths(tmp_path, heading):
    prices, said = read(saved(tmp_path, hourly(heading, "{t},{c}")))
    assert prices == THREE_RATES
    assert "--tariff-unit" not in said


@pytest.mark.parametrize(
    ("heading", "cell", "first", "warned"),
    [
        ("time,Price per kWh", "{c}", 6, True),
        ("time,Price (EUR/kWh)", "{c}", 6, True),
        ("time,Price (HUF/kWh)", "{c}", 6, False),
        ("time,Price (EUR/MWh)", "{p}", 0.00006, True),
        ("time,GR (EUR/MWh)", "{m}", 0.06, False),
        ("Delivery start,Price (EUR)", "{p}", 0.06, True),
        ("Delivery start,Price (EUR)", "{c}", 0.006, True),
        ("Standing charge 45.5 pence a day\ntime,price", "{p}", 0.06, False),
    ],
)
def test_prices_of_an_unlikely_size_are_warned_of(tmp_path, heading, cell, first, warned):
    prices, said = read(saved(tmp_path, hourly(heading, "{t}," + cell)))
    assert prices.values[0] == pytest.approx(first)
    assert ("--tariff-unit" in said) == warned


@pytest.mark.parametrize("path", sorted(TARIFFS.glob("*.csv")), ids=lambda path: path.stem)
def test_samples_raise_no_doubt(path):
    assert load_problem(town(), None, path).notes == ()


@pytest.mark.parametrize(
    ("date", "count", "expected"),
    [
        ("29/03/2026", 46, [1, 2, 2, 2, *range(3, 47)]),
        ("25/10/2026", 50, [1, 2, 4, 5, *range(7, 51)]),
    ],
)
def test_settlement_days_on_which_clocks_change(tmp_path, date, count, expected):
    rows = "".join(f"{date},{n},{n}\n" for n in range(1, count + 1))
    prices, _ = read(saved(tmp_path, "Settlement Date,Settlement Period,GBP/kWh\n" + rows))
    assert list(prices.at(range(0, DAY, HOUR // 2))) == expected


def test_rows_hold_on_their_days_of_the_week(tmp_path):
    prices, _ = read(saved(tmp_path, WEEK), duration="4d", date="2026-01-16")
    assert prices.starts == (0, 7 * HOUR, DAY, 3 * DAY, 3 * DAY + 7 * HOUR)
    assert prices.values == (0.06, 0.14, 0.05, 0.06, 0.14)
    weekdays = saved(tmp_path, WEEK.partition("Sat")[0])
    assert read(weekdays, date="2026-01-16")[0].values == (0.06, 0.14)
    with pytest.raises(InputError, match="no prices for Saturday"):
        read(weekdays, date="2026-01-17")


@pytest.mark.parametrize(
    ("heading", "row", "behind"),
    [
        ("All times in UTC\ntime,price", "{t},{p}", 1),
        ("time,zone,price", "{t},UTC,{p}", 1),
        ("Date (UTC),time,price", "{t:%Y-%m-%d,%H:%M},{p}", 1),
        ("time (UTC+1),price", "{t},{p}", 0),
        ("Published 12:45 UTC\ntime,price", "{t},{p}", 0),
        ("time (GMT/BST),price", "{t},{p}", 0),
    ],
)
def test_utc_is_seen_wherever_it_is_said(tmp_path, heading, row, behind):
    path = saved(tmp_path, hourly(heading, row, MIDNIGHT - datetime.timedelta(hours=behind)))
    assert read(path, time_zone="Europe/Paris")[0] == THREE_RATES
    assert ("is in UTC" in read(path)[1]) == bool(behind)


def test_a_time_zone_with_no_effect_is_noted():
    for name in ("agile.csv", "three_rate.csv"):
        assert "time_zone had no effect" in read(TARIFFS / name, time_zone="Europe/Paris")[1]
    flat = Study(tariff={"price": 0.1, "time_zone": "Europe/Paris"})
    assert "time_zone had no effect" in load_problem(town(), flat).notes[0]


def test_times_headed_start_are_starts_though_they_end_at_midnight(tmp_path):
    prices, _ = read(saved(tmp_path, hourly("start,price", "{e:%H:%M},{p}")))
    assert prices.starts[1] == 8 * HOUR


def test_the_order_of_rows_never_changes_the_prices(tmp_path):
    heading, midnight, *others = (TARIFFS / "three_rate.csv").read_text().splitlines()
    prices, said = read(saved(tmp_path, "\n".join([heading, *others, midnight])))
    assert prices == THREE_RATES
    assert "head them 'end'" in said


def test_a_short_list_of_changes(tmp_path):
    text = "time,price\n0:00,.06\n6:00,.1\n7:00,.14\n8:00,.2\n9:00,.14\n10:00,.1"
    prices, said = read(saved(tmp_path, text))
    assert prices.starts == tuple(hour * HOUR for hour in (0, 6, 7, 8, 9, 10))
    assert "list of changes" in said
