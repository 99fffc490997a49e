import datetime
import hashlib
from dataclasses import replace

import numpy as np
import pytest

import hydro_opt
from hydro_opt.analysis.design import Listing, ListingColumn
from hydro_opt.analysis.outcome import Safety
from hydro_opt.cli.summary import print_summary
from hydro_opt.evaluation.stress import DemandDraws, MissedLimit, PumpFailure, Robustness
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.violations import Violation
from hydro_opt.report import tables
from hydro_opt.report.page import render
from hydro_opt.report.plots import series
from hydro_opt.report.tables import listing_tables, run_table

from .support import HOUR, SHORTER, Page, validated


def test_the_page_has_its_parts_in_order(predicted):
    outcome, text = predicted.outcome, Page(predicted.outcome).text
    assert outcome.saving.stored_water < -100
    expected = [
        "Accepted.",
        f"Saving {outcome.saving.amount:.2f}",
        f"Stored water {outcome.saving.stored_water:.0f} m3",
        f"Extra cost, water counted {-outcome.saving.net_amount:.2f}",
        "Pass Tanks keep their reserve",
        "P1 00:00 to 07:00, 20:00 to 22:00",
        "Tank levels",
        f"All pumps peak {outcome.verdict.bill.peak_power:.1f} kW",
        "Each junction's lowest pressure",
        "Operating points",
        "the toy model",
        "expected of its plan 12.50",
        "nothing costs less than 11.00",
        "at tank T1 0.25 m",
        "Pass 1-minute step",
        "Pass EPANET 2.2",
        "What was eased or changed",
        f"hydro-opt {dict(outcome.versions)['hydro-opt']}",
        "Approved by",
    ]
    places = [text.index(piece) for piece in expected]
    assert places == sorted(places)


def test_the_checksums_are_those_of_the_files(cheaper, tmp_path):
    cheaper.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for path in (tmp_path / "optimized.inp", *cheaper.inputs):
        assert hashlib.sha256(path.read_bytes()).hexdigest() in page


def test_the_page_refers_only_to_its_own_sections(replanned):
    page = Page(replanned.outcome)
    assert not {"script", "link", "img", "image", "iframe"} & set(page.tags)
    assert not [value for _, value in page.attributes if value and "//" in value]
    ids = [f"#{value}" for name, value in page.attributes if name == "id"]
    links = {value for name, value in page.attributes if name == "href"}
    assert {"#situation", "#stress"} <= links <= set(ids)
    assert len(ids) == len(set(ids))


def test_a_rejection_shows_its_violations_and_neither_a_saving_nor_a_place_to_sign(tmp_path):
    outcome = validated(tmp_path, schedule=SHORTER, study='[tanks]\nfinal = "initial"\n').outcome
    text = Page(outcome).text
    assert "Rejected." in text
    assert "FAIL Tanks end full enough" in text
    assert outcome.verdict.violations[0].message in text
    assert "[tanks.id.T1]" in text
    assert "T1 misses a limit" in text
    assert "Saving" not in text
    assert "Approved by" not in text


def test_a_side_replay_that_misses_a_limit_is_named_beside_the_verdict(cheaper):
    fine, previous = cheaper.outcome.side_replays
    missed = (Violation("tanks.final", "T1", 0, 0.1, "Tank T1 ends 0.1 m low. Pump more."),)
    sides = (
        replace(fine, verdict=replace(fine.verdict, violations=missed)),
        replace(previous, verdict=None, note="No time."),
    )
    opening, _, rest = Page(replace(cheaper.outcome, side_replays=sides)).text.partition("Checks")
    assert "“1-minute step” misses 1 limit. Tank T1 ends 0.1 m low." in opening
    assert "“EPANET 2.2” was not run" in opening
    assert "FAIL 1-minute step no" in rest
    assert "EPANET 2.2: No time." in rest


def test_plots_and_tables_are_in_the_models_units(net1):
    page = Page(net1.outcome)
    assert {"Level (ft)", "Pressure (psi)", "Flow (GPM)", "Head (ft)"} <= set(page.plotted)
    assert "Price per kWh" not in page.plotted
    assert " 2 120.00 " in page.text


def test_a_network_without_pumps_has_no_part_on_them():
    result = hydro_opt.validate("net2")
    text = Page(result.outcome).text
    assert not [part for part in ("Pump runs", "Power", "Operating points") if part in text]
    assert "Tank levels" in text
    for plot in (result.plot_schedule, result.plot_power, result.plot_pump_curves):
        with pytest.raises(hydro_opt.InputError, match="the model has no pump"):
            plot()


def test_tanks_beyond_the_plots_are_still_in_the_table(demo, monkeypatch):
    monkeypatch.setattr(series, "MOST_PANELS", 2)
    text = Page(demo.outcome).text
    assert "2 of 3 tanks" in text
    assert "Ridge 3.00" in text


def test_a_replan_tells_what_was_measured_from_what_was_estimated(replanned, capsys):
    page = Page(replanned.outcome)
    print_summary(replanned.outcome, ())
    summary = " ".join(capsys.readouterr().out.split())
    assert summary.count("begins at 12:35") == 1
    assert "P1 off" in summary
    assert "begins at 12:35, with 1 of 1 tank level measured and 0 of 1 link state" in page.text
    assert "T1 measured 4.50 m" in page.text
    assert "P1 estimated off" in page.text
    assert "13:00" in page.plotted
    assert "12:00" not in page.plotted


def test_the_cost_of_a_band_and_the_stress_tests_are_shown(cheaper, capsys):
    low = Violation("tanks.reserve", "T1", 9 * HOUR, 0.2, "Tank T1 runs low.")
    weakness = MissedLimit(low.kind, "T1", 7, low.time, low.amount, low.message)
    outcome = replace(
        cheaper.outcome,
        safety=Safety(0.1, 20.0, 3.0, 0.15, 40.0, 1.25),
        robustness=Robustness(
            DemandDraws(0.05, 4, 100, 93, (weakness,), 19.0, 21.0, 24.0),
            (PumpFailure("P2", False, (), None), PumpFailure("P1", True, (low,), 8 * HOUR)),
        ),
    )
    page = Page(outcome).text
    print_summary(outcome, ())
    for text in (page, capsys.readouterr().out):
        assert "10 % up or down costs 3.00 (15.0 %) more than the 20.00" in text
        assert "up to 5 %, every limit holds in 93 of 100 draws" in text
        assert "1 of 2 single pump failures. Limits are missed without P1." in text
        assert "Tank T1 runs low." in text
    assert "seed 4, and cost from 19.00 to 24.00, 21.00 on average" in page
    assert page.index("FAIL P1 08:00") < page.index("Pass P2 the end The pump is not used.")


def test_a_failure_that_only_leaves_a_tank_low_says_so(cheaper):
    end = cheaper.outcome.problem.duration
    low = Violation("tanks.final", "T1", end, 0.2, "Tank T1 ends low.")
    weak = Violation("pressure.min", "J2", end, 0.2, "Junction J2 lacks pressure.")
    failures = (PumpFailure("P1", True, (low,), end), PumpFailure("P2", True, (low, weak), end))
    text = Page(replace(cheaper.outcome, robustness=Robustness(None, failures))).text
    assert "in 0 of 2 single pump failures. Limits are missed without P2. Only final" in text
    assert "FAIL P1 the end Only final levels are missed. Tank T1 ends low." in text
    assert "FAIL P2 00:00 on day 2 2 limits missed." in text


def test_a_pump_out_of_service_is_no_estimate(replanned):
    situation = replace(replanned.outcome.situation, out_of_service=("P1",))
    text = Page(replace(replanned.outcome, situation=situation)).text
    assert "1 of 1 link state reported. Out of service: P1." in text
    assert "P1 reported out of service" in text


def test_a_bill_without_prices_gives_its_energy_once(net1):
    assert [row[0] for row in tables.bill_table(net1.outcome).rows] == [
        "Energy (kWh)",
        "Peak power (kW)",
    ]


def test_a_model_without_demand_is_not_said_to_cut_it_off(tmp_path):
    model = "[JUNCTIONS]\nJ 0 0\n[RESERVOIRS]\nR 50\n[PIPES]\nP R J 100 200 100\n"
    text = Page(validated(tmp_path, model).outcome).text
    assert "Each junction's lowest pressure" in text
    assert "cut demand off" not in text


def test_the_heading_names_the_day_if_it_is_known(cheaper):
    dated = replace(cheaper.outcome, date=datetime.date(2026, 1, 15))
    assert "24 h from 00:00 on 2026-01-15" in Page(dated).text


def test_a_fault_in_drawing_does_not_lose_the_result(cheaper, tmp_path, monkeypatch):
    def broken(outcome):
        raise ValueError("<no table>")

    monkeypatch.setattr(tables, "tank_table", broken)
    with pytest.warns(RuntimeWarning, match="could not be drawn"):
        cheaper.save(tmp_path)
    notice = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "optimized.inp").read_bytes() == cheaper.outcome.inp
    assert "ValueError: &lt;no table&gt;" in notice
    assert "Approved by" not in notice


def test_runs_over_several_days_name_their_days(cheaper):
    runs = (Run("P1", 22 * HOUR, 24 * HOUR), Run("P1", 47 * HOUR, 50 * HOUR, 0.9))
    problem = replace(cheaper.outcome.problem, duration=72 * HOUR)
    outcome = replace(cheaper.outcome, problem=problem, schedule=Schedule(("P1",), runs))
    ((_, text),) = run_table(outcome).rows
    assert " ".join(text.split()) == "day 1 22:00 to 24:00, day 2 23:00 to day 3 02:00 at speed 0.9"


def test_a_listing_too_wide_for_paper_is_parted():
    columns = tuple(ListingColumn(str(n), str(n)) for n in range(20))
    parts = listing_tables(Listing("Wide", columns, (("first", *range(1, 20)),)))
    assert [part.rows[0][0] for part in parts] == ["first"] * 3
    assert [cell for part in parts for cell in part.rows[0][1:]] == [str(n) for n in range(1, 20)]
    assert [part.text_columns for part in parts] == [1] * 3


def test_the_page_stays_small_however_much_happens(cheaper):
    """A week of 2,000 solves in which 70 tanks jump about, and 5,000 limits are missed."""
    outcome, random, solves = cheaper.outcome, np.random.default_rng(0), 2000
    network, trace = outcome.problem.network, outcome.verdict.trace
    more = tuple(replace(network.tanks[0], id=f"T{number}") for number in range(2, 71))
    network = replace(network, nodes=network.nodes + more)
    limits = dict.fromkeys((tank.id for tank in network.tanks), outcome.problem.tanks["T1"])
    problem = replace(outcome.problem, network=network, tanks=limits, duration=168 * HOUR)
    rows = random.integers(len(trace.times), size=solves)
    arrays = {
        name: value[rows] for name, value in vars(trace).items() if isinstance(value, np.ndarray)
    }
    arrays["times"] = np.linspace(0, problem.duration, solves).astype(int)
    arrays["tank_levels"] = random.uniform(0.5, 6, (solves, 70))
    missed = tuple(Violation("pressure.min", "J2", 0, 1.0, f"{n:200}") for n in range(5000))
    verdict = replace(outcome.verdict, trace=replace(trace, **arrays), violations=missed)
    sides = tuple(
        replace(side, verdict=verdict, demand_factor=factor)
        for side, factor in zip(outcome.side_replays, (0.9, 1.1), strict=True)
    )
    busy = replace(outcome, problem=problem, verdict=verdict, baseline=verdict, side_replays=sides)
    assert len(render(busy).encode()) < 5_000_000


def test_a_result_shows_in_a_notebook_as_plain_text(cheaper):
    missed = (Violation("tanks.final", "<b>T&", 0, 0.1, "Tank <b>T& ends low."),)
    verdict = replace(cheaper.outcome.verdict, violations=missed)
    outcome = replace(cheaper.outcome, model_name="a&b.inp", status="rejected", verdict=verdict)
    result = hydro_opt.Result(outcome)
    card = result._repr_html_()
    assert "a&amp;b.inp: rejected" in card
    assert f"{result.cost:.2f}" in card
    assert "Tank &lt;b&gt;T&amp; ends" in card
