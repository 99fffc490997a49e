"""Tariffs in bands: their names, windows and months. Each is read rightly or refused."""

import datetime

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from tests.study.support import THREE_RATES, saved, town, workbook

NAMES = [
    "P1 P2 P3",
    "T1 T2 T3",
    "F1 F2 F3",
    "C1 C2 C3",
    "HT MT NT",
    "1 2 3",
    "Zone_1 Zone_2 Zone_3",
]
SEASONS = "{},from,to,price\n{},0:00,7:00,0.1\n{},7:00,24:00,0.2\n{},0:00,24:00,0.3"
MONTH_COLUMNS = "month_start,month_end,hour_start,hour_end,price\n"


def read(folder, text, days=None, **options):
    loaded = load_problem(town(), None, saved(folder, text), days=days, **options)
    return loaded.problem.billing.prices["P1"]


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("heading", ["Band;Time", "Periodo;Horario", "Zone;Hours", "Fascia;Ore"])
def test_the_names_of_bands_are_no_hours(tmp_path, names, heading):
    peak, day, night = (name.replace("_", " ") for name in names.split())
    rows = f"{peak};16:00-20:00;0,28\n{day};07:00-16:00 / 20:00-23:00;0,14\n{night};23-07;0,06"
    assert read(tmp_path, f"{heading};Price (EUR/kWh)\n{rows}") == THREE_RATES
    label = heading.partition(";")[0]
    for top in (f"{label},Price\n", ""):
        with pytest.raises(InputError, match="these bands have no hours"):
            read(tmp_path, f"{top}{peak},0.21\n{day},0.17\n{night},0.11")


@pytest.mark.parametrize(
    "windows",
    [
        *(f"07:00-16:00{mark}20:00-23:00" for mark in (",", "; ", " ", "\n", " & ", " und ", "|")),
        *("7-16, 20-23", "7-16/20-23", "7h-16h et 20h-23h", "de 7h à 16h, 20h00 à 23h00"),
        *(
            "de 7 a 16 y de 20 a 23 h",
            "von 7 bis 16 Uhr sowie 20\u201323 Uhr",
            "7.00-16.00 + 20.00-23.00",
        ),
        *("7am-4pm and 8-11pm", "7 a.m. to 4 p.m., 8 p.m. to 11 p.m.", "0700-1600, 2000-2300"),
        *("das 07:00 às 16:00 e das 20:00 às 23:00", "07:00-15:59, 20:00-22:59", "(7-16) (20-23)"),
        *("all other times", "Rest of the day", "übrige Zeit"),
    ],
)
def test_several_windows_in_a_cell(tmp_path, windows):
    text = f'period,hours,price\nflat,"{windows}",0.14\nlow,23:00-07:00,0.06\npeak,16:00-20:00,0.28'
    assert read(tmp_path, text) == THREE_RATES


@pytest.mark.parametrize(
    "text",
    [
        "band,hours 1,hours 2,price\nA,23-07,,0.06\nB,7-16,20:00-23:00,0.14\nC,16-20,-,0.28",
        "from 1,to 1,from 2,to 2,price\n23,7,,,0.06\n7:00,16:00,20:00,23:00,0.14\n16,20,,,0.28",
        "Strefa;Od;Do;Cena\n1;23;7;0,06\n2;7;16;0,14\n3;16;20;0,28\n2;20;23;0,14",
        "Prix;Heure de fin;Heure de début\n0,06;7h;23h\n0,14;16h;7h\n0,28;20h;16h\n0,14;23h;20h",
        "Uhr;Preis\n7;0,14\n16;0,28\n20;0,14\n23;0,06",
        MONTH_COLUMNS + "1,12,23,7,0.06\n1,12,7,16,0.14\n1,12,16,20,0.28\n1,12,20,23,0.14",
        "months,days,hours,price\nall,1-7,23-7,.06\n1-12,1-7,7-16 20-23,0.14\n1-12,1-7,16-20,0.28",
        "weekday_start,weekday_end,from,price\n0,6,7,0.14\n0,6,16,0.28\n0,6,20,0.14\n0,6,23,0.06",
        "tier_from,hour_from,price\n0,7,0.14\n0,16,0.28\n0,20,0.14\n0,23,0.06",
        "Period,Start hour,End hour,Price\n1,23,7,0.06\n2,7,16,0.14\n3,16,20,0.28\n4,20,23,0.14",
        "mon_from,mon_to,from,price\n1,12,7,0.14\n1,12,16,0.28\n1,12,20,0.14\n1,12,23,0.06",
        "Prices,Germany\nhour,EUR/MWh\n7,140\n16,280\n20,140\n23,60",
        "time,Price\n,in p\n7,14\n16,28\n20,14\n23,6",
        "hour,minute,price\n7,0,0.14\n16,0,0.28\n20,0,0.14\n23,0,0.06",
        "time (mins),price\n420,0.14\n960,0.28\n1200,0.14\n1380,0.06",
        "Zeit [Minuten];Preis\n420;0,14\n960;0,28\n1200;0,14\n1380;0,06",
        "time,price\nmin,p/kWh\n420,14\n960,28\n1200,14\n1380,6",
        "time,price\nminutes\n420,0.14\n960,0.28\n1200,0.14\n1380,0.06",
        "to,from,price\nh,h,EUR/MWh\n7,23,60\n16,7,140\n20,16,280\n23,20,140",
        "Ora;Prezzo\n[hh:mm];[c€/kWh]\n7:00;14\n16:00;28\n20:00;14\n23:00;6",
    ],
)
def test_layouts(tmp_path, text):
    assert read(tmp_path, text) == THREE_RATES


def test_other_times_are_those_left_on_the_same_days(tmp_path):
    text = "days,hours,price\nMon-Fri,7-23,0.3\nMon-Fri,other times,0.2\nSat-Sun,all day,0.1"
    prices = read(tmp_path, text, days=2, date="2026-01-16")
    assert prices == Prices((0, 7 * HOUR, 23 * HOUR, DAY), (0.2, 0.3, 0.2, 0.1))


def test_windows_on_lines_of_a_workbook_cell(tmp_path):
    rows = [["Band", "Hours", "Rate"], ["P2", "07:00-16:00\n20:00-23:00", 0.14]]
    path = workbook(tmp_path, [*rows, ["P1", "16:00-20:00", 0.28], ["P3", "23:00-07:00", 0.06]])
    assert load_problem(town(), None, path).problem.billing.prices["P1"] == THREE_RATES


@pytest.mark.parametrize("unit", ["mins", "min", "minutes", "m", "minutos"])
def test_small_numbers_keep_the_unit_of_their_heading(tmp_path, unit):
    prices = read(tmp_path, f"time ({unit}),price\n0,0.1\n15,0.2\n20,0.3")
    assert prices == Prices((0, 900, 1200), (0.1, 0.2, 0.3))


@pytest.mark.parametrize(
    "cells",
    [
        ("months", "Nov-Mar", "Nov-Mar", "Apr-Oct"),
        ("Monate", '"1-3, 11-12"', "11-3", "4 bis 10"),
        ("season", "Winter (Nov-Mar)", "Winter (Nov-Mar)", "Summer (Apr-Oct)"),
        ("when", "novembre - mars", "novembre - mars", "avril - octobre"),
        ("start month,end month", "11,3", "11,3", "4,10"),
    ],
)
def test_each_day_has_the_prices_of_its_month(tmp_path, cells):
    text = SEASONS.format(*cells)
    prices = read(tmp_path, text, days=2, date=datetime.date(2026, 3, 31))
    assert prices == Prices((0, 7 * HOUR, DAY), (0.1, 0.2, 0.3))
    for days in (None, 14):
        with pytest.raises(InputError, match=r"has prices by month.*--date"):
            read(tmp_path, text, days=days)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Band,Hours,Price\nPeak,4,0.28\nDay,12,0.14\nNight,8,0.06", "bands have no hours"),
        ("Band,Energy,Network\nP1,0.21,0.05\nP2,0.17,0.02", "bands have no hours"),
        ("Time band,Price\n1,0.21\n2,0.17\n3,0.11", "bands have no hours"),
        ("month,price\n" + "".join(f"{m},0.1\n" for m in range(1, 13)), "no column of times"),
        ("band,hours,price\nHT,Mon-Fri 06:00-22:00,0.3\nNT,Sat 0:00-9:00,0.2", "row 2: 'Mon-Fri"),
        ("band,hours,price\nHT,6:00-22:00 weekdays,0.3\nNT,22:00-6:00,0.2", "row 2: .*as hours"),
        ('hours,price\n"0-8, 12-14",0.1\n8-13,0.2\n14-24,0.3', "row 2: it overlaps row 3"),
        (
            "winter,summer,price\n6:00-22:00,7:00-23:00,0.3\n22:00-6:00,23:00-7:00,0.2",
            "both 'winter'",
        ),
        (SEASONS.format("season", "Winter", "Winter", "Summer"), "'Winter' is not months"),
        ("hour_start,hour_end,price\n0,6,\n6,24,", "no column of prices"),
        ("band,time,price\nnight,23:00,n/a\nday,07:00,0.14", "row 2: there is a gap"),
        ("band,hours,price\nA,0-7,0.1\nB,7:00-9:00,9:00-24:00,0.2", "row 3: .*hours in quotes"),
        (MONTH_COLUMNS + "6,9,0,24,0.1", "no prices for January"),
        ("day_from,day_to,from,price\n1,5,0:00,0.2\n6,7,0:00,0.1", "'1-5' is not days of the week"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, date="2026-01-15")
