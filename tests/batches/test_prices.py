"""Price files of many days."""

import datetime
import zoneinfo

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.tariff_file import read_tariff, reader, tariff_days
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import CalendarPeriod
from tests.batches.support import prices

HOUR = 3600


def price_at(path, date, hour):
    found = read_tariff(path, PriceKeys(), CalendarPeriod(date, 0, 24 * HOUR)).prices
    return found.at(hour * HOUR)


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S%z"])
@pytest.mark.parametrize(
    ("sunday", "wanted"),
    [(datetime.date(2025, 3, 30), [1, 1, 2, 22]), (datetime.date(2025, 10, 26), [1, 2.5, 4, 24])],
)
def test_the_days_on_which_clocks_change_have_prices(tmp_path, minutes, form, sunday, wanted):
    zone = zoneinfo.ZoneInfo("Europe/Berlin")
    midnight = datetime.datetime.combine(sunday, datetime.time(), zone).astimezone(datetime.UTC)
    # Each price is the number of hours that have really passed since that Sunday's midnight.
    times = {m: midnight + datetime.timedelta(minutes=m) for m in range(-7200, 7200, minutes)}
    rows = [f"{time.astimezone(zone):{form}},{m // 60 * 1000}" for m, time in times.items()]
    path = tmp_path / "prices.csv"
    path.write_text("\n".join(["start,price (EUR/MWh)", *rows]))
    assert sunday in tariff_days(path, PriceKeys())
    assert [price_at(path, sunday, hour) for hour in (1, 2, 3, 23)] == wanted


def test_only_whole_days_count_and_a_gap_fails_its_own(tmp_path):
    path = prices(tmp_path, days=10)
    heading, *rows = path.read_text().splitlines()
    path.write_text("\n".join([heading, *rows[1:-1]]))
    days = tariff_days(path, PriceKeys())
    assert [day.day for day in days] == list(range(2, 10))
    assert price_at(path, days[0], 0) == float(rows[24].split(",")[1]) / 1000
    with pytest.raises(InputError, match="no price from 2026-01-03 05:00"):
        price_at(path, days[1], 0)


def test_a_file_is_parsed_once_until_it_changes(tmp_path, monkeypatch):
    path, parsed, parse = prices(tmp_path, days=10, gap=False), [], reader.find_layout
    monkeypatch.setattr(reader, "find_layout", lambda *given: parsed.append(1) or parse(*given))
    days = tariff_days(path, PriceKeys())
    before = [price_at(path, day, 0) for day in days]
    assert len(parsed) == 1
    path.write_text(path.read_text().replace("MWh", "kWh"))
    assert price_at(path, days[4], 0) == pytest.approx(1000 * before[4])
