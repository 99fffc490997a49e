"""A long file gives what it would if it were read whole, from the times of a few days only."""

import datetime
import random

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.table import stamps
from hydro_opt.files.tariff_file import read_tariff, tariff_days
from hydro_opt.files.time_series import many_days
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import CalendarPeriod
from tests.study.support import saved

FIRST = datetime.datetime(2026, 3, 10)
DAYS = 30
LAYOUTS = {
    "time,price": "{t:%Y-%m-%d %H:%M},{p}",
    "Time Stamp,price": "{t.month}/{t.day}/{t.year} {t:%I:%M %p},{p}",
    "Datum;von;Preis": "{t:%d.%m.%Y};{t:%H:%M};{p}",
    "when,price": "{t:%a %d %b %Y %Hh%M},{p}",
    "end,price": "{e:%Y-%m-%dT%H:%M:%S}Z,{p}",
    "MTU,price": "{t:%d/%m/%Y %H:%M} - {e:%d/%m/%Y %H:%M},{p}",
    "date,hour,price": "{t:%Y%m%d},{n},{p}",
    "day,time,price": "{once},{t:%H:%M},{p}",
    "timestamp,price": "{unix},{p}",
    "date and time,price": "{serial:.6f},{p}",
    "time,area,price": "{t:%Y-%m-%d %H:%M},N,{p}\n{t:%Y-%m-%d %H:%M},S,1",
}


def rows(heading, days=DAYS):
    """Return a row for each hour, whose price counts the hours."""
    found = []
    for hour in range(24 * days):
        t = FIRST + datetime.timedelta(hours=hour)
        unix = int(t.replace(tzinfo=datetime.UTC).timestamp())
        parts = {"t": t, "e": t + datetime.timedelta(hours=1), "n": t.hour + 1, "unix": unix}
        parts |= {"once": "" if t.hour else t.date(), "serial": 25569 + unix / DAY}
        found.append(LAYOUTS[heading].format(p=f"{hour / 1e4:.4f}", **parts))
    return found


def read(path, day, days=1, start=0, **keys):
    date = None if day is None else FIRST.date() + datetime.timedelta(day)
    try:
        found = read_tariff(path, PriceKeys(**keys), CalendarPeriod(date, start, days * DAY))
    except InputError as error:
        return str(error).removeprefix(str(path))
    return found.prices, [note.replace(str(path), "") for note in found.notes]


@pytest.fixture(autouse=True)
def _short_files_count_as_long(monkeypatch):
    monkeypatch.setattr(many_days, "_FEWEST_ROWS", 100)


@pytest.mark.parametrize("heading", LAYOUTS)
def test_any_day_reads_as_from_the_whole_file(tmp_path, monkeypatch, heading):
    text = "\n".join([heading, *rows(heading)])
    keys = {"time_zone": "Europe/Paris"} | ({"area": "N"} if "area" in heading else {})
    horizons = [(12, 1), (13, 1, 7 * HOUR), (19, 1), (0, 1), (3, 14), (27, 7), (40, 1), (None, 1)]
    path = saved(tmp_path, text)
    in_parts = [read(path, *horizon, **keys) for horizon in horizons]
    days = tariff_days(path, PriceKeys(**keys))
    monkeypatch.setattr(many_days, "_FEWEST_ROWS", 10**9)
    path = saved(tmp_path, text, "whole.csv")
    assert in_parts == [read(path, *horizon, **keys) for horizon in horizons]
    assert days == tariff_days(path, PriceKeys(**keys))
    ahead = heading.startswith(("end", "timestamp"))
    assert in_parts[0][0].at(5 * HOUR) == pytest.approx((12 * 24 + 5 - ahead) / 1e4)


def test_rows_in_any_order_and_days_not_yet_published(tmp_path):
    lines = rows("time,price")
    lines[20 * 24 :] = [f"{line.partition(',')[0]},n/e" for line in lines[20 * 24 :]]
    random.Random(0).shuffle(lines)
    path = saved(tmp_path, "\n".join(["time,price", *lines]))
    assert read(path, 9)[0].at(HOUR) == pytest.approx((9 * 24 + 1) / 1e4)
    assert len(tariff_days(path, PriceKeys())) == 20
    assert "only for 2026-03-10 to 2026-03-29" in read(path, 25)


def test_a_fault_stops_its_own_days_whatever_was_read_before(tmp_path):
    lines = rows("time,price")
    lines[16 * 24 + 3] = "2026-03-26 03:6o,0.1"
    del lines[5 * 24 + 3]
    path = saved(tmp_path, "\n".join(["time,price", *lines]))
    assert "gap before it, with no price from 2026-03-15 03:00" in read(path, 5)
    assert read(path, 11)[0].at(0) == pytest.approx(11 * 24 / 1e4)
    assert "row 388: '2026-03-26 03:6o' is not a time" in read(path, 16)


def test_the_times_of_other_days_are_not_read(tmp_path):
    path = saved(tmp_path, "\n".join(["time,price", *rows("time,price", days=700)]))
    stamps.parse_times.cache_clear()
    assert read(path, 300)[0].at(0) == pytest.approx(300 * 24 / 1e4)
    assert stamps.parse_times.cache_info().misses < 700 * 24 / 5
