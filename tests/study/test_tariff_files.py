"""Tariff files in many layouts, most of which hold the same three rates."""

import csv
import datetime
import io

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.schema import Study

from .support import HOURLY, TARIFFS, THREE_RATES, saved, town, workbook

SAMPLES = sorted(TARIFFS.glob("*.csv"))
MIDNIGHT = datetime.datetime(2026, 1, 15)


def read(path, start_hour=0, duration="24h", date=None, **keys):
    study = Study(horizon={"duration": duration, "date": date}, tariff=keys)
    loaded = load_problem(town(start_hour=start_hour), study, path)
    return loaded.problem.billing.prices["P1"], "\n".join([loaded.tariff_echo, *loaded.notes])


def hourly(heading, row, first=MIDNIGHT, hours=24):
    """Write a row for each hour, from its number h, times t and e, and price p, c or m."""
    lines = [heading]
    for hour in range(hours):
        start, price = first + datetime.timedelta(hours=hour), HOURLY[hour % 24]
        end = start + datetime.timedelta(hours=1)
        prices = {"p": price, "c": round(price * 100), "m": round(price * 1000)}
        lines.append(row.format(h=hour, n=hour + 1, f=hour / 24, t=start, e=end, **prices))
    return "\n".join(lines) + "\n"


PLAIN = hourly("time,price", "{t:%H:%M},{p}")


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_samples_as_they_are_and_saved_again(tmp_path, path):
    assert read(path)[0] == THREE_RATES
    text = path.read_bytes().decode("cp1252" if path.stem == "bands" else "utf-8-sig")
    rows = list(csv.reader(text.splitlines(), delimiter=";" if ";" in text else ","))
    assert read(workbook(tmp_path, [["Read me"]], rows))[0] == THREE_RATES
    tabbed = io.StringIO()
    csv.writer(tabbed, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(rows)
    assert read(saved(tmp_path, tabbed.getvalue().encode("utf-16")))[0] == THREE_RATES


@pytest.mark.parametrize(
    "text",
    [
        "time,price\n16:00,0.28\n07:00,0.14\n23:00,0.06\n20:00,0.14",
        "7 AM\t$0.14\n4:00 PM\t$0.28\n8 p.m.\t$0.14\n11pm\t$0.06",
        "Hours,Rate\n11-7am,0.06\n7 - 4 PM,0.14\n4-8pm,0.28\n8pm to 11pm,0.14",
        "until,price\n07:00,0.06\n16:00,0.14\n20:00,0.28\n23:00,0.14\n24:00,0.06",
        "Band;Hours;ct/kWh\nNight;23:00\u201306:59;6\nDay;7-16;14\nPeak;16h-20h;28\nDay;20-23;14",
        "von;bis;Preis\n24.00;7.00;0,06 €\n7.00;16.00;0,14 €\n16.00;20.00;0,28 €\n20.00;23.00;"
        "0,14 €\n23.00;24.00;0,06 €",
        "sep=|\nfrom|to|rate\n2300|0700|6p\n0700|1600|14p\n1600|2000|28p\n2000|2300|14p",
        "hours,price\n2300-0700,0.06\n0700-1600,0.14\n1600 - 2000,0.28\n2000 to 2300,0.14",
        "Prices in EUR/MWh\nDate:,15/01/2026\n\n" + hourly("Hour,Price", "{h},{m}") + "Mean,137\n",
        "(c) The Water Company\n" + PLAIN + "24:00,0.06\n",
        PLAIN + "00:00,0.06\n",
        hourly("time,price\nhh:mm,cents/kWh", "{t:%H:%M},{c}"),
        hourly("hour,price", "{n},{p}"),
        "minutes,price\n420,0.14\n960,0.28\n1200,0.14\n1380,0.06",
        hourly("time price", "{t:%H:%M} {p}"),
        hourly("time,price", "{f},{p}"),
        hourly(",time,price", "{h},{t:%H:%M:%S},{p}"),
        hourly("Date,Hour Ending,LMP ($/MWh)", "{t:%m/%d/%Y},{n},{m}"),
        hourly("start,price_eur_per_mwh", "{t:%Y-%m-%dT%H:%M:%S}+01:00,{m}"),
        hourly("start,price", "{t:%Y-%m-%dT%H:%M}-05:00,{p}"),
        hourly("HourUTC,HourDK,Price (øre/kWh)", "{e},{t},{c}"),
        hourly("when,price", '"{t:%a, %d %b %Y %I:%M %p}",{p}'),
        hourly("Day;Period;Price", "{t:%d.%m.%y};{t:%H} - {e:%H};{p}"),
        hourly("Interval end,RRP ($/MWh)", "{e:%Y/%m/%d %H:%M:%S},{m}"),
        hourly("time,Export (p/kWh),Import (p/kWh)", "{t},5,{c}"),
    ],
)
def test_layouts(tmp_path, text):
    assert read(saved(tmp_path, text))[0] == THREE_RATES


def test_a_workbooks_own_times_and_numbers(tmp_path):
    rows = [[datetime.time(hour), price] for hour, price in enumerate(HOURLY)]
    assert read(workbook(tmp_path, [["Time", "Price"], *rows]))[0] == THREE_RATES
    mixed = [["Time", "Price"], ["0:00", "0,5"], ["12:00", 1.234]]
    assert read(workbook(tmp_path, mixed))[0].values == (0.5, 1.234)
    with pytest.raises(InputError, match="could each be meant"):
        read(workbook(tmp_path, rows, rows))


def test_negative_and_grouped_prices(tmp_path):
    text = "time;EUR/MWh\n0:00;\u22125,5\n6:00;1.234,5\n12:00;(20)\n18:00;1.000"
    assert read(saved(tmp_path, text))[0].values == (-0.0055, 1.2345, -0.02, 1.0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("05:00,0.06\n", ""), "row 7: there is a gap.*from 05:00 to 06:00"),
        (PLAIN.replace("23:00,0.06\n", ""), "gap.*from 23:00 to 24:00"),
        (PLAIN.replace("00:00,0.06", "00:00,"), "row 2: there is a gap"),
        (PLAIN.replace("05:00,0.06", "05:00,n/e"), "row 7: there is a gap"),
        (PLAIN.replace("05:00,0.06", "05:00,abc"), "row 7: 'abc' is not a price"),
        (PLAIN.replace("05:00", "05:61"), "row 7: '05:61' is not a time"),
        (PLAIN + "05:00,0.5\n", "row 26: it overlaps row 7"),
        (PLAIN.replace("0.", "0,"), "row 2: it has more cells"),
        (PLAIN.replace("05:00", '"05:00'), "never closed"),
        ("from,to,price\n0:00,8:00,1\n7:00,24:00,2", "overlaps row 2 from 07:00 to 08:00"),
        ("time,price\n7:00,x\n9:00,1\n12:00,2", "row 2: 'x' is not a price"),
        ("time,price\nseven,0.5\n9:00,1\n12:00,2", "row 2"),
        ('time,price\n0:00,"1,250"\n9:00,900', "may be decimal or not"),
        (hourly("time,price", "{t},{p}", hours=20), "no price from 2026-01-15 20:00"),
        (hourly("time,price", "{t},{m}"), "--tariff-unit"),
        (hourly("time,p/kWh", "{t},${c}"), "in both"),
        (hourly("time,price", "{t},{p}", hours=48), "--date"),
        (hourly("time,SE3 (EUR/MWh),SE4 (EUR/MWh)", "{t},{m},1"), "--tariff-area"),
        (hourly("time,Import price,Export price", "{t},,{p}"), "no prices under 'Import price'"),
        ("time,price\n01/02/2026 0:00,1\n02/01/2026 0:00,2", "--day-first"),
        ("time,price\n0:00,1\n25:00,2", "row 3: 25:00 is not a time of day"),
        (
            "date,time,price\n2026-01-15,0-180,1\n2026-01-15,180-300,2",
            "row 3: 180:00 is not a time",
        ),
        ("time,price\n13/01/2026 0:00,1\n01/14/2026 0:00,2", "mixes dates"),
        ("", "is empty"),
        ("price\n1\n2", "tariff.hourly"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text))


def test_keys_settle_what_is_ambiguous(tmp_path):
    assert read(saved(tmp_path, hourly("time,price", "{t},{m}")), unit="MWh")[0] == THREE_RATES
    assert "--tariff-unit" in read(saved(tmp_path, hourly("time,price", "{t},{c}")))[1]
    columns = saved(tmp_path, hourly("time,SE3 (EUR/MWh),SE4 (EUR/MWh)", "{t},1,{m}"))
    assert read(columns, area="se4")[0] == THREE_RATES
    rows = "{t},BZN|AT,Sequence 1,1\n{t},BZN|DE-LU,Sequence 1,{m}\n{t},BZN|DE-LU,Sequence 2,9"
    stacked = saved(tmp_path, hourly("MTU,Area,Sequence,Price (EUR/MWh)", rows))
    assert read(stacked, area="DE-LU")[0] == THREE_RATES
    assert read(stacked, area="DE-LU", sequence=2)[0].values == (0.009,)
    unclear = saved(tmp_path, hourly("time,price", "01/02/2026 {t:%H:%M},{p}"))
    assert "2026-01-02" in read(unclear, day_first=False)[1]
    assert read(unclear, date="2026-01-02")[0] == THREE_RATES
    with pytest.raises(InputError, match="no prices for 2026-03-01"):
        read(unclear, date="2026-03-01")


def test_a_short_file_repeats_and_says_so():
    prices, said = read(TARIFFS / "agile.csv", start_hour=7, duration="7d")
    assert list(prices.at(range(0, 7 * DAY, HOUR))) == (HOURLY[7:] + HOURLY[:7]) * 7
    assert "Its day repeats" in said


def test_hours_may_count_on_through_several_days(tmp_path):
    prices, _ = read(saved(tmp_path, hourly("hour,EUR/kWh", "{h},{h}", hours=48)), duration="3d")
    assert prices.values == (*range(48), *range(24))


def test_a_dated_row_from_24_to_25_lasts_one_hour(tmp_path):
    text = hourly("date,from,to,EUR/kWh", "2026-01-15,{h},{n},{h}", hours=25)
    prices, _ = read(saved(tmp_path, text), duration="2d")
    assert prices.values == (*range(25), *range(1, 24))


def test_a_long_file_gives_the_days_asked_for(tmp_path):
    text = hourly("time,EUR/kWh", "{t},{h}", hours=96).replace(",3\n", ",n/e\n")
    prices, said = read(saved(tmp_path, text), start_hour=7, date="2026-01-16")
    assert prices.values == tuple(range(31, 55))
    assert "repeat" not in said


def test_utc_is_converted_when_the_zone_is_given(tmp_path):
    first = MIDNIGHT - datetime.timedelta(hours=1)
    path = saved(tmp_path, hourly("MTU (UTC),EUR/MWh", "{t} - {e},{m}", first))
    assert read(path, time_zone="Europe/Paris")[0] == THREE_RATES
    prices, said = read(path)
    assert list(prices.at(range(0, DAY, HOUR))) == HOURLY[1:] + HOURLY[:1]
    assert "tariff.time_zone" in said


def changing(day, hours):
    rows = (f"{day} {a:02d}:00{x} - {day} {b:02d}:00{y},{price}" for a, x, b, y, price in hours)
    return "\n".join(["MTU (CET/CEST),EUR/kWh", *rows])


def usual(*hours):
    return [(hour, "", hour + 1, "", hour) for hour in hours]


@pytest.mark.parametrize(
    ("text", "third_hour"),
    [
        (changing("29/03/2026", usual(0, 1, *range(3, 24))), 1),
        (changing("29/03/2026", [*usual(0, 1, *range(3, 24)), (2, "", 3, "", "")]), 1),
        (changing("29/03/2026", [*usual(0, *range(3, 24)), (1, " (CET)", 3, " (CEST)", 1)]), 1),
        (changing("25/10/2026", [*usual(*range(24)), (2, " (CEST)", 2, " (CET)", 4)]), 3),
        (changing("25/10/2026", [*usual(*range(24)), (2, "", 3, "", 4)]), 3),
        (
            "Date,Hour,EUR/kWh\n"
            + "".join(
                f"25/10/2026,{n},{p}\n" for n, p in enumerate([0, 1, 2, 4, *range(3, 24)], 1)
            ),
            3,
        ),
        (
            "Date,Hour,EUR/kWh\n"
            + "".join(f"29/03/2026,{n},{p}\n" for n, p in enumerate([0, 1, *range(3, 24)], 1)),
            1,
        ),
    ],
)
def test_days_of_23_and_25_hours(tmp_path, text, third_hour):
    prices, _ = read(saved(tmp_path, text))
    assert list(prices.at(range(0, DAY, HOUR))) == [0, 1, third_hour, *range(3, 24)]


def test_a_missing_hour_on_an_ordinary_day_is_a_gap(tmp_path):
    with pytest.raises(InputError, match="no price from 2026-03-28 02:00 to 2026-03-28 03:00"):
        read(saved(tmp_path, changing("28/03/2026", usual(0, 1, *range(3, 24)))))


def test_files_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(InputError, match="limit of 20 MB"):
        read(saved(tmp_path, b" " * 20_000_001))
