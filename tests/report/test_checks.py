from dataclasses import replace

import pytest

import hydro_opt
from hydro_opt.problem.violations import Violation
from hydro_opt.report.checks import Check, checks

from .support import CASES, SHORTER, Page, validated

STRICT = """
[horizon]
switch_every = "2h"
[tanks]
final = 1.5
may_fill = false
[pressure]
min = 10
max = 30
[velocity]
max = 2
[pumps]
max_starts = 3
min_on = "150min"
min_off = "1h"
speed = [0.8, 1.1]
max_power = 100
unavailable = ["10:00-12:00"]
"""


def by_title(result):
    return {check.title: check for check in checks(result.outcome)}


def test_margins_are_those_of_the_replay_in_the_models_units(net1):
    found, levels = by_title(net1)["Tanks keep their reserve"], net1.tank_levels["2"]
    time = net1.outcome.problem.network.times.clock(levels.idxmin())
    spare = f"{round(levels.min() - 105, 2):g} ft to spare"
    assert found == Check("pass", found.title, spare, "105 ft", "tank 2", time)


def test_a_limit_above_a_hundred_keeps_its_decimals():
    result = hydro_opt.validate("net1", study=hydro_opt.Study(tanks={"final": 110.25}))
    assert by_title(result)["Tanks end full enough"].limit == "110.25 ft"


def test_every_limit_of_a_study_has_its_row_and_failures_come_first(tmp_path):
    result = validated(tmp_path, study=STRICT, schedule=SHORTER)
    rows = checks(result.outcome)
    found = {row.title: (row.mark, row.margin, row.limit, row.place, row.time) for row in rows}
    assert found.pop("Pumps do not start too often") == (
        "pass", "1 start to spare", "3 starts", "pump P1", "20:00"
    )  # fmt: skip
    assert found.pop("Pump runs are long enough") == (
        "fail", "missed by 30 min", "2 h 30 min", "pump P1", "20:00"
    )  # fmt: skip
    assert found.pop("Pump rests are long enough") == (
        "pass", "60 min to spare", "60 min", "pump P1", "22:00"
    )  # fmt: skip
    assert found.pop("Switches fall on the time grid") == (
        "fail", "missed by 60 min", "", "link P1", "07:00"
    )  # fmt: skip
    assert {title: (mark, limit) for title, (mark, _, limit, *_) in found.items()} == {
        "Pressures stay above their minimum": ("pass", "10 m"),
        "Pressures stay below their maximum": ("fail", "30 m"),
        "Tanks keep their reserve": ("pass", "1.05 m"),
        "Tanks end full enough": ("pass", "1.5 m"),
        "Tanks stay below their top": ("pass", "6 m"),
        "Pumps are off while unavailable": ("pass", ""),
        "Pump speeds stay in their range": ("pass", ""),
        "Pumps stay under their power cap": ("pass", "100 kW"),
        "Velocities stay below their maximum": ("pass", "2 m/s"),
        "Every demand is met": ("pass", ""),
        "No water comes from an empty tank": ("pass", ""),
        "The hydraulics converge at every step": ("pass", ""),
        "The run reaches its end": ("pass", ""),
    }
    assert [row.mark for row in rows[:4]] == ["fail", "fail", "fail", "pass"]
    assert len(result.violations) == 3


def test_a_check_that_was_not_asked_for_is_not_listed(cheaper):
    assert not {"Tanks end full enough", "Switches fall on the time grid"} & set(by_title(cheaper))


def test_the_limits_on_sources_are_in_plain_words_too():
    result = hydro_opt.validate("four_sources")
    assert by_title(result)["Sources stay within their capacity"].limit == "720 CMH"
    assert not [title for title in by_title(result) if "." in title]
    feeder, _ = result.plot_flows().axes
    assert feeder.get_ylabel() == "Flow (CMH)"
    assert list(feeder.lines[0].get_ydata()) == pytest.approx([720, 720])


def test_a_run_that_describes_no_network_passes_no_limit_and_has_no_cost(tmp_path):
    result = validated(tmp_path, schedule="time,P1\n00:00,0\n")
    found, text = by_title(result), Page(result.outcome).text
    assert found["Every demand is met"].mark == "fail"
    assert found["Every demand is met"].place == "junction J2"
    assert found["Pressures stay above their minimum"].mark == "none"
    assert result.outcome.verdict.fault.message in text
    assert "No cost is given, because" in text
    assert "The bill" not in text


def test_a_run_that_halts_neither_converges_nor_reaches_its_end(tmp_path):
    result = validated(tmp_path, (CASES / "engine" / "unbalanced_stop.inp").read_text())
    found = by_title(result)
    assert found["The run reaches its end"].mark == "fail"
    assert found["The hydraulics converge at every step"].mark == "fail"
    assert "pass" not in {check.mark for check in found.values()}
    text = Page(result.outcome).text
    assert "nothing to sign" in text
    assert "Each tank" not in text  # it has no last level


def test_a_margin_names_the_end_of_the_band_that_it_comes_from(replanned):
    found = by_title(replanned)
    assert found["Tanks keep their reserve"].time.endswith("(demand +10 %)")
    assert found["Every limit holds in the replay: demand -10 %"].mark == "pass"


def test_a_band_that_fails_is_not_laid_to_the_usual_demand(replanned):
    high, *others = replanned.outcome.side_replays
    verdict = replace(high.verdict, violations=(Violation("tanks.reserve", "T1", 0, 0.1, "Low."),))
    sides = (replace(high, verdict=verdict), *others)
    result = hydro_opt.Result(replace(replanned.outcome, side_replays=sides))
    assert by_title(result)[f"Every limit holds in the replay: {high.name}"].mark == "fail"
    assert "See checks Model's own step" in Page(result.outcome).text
