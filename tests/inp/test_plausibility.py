"""Models that EPANET runs without complaint, to a figure that is wrong."""

import logging

import pytest

import hydro_opt as ho
from hydro_opt.analysis.plausibility import findings
from hydro_opt.driver.case import EARLY_WARNINGS
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.inp import patch
from hydro_opt.files.study_file import load_problem
from hydro_opt.problem.policies.schedule import Run, Schedule
from tests.inp.support import FAULTS, changed, run

VILLAGE = (FAULTS / "village.inp").read_text()
IN_FEET = changed(
    *[("LPS", "GPM"), ("A 100", "A 328"), ("B 112 14", "B 367 222"), ("C 108 6", "C 354 95")],
    *[("WELL 98", "WELL 321"), ("146 2.5 0.4 5 18", "479 8 1.3 16.4 59"), ("42 55", "666 180")],
    *[("900 250", "2950 10"), ("600 200", "1970 8"), ("400 150", "1310 6")],
    *[("BELOW 2.6", "BELOW 8.5"), ("ABOVE 4.2", "ABOVE 13.8")],
    text=VILLAGE,
)


def efficiency_curve(*points):
    lines = "".join(f"E {point}\n" for point in points)
    return "[ENERGY]", f"[CURVES]\n{lines}[ENERGY]\nPump PU Effic E"


def found_in(read, source):
    model = read(source)
    problem = load_problem(model.network, ho.Study(horizon={"duration": "24h"})).problem
    today = Replayer(problem, read.worker).replay(patch(model, problem, None), problem, None)
    return findings(problem, today.own)


def validate(path, schedule=None):
    return ho.validate(path, schedule, tariff=FAULTS / "two_rate.csv", workers=1)


@pytest.mark.parametrize("text", [VILLAGE, IN_FEET], ids=["metres", "feet"])
def test_nothing_is_found_in_a_sound_model(read, text):
    assert found_in(read, text) == []


@pytest.mark.parametrize("name", ["van_zyl", "c_town", "net25", "exact/fsd_24_1"])
def test_nothing_is_found_in_a_sound_public_network(read, public_network, name):
    assert found_in(read, public_network(name)) == []


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        (VILLAGE, [("600 200", "600 8")], ("Pipe M2 loses", "in inches")),
        (VILLAGE, [("900 250", "900 10")], ("Pipe M1 loses", "in inches")),
        (VILLAGE, [("400 150", "400 0.15")], ("Pipe M3 loses", "in metres")),
        (IN_FEET, [("1970 8", "1970 200")], ("Pipe M2", "200 in")),
        (IN_FEET, [("1970 8", "1970 0.67")], ("Pipe M2", "in feet")),
        (VILLAGE, [("Units LPS", "")], ("Pipe M1", "set UNITS")),
        (VILLAGE, [(" 900 ", " 0.9 "), (" 600 ", " 0.6 "), (" 400 ", " 0.4 ")], ("M1", "km")),
        (VILLAGE, [(" 600 ", " 600000 ")], ("Pipe M2", "long")),
        (VILLAGE, [("H-W", "D-W")], ("Pipe M1", "would suit Hazen-Williams", "M2 and M3")),
        (IN_FEET, [("H-W", "D-W")], ("Pipe M1", "roughness of 125")),
        (VILLAGE, [("150 125", "150 0.013")], ("Pipe M3", "would suit Chezy-Manning")),
        (VILLAGE, [("112 14", "112 50.4"), ("108 6", "108 21.6")], ("71.1 LPS", "junction B")),
        (VILLAGE, [("112 14", "112 0.014"), ("108 6", "108 0.006")], ("0.01975 LPS", "pump PU")),
        (VILLAGE, [("112 14", "112 0"), ("108 6", "108 0")], ("No junction has any demand",)),
        (VILLAGE, [("B 112", "B 367")], ("Junction B", "far above")),
        (VILLAGE, [("C 108", "C 0")], ("Junction C", "elevation of 0")),
        (VILLAGE, [("2.5 0.4 5", "148.5 146.4 151")], ("tank HILL", "sea level")),
        (VILLAGE, [("42 55", "42 180")], ("Pump PU", "far end of its curve")),
        (IN_FEET, [("666 180", "666 55")], ("Pump PU moves no water",)),
        (VILLAGE, [("HEAD PC", "POWER 22000")], ("Pump PU", "22 MW")),
        (VILLAGE, [("ency 72", "ency 0.72")], ("pump PU", "fraction", "Write 72")),
        (VILLAGE, [("ency 72", "ency 720")], ("pump PU", "100 %")),
        (VILLAGE, [efficiency_curve("10 0.5", "42 0.72")], ("curve of pump PU", "fraction")),
        (VILLAGE, [efficiency_curve("0.01 50", "0.04 72")], ("Pump PU", "flows in LPS")),
        (VILLAGE, [("Units", "Specific Gravity 1000\nUnits")], ("SPECIFIC GRAVITY is 1000",)),
        (VILLAGE, [("5 18 0", "5 18000 0")], ("tank HILL never moves", "diameter")),
        (VILLAGE, [("5 18 0", "5 1.5 0")], ("Tank HILL holds only",)),
        (VILLAGE, [("M2 HILL", "M2 A"), ("250 125 0 Open", "250 125 0 Closed")], ("HILL never",)),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_what_looks_wrong_is_named_with_its_place(read, text, changes, words):
    found = found_in(read, changed(*changes, text=text))
    assert any(all(word in sentence for word in words) for sentence in found), found


def test_a_finding_is_shown_early_and_kept_in_the_result(caplog):
    EARLY_WARNINGS.addHandler(caplog.handler)
    try:
        with caplog.at_level(logging.WARNING, EARLY_WARNINGS.name):
            result = validate(FAULTS / "efficiency_as_fraction.inp")
    finally:
        EARLY_WARNINGS.removeHandler(caplog.handler)
    assert "looks like a fraction" in caplog.messages[0]
    assert "looks like a fraction" in result.warnings[0]


def test_a_tank_with_a_curve_and_no_diameter_is_a_tank():
    result = validate(FAULTS / "tank_without_diameter.inp")
    assert result.cost == pytest.approx(67.28, abs=0.005)
    assert any("HILL has a diameter of 0" in warning for warning in result.warnings)


def test_a_tank_with_neither_gets_a_warning(read):
    assert "HILL has a diameter of 0" in read(changed(("5 18 0", "5 0 0"), text=VILLAGE)).notes[0]


def test_no_run_lives_on_the_water_that_an_emitter_draws_in():
    path = FAULTS / "emitter_backflow.inp"
    steps = run(path.read_text())
    drawn = -steps.demands[:-1, 3] @ (steps.times[1:] - steps.times[:-1]) / 1000
    today = validate(path)
    assert today.cost == pytest.approx(71.40, abs=0.01)  # as without the emitter
    assert any(f"{drawn:.1f} m3 of water at the emitter KNOLL" in text for text in today.warnings)
    # With the emitter's water these twelve hours would refill the tank.
    short = validate(path, Schedule(("PU",), (Run("PU", 0, 12 * 3600),)))
    assert "tanks.final" in [violation.kind for violation in short.violations]
    lived_on = run(short.outcome.inp.replace(b"ALLOWED NO", b"ALLOWED YES"))
    assert lived_on.heads[-1, -1] > lived_on.heads[0, -1]
    assert run(short.outcome.inp).demands[:, 3].min() > -1e-3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ([("600 200", "600 8")], "head loss in pipe M2"),
        ([("C 108", "C 108000")], "elevation of 108000 m"),
        ([("M3 B C 400 150 125 0 Open", "[VALVES]\nV B C 100 FCV 1")], "head loss in valve V"),
        ([("150 125 0 Open", "150 125 0 Closed")], "C is cut off from every source"),
    ],
)
def test_only_a_junction_with_no_open_path_is_called_cut_off(tmp_path, changes, words):
    (tmp_path / "model.inp").write_text(changed(*changes, text=VILLAGE))
    result = validate(tmp_path / "model.inp")
    assert words in result.violations[0].message
    assert ("cut off" in " ".join([*result.warnings, str(result)])) <= ("cut off" in words)


def test_the_value_of_stored_water_counts_in_what_the_saving_is_a_share_of():
    night = Schedule(("PU",), (Run("PU", 0, 7 * 3600), Run("PU", 23 * 3600, 24 * 3600)))
    result = validate(FAULTS / "net_saving_over_100.inp", night)
    saving, today = result.outcome.saving, result.outcome.baseline.bill.cost
    assert saving.net_amount > today
    assert saving.net_share == pytest.approx(1 - result.cost / (today + saving.water_value))
