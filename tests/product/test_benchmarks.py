import pickle
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import hydro_opt
from hydro_opt.files.catalogue import CATALOGUE, locate
from hydro_opt.files.inp import patch_for_search, read_model
from hydro_opt.files.schedule_file import write_schedule
from hydro_opt.problem.policies.schedule import repeating
from hydro_opt.workers.worker import Worker
from validation import __main__ as command
from validation import table
from validation.baseline.encoding import SwitchTimes
from validation.cases import CASES, Case
from validation.figures import Figures, load
from validation.measure import BenchmarkError, measure
from validation.scaling import net6_times

ROOT = Path(__file__).parents[2]
# The toolkit's module cannot be imported once WNTR has simulated, so it gets a process of its own.
EVALUATE = """
import pickle, sys
from validation.baseline.evaluator import Evaluator
problem, model, timers, schedules = pickle.load(sys.stdin.buffer)
evaluator = Evaluator(problem, model, timers)
pickle.dump([evaluator.evaluate(schedule) for schedule in schedules], sys.stdout.buffer)
"""
needs_toolkit = pytest.mark.skipif(
    not find_spec("epanet"),
    reason="the genetic algorithm runs on owa-epanet, which has no wheel here",
)


@pytest.fixture(scope="module")
def net3():
    return hydro_opt.validate("net3", study=CASES["net3"].study).outcome.problem


def figures(solver, seed, history):
    cost = history[-1][1] if history else None
    return Figures("net3", solver, seed, 15, 2, cost, 261.2, history, 14.0 + seed, 300.0 + seed)


def test_every_case_has_its_network_and_study():
    for case in CASES.values():
        assert case.network in {entry.name for entry in CATALOGUE}
        assert case.study.is_file()


def test_a_row_counts_a_failed_seed_as_the_worst():
    ours = [
        figures("ours", 0, [(1.0, 200.0), (2.0, 179.0), (9.0, 177.0)]),
        figures("ours", 1, [(3.0, 178.0)]),
        figures("ours", 2, []),
    ]
    baseline = [figures("baseline", 0, [(40.0, 180.0)])]
    assert table.row(CASES["net3"], ours, baseline)[2:] == [
        *("261.20", "180.00 (15 s)", "", "177.60"),
        *("178.00", "none", "1 of 3", "3.0 s", "302 MB", "16.0 s"),
    ]
    assert "never" in table.row(CASES["net3"], ours, [figures("baseline", 0, [(40.0, 170.0)])])


def test_genes_never_give_too_many_starts(net3):
    encoding = SwitchTimes(net3)
    for genes in encoding.in_order(np.random.default_rng(0).random((50, encoding.length))):
        schedule = encoding.schedule(genes)
        assert schedule.links == net3.scheduled_links
        for decision in net3.decisions:
            assert len(repeating(schedule.spans_of(decision.link), net3.duration)) <= 3


@needs_toolkit
def test_the_baseline_costs_and_judges_as_validate_does(net3, tmp_path):
    with Worker() as worker:
        model = read_model(locate("net3").path, worker)
    (tmp_path / "model.inp").write_bytes(patch_for_search(model, net3))
    encoding = SwitchTimes(net3)
    brief = np.tile([1, 0.05, 0.3, 0.35, 0.6, 0.65, 0.95], 2)
    schedules = [encoding.schedule(genes) for genes in (encoding.always_on(), brief)]
    job = pickle.dumps((net3, tmp_path / "model.inp", encoding.most_timers, schedules))
    scores = subprocess.check_output([sys.executable, "-c", EVALUATE], input=job, cwd=ROOT)
    verdicts = []
    for schedule, (cost, violation) in zip(schedules, pickle.loads(scores), strict=True):
        (tmp_path / "runs.csv").write_text(write_schedule(schedule, net3.network))
        result = hydro_opt.validate("net3", tmp_path / "runs.csv", study=CASES["net3"].study)
        assert cost == pytest.approx(result.cost, rel=1e-6)
        assert (violation == 0) == result.accepted
        verdicts.append(result.accepted)
    assert verdicts == [True, False]


@needs_toolkit
def test_one_solver_is_rerun_and_the_other_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    monkeypatch.setitem(CASES, "demo", Case("demo", "demo", "richmond", 3, scale=0.5))
    arguments = ["demo", "--workers", "1", "--out", str(tmp_path)]
    kept = replace(figures("baseline", 0, [(1.0, 140.0)]), case="demo")
    kept.save(tmp_path)
    assert command.main([*arguments, "--only", "ours"]) == 0
    (ours,) = load(tmp_path, "demo", "ours")
    assert ours.cost == pytest.approx(ours.history[-1][1])
    assert ours.cost <= ours.today == pytest.approx(0.5 * 293.41, abs=0.01)
    assert load(tmp_path, "demo", "baseline") == [kept]

    assert command.main([*arguments, "--only", "baseline", "--time-limit", "2"]) == 0
    assert load(tmp_path, "demo", "baseline")[0].today == pytest.approx(ours.today)
    capsys.readouterr()
    assert command.main([*arguments, "--redraw"]) == 0
    assert f"{ours.cost:.2f}" in capsys.readouterr().out
    assert (tmp_path / "cost-against-time.png").read_bytes().startswith(b"\x89PNG")


def test_memory_is_summed_over_the_process_tree():
    child = "import time; held = b'x' * 100_000_000; time.sleep(1.5)"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    assert measure([sys.executable, "-c", parent]).peak_megabytes > 100
    with pytest.raises(BenchmarkError, match="no good"):
        measure([sys.executable, "-c", "raise SystemExit('no good')"])


def test_copies_of_net6_multiply_its_elements(tmp_path):
    (tmp_path / "twice.inp").write_text(net6_times(2))
    with Worker() as worker:
        network = read_model(tmp_path / "twice.inp", worker).network
    assert (len(network.junctions), len(network.pumps), len(network.tanks)) == (6646, 122, 64)
