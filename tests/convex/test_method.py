import difflib
import time

import pytest

import hydro_opt as ho
from hydro_opt.files.catalogue import locate
from hydro_opt.formulations.solvers import Solved
from hydro_opt.network.graph import cross_section
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.convex import method
from hydro_opt.scheduling.convex.heuristics import in_compacted
from hydro_opt.scheduling.convex.recognition import recognise
from hydro_opt.scheduling.period_methods.margins import Margins
from tests.convex.support import UNLIKE, case, exact_system, problem_of, run_convex, study, tree
from tests.methods.support import assert_predicted

QUICK = {"period": "2h", "gap": 0.02}


def test_the_whole_method_is_accepted_with_settings_and_a_gap(tmp_path):
    path, limits = tree(tmp_path, UNLIKE), ho.Study(**study())
    result = ho.schedule(path, limits, method="convex", options=QUICK, work_limit=20_000, workers=1)
    assert result.accepted
    assert 0 <= result.gap < 0.05
    assert_predicted(result.outcome.prediction, result.outcome.verdict, cost=0.04, metres=0.01)
    assert result.cost < result.outcome.baseline.bill.cost
    assert "4 steady periods" in result.outcome.statement.model
    assert result.outcome.statement.details["corrections"] == 0
    assert len({run.setting for run in result.outcome.schedule.runs_of("V1")}) > 1


def test_connectors_and_a_slower_pump_need_no_correction(tmp_path):
    path = tree(
        tmp_path,
        {"P1 R S": "P1 I O", "P2 R S": "P2 I S"},
        junctions="I 0;O 0",
        pipes="In R I 300 200 120;Out O S 40 100 120 0 CV",
    )
    with case(path, pumps={"id": {"P2": {"speed": 0.95}}}) as made:
        context = run_convex(made, **QUICK)
    assert all(verdict.accepted for verdict in context.verdicts)
    assert context.best.bill.cost == pytest.approx(context.statement.objective, rel=0.04)


def test_a_pressure_that_the_model_does_not_see_is_corrected(tmp_path):
    path = tree(tmp_path, {"D1 T1 C1 200 200": "D1 T1 C1 600 200", "PRICE 0.1 0.2": "PRICE 1 0.1"})
    with case(path, pressure={"id": {"C1": {"min": 40.6}}}) as made:
        context = run_convex(made, **QUICK)
    assert context.verdicts[0].violations[0].kind == "pressure.min"
    assert context.statement.details["corrections"] > 0
    assert context.statement.lower_bound <= context.best.bill.cost


def test_a_highest_pressure_behind_a_tower_is_kept_by_a_lower_level(tmp_path):
    with case(tree(tmp_path), pressure={"id": {"C1": {"max": 42.2}}}) as made:
        context = run_convex(made, **QUICK)
    assert context.verdicts[0].violations[0].kind == "pressure.max"
    assert context.verdicts[-1].accepted


def test_a_velocity_tightens_the_arc_that_carries_its_links_flow(tmp_path):
    path = tree(
        tmp_path,
        {"P1 R S": "P1 R O", "M S F": "M S G"},
        junctions="O 0;G 5",
        pipes="Out O S 40 100 120;N G F 9 150 120",
    )
    problem = problem_of(path)
    found, system = recognise(problem), exact_system(problem)
    for link, diameter, arc in (("Out", 0.1, "P1"), ("N", 0.15, "M"), ("K2", 0.15, "V2")):
        missed = in_compacted(Violation("velocity.max", link, 0, 0.1, ""), found, problem.network)
        tighter = Margins().widened([missed]).applied(system)
        pairs = zip(system.arcs, tighter.arcs, strict=True)
        changes = {old.id: old.span[1] - new.span[1] for old, new in pairs if old != new}
        assert changes == pytest.approx({arc: 0.11 * cross_section(diameter)})


def test_a_miss_that_no_margin_reaches_is_not_replayed_again_and_again(tmp_path):
    with case(tree(tmp_path), velocity={"id": {"D1": {"max": 0.1}}}) as made:
        context = run_convex(made, start=False, **QUICK)
    assert [verdict.violations[0].element for verdict in context.verdicts] in (["D1"], ["D1"] * 2)
    assert "no tighter limits" in context.statement.warnings[0]


def test_a_manifold_whose_loss_is_left_out_is_corrected(tmp_path):
    path = tree(
        tmp_path,
        {"P1 R S": "P1 R O", "P2 R S": "P2 R O", "PRICE 0.1 0.2": "PRICE 0.1 1"},
        junctions="O 0",
        pumps="P3 R S HEAD H",
        pipes="X O S 40 150 120",
    )
    with case(path, pumps={"id": {"P3": {"unavailable": ["00:00-08:00"]}}}) as made:
        context = run_convex(made, **QUICK)
    assert context.verdicts[0].violations
    assert context.statement.lower_bound <= context.best.bill.cost


def test_limits_on_power_starts_and_the_source_hold(tmp_path):
    tables = {
        "pumps": {"max_starts": 1, "start_cost": 0.5},
        "tariff": {"demand_charge": 0.1},
        "stations": {"id": {"Works": {"pumps": ["P1", "P2"], "max_power": 20}}},
        "sources": {"id": {"R": {"cost": 0.01, "capacity": 17}}},
    }
    with case(tree(tmp_path), **tables) as made:
        context = run_convex(made, **QUICK)
    assert context.best.bill.cost == pytest.approx(context.statement.lower_bound, rel=0.05)


def test_a_tank_that_must_end_full_needs_no_correction(tmp_path):
    with case(tree(tmp_path, {"T1 50 1.5": "T1 50 4"})) as made:
        context = run_convex(made, **QUICK)
    assert context.verdicts[0].accepted


def test_of_two_twins_the_one_that_runs_goes_on_if_the_other_may_not_start(tmp_path):
    pumps = {"P1": {"on": False, "starts": 4}, "P2": {"on": True, "since": "04:25", "starts": 4}}
    with case(
        tree(tmp_path), {"at": "04:35", "pumps": pumps, "levels": {"T1": 2, "T2": 1.8}}
    ) as made:
        context = run_convex(made, **QUICK)
    assert not context.best.trace.runs_of("P1")
    assert [run.start for run in context.best.trace.runs_of("P2")] == [0]
    assert context.statement.lower_bound == pytest.approx(context.best.bill.cost, rel=0.1)


def test_a_local_solver_adds_no_bound(tmp_path):
    with case(tree(tmp_path)) as made:
        context = run_convex(made, solver="bonmin", period="4h", start=False)
    assert context.best.accepted
    assert context.statement.lower_bound is None


@pytest.mark.parametrize("start", [True, False])
def test_a_model_without_a_solution_is_warned_of(tmp_path, start):
    with case(tree(tmp_path, {"C1 10 9": "C1 10 34"})) as made:
        context = run_convex(made, start=start, **QUICK)
    assert not context.verdicts
    assert "has no solution" in context.statement.warnings[0]


@pytest.mark.parametrize(
    ("ending", "options", "said"),
    [
        ("stopped", {}, None),
        ("stopped", {"gap": 0.001}, "work limit before it had proven a gap of 0.1 %"),
        ("failed", {}, "The solver scip failed"),
    ],
)
def test_a_usual_gap_is_no_warning_unless_less_was_asked_for(
    tmp_path, monkeypatch, ending, options, said
):
    monkeypatch.setattr(method, "solve", lambda *_, **__: Solved(ending))
    monkeypatch.setattr(method, "_WIDE_GAP", 0.5)  # so few periods leave a weak linear bound
    with case(tree(tmp_path)) as made:
        context = run_convex(made, period="2h", **options)
    assert context.statement.lower_bound < 0.99 * context.best.bill.cost
    assert [said in each for each in context.statement.warnings] == [True] * bool(said)


def test_a_time_out_is_warned_of(tmp_path):
    with case(tree(tmp_path)) as made:
        context = run_convex(made, deadline=time.monotonic())
    assert "Raise the time limit" in context.statement.warnings[0]


@pytest.mark.parametrize("name", ["branched", "branched-summer"])
def test_branched_has_the_papers_shape_and_a_sound_baseline(name):
    outcome = ho.validate(name, workers=1).outcome
    found, verdict = recognise(outcome.problem), outcome.verdict
    assert (len(found.pumps), len(found.inlets), len(found.mains) + len(found.inlets)) == (
        6,
        16,
        31,
    )
    assert {v.kind for v in verdict.violations if not v.kind.startswith("pumps.")} <= {
        "tanks.final"
    }
    stored = (verdict.trace.tank_volumes[-1] - verdict.trace.tank_volumes[0]).sum()
    assert abs(stored) < 0.015 * (verdict.trace.pump_flows.sum(axis=1) @ verdict.trace.steps)


def test_the_seasons_are_one_network():
    winter, summer = (
        locate(n).path.read_text().splitlines() for n in ("branched", "branched-summer")
    )
    changed = [line[2:] for line in difflib.ndiff(winter, summer) if line[0] in "+-"]
    seasonal = ("A rural tree", "FCV", "SETTING IS", "Closed", "tariff", "Demand Multiplier")
    assert changed
    assert all(any(word in line for word in seasonal) for line in changed)
