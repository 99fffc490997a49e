"""Our schedules written and read back, and other people's read."""

import datetime
import math

import pandas as pd
import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import read_schedule, schedule_table, write_schedule
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.study.schema import Study

from .support import pump, saved, town, workbook

NIGHT = Schedule(("P1", "P2"), (Run("P1", 0, 6 * HOUR, 1.0), Run("P1", 18 * HOUR, DAY, 1.0)))
OURS = "start,end,link,setting,start_clock,end_clock\n"


def problem(network=None, **keys):
    return load_problem(network or town(), Study(**keys)).problem


def hours(schedule, link="P1"):
    return [(start / HOUR, end / HOUR) for start, end in schedule.spans_of(link)]


def test_the_written_forms():
    runs = (Run("P1", 61, 30 * HOUR, 0.85), Run("PRV", 0, 60, None), Run("FCV", 0, 61, 0.0))
    schedule = Schedule(("P1", "P2", "PRV", "FCV"), runs)
    assert write_schedule(schedule, town(start_hour=7)) == OURS + (
        "0:01:01,30:00:00,P1,0.85,07:01,13:00 on day 2\n"
        "0:00:00,0:00:00,P2,closed,,\n"
        "0:00:00,0:01:00,PRV,open,07:00,07:01\n"
        "0:00:00,0:01:01,FCV,0,07:00,07:01\n"
    )
    table = schedule_table(schedule, town(), 2 * DAY)
    assert (table.index.name, list(table.index)) == ("time", [0, 60, 61, 30 * HOUR])
    assert list(table["P1"]) == [0, 0, 0.85, 0]
    assert list(table["PRV"]) == [math.inf, 0, 0, 0]


@pytest.mark.parametrize(
    "text",
    [
        OURS + "0:00,6:00,P1,1\n18:00,24:00:00,P1,1\n0:00,0:00,P2,closed",
        OURS + "12:00:00 AM,6:00:00 AM,P1,1\n6:00:00 PM,12:00:00 AM,P1,1",
        OURS + "00:00:00,06:00:00,P1,1\n18:00:00,1900-01-01 00:00:00,P1,1",
        OURS + "1/0/1900 0:00,1/0/1900 6:00,P1,1\n1/0/1900 18:00,1/1/1900,P1,1",
        OURS.replace(",", ";") + "0;0,25;P1;1\n0,75;1;P1;1",
        "Night plan\n\nPump;On;Off\np1;18:00;06:00\nP2;;",
        "Pump ID,Start,Duration (h)\nPump P1,6 PM,12",
        "link,start,end\nP1,0,6\n,18,24",
        "time,P1,P2\n0:00,1,0\n6:00,0,0\n18:00,1,0\n24:00,1,0\nTotal,12,0",
        "Date:,15/01/2026\ntime,P1,P2\n,-,-\n18:00,ON,off\n0:00,on,off\n6:00,off,off",
        "P1,P2,time\nx,,0\n,,21600\nx,,64800",
        "hour,P1,P2\n" + "".join(f"{h + 1},{int(not 6 <= h < 18)},0\n" for h in range(24)),
        "from,to,P1,P2,price\n18:00,6:00,TRUE,FALSE,0.1\n6:00,18:00,FALSE,FALSE,0.2",
        "pump,0:00,6:00,18:00\nP1,100%,0,100%\nP2,0,0,0",
        ",0,6,18\nP1,1,0,1\nP2,0,0,0",
        "time,P1,P2\n2026-01-15 00:00,1,0\n2026-01-15 06:00,0,0\n2026-01-15 18:00,1,0",
    ],
)
def test_layouts(tmp_path, text):
    assert read_schedule(saved(tmp_path, text), problem())[0] == NIGHT


def test_workbooks_and_frames(tmp_path):
    rows = [
        OURS.strip().split(","),
        [datetime.time(0), datetime.time(6), "P1", 1],
        [datetime.time(18), datetime.timedelta(1), "P1", 1],
    ]
    assert read_schedule(workbook(tmp_path, rows), problem())[0] == NIGHT
    frame = pd.DataFrame({"P1": [not 6 <= hour < 18 for hour in range(24)], "P2": False})
    for index in (range(24), range(0, DAY, HOUR), pd.to_timedelta(range(24), "h")):
        assert read_schedule(frame.set_axis(index).rename_axis("time"), problem())[0] == NIGHT
    assert read_schedule(frame.T, problem())[0] == NIGHT
    assert read_schedule(pd.DataFrame(rows[1:], columns=rows[0][:4]), problem())[0] == NIGHT
    exported = saved(tmp_path, schedule_table(NIGHT, town(), DAY).to_csv())
    assert read_schedule(exported, problem())[0] == NIGHT


@pytest.mark.parametrize(
    ("text", "runs", "said"),
    [
        (OURS + "8:00 AM,9:00 AM,P1,1", [(8, 9)], ""),
        (OURS + "22:00,2:00,P1,1", [(0, 2), (22, 24)], "row 2 is taken to pass 24:00"),
        (OURS + "0,1,P1,1", [(0, 24)], ""),
        ("start,end,link,setting\n8:00,9:00,P1,1", [(8, 9)], "elapsed since"),
        ("pump,start,end\nP1,8:00,9:00", [(1, 2)], "times of day; the model starts at 07:00"),
        ("pump,start,end\nP1,23:00,8:00", [(0, 1), (16, 24)], "times of day"),
        ("pump,elapsed start,elapsed end\nP1,8:00,9:00", [(8, 9)], "elapsed since"),
        ("time,P1\n0:00,1\n9:00,0", [(0, 9)], "elapsed since"),
        ("clock,P1\n0:00,1\n9:00,0", [(0, 2), (17, 24)], "times of day"),
        ("time,P1\n7:00,0\n23:00,1\n2:00,0\n7:00,0", [(16, 19)], "times of day"),
    ],
)
def test_elapsed_or_clock_when_the_model_starts_at_seven(tmp_path, text, runs, said):
    schedule, notes = read_schedule(saved(tmp_path, text), problem(town(start_hour=7)))
    assert hours(schedule) == runs
    assert said in " ".join(notes)


def test_longer_horizons(tmp_path):
    two_days = problem(horizon={"duration": "2d"})
    daily = saved(tmp_path, "pump,on,off\nP1,22:00,2:00")
    assert hours(read_schedule(daily, two_days)[0]) == [(0, 2), (22, 26), (46, 48)]
    dated = saved(tmp_path, "date,pump,on,off\n15/01/26,P1,22:00,2:00\n16/01/26,P1,5:00,6:00")
    assert hours(read_schedule(dated, two_days)[0]) == [(22, 26), (29, 30)]


def test_an_absent_pump_is_off_in_a_list_and_untouched_in_a_table(tmp_path):
    schedule, notes = read_schedule(saved(tmp_path, "pump,on,off\nP1,1:00,2:00"), problem())
    assert schedule.links == ("P1", "P2")
    assert "no run for P2" in notes[0]
    schedule, notes = read_schedule(saved(tmp_path, "time,P1\n0:00,1"), problem())
    assert schedule.links == ("P1",)
    assert "no column for P2" in notes[0]


def test_one_means_on_in_a_table_of_ones_and_zeros(tmp_path):
    slow = problem(town([pump("P1", speed=0.9)]))
    schedule, _ = read_schedule(saved(tmp_path, "time,P1,PRV\n0:00,1,1\n1:00,0,0"), slow)
    assert schedule.runs == (Run("P1", 0, HOUR, 0.9), Run("PRV", 0, HOUR, 30.0))


def test_bypasses_are_added():
    schedule, _ = read_schedule(NIGHT, problem(links={"id": {"L1": {"bypass_of": "P1"}}}))
    assert hours(schedule, "L1") == [(6, 18)]


def test_ids_survive_a_spreadsheet(tmp_path):
    names = ("=1+1", "@A", "-5", "'x", "007", "1E3", "Насос")
    odd = problem(town([pump(name) for name in names]))
    schedule = Schedule(names, tuple(Run(name, 0, HOUR, 1.0) for name in names))
    text = write_schedule(schedule, odd.network)
    assert ",'=1+1," in text
    assert ",'@A," in text
    mangled = text.replace("007", "7").replace("1E3", "1.00E+03").replace("'-5", "-5")
    assert read_schedule(saved(tmp_path, mangled.encode("cp1251")), odd)[0] == schedule
    twins = problem(town([pump("07"), pump("007")]))
    with pytest.raises(InputError, match="row 2: '7' could be any of the links 07, 007"):
        read_schedule(saved(tmp_path, OURS + "0:00,1:00,7,1"), twins)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OURS + "0:00,6:00,P1,1\n5:00,7:00,P1,1", "row 3: P1 overlaps row 2 at 05:00"),
        (OURS + "0:00,6:00,P11,1", "row 2: the model has no link 'P11'. Did you mean 'P1'"),
        (OURS + "0:00,25:00,P1,1", "row 2: 25:00 is past the end"),
        (OURS + "6:00,6:00,P1,1", "row 2: it starts and ends"),
        (OURS + "33:00,6:00,P1,1", "row 2: it ends before it starts"),
        (OURS + "soon,6:00,P1,1", "row 2: 'soon' is not a time"),
        (OURS + "0:00,6:00,P1,-1", "row 2: '-1' is not on, off or a speed"),
        (OURS + "0:00,6:00,P1,1450", "no relative speed"),
        (OURS + "0:00,6:00,CV,open", "check valve"),
        (OURS, "no runs"),
        ("time,P1,P7\n0:00,1,1", "column 3: the model has no link 'P7'"),
        ("time,A,B\n0:00,1,1", "column 2: the model has no link 'A'"),
        ("time,P1,P1\n0:00,1,1", "two columns for P1"),
        ("time,P1\n0:00,1\n30:00,0", "row 3: 30:00 is past the end"),
        ("time,P1\n0:00,1\n0:00,0", "row 3: P1 overlaps row 2"),
        ("time,P1\n6:00,1\n9:00,0", "does not say what runs before"),
        ("time,P1\n0:00,0\n1:00,\n2:00,1", "row 3: the cell for P1 is empty"),
        ("time,P1\n0:00,inf", "not on, off or a speed"),
        ("hello", "neither a list of runs"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_schedule(saved(tmp_path, text), problem())


@pytest.mark.parametrize(
    "source",
    [
        Schedule(("P9",), ()),
        Schedule(("P1",), (Run("P2", 0, 5),)),
        Schedule(("P1",), (Run("P1", 0, DAY + 1),)),
        Schedule(("P1",), (Run("P1", 0, 5, math.nan),)),
        pd.DataFrame(),
        [1, 0],
    ],
)
def test_other_sources_are_checked_too(source):
    with pytest.raises(InputError):
        read_schedule(source, problem())
