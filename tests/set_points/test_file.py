"""set-points.csv is read back exactly, however a spreadsheet has saved it."""

import csv
import datetime
import io
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydro_opt.errors import InputError
from hydro_opt.files.inp import read_model
from hydro_opt.files.set_points_file import (
    is_set_points,
    read_set_points,
    set_point_rows,
    write_set_points,
)
from hydro_opt.network.units import FOOT
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints, TriggerBand
from hydro_opt.workers.worker import Worker

HOUR = 3600
MODEL = """[JUNCTIONS]
J1 10 0
J2 20 20
J3 10 1
[RESERVOIRS]
R1 10
[TANKS]
007 50 3 1 6 20 0
T2 50 3 0 5 20 0
[PIPES]
L1 J1 007 500 300 120 0 Open
L2 007 J2 500 250 120 0 Open
L3 J2 T2 500 250 120 0 CV
-B R1 J1 10 250 120 0 Closed
[PUMPS]
01 R1 J1 HEAD HC
=P2 R1 J1 HEAD HC
[VALVES]
V1 J2 J3 200 PRV 25 0
[CURVES]
HC 40 45
[OPTIONS]
Units {}
"""
TABLE = SetPoints(
    (
        LevelTrigger(
            "01", "007", (TriggerBand(7 * HOUR, 1.5, 3.5, 0.9), TriggerBand(23 * HOUR, 5, 6, 1.0))
        ),
        LevelTrigger(
            "=P2",
            "T2",
            (TriggerBand(0, 1.25, 4, 1.0), TriggerBand(16 * HOUR + 1800, None, None, 1.0)),
            (TriggerBand(0, 2, 4.5, 1.0),),
        ),
        LevelTrigger("V1", "T2", (TriggerBand(0, 1, 2, 30.5), TriggerBand(12 * HOUR, 2, 3))),
    ),
    (("-B", "01"),),
)
HEAD = "link,tank,from,to,on_level,off_level"


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("models"), {}
    with Worker() as worker:
        for unit in ("LPS", "GPM"):
            (folder / f"{unit}.inp").write_text(MODEL.format(unit))
            found[unit] = read_model(folder / f"{unit}.inp", worker).network
    return found


@pytest.fixture
def network(networks):
    return networks["LPS"]


@pytest.fixture
def rows(network):
    return list(csv.reader(io.StringIO(write_set_points(TABLE, network))))


@pytest.fixture
def read(network, tmp_path):
    def from_text(content, delimiter=",", encoding="utf-8"):
        lines = [content] if isinstance(content, str) else map(delimiter.join, content)
        (tmp_path / "table.csv").write_text("\r\n".join(lines), encoding=encoding)
        assert is_set_points(tmp_path / "table.csv")
        return read_set_points(tmp_path / "table.csv", network)

    return from_text


def changed(rows, columns, change):
    places = [rows[0].index(name) for name in columns]
    body = ([change(x) if x and n in places else x for n, x in enumerate(r)] for r in rows[1:])
    return [rows[0], *body]


def without(rows, *columns):
    return [
        [x for x, name in zip(row, rows[0], strict=True) if name not in columns] for row in rows
    ]


def seconds(clock):
    return int(clock[:2]) * HOUR + int(clock[3:]) * 60


def test_the_file_is_what_an_engineer_types(network):
    assert write_set_points(TABLE, network).splitlines() == [
        "link,tank,days,from,to,mode,on_level_m,off_level_m,on_percent,off_percent,setting,bypass_of",
        "01,007,all,07:00,23:00,level,1.5,3.5,10.0,50.0,0.9,",
        "01,007,all,23:00,07:00,level,5.0,6.0,80.0,100.0,1.0,",
        "'=P2,T2,weekdays,00:00,16:30,level,1.25,4.0,25.0,80.0,1.0,",
        "'=P2,T2,weekdays,16:30,24:00,off,,,,,1.0,",
        "'=P2,T2,weekends,00:00,24:00,level,2.0,4.5,40.0,90.0,1.0,",
        "V1,T2,all,00:00,12:00,level,1.0,2.0,20.0,40.0,30.5,",
        "V1,T2,all,12:00,24:00,level,2.0,3.0,40.0,60.0,open,",
        "'-B,,,,,bypass,,,,,,01",
    ]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    unit=st.sampled_from(["LPS", "GPM"]),
    bands=st.dictionaries(
        st.integers(0, 287),
        st.tuples(st.integers(1000, 3000), st.integers(3001, 6000), st.integers(500, 1200)),
        min_size=1,
        max_size=6,
    ),
)
def test_any_table_comes_back_exactly(networks, tmp_path_factory, unit, bands):
    network, path = networks[unit], tmp_path_factory.getbasetemp() / "any.csv"
    size = network.units.length.size
    own = tuple(
        TriggerBand(300 * mark, on / 1000 * size, off / 1000 * size, speed / 1000)
        for mark, (on, off, speed) in sorted(bands.items())
    )
    table = SetPoints((LevelTrigger("01", "007", own),))
    path.write_text(write_set_points(table, network))
    assert read_set_points(path, network) == table
    assert read_set_points(pd.DataFrame(set_point_rows(table, network)), network) == table


def twelve_hour(clock):
    time = datetime.time(seconds(clock) // HOUR % 24, int(clock[3:]))
    return time.strftime("%I:%M %p").lstrip("0").replace(":00", "")


EDITS = {
    "as written": lambda rows: rows,
    "reordered": lambda rows: [rows[0], *reversed(rows[1:])],
    "columns reversed": lambda rows: [row[::-1] for row in rows],
    "under a title": lambda rows: [["Set-points for the north zone"], [], *rows],
    "with seconds": lambda rows: changed(rows, ("from", "to"), lambda x: f"{int(x[:2])}{x[2:]}:00"),
    "AM and PM": lambda rows: changed(rows, ("from", "to"), twelve_hour),
    "day fractions": lambda rows: changed(
        rows, ("from", "to"), lambda x: f"{seconds(x) / 86400:.6g}"
    ),
    "hours": lambda rows: changed(rows, ("from", "to"), lambda x: f"{seconds(x) / HOUR:g}"),
    "ids mangled": lambda rows: changed(
        rows, ("link", "tank", "bypass_of"), lambda x: x.lstrip("'0").lower()
    ),
    "only levels": lambda rows: without(rows, "on_percent", "off_percent"),
    "only per cents": lambda rows: without(rows, "on_level_m", "off_level_m"),
    "per cent signs": lambda rows: changed(rows, ("on_percent", "off_percent"), "{} %".format),
    "shares": lambda rows: changed(
        rows, ("on_percent", "off_percent"), lambda x: f"{float(x) / 100:g}"
    ),
    "a row of units": lambda rows: [
        rows[0],
        ["", "", "", "hh:mm", "hh:mm", "", "m", "m", "%", "%", "m"],
        *rows[1:],
    ],
    "no ends": lambda rows: without(rows, "to"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_edits_that_change_nothing(read, rows, edit):
    assert read(EDITS[edit](rows)) == TABLE


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_semicolons_and_decimal_commas(read, rows, encoding):
    assert read([[x.replace(".", ",") for x in row] for row in rows], ";", encoding) == TABLE


def test_a_workbook_with_real_times_and_numbers(network, rows, tmp_path):
    rows = changed(rows, ("from", "to"), lambda x: datetime.timedelta(seconds=seconds(x)))
    book = openpyxl.Workbook()
    book.active.append(["Notes, on a sheet of their own"])
    sheet = book.create_sheet("Levels")
    for row in changed(rows, rows[0][6:10], float):
        sheet.append([int(x) if str(x).isdecimal() else None if x == "" else x for x in row])
    book.save(tmp_path / "table.xlsx")
    assert is_set_points(tmp_path / "table.xlsx")
    assert read_set_points(tmp_path / "table.xlsx", network) == TABLE


def test_the_least_table_and_a_unit_in_its_headings(read):
    table = read("Pump,Tank,On level (ft),Off level (ft)\n01,007,5,10\nV1,T2,5,10")
    assert [each.bands for each in table.triggers] == [
        (TriggerBand(0, 5 * FOOT, 10 * FOOT),),
        (TriggerBand(0, 5 * FOOT, 10 * FOOT, 25.0),),
    ]


def test_an_on_level_of_zero_may_be_under_the_floor(read, network):
    table = SetPoints((LevelTrigger("01", "007", (TriggerBand(0, 0.0, 4.0),)),))
    assert read(write_set_points(table, network)) == table


def test_an_edited_level_needs_its_per_cent_blanked(read, rows):
    rows[1][6] = "2"
    with pytest.raises(InputError, match=r"row 2: the on level, 2 m, is 20\.0 %.* 10\. Blank"):
        read(rows)
    rows[1][8] = ""
    assert read(rows).triggers[0].bands[0].on == 2
    rows[1][6], rows[1][8] = "", "30"
    assert read(rows).triggers[0].bands[0].on == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEAD}\n01,007,,,4,3", "row 2: the on level, 4.00 m, must be below the off level"),
        (f"{HEAD}\n01,007,,,2,6.5", "row 2: the off level, 6.5 m, is outside tank 007"),
        (f"{HEAD}\n01,007,,,0.5,3", "row 2: the on level, 0.5 m, is outside tank 007"),
        (f"{HEAD}\n01,007,,,,3", "row 2: it has no on level"),
        (f"{HEAD}\n01,007,,,low,3", "row 2: 'low' under on_level is no number"),
        (f"{HEAD}\nV2,007,,,2,3", "row 2: the model has no link 'V2'"),
        (f"{HEAD}\n01,T3,,,2,3", "row 2: the model has no tank 'T3'. Did you mean 'T2'"),
        (f"{HEAD}\nL3,T2,,,2,3", "row 2: pipe L3 has a check valve"),
        (f"{HEAD}\n01,007,25:00,7:00,2,3", "row 2: '25:00' is no time of day"),
        (f"{HEAD}\n01,007,7:00,22:00,2,3", "row 2: 01 has no band from 22:00 to 07:00"),
        (f"{HEAD}\n01,007,0:00,9:00,2,3\n01,007,8:00,0:00,2,4", "row 2: .* overlaps .* row 3"),
        (f"{HEAD}\n01,007,,,2,3\n01,007,,,2,4", "row 3: 01 has a second band from 00:00"),
        (f"{HEAD}\n01,007,0:00,9:00,2,3\n01,T2,9:00,0:00,2,4", "row 3: .* A link has one tank"),
        (f"{HEAD},days\n01,007,,,2,3,weekdays", "row 2: 01 has no rows for weekends"),
        (f"{HEAD},days\n01,007,,,2,3,Tuesday", "row 2: the days are 'Tuesday'"),
        (f"{HEAD},mode\n01,007,,,2,3,manual", "row 2: the mode is 'manual'"),
        (f"{HEAD},speed\n01,007,,,2,3,90", "row 2: the setting of pump 01 is its relative speed"),
        (f"{HEAD},bypass_of\n01,007,,,2,3,\nL1,,,,,,V1", "row 3: L1 bypasses V1, which has no"),
        (f"{HEAD},bypass_of\n01,007,,,2,3,\n01,,,,,,01", "row 3: 01 is a bypass"),
        ("link,tank,on_percent,off_percent\n01,007,20,120", "row 2: the off level, 120 %, is out"),
        ("link,on_percent,off_percent\n01,20,80", "has no column headed tank"),
        (f"{HEAD},on_level_ft\n01,007,,,2,3,7", "'on_level' and 'on_level_ft' say the same"),
        (f"{HEAD},Setting (bar)\nV1,T2,,,2,3,4", "row 2: the setting of V1 must be in m, not bar"),
        (HEAD, "has headings, but no set-points"),
    ],
)
def test_what_a_controller_could_not_follow_is_refused(read, text, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read(text)


def test_schedules_and_other_things_are_not_set_points(tmp_path):
    for text in ("start,end,link,setting\n0:00,7:00,P1,1", "pump,on,off\nP1,7:00,9:00", ""):
        Path(tmp_path, "runs.csv").write_text(text)
        assert not is_set_points(tmp_path / "runs.csv")
    assert not any(map(is_set_points, (tmp_path, tmp_path / "missing.csv", None, pd.DataFrame())))
    Path(tmp_path, "set-points.csv").write_text(HEAD)
    assert is_set_points(tmp_path)
