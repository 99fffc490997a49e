import ctypes
from dataclasses import replace

import numpy as np
import pytest

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.errors import InputError
from hydro_opt.files.inp import patch, patch_for_search, patch_notes
from hydro_opt.files.inp.tanks import with_rounded_tops
from hydro_opt.network.operation import DAY, HOUR, Action
from hydro_opt.problem.policies.schedule import Run, Schedule

from .support import (
    BASE,
    CASES,
    DAY_RATE,
    NIGHT,
    OLD_CONTROLS,
    TWO_PUMPS,
    changed,
    extended,
    in_force,
    problem_for,
    run,
    without_our_changes,
)

NIGHT_TIMERS = "LINK P1 OPEN AT TIME 0\nLINK P1 CLOSED AT TIME 1.0834\nLINK P1 OPEN AT TIME 20\n"


def scheduled(model, schedule=NIGHT, **problem):
    return patch(model, problem_for(model, links=schedule.links, **problem), schedule)


def test_a_model_that_needs_no_change_comes_back_as_it_is(read):
    model = read(BASE)
    assert patch(model, problem_for(model), None) == BASE.encode()
    assert patch_notes(model, problem_for(model), scheduled=False) == ()


@pytest.mark.parametrize(
    "saved",
    [
        BASE.encode(),
        BASE.rstrip().encode(),
        BASE.replace("\n", " ; é\t\r\n").encode("cp1252"),
        BASE.encode() + b"[CONTROLS]\nLINK P1 OPEN AT TIME 3\n\x81 notes",
        extended("[controls]\nLINK P1 OPEN AT TIME 3 DISABLED\n\n[TIMES]\nDURA 3").encode(),
        changed(("One pump", "x" * 3000)).encode(),
    ],
    ids=range(6),
)
def test_all_other_bytes_stay_and_removed_lines_become_comments(read, saved):
    inp = scheduled(read(saved), prices={"P1": DAY_RATE})
    assert without_our_changes(inp) == saved
    assert inp.count(b"\r\n") == (inp.count(b"\n") if b"\r" in saved else 0)
    assert run(inp).equals(run(changed((OLD_CONTROLS, NIGHT_TIMERS))))


@pytest.mark.parametrize(
    "text",
    [
        changed((f"[CONTROLS]\n{OLD_CONTROLS}", "")),
        changed((f"[CONTROLS]\n{OLD_CONTROLS}", ""), ("\n[END]\n", "")),
        changed((f"[CONTROLS]\n{OLD_CONTROLS}", ""), ("[PUMPS]", "[CONTROLS]\n[PUMPS]")),
        changed(("[END]\n", "[CONTROLS]\nLINK P1 OPEN AT TIME 3")),
        changed(("TIME 7", "TIME 7 ;" + "é" * 490)),
    ],
    ids=["missing", "missing, no end", "before the pumps", "last line", "long line"],
)
def test_timers_find_a_place_in_any_layout(read, text):
    inp = scheduled(read(text))
    assert run(inp).equals(run(changed((OLD_CONTROLS, NIGHT_TIMERS))))
    assert read(inp).encoding == "utf-8"


def test_timers_come_last_by_link_and_time_and_each_changes_something(read):
    text = changed(("L2 T1 J2", "L2 T1 J3"), ("J1 10 0", "J1 10 0\nJ3 20 0"), text=TWO_PUMPS)
    more = "[VALVES]\nV J3 J2 200 FCV 50\n[CONTROLS]\nLINK L2 OPEN AT TIME 1"
    model = read(extended(more, text))
    flow = model.network.units.flow.size
    runs = (
        Run("P2", 2 * HOUR, 3 * HOUR, 1.0),
        Run("P2", HOUR, 2 * HOUR),
        Run("P2", 3 * HOUR, 2 * DAY, 0.9),
        Run("V", 0, 1830, 100 / 3 * flow),
        Run("V", 1830, DAY),
        Run("P1", HOUR, HOUR),
    )
    assert in_force(scheduled(model, Schedule(("P2", "V", "P1"), runs)))[-8:-1] == [
        "LINK L2 OPEN AT TIME 1",
        "LINK P2 CLOSED AT TIME 0:00",
        "LINK P2 OPEN AT TIME 1:00",
        "LINK P2 0.9 AT TIME 3:00",
        "LINK V 33.33333333 AT TIME 0:00",
        "LINK V OPEN AT TIME 0:30:30",
        "LINK P1 CLOSED AT TIME 0:00",
    ]


@pytest.mark.parametrize("engine", Engine)
def test_timers_fire_on_the_exact_second(read, engine):
    times = sorted({*range(0, DAY, 60), *range(3000, 4000), *range(6 * DAY, 7 * DAY, 97)})
    runs = tuple(Run("P1", *span) for span in zip(times[::2], times[1::2], strict=False))
    with Project(
        scheduled(read(BASE), Schedule(("P1",), runs), duration=7 * DAY), engine
    ) as project:
        unused = ctypes.byref(ctypes.c_double())
        count = project.integer("getcount", codes.CONTROLCOUNT)
        held = [project.real("getcontrol", index + 1, *[unused] * 4) for index in range(count)]
    assert held == times[: 2 * len(runs)]


@pytest.mark.parametrize("engine", [Engine.SEARCH, Engine.PREVIOUS])
@pytest.mark.parametrize("name", ["Pümpe", "泵 1", "P 1", "a b c d e f g h i j k l m n o p", 'P"1'])
def test_timers_work_for_quoted_and_non_ascii_ids(read, name, engine):
    model = read(BASE.replace("P1", f'"{name}"' if " " in name else name))
    schedule = Schedule((name,), tuple(replace(run, link=name) for run in NIGHT.runs))
    inp = scheduled(model, schedule, prices={name: DAY_RATE})
    assert run(inp, engine).equals(run(changed((OLD_CONTROLS, NIGHT_TIMERS)), engine))


def test_a_speed_pattern_goes_and_the_rest_of_the_pump_stays(read):
    model = read(changed(("HEAD HC", "patt DEM HEAD HC SPEED 0.9 ;duty pump")))
    inp = scheduled(model)
    assert b"\nP1 R1 J1 HEAD HC SPEED 0.9 ;duty pump (hydro-opt)\n" in inp
    by_hand = changed((OLD_CONTROLS, NIGHT_TIMERS), ("HEAD HC", "HEAD HC SPEED 0.9"))
    assert run(inp).equals(run(by_hand))
    assert patch_notes(model, problem_for(model), scheduled=True) == (
        "The schedule takes the place of 2 controls, 1 speed pattern.",
    )


OURS, STOP, START = (
    f"PUMP {pump} STATUS IS {status}"
    for pump, status in (("P1", "CLOSED"), ("P2", "CLOSED"), ("P2", "OPEN"))
)
PREMISES = "[RULES]\nRULE 1\nIF SYSTEM TIME >= 3\nAND SYSTEM TIME < 22\n"
NEGATED = "[RULES]\nRULE 1\nIF SYSTEM TIME < 3\nOR SYSTEM TIME >= 22\n"


@pytest.mark.parametrize("engine", [Engine.SEARCH, Engine.PREVIOUS])
@pytest.mark.parametrize(
    ("actions", "left"),
    [
        (f"THEN {OURS}\nELSE {OURS}\nPRIORITY 2", None),
        (f"THEN {STOP}\nAND {OURS}", f"{PREMISES}THEN {STOP}"),
        (
            f"then {OURS}\nand {STOP}\nelse {OURS}\nand {START}",
            f"{PREMISES}THEN {STOP}\nELSE {START}",
        ),
        (f"THEN {STOP}\nELSE {OURS}\nPRIORITY 2", f"{PREMISES}THEN {STOP}"),
        (f"THEN {OURS}\nAND {OURS}\nELSE {STOP}", f"{NEGATED}THEN {STOP}"),
    ],
    ids=["all", "last", "first", "else", "then"],
)
def test_a_rule_keeps_its_other_actions(read, actions, left, engine):
    inp = scheduled(read(extended(PREMISES + actions, TWO_PUMPS)))
    by_hand = changed((OLD_CONTROLS, NIGHT_TIMERS), text=TWO_PUMPS)
    by_hand = extended(left, by_hand) if left else by_hand
    by_hand = with_rounded_tops(by_hand.encode(), metric=True)
    assert run(inp, engine).equals(run(by_hand, engine))
    assert scheduled(read(inp)) == inp


def test_a_rule_goes_whole_when_a_later_patch_takes_its_last_action(read):
    first = read(scheduled(read(extended(f"{PREMISES}THEN {OURS}\nELSE {STOP}", TWO_PUMPS))))
    (rule,) = first.network.rules
    assert (rule.then_actions, rule.else_actions) == ((), (Action("P2", opens=False),))
    assert read(scheduled(first, Schedule(("P2",), ()))).network.rules == ()


def test_timers_added_through_the_toolkit_give_the_same_bits(read):
    model = read(extended(f"{PREMISES}THEN {OURS}\nAND {STOP}", TWO_PUMPS))
    problem = problem_for(model, {"P1": DAY_RATE})
    schedule = Schedule(("P1",), (Run("P1", 3900, 9001, 2.9 / 3), Run("P1", 50_000, DAY)))

    def add_timers(project):
        for timer in schedule.controls(model.network, DAY):
            setting = timer.setting or (codes.SET_OPEN if timer.opens else codes.SET_CLOSED)
            link = model.network.link_index[timer.link] + 1
            project.integer("addcontrol", codes.TIMER, link, setting, 0, float(timer.time))

    searched = run(patch_for_search(model, problem), prepare=add_timers)
    assert searched.equals(run(patch(model, problem, schedule)))


@pytest.mark.parametrize("start", ["0", "0:30", "0:07", "2:00", "25:10"])
@pytest.mark.parametrize("report", ["1:00", "2:00", "0:25"])
@pytest.mark.parametrize("duration", [DAY, DAY - 1800, DAY - 60])
def test_steps_end_on_every_pattern_boundary_and_on_the_duration(read, start, report, duration):
    model = read(extended(f"[TIMES]\nPATTERN START {start}\nREPORT TIMESTEP {report}"))
    times = run(scheduled(model, duration=duration)).times
    first = -model.network.times.pattern_start % HOUR
    assert set(range(first, duration, HOUR)) <= set(times)
    assert times[-1] == duration
    assert run(patch(model, problem_for(model, duration=duration), None)).times[-1] == duration


def test_steps_are_shortened_only_when_needed_and_the_user_is_told(read):
    aligned = read(extended("[TIMES]\nPATTERN START 2:00"))
    assert read(scheduled(aligned)).network.times == aligned.network.times
    shifted = read(CASES / "engine" / "pattern_start_offgrid.inp")
    assert patch(shifted, problem_for(shifted), None) == shifted.inp
    notes = patch_notes(shifted, problem_for(shifted, duration=2 * DAY), scheduled=True)
    assert notes[0] == "The duration is 48:00 in place of 24:00, to match the horizon."
    assert notes[1].startswith("The report step is 0:30 in place of 1:00")


@pytest.mark.parametrize("duration", ["0", "7 DAYS"])
def test_any_duration_becomes_the_horizon(read, duration):
    model = read(changed(("24:00", duration)))
    np.testing.assert_array_equal(
        run(patch(model, problem_for(model), None)).heads, run(BASE).heads
    )


@pytest.mark.parametrize(("link", "cause"), [("P9", "no link 'P9'"), ("L1", "check valve")])
def test_a_link_that_cannot_be_switched_is_refused(read, link, cause):
    model = read(changed(("300 120 0 Open", "300 120 0 CV")))
    with pytest.raises(InputError, match=cause):
        scheduled(model, Schedule((link,), ()))
