"""The search and its linear model, against EPANET and brute force."""

from contextlib import closing, suppress

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.files.pipe_catalogue import Size
from hydro_opt.sizing.evaluator import SizingEvaluator
from hydro_opt.sizing.infeasibility import prove_impossible
from hydro_opt.sizing.search import SizingSearch
from hydro_opt.sizing.sensitivity import SizeSensitivities, tightest
from hydro_opt.workers.deadline import BudgetExhausted
from tests.sizing.support import brute_force, looped, saved, task_of

REFILLED = ho.Study(tanks={"final": "initial"})


def searched(task):
    with closing(SizingEvaluator(task, lambda _: None)) as evaluator, suppress(BudgetExhausted):
        SizingSearch(evaluator, evaluator.run(task.choices.everywhere(task.choices.top))).run()
    return evaluator.best


@pytest.mark.parametrize(
    ("seed", "law", "pumped", "limits"),
    [
        (0, "H-W", False, {"min_pressure": 25}),
        (1, "D-W", False, {"min_pressure": 30, "max_velocity": 1.2}),
        (2, "C-M", False, {"min_pressure": 20, "max_velocity": 1.5}),
        (3, "H-W", True, {"min_pressure": 30, "max_velocity": 1.5}),
        (11, "D-W", True, {"min_pressure": 29, "max_velocity": 1.0, "study": REFILLED}),
    ],
)
def test_the_search_matches_brute_force(tmp_path, worker, seed, law, pumped, limits):
    path = saved(tmp_path, "net.inp", looped(seed, law, pumped))
    task = task_of(path, worker, work_limit=1200 if pumped else 300, **limits)
    best, cheapest = searched(task), brute_force(task)
    assert task.choices.cost(task.choices.everywhere(0)) < cheapest
    assert (best.infeasibility, best.cost) == (0, pytest.approx(cheapest))


def test_a_catalogue_with_roughness_is_ordered_by_loss(tmp_path, worker):
    sizes = (Size(0.1, 20.0, 140.0), Size(0.15, 40.0, 150.0), Size(0.16, 30.0, 70.0))
    sizes += (Size(0.25, 70.0, 130.0),)
    path = saved(tmp_path, "net.inp", looped(5))
    task = task_of(path, worker, sizes, work_limit=400, min_pressure=25)
    assert [size.diameter for size in task.choices.sizes] == [0.1, 0.16, 0.15, 0.25]
    assert searched(task).cost == pytest.approx(brute_force(task))


def spare_flows(evaluator, design):
    """Return the slacks, with each velocity's as a flow over the section at position 1.5."""
    slacks, diameters = evaluator.run(design).slacks, evaluator.choices.diameters
    slacks[:, -5:] *= (diameters(design) / diameters(np.full(5, 1.5))) ** 2
    return slacks


@pytest.mark.parametrize(("pumped", "tolerance"), [(False, 0.02), (True, 0.05)])
def test_the_linear_model_follows_epanet(tmp_path, worker, pumped, tolerance):
    text = looped(6, "H-W", pumped) + "ACCURACY 0.00001\n[TIMES]\nHYDRAULIC TIMESTEP 0:10\n"
    task = task_of(saved(tmp_path, "net.inp", text), worker, study=REFILLED, max_velocity=2)
    with closing(SizingEvaluator(task, lambda _: None)) as evaluator:
        run, pipes = evaluator.run(task.choices.everywhere(1.5)), np.arange(5)
        response = SizeSensitivities(evaluator).response(run, pipes, run.design - 0.01, False)
        places = tightest(run.slacks, 10_000)
        true = [spare_flows(evaluator, run.design - 0.01 * (pipes == p))[places] for p in pipes]
    changes = np.transpose(true) - run.slacks[places][:, None]
    assert np.abs(response.effects - changes).max() < tolerance * np.abs(changes).max()


def test_no_proof_is_given_where_brute_force_finds_a_design(tmp_path, worker):
    proven = 0
    for seed, pressure, velocity in [(7, 36, 3), (9, 44, 3), (7, 5, 0.9), (8, 5, 0.5)]:
        path = saved(tmp_path, "net.inp", looped(seed))
        task = task_of(path, worker, min_pressure=pressure, max_velocity=velocity)
        if prove_impossible(task.problem, task.choices):
            proven += 1
            assert brute_force(task) is None
    assert proven >= 2


def test_the_largest_pipes_failing_is_no_proof(tmp_path, worker):
    text = "[JUNCTIONS]\nA 0 1\n[RESERVOIRS]\nHigh 50\nLow 10\n[OPTIONS]\nUNITS LPS\n[PIPES]\n"
    text += "in High A 1000 100 120\nout A Low 1000 100 120\n"
    task = task_of(saved(tmp_path, "net.inp", text), worker, min_pressure=40)
    assert not prove_impossible(task.problem, task.choices)
    best = searched(task)
    assert (best.infeasibility, best.design.tolist()) == (0, [1, 0])


@pytest.mark.parametrize(("emitter", "impossible"), [(1.0, False), (2.0, True)])
def test_an_emitter_adds_its_least_flow_to_what_must_pass(tmp_path, worker, emitter, impossible):
    text = "[JUNCTIONS]\nA 0 40\n[RESERVOIRS]\nR 30\n[OPTIONS]\nUNITS LPS\n[PIPES]\n"
    text += f"1 R A 100 100 120\n[EMITTERS]\nA {emitter}\n"
    task = task_of(saved(tmp_path, "net.inp", text), worker, min_pressure=25, max_velocity=1)
    assert (brute_force(task) is None) == impossible
    assert bool(prove_impossible(task.problem, task.choices)) == impossible
