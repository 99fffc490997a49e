"""A quantity other than a price is read in a tariff's layouts, and spoken of in its own words."""

import datetime
import re
from dataclasses import replace

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.time_series import SeriesQuantity, read_quantity
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.tariff import CalendarPeriod
from tests.study.support import saved, workbook

POUND = 0.45359237
CARBON = SeriesQuantity(
    noun="carbon intensity",
    words=("carbon", "co2", "intensity", "emission"),
    units={"kg/kWh": 1.0, "g/kWh": 1e-3, "kg/MWh": 1e-3, "t/MWh": 1.0, "lb/MWh": POUND / 1000},
    largest=2.0,
    settings={"unit": "carbon.unit in the study"},
)
GRAMS = [100 + 10 * hour for hour in range(24)]
KILOGRAMS = pytest.approx([grams / 1000 for grams in GRAMS])
MIDNIGHT = datetime.datetime(2026, 1, 15)
MONEY = re.compile(r"price|tariff|currency", re.IGNORECASE)


def hourly(heading, row, first=MIDNIGHT, hours=24):
    """Write a row for each hour, from its number h, times t and e, and value g, kg or lb."""
    lines = [heading]
    for hour in range(hours):
        start, grams = first + datetime.timedelta(hours=hour), GRAMS[hour % 24]
        values = {"g": grams, "kg": grams / 1000, "lb": grams / POUND}
        end = start + datetime.timedelta(hours=1)
        lines.append(row.format(h=hour, n=hour + 1, t=start, e=end, **values))
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path_factory):
    """Return a function from a file's text to its value in each hour, and all that was said."""
    folder = tmp_path_factory.mktemp("series")

    def apply(text, date=None, quantity=CARBON, **keys):
        path = saved(folder, text) if isinstance(text, str) else workbook(folder, text)
        found = read_quantity(path, quantity, CalendarPeriod(date, 0, DAY), **keys)
        said = " ".join([found.origin, *found.notes])
        assert not MONEY.search(said)
        return list(found.prices.at(range(0, DAY, HOUR))), said

    return apply


PLAIN = hourly("time,g/kWh", "{t:%H:%M},{g}")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("time,Carbon intensity (gCO2/kWh)", "{t:%H:%M},{g}"),
        ("hour,gCO2eq/kWh", "{n},{g}"),
        ("from,to,kg/MWh", "{t},{e},{g}"),
        ("Date,Hour Ending,Emission rate (lbs CO2/MWh)", "{t:%m/%d/%Y},{n},{lb}"),
        ("hour,t CO2-e per MWh", "{h},{kg}"),
        ("time,carbon_intensity_gco2_per_kwh", "{t},{g}"),
        ("time,intensityGco2PerKwh", "{t},{g}"),
        ("time,kgCO2e/kWh", "{t},{kg}"),
        ("time,carbon", "{t},{kg}"),
        ("time,value", "{t},{kg}"),
        ("", "{t:%H:%M},{kg}"),
        ("time,intensity\nhh:mm,g/kWh", "{t:%H:%M},{g}"),
        ("Grid emissions in gCO2/kWh\ntime,value", "{t:%H:%M},{g}"),
        ("time,intensity,unit", "{t},{g},gCO2/kWh"),
        ("time,Price (EUR/MWh),CO2 (kg/MWh)", "{t},85,{g}"),
        ("time,Carbon price,Carbon", "{t},85,{kg}"),
        ("Datetime,Zone Id,Carbon Intensity gCO₂eq/kWh,Low Carbon Percentage", "{t},DE,{g},40"),
    ],
)
def test_headings_and_units(read, heading, row):
    assert read(hourly(heading, row))[0] == KILOGRAMS


def test_a_workbook_and_days_of_the_week(read):
    rows = [[datetime.time(hour), grams] for hour, grams in enumerate(GRAMS)]
    assert read([["Time", "g/kWh"], *rows])[0] == KILOGRAMS
    weekly = "days,time,g/kWh\nMon-Fri,0:00,300\nweekends,0:00,200\n"
    assert read(weekly, datetime.date(2026, 1, 17))[0] == [0.2] * 24


def test_arguments_settle_what_is_open(read):
    assert read(hourly("time,carbon", "{t},{g}"), unit="gCO2/kWh")[0] == KILOGRAMS
    values, said = read(hourly("time,kg/kWh", "{t},{g}"), unit="g/kWh")
    assert values == KILOGRAMS
    assert "says kg/kWh, but is read as g/kWh" in said
    two = hourly("time,g/kWh (direct),g/kWh (LCA)", "{t},1,{g}")
    assert read(two, column="lca")[0] == KILOGRAMS
    assert read(hourly("time,region,g/kWh", "{t},N,1\n{t},S,{g}"), area="S")[0] == KILOGRAMS
    utc = hourly("time (UTC),g/kWh", "{t},{g}", MIDNIGHT - datetime.timedelta(hours=1))
    assert read(utc, time_zone="Europe/Paris")[0] == KILOGRAMS
    unclear = hourly("time,g/kWh", "01/02/2026 {t:%H:%M},{g}")
    assert "2026-01-02" in read(unclear, day_first=False)[1]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (hourly("time,kg/kWh", "{t},{g}"), "330 is too large for a carbon intensity in kg/kWh"),
        (hourly("time (UTC),g/kWh", "{t},{g}"), "is in UTC"),
        (
            hourly("time,g/kWh", "{t},{g}", datetime.datetime(2026, 10, 25)) + "2026-10-25 2:00,1",
            "mean of its carbon intensity values",
        ),
    ],
)
def test_notes(read, text, note):
    assert note in read(text)[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (hourly("time,carbon", "{t},{g}"), "row 25: 330 is too large.*no unit.*carbon.unit"),
        (hourly("time,carbon (oz/kWh)", "{t},{kg}"), r"the unit in 'carbon \(oz/kWh\)' is not"),
        (hourly("time,carbon (mg/kWh)", "{t},{kg}"), "is not one of carbon intensity"),
        (hourly("time,g/kWh,unit", "{t},{kg},kg/kWh"), "several units"),
        (hourly("time,price", "{t},{kg}"), "no column of numbers for the carbon intensity"),
        (hourly("time,carbon,value", "{t},n/a,{kg}"), "no column of numbers"),
        (hourly("", "{t:%H:%M},${kg}"), r"row 2: '\$0.1' is not a carbon intensity"),
        (hourly("time,g/kWh,lb/MWh", "{t},{g},{lb}"), "several carbon intensity columns.*Keep one"),
        (hourly("time,g/kWh", "{t},{g}", hours=48), "--date"),
        (hourly("time,g/kWh", "{t},{g}", hours=20), "no carbon intensity from 2026-01-15 20:00"),
        (PLAIN.replace("05:00,150\n", ""), "row 7: there is a gap.*no carbon intensity from 05:00"),
        (PLAIN.replace(",150", ",high"), "row 7: 'high' is not a carbon intensity"),
        (PLAIN.replace(",150", ",-150"), "row 7: .*cannot be negative"),
        (PLAIN + "05:00,1\n", "row 26: it overlaps row 7"),
        ("time,g/kWh\n01/02/2026 0:00,1\n02/01/2026 0:00,2", "Write dates as 2026-01-15"),
        ("days,time,g/kWh\nMon-Fri,0:00,300\nweekends,0:00,200", "by day of the week"),
        ("g/kWh\n1\n2", "no rows with a time and a carbon intensity"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(text)
    assert "file.csv" in str(refusal.value)
    assert not MONEY.search(str(refusal.value))


def test_an_unknown_unit_is_refused_and_a_signed_quantity_may_be_negative(read):
    with pytest.raises(InputError, match="'oz/kWh' is not a unit of carbon intensity"):
        read(PLAIN, unit="oz/kWh")
    signed = replace(CARBON, signed=True)
    assert read(PLAIN.replace(",150", ",-150"), quantity=signed)[0][5] == -0.15


def test_a_long_file_is_not_confused_between_two_descriptions(read):
    text, day = hourly("time,g/kWh", "{t},{g}", hours=240), datetime.date(2026, 1, 20)
    assert read(text, day)[0] == KILOGRAMS
    assert read(text, day, replace(CARBON, units={"g/kWh": 1.0}, largest=2000))[0] == GRAMS
