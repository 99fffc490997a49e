"""Other people's schedules are read as they were meant, or refused."""

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import read_schedule
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import HOUR
from hydro_opt.study.schema import Study

from .support import saved, town

DATED = "pump,start date,start time,end date,end time\nP1,"
DAY_ONE = "2026-01-15"


def series(heading, labels, on):
    rows = (f"{label},{int(index < on)}\n" for index, label in enumerate(labels))
    return f"{heading},P1\n" + "".join(rows)


def read(folder, text, start_hour=0, duration="24h"):
    study = Study(horizon={"duration": duration})
    problem = load_problem(town(start_hour=start_hour), study).problem
    schedule, notes = read_schedule(saved(folder, text), problem)
    runs = [(run.start / HOUR, run.end / HOUR, run.setting) for run in schedule.runs_of("P1")]
    return [run[:2] if run[2] == 1 else run for run in runs], " ".join(notes)


@pytest.mark.parametrize(
    ("text", "runs"),
    [
        (f"{DATED}{DAY_ONE},01:00,{DAY_ONE},05:00", [(1, 5)]),
        (f"{DATED}{DAY_ONE} 00:00:00,22:00,2026-01-16 00:00:00,00:00", [(22, 24)]),
        (f"pump,start date,end date\nP1,{DAY_ONE} 00:00,{DAY_ONE} 05:00", [(0, 5)]),
        (f"start date,start time,end date,end time,P1\n{DAY_ONE},1:00,{DAY_ONE},5:00,1", [(1, 5)]),
        ("date,pump,start,end\n20260115,P1,1:00,5:00\n46037,P2,6:00,7:00", [(1, 5)]),
        ("start,end,link,setting\n0:00,0:00,P1,1", [(0, 24)]),
        ("pump,start,duration\nP1,0:00,0\nP1,6:00,1", [(6, 7)]),
        ("pump,start,duration\nP1,6:00,24", [(0, 24)]),
        ("pump,start 1,stop 1,start 2,stop 2\nP1,1:00,5:00,13:00,15:00", [(1, 5), (13, 15)]),
        ("pump,on,off,on,off\nP1,1:00,5:00,,\nP2,-,-,-,-", [(1, 5)]),
        ("pump,on,off,speed,on,off,speed\nP1,1,2,0.8,3,4,0.9", [(1, 2, 0.8), (3, 4, 0.9)]),
        ("pump,start,end,status,speed\nP1,1,5,on,0.8\nP1,6,7,off,0.8", [(1, 5, 0.8)]),
        ("pump,start,end,speed (%)\nP1,1:00,5:00,80", [(1, 5, 0.8)]),
        ("id,pump,start level,start,end\n1,P1,3.5,1:00,5:00", [(1, 5)]),
        ("time,P1\n0000,1\n0630,0\n2200,1", [(0, 6.5), (22, 24)]),
        ("time,P1\n0,1\n630,0\n2200,1", [(0, 6.5), (22, 24)]),
        ("time,P1\n0,1\n120,0\n1320,1", [(0, 2), (22, 24)]),
        ("pump,start,end\nP1,0100,0600\nP1,1000,1400", [(1, 6), (10, 14)]),
        ("pump,start,end\nP1,1000,1400", [(10, 14)]),
        ("pump,start,end\nP1,1.30,6.45", [(1.5, 6.75)]),
        ("start,hours,P1\n0:00,2,1\n10:00,3,1", [(0, 2), (10, 13)]),
        ("time,duration,P1\n0:00,2,1\n10:00,3,1", [(0, 2), (10, 13)]),
        ("end,start,P1\n2:00,0:00,1", [(0, 2)]),
        ("period,time,P1\n1,0:00,1\n2,6:00,0", [(0, 6)]),
        ("period,from,to,P1\nNight,0:00,6:00,1\nDay,6:00,24:00,0", [(0, 6)]),
        ("hour,minute,P1\n0,0,1\n6,30,0", [(0, 6.5)]),
        ("time,AM/PM,P1\n12:00,AM,1\n6:00,AM,0\n10:00,PM,1", [(0, 6), (22, 24)]),
        (series("hour ending", (f"{h % 24}:00" for h in range(1, 25)), 6), [(0, 6)]),
        (series("time", (f"{h % 24}:00" for h in range(1, 25)), 6), [(1, 7)]),
        (series("date,hour", (f"{DAY_ONE},{h}" for h in range(1, 25)), 6), [(0, 6)]),
        ("until,P1\n6:00,1\n22:00,0\n24:00,1", [(0, 6), (22, 24)]),
        ("time,P1\n8:00,1\n16:00,0\n0:00,0", [(8, 16)]),
        ("pump,start,duration\nP1,2:00,1\nP1,10:00,0.5", [(2, 3), (10, 10.5)]),
        ("pump,start,duration\nP1,2:00,90\nP1,10:00,120", [(2, 3.5), (10, 12)]),
        ("pump,start,duration\nP1,3600,7200", [(1, 3)]),
        ("pump,start,hours\nP1,2:00,3", [(2, 5)]),
        (series("period", range(1, 49), 12), [(0, 6)]),
        (series("period (30 min)", range(1, 15), 12), [(0, 6)]),
        (series("step", range(96), 24), [(0, 6)]),
        (series("step", range(97), 24), [(0, 6)]),
        ("time,P1 (%)\n0:00,100\n6:00,0\n22:00,85", [(0, 6), (22, 24, 0.85)]),
        ("time,P1 (%)\n0:00,0.85\n6:00,0", [(0, 6, 0.85)]),
        ("time,pump,status\n0:00,P1,on\n1:00,P2,on\n6:00,P1,off\n7:00,P2,off", [(0, 6)]),
        ("time,pump,action\n22:00,P1,start\n6:00,P1,stop", [(0, 6), (22, 24)]),
        ("time,pump,on/off,speed\n12:00,P1,on,0.8\n24:00,P1,off,", [(12, 24, 0.8)]),
    ],
)
def test_runs(tmp_path, text, runs):
    assert read(tmp_path, text)[0] == runs


@pytest.mark.parametrize(
    "text",
    [
        series("time", (f"{DAY_ONE} {h}:00" for h in range(24)), 6),
        series("date,time", (f"{DAY_ONE},{h}:00" for h in range(24)), 6),
        series("date,period", (f"{DAY_ONE},{n}" for n in range(1, 49)), 12),
        "hour ending,P1\n" + "".join(f"{h % 24}:00,{int(24 < h < 31)}\n" for h in range(8, 32)),
        f"time,P1\n{DAY_ONE} 0:00,1\n{DAY_ONE} 6:00,0",
        "time,pump,status\n0:00,P1,on\n6:00,P1,off",
    ],
)
def test_the_night_comes_late_when_the_model_starts_at_seven(tmp_path, text):
    assert read(tmp_path, text, start_hour=7)[0] == [(17, 23)]


def test_a_run_ends_on_its_own_date(tmp_path):
    text = f"{DATED}{DAY_ONE},01:00,2026-01-16,05:00"
    assert read(tmp_path, text, duration="2d")[0] == [(1, 29)]


def test_unused_columns_are_named_but_for_our_clocks(tmp_path):
    assert "'ratio'" in read(tmp_path, "pump,start,end,ratio\nP1,1:00,5:00,0.8")[1]
    assert "'clock'" in read(tmp_path, "time,clock,P1\n0:00,7:00,1\n2:00,9:00,0")[1]
    ours = "start,end,link,setting,start_clock,end_clock\n1:00,2:00,P1,1,01:00,02:00"
    assert "ignored" not in read(tmp_path, ours)[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pump,on,off\nP1,6:00,6:00", "row 2: it starts and ends at 06:00"),
        ("pump,on,off\nP1,0:00,0:00", "Write 0:00 to 24:00"),
        (f"pump,start date,end date\nP1,{DAY_ONE},{DAY_ONE}", "starts and ends"),
        (f"{DATED}{DAY_ONE},22:00,{DAY_ONE},05:00", "ends before it starts"),
        ("pump,start 1,stop 1,start 2\nP1,1:00,2:00,3:00", "do not pair up"),
        ("pump,start,duration (h)\nP1,6:00,30", "more than a day"),
        ("pump,start,duration\nP1,6:00,0.083333", "hours or a fraction of a day"),
        ("time,P1\n0,1\n600,0\n1200,1", "1200 may be minutes or HHMM"),
        ("time,hours,P1\n0:00,2,1\n10:00,3,1", "column 'hours': its times do not follow"),
        ("duration,P1\n0:30,1\n2:00,0", "when its rows start"),
        (series("period", range(1, 4), 1), "length of its 3 periods"),
        ("time,PRV (%)\n0:00,50", "'50%' is no setting for PRV"),
        ("time,pump,status\n6:00,P1,on", "what P1 does before"),
        ("time,pump,status\n0:00,P1,on\n6:00,P1,", "row 3: it does not say what P1 does"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_row_of_units_in_a_list_gives_them_to_its_headings(tmp_path):
    text = "pump,start,end,speed\n,hh:mm,hh:mm,%\nP1,1:00,5:00,80"
    assert read(tmp_path, text)[0] == [(1, 5, 0.8)]
