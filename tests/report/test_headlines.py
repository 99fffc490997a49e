"""A headline hides nothing, each thing is said once, and `--strict` eases no default."""

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.cli.application import app
from hydro_opt.cli.summary import early_warnings, print_summary
from hydro_opt.driver.case import EARLY_WARNINGS
from hydro_opt.level_control import limits
from hydro_opt.problem.messages import RoutineNote, SeriousWarning, most_serious_first
from hydro_opt.report import wording
from hydro_opt.report.page import render
from tests.acceptance.support import CONTROLS

from .support import BASE, FREE, Page, validated

# The tank's surface is at about 53 m, so these leave about 10 m and -7 m.
LOW_PRESSURE = BASE.replace("J2 20 20 DEM", "J2 43 20 DEM")
NO_PRESSURE = BASE.replace("J2 20 20 DEM", "J2 60 20 DEM")
# With the pump off, 20 L/s take the 2.5 m above the floor of a tank 20 m wide in 10:54:30.
STEADY = BASE.replace("J2 20 20 DEM", "J2 20 20")
ALL_OFF = "time,P1\n00:00,0\n"
TWO_PUMPS = BASE.replace("P1 R1 J1 HEAD HC", "P1 R1 J1 HEAD HC\nP2 R1 J1 HEAD HC").replace(
    CONTROLS, f"{CONTROLS}LINK P2 CLOSED AT TIME 0\n"
)


def summary(result, capsys):
    print_summary(result.outcome, ())
    return capsys.readouterr().out


def test_a_plain_acceptance_is_plain(tmp_path, capsys):
    result = validated(tmp_path, study=FREE, strict=True)
    headline = "Accepted. EPANET's replay of the model's own controls keeps every limit."
    assert summary(result, capsys).splitlines()[0] == headline
    assert 'class="verdict good"' in render(result.outcome)


def test_the_headline_says_what_was_eased_and_the_rest_says_why_once(tmp_path, capsys):
    result = validated(tmp_path, LOW_PRESSURE, FREE)
    lowest = result.outcome.verdict.trace.service_pressure.min()
    text, page = summary(result, capsys), Page(result.outcome).text
    headline = text.splitlines()[0]
    assert headline.startswith("Accepted with eased limits.") and "every limit" not in headline
    assert f"the minimum pressure of junction J2, to {round(lowest, 2):g} m" in headline
    assert headline in page and " m (eased) junction J2" in page
    (why,) = result.eased
    assert text.count(why) == page.count(why) == 1
    assert result.accepted and result.warnings[0] == why


def test_demand_that_is_not_served_today_comes_first(tmp_path, capsys):
    result = validated(tmp_path, NO_PRESSURE, FREE)
    lowest = result.outcome.verdict.trace.service_pressure.min()
    opening = f"Today's operation does not serve its demand: pressure falls to {lowest:.1f} m at"
    text, page = summary(result, capsys), Page(result.outcome).text
    assert lowest < -5 and text.startswith(opening) and result.warnings[0].startswith(opening)
    assert text.count(opening) == page.count(opening) == 1
    assert page.index(opening) < page.index("Accepted with eased limits")


def test_a_tank_that_empties_today_is_named_with_the_demand_that_it_leaves(tmp_path):
    model = STEADY.replace(CONTROLS, "LINK P1 CLOSED AT TIME 0\n")
    result = validated(tmp_path, model, FREE, "time,P1\n00:00,1\n07:00,0\n16:00,1\n")
    headline = wording.headline(result.outcome)
    assert result.accepted and headline.startswith("Today's operation does not serve its demand")
    assert "tank T1 runs empty at 10:54" in headline


def test_an_empty_tank_runs_empty(tmp_path, capsys):
    text = summary(validated(tmp_path, STEADY, FREE, ALL_OFF), capsys)
    assert text.count("Tank T1 runs empty at 10:54") == 1 and "below its reserve" not in text
    assert "No cost is given, because tank T1 runs empty at 10:54." in text


def test_failed_stress_tests_qualify_the_headline(tmp_path, capsys):
    study = "[tanks]\nfinal = 2.69\n"  # a hair under where it ends
    result = validated(tmp_path, study=study, draws=6, pump_failures=True, workers=1)
    failed = 6 - result.robustness.demand.passed
    text = summary(result, capsys)
    word = (
        f"Accepted, but fails in {failed} of 6 draws of demand and in 1 of 1 single pump failure."
    )
    assert result.accepted and 0 < failed < 6
    assert text.startswith(word) and word in Page(result.outcome).text
    assert "Soonest without P1: Tank T1 runs empty at" in text


def test_what_today_misses_and_a_higher_peak_are_named(tmp_path, capsys):
    result = validated(tmp_path, TWO_PUMPS, "", "time,P1,P2\n00:00,1,1\n07:00,0,0\n")
    today, peak = result.outcome.baseline, result.pump_power.sum(axis=1).max()
    missed = f"Today's operation ends with tank T1 {3 - today.trace.tank_levels[-1, 0]:.2f} m low."
    rise = f"{peak:.1f} kW; today {today.bill.peak_power:.1f} kW, so"
    for text in summary(result, capsys), Page(result.outcome).text:
        assert text.count(missed) == text.count(rise) == 1
    same = validated(tmp_path, TWO_PUMPS, "", "time,P1,P2\n00:00,1,0\n07:00,0,0\n20:00,1,0\n")
    assert "Peak power" not in summary(same, capsys)


def test_housekeeping_stands_apart_from_warnings_and_after_them(tmp_path, capsys):
    study = f"{FREE}[tariff]\nprice = 0.2\n"
    result = validated(tmp_path, study=study, schedule="time,P1\n00:00,1.05\n07:00,0\n20:00,1\n")
    warnings, _, notes = summary(result, capsys).partition("\nNotes ")
    assert "speed 1.05" in warnings and "speed 1.05" not in notes
    assert "The tariff is written" in notes and "The tariff is written" not in warnings
    assert "speed 1.05" in result.warnings[0]
    assert any("The tariff is written" in each for each in result.warnings)


def test_sentences_are_sorted_by_their_type_and_kept_once():
    given = [RoutineNote("d"), "b", SeriousWarning("a"), "c", "b"]
    assert most_serious_first(given) == ("a", "b", "c", "d")


def test_an_early_warning_is_written_at_once(capsys):
    with early_warnings():
        EARLY_WARNINGS.warning("%s", "The pumps are 1 % efficient.")
        EARLY_WARNINGS.warning("%s", "The pumps are 1 % efficient.")
        assert capsys.readouterr().err.count("The pumps are 1 % efficient.") == 1
    assert not EARLY_WARNINGS.handlers


COMMANDS = {
    "validate": [],
    "schedule": ["--work-limit", "50"],
    "trade-off": ["--work-limit", "50"],
    "set-points": ["--work-limit", "50"],
    "batch": ["--work-limit", "50"],
    "place-valves": ["--count", "1", "--work-limit", "1"],
    "size-pipes": ["--catalogue", "sizes.csv", "--work-limit", "5"],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_strict_fails_where_a_default_would_be_eased(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "low.inp").write_text(LOW_PRESSURE)
    (tmp_path / "study.toml").write_text(FREE)
    (tmp_path / "sizes.csv").write_text("diameter (mm),cost\n250,50\n300,70\n")
    given = ["low.inp", "--study", "study.toml", "--workers", "1", "--strict"]
    ended = CliRunner().invoke(app, [command, *given, *COMMANDS[command]])
    assert ended.exit_code == 3, ended.output
    assert "J2" in ended.stdout and "is eased" not in ended.stdout
    assert "eased limits" not in ended.stdout


def test_strict_set_points_keep_the_default_shortest_run(tmp_path):
    for strict in (False, True):
        problem = validated(tmp_path, study=FREE, strict=strict).outcome.problem
        held = limits.without_default_durations(limits.with_strict_durations(problem))
        assert held.decisions[0].min_on == problem.decisions[0].min_on * strict
        assert (("pumps.min_on", "P1") in held.stated) == strict
    assert problem.decisions[0].min_on > 0


def test_strict_is_true_or_false(tmp_path):
    with pytest.raises(ho.InputError, match="strict must be True or False, not 'no'"):
        validated(tmp_path, strict="no")
