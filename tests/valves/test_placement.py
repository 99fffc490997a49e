"""Placements through the public function, each checked by a run of its own in EPANET."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.cli.main import app
from hydro_opt.errors import EngineError
from hydro_opt.network.graph import Valve
from hydro_opt.network.laws import head_loss
from hydro_opt.valves import placement
from tests.hydraulics.support import model, network_of
from tests.valves.support import LINE, assert_proven, place, pressures, random_town, weights_of

TWO_SOURCES = {
    "junctions": "A 0 20 day;B 5 20 day",
    "reservoirs": "R 60;S 60 tide",
    "pipes": "1 R A 2000 200 120;2 A B 800 200 120;3 B S 2000 200 120",
    "patterns": "day 1 0.2 1;tide 0.8 1.1 0.8",
    "times": "DURATION 2",
}


def valves_in(result):
    links = network_of(result.outcome.inp.decode()).links
    return {link.id: link for link in links if isinstance(link, Valve) and link.kind == "PRV"}


def test_one_valve_holds_the_highest_junction_at_the_limit_up_to_the_last_solve(tmp_path):
    result = place(tmp_path, LINE, 1, {"valves": {"leakage_exponent": 0.5}}, out=tmp_path / "out")
    after, network = assert_proven(result, LINE), network_of(model(**LINE))
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    (valve,) = record["valves"]
    assert (valve["link"], valve["direction"], valve["to"]) == ("1", "forward", "A")
    expected = 35 + head_loss(network.link("2"), [0.0025, 0.005, 0.01], network.options)
    assert [each["time"] for each in valve["settings"]] == [0, 3600, 7200]
    assert [each["setting"] for each in valve["settings"]] == pytest.approx(expected, abs=1e-3)
    assert list(result.valve_settings["PRV-1"]) == pytest.approx(expected, abs=1e-3)
    before, weights = pressures(model(**LINE).encode(), network)[:2], weights_of(network)
    assert record["baseline_average_zone_pressure"] == pytest.approx(before.mean(axis=0) @ weights)
    share = (after[:2] ** 0.5 @ weights).sum() / (before**0.5 @ weights).sum()
    assert record["leakage"] == pytest.approx({"exponent": 0.5, "reduction": 1 - share})
    assert {"optimized.inp", "valves.csv", "settings.csv"} <= set(record["files"])
    assert "Valve settings" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("seed", "law", "units", "more"),
    [
        (2, "D-W", "GPM", {}),
        (4, "C-M", "CMH", {"options": "UNITS CMH;HEADLOSS C-M;PRESSURE KPA"}),
        (1, "H-W", "LPS", {"emitters": "J1 0.4;J4 0.6"}),
        (3, "H-W", "LPS", {"leakage": ";".join(f"P{pipe} 2 0.01" for pipe in range(8))}),
    ],
)
def test_every_step_is_brought_to_the_limit_in_any_units(tmp_path, seed, law, units, more):
    sections = random_town(seed, 6, law, units, **more)
    result = place(tmp_path, sections, 3)
    found = assert_proven(result, sections) * network_of(model(**sections)).units.pressure.size
    assert found.min(axis=1) == pytest.approx(25, abs=0.03)
    assert len(valves_in(result)) == 3


def test_pressure_driven_demand_is_still_met_in_full(tmp_path):
    sections = LINE | {"options": "DEMAND MODEL PDA;REQUIRED PRESSURE 32"}
    found = assert_proven(place(tmp_path, sections, 1), sections)
    assert found[:, 1] == pytest.approx(32, abs=0.01)


def test_a_valve_shuts_while_the_heads_would_reverse_it(tmp_path):
    result = place(tmp_path, TWO_SOURCES, 1, {"valves": {"sites": ["1"]}}, min_pressure=40)
    found = assert_proven(result, TWO_SOURCES, 40)
    network = network_of(model(**TWO_SOURCES))
    from_s = 66 - head_loss(network.link("3"), 0.008, network.options)
    assert found[1, 1] == pytest.approx(from_s - 5, abs=0.01)
    assert found[0].min() == pytest.approx(40, abs=0.01)


def test_valves_keep_off_reservoirs_and_each_other_and_clash_with_no_id(tmp_path):
    long = "x" * 31
    sections = {
        "junctions": "A 0 30;PRV-1-in 0 1",
        "reservoirs": "R 60;S 62;Low 40",
        "pipes": f"1 R A 900 200 120 2;{long} S A 900 200 120;3 Low A 900 100 120;"
        "a/b A PRV-1-in 50 100 120",
        "coordinates": "A 0 0;R 0 10;S 10 0",
    }
    study = {"valves": {"sites": ["1", long, "3", "a/b"]}, "velocity": {"id": {"3": {"max": 0.5}}}}
    result = place(tmp_path, sections, 4, study)
    assert assert_proven(result, sections).min() == pytest.approx(25, abs=0.01)
    assert set(valves_in(result)) == {"PRV-1-2", "PRV", "PRV-2", "PRV-3"}


def test_a_valve_into_a_reservoir_slows_a_pipe_that_is_too_fast(tmp_path):
    sections = {
        "junctions": "A 20 5",
        "reservoirs": "R 60;Low 30",
        "pipes": "1 R A 500 200 120;2 Low A 500 100 120",
    }
    result = place(tmp_path, sections, 1, min_pressure=35, max_velocity=1)
    assert_proven(result, sections, 35)
    assert list(result.valves.loc["2", ["direction", "to"]]) == ["reverse", "Low"]
    assert result.to_dict()["margins"][-1]["amount"] == pytest.approx(0, abs=0.002)


def test_a_prv_of_the_model_stays_unless_it_is_a_site(tmp_path):
    sections = LINE | {
        "junctions": LINE["junctions"] + ";D 0 0;E 0 5 day",
        "pipes": LINE["pipes"] + ";4 D E 4000 200 120",
        "valves": "V C D 200 PRV 50",
        "controls": "LINK V 30 AT TIME 1;LINK V 60 AT TIME 2",
    }
    kept = place(tmp_path, sections, 1)
    found = assert_proven(kept, sections)
    assert list(kept.valves.index) == ["1"]
    assert found[1, 3] == pytest.approx(30, abs=1e-3) and found[0, 3] < 46
    assert found[:, 1] == pytest.approx(25, abs=0.01)
    reset = place(tmp_path, sections, 1, {"valves": {"sites": ["V"]}})
    assert assert_proven(reset, sections)[:, 4] == pytest.approx(25, abs=0.01)
    assert set(valves_in(reset)) == {"V"}


def test_with_a_tank_and_a_pump_valves_leave_their_operation_alone(tmp_path):
    sections = LINE | {
        "reservoirs": "R 0",
        "tanks": "T 70 2 0 4 6 0",
        "pumps": "P R A HEAD curve",
        "curves": "curve 40 75",
        "pipes": LINE["pipes"].replace("1 R A", "1 T A"),
        "controls": "LINK P CLOSED IF NODE T ABOVE 3;LINK P OPEN IF NODE T BELOW 1",
    }
    result = place(tmp_path, sections, 2)
    record = result.to_dict()
    assert result.accepted and set(result.valves.index) == {"2", "3"}
    assert result.average_zone_pressure < record["baseline_average_zone_pressure"] - 15
    assert record["final_levels"] == pytest.approx(record["baseline"]["final_levels"], abs=1e-3)
    with pytest.raises(ho.InputError, match=r"only 2 links.*between tanks and reservoirs"):
        place(tmp_path, sections, 3)


def test_a_pump_without_a_tank_follows_its_curve(tmp_path):
    sections = TWO_SOURCES | {
        "junctions": TWO_SOURCES["junctions"] + ";O 0 0",
        "reservoirs": "R 0;S 45",
        "pumps": "P R O HEAD curve",
        "curves": "curve 40 60",
        "pipes": TWO_SOURCES["pipes"].replace("1 R A", "1 O A"),
    }
    found = assert_proven(place(tmp_path, sections, 2), sections)
    assert found[:, 1] == pytest.approx(25, abs=0.01)
    with pytest.raises(ho.InputError, match=r"no model of pumps.* has P\."):
        place(tmp_path, sections, 2, method="oa")


def test_a_junction_without_demand_keeps_the_minimum_unless_the_study_frees_it(tmp_path):
    sections = LINE | {"junctions": LINE["junctions"].replace("B 20 5", "B 20 0")}
    assert assert_proven(place(tmp_path, sections, 1), sections)[:, 1] == pytest.approx(
        25, abs=0.01
    )
    freed = place(tmp_path, sections, 1, {"pressure": {"id": {"B": {"min": "none"}}}})
    assert assert_proven(freed, sections)[:, 0] == pytest.approx(25, abs=0.01)


def test_a_limit_is_eased_only_to_a_pressure_that_has_converged(tmp_path):
    sections = LINE | {"junctions": LINE["junctions"].replace("B 20", "B 65")}
    result = place(tmp_path, sections | {"options": "ACCURACY 0.01"}, 1, min_pressure=None)
    assert result.accepted and list(result.valves.index) == ["3"]
    assert b"HEADERROR" in result.outcome.inp
    assert b"HEADERROR" not in place(tmp_path, sections, 1, min_pressure=None).outcome.inp


def test_excluded_links_get_no_valve_and_any_number_of_threads_finds_the_same(tmp_path):
    sections, study = random_town(2, 40), {"valves": {"exclude": ["P52"]}}
    one, two = (
        place(tmp_path, sections, 2, study, min_pressure=5, work_limit=900, workers=workers)
        for workers in (1, 2)
    )
    assert_proven(one, sections, 5)
    assert "P52" not in one.valves.index and one.outcome.inp == two.outcome.inp


def test_the_least_work_still_gives_every_valve(tmp_path):
    result = place(tmp_path, LINE, 2, work_limit=1)
    assert_proven(result, LINE)
    assert len(result.valves) == 2 and any("early" in warning for warning in result.warnings)


@pytest.mark.parametrize(("method", "starts"), [("auto", 2), ("oa", 1)])
def test_after_a_crash_only_auto_starts_again(tmp_path, monkeypatch, method, starts):
    search, tasks = placement._search, []

    def crashing_once(channel, task):
        tasks.append(task)
        if len(tasks) == 1:
            raise EngineError("The process crashed.")
        return search(channel, task)

    monkeypatch.setattr(placement, "_search", crashing_once)
    result = place(tmp_path, LINE, 1, method=method)
    assert (len(tasks), result.accepted) == (starts, starts > 1)
    assert any(warning.startswith("The process crashed.") for warning in result.warnings)


@pytest.mark.usefixtures("real_workers")
def test_ctrl_c_keeps_the_best_and_without_one_accepts_nothing(tmp_path):
    def at_first(_, best):
        if best is not None:
            raise KeyboardInterrupt

    def at_once(*_):
        raise KeyboardInterrupt

    result = place(tmp_path, LINE, 1, progress=at_first)
    assert_proven(result, LINE)
    assert result.outcome.interrupted
    nothing = place(tmp_path, LINE, 1, progress=at_once, out=tmp_path / "out")
    assert not nothing.accepted and nothing.average_zone_pressure is None
    assert not (tmp_path / "out" / "optimized.inp").exists()


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"min_pressure": 61}, "Junction B needs 61.00 m"),
        ({"max_velocity": 0.5}, "behind pipe 1 draw 40 LPS"),
    ],
)
def test_impossible_limits_are_proven_and_named(tmp_path, limits, words):
    record = place(tmp_path, LINE, 1, **limits).to_dict()
    assert record["status"] == "impossible"
    assert words in record["explanation"]["proofs"][0]


def test_a_limit_that_friction_puts_out_of_reach_names_its_junction(tmp_path):
    result = place(tmp_path, LINE, 1, min_pressure=59.5)
    assert not result.accepted and [found.element for found in result.violations] == ["B"]


@pytest.mark.parametrize(
    ("count", "arguments", "words"),
    [
        (0, {}, "count must be a whole number from 1"),
        (4, {}, "only 3 links"),
        (1, {"method": "ao"}, "no method 'ao'"),
        (1, {"solver": "highs"}, "takes no solver"),
        (1, {"method": "oa", "options": {"fit": "best"}}, "Option fit"),
        (1, {"study": {"valves": {"sites": ["1", "2"]}}}, "lists 2 links"),
        (1, {"study": {"valves": {"sites": ["A"]}}}, "no link 'A', only a junction"),
        (1, {"study": {"valves": {"sites": ["1"], "exclude": ["1"]}}}, "excluded too"),
    ],
)
def test_bad_input_is_refused(tmp_path, count, arguments, words):
    with pytest.raises(ho.InputError, match=words):
        place(tmp_path, LINE, count, **arguments)


@pytest.mark.usefixtures("real_workers")
def test_the_command_exits_0_2_or_3(tmp_path):
    (tmp_path / "town.inp").write_text(model(**LINE))

    def command(*more):
        arguments = [tmp_path / "town.inp", "--work-limit", 1000, "--out", tmp_path / "out", *more]
        return CliRunner().invoke(app, ["place-valves", *map(str, arguments)])

    done = command("--count", 1)
    assert done.exit_code == 0 and "on average; today" in done.output
    assert command("--count", 9).exit_code == 2
    refused = command("--count", 1, "--min-pressure", "7 bar")
    assert refused.exit_code == 3 and "Junction B needs" in refused.output


def test_net25_gets_the_published_pair(public_network):
    limits = {"min_pressure": 30, "max_velocity": 1, "work_limit": 10**7, "workers": 1}
    result = ho.place_valves(public_network("net25"), 2, **limits)
    assert result.accepted and set(result.valves.index) == {"1", "11"}
    assert np.isclose(result.average_zone_pressure, 32.829, atol=0.002)
