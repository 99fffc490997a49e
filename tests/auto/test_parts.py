"""Seeded properties of the search's parts."""

from random import Random

import numpy as np
import pytest

from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, from_schedule, state_at, tidy, to_schedule
from hydro_opt.files.catalogue import locate
from hydro_opt.formulations.linear import LinearProgram
from hydro_opt.problem.policies.schedule import gaps_between, repeating
from hydro_opt.problem.switching_history import busiest_day, start_times
from hydro_opt.scheduling.auto.initial_solution import InitialSolutions
from hydro_opt.scheduling.auto.moves import Mover
from hydro_opt.scheduling.refinement.linearisation import sample_jacobian, sensitivities_of
from hydro_opt.scheduling.refinement.perturbations import perturbations_of
from hydro_opt.scheduling.refinement.responses import PairedSnapshots, ResponseLayout
from hydro_opt.scheduling.repair import repair
from hydro_opt.scheduling.stations import balance_running_hours
from tests.auto.support import KILOWATTS, NIGHT, TWO_RATES, evaluator_for, network

STUDIES = [
    {},
    {"pumps": {"max_starts": 1, "min_on": "3h", "min_off": "100min"}},
    {"pumps": {"unavailable": ["23:10-01:07", "12:00-13:00"], "speed": [0.7, 1.0]}},
    {"horizon": {"duration": "55h", "switch_every": "35min"}, "pumps": {"max_starts": 2}},
]


def ragged_plan(evaluator, random):
    def link_schedule(rules):
        times = {
            rules.snap(random.uniform(0, evaluator.duration)) for _ in range(random.randrange(40))
        }
        times = sorted({0, *times} - {evaluator.duration})
        return tidy((time, random.choice((CLOSED, rules.on))) for time in times)

    return tuple(map(link_schedule, evaluator.switches))


def assert_within_limits(plan, problem):
    """Check a plan by the definitions that the replay uses."""
    schedule = to_schedule(plan, problem)
    for decision in problem.decisions:
        spans, duration = schedule.spans_of(decision.link), problem.duration
        assert busiest_day(start_times(spans, duration, None), None) <= decision.max_starts
        assert all(b - a >= decision.min_on for a, b in repeating(spans, duration))
        rests = repeating(gaps_between(spans, duration), duration)
        assert all(b - a >= decision.min_off for a, b in rests)
        assert not any(a < d and c < b for a, b in spans for c, d in decision.unavailable)
        low, high = decision.setting_range or (decision.setting, decision.setting)
        for run in schedule.runs_of(decision.link):
            assert run.start % problem.switch_every == 0
            assert run.end % problem.switch_every == 0 or run.end == duration
            assert low <= run.setting <= high


@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_repaired_plans_and_all_their_neighbours_keep_the_limits(study):
    _, evaluator = evaluator_for(locate("demo").path, **study)
    random = Random(0)
    for _ in range(8):
        plan = repair(evaluator, ragged_plan(evaluator, random), random)
        mover = Mover(evaluator, evaluator.run(plan), random)
        for step in range(120):
            assert_within_limits(plan, evaluator.problem)
            assert (
                from_schedule(
                    to_schedule(plan, evaluator.problem), evaluator.switches, evaluator.problem
                )
                == plan
            )
            plan = mover.restructured(plan) if step % 8 == 0 else mover.nearby(plan, 7200)


def test_joining_runs_keeps_the_running_time(tmp_path):
    _, evaluator = evaluator_for(network(tmp_path), tariff={"price": 1}, pumps={"max_starts": 2})
    (rules,) = evaluator.switches
    link_schedule = tidy((hour * 3600, CLOSED if hour % 3 else rules.on) for hour in range(24))
    (joined,) = repair(evaluator, (link_schedule,))
    assert len(rules.starts(joined)) == 2
    assert sum(end - start for start, end in rules.spans(joined)) == 8 * 3600


def test_sharing_never_changes_how_many_identical_pumps_run(tmp_path):
    _, evaluator = evaluator_for(network(tmp_path, pumps="P2 R A HEAD C\nP3 R A HEAD C"))
    assert evaluator.layout.identical_pumps == ((0, 1, 2),)
    random = Random(0)
    for _ in range(15):
        plan = repair(evaluator, ragged_plan(evaluator, random))
        even = balance_running_hours(evaluator, plan)
        assert_within_limits(even, evaluator.problem)
        for time in range(0, evaluator.duration, evaluator.grid):
            assert sorted(state_at(t, time) for t in even) == sorted(
                state_at(t, time) for t in plan
            )


def test_pumps_behind_different_pipework_are_not_identical_pumps(tmp_path):
    lines = {"junctions": "X 0 0", "pipes": "LONG X A 500 150 100", "pumps": "P2 R X HEAD C"}
    _, evaluator = evaluator_for(network(tmp_path, **lines))
    assert evaluator.layout.stations == ((0, 1),)
    assert evaluator.layout.identical_pumps == ((0,), (1,))


def test_the_start_solves_the_base_network(tmp_path):
    _, evaluator = evaluator_for(network(tmp_path), tariff=TWO_RATES)
    solutions = InitialSolutions(evaluator, Random(0))
    evaluation = evaluator.run(solutions.next_plan())
    assert evaluation.cost == pytest.approx(6 * KILOWATTS * 0.040 * 45 * NIGHT, rel=0.03)
    # A m3 more in the tank saves pumping it at night.
    expected = KILOWATTS * 45 * NIGHT / 3600
    assert solutions.shares.water_values[12, 0] == pytest.approx(expected, rel=0.05)


def test_the_linear_model_predicts_small_shifts():
    _, evaluator = evaluator_for(
        locate("demo").path, horizon={"switch_every": "1min", "duration": "9h"}
    )
    on = evaluator.switches[0].on
    plan = tuple(
        ((0, CLOSED), (9000 + 600 * n, on), (17_400 + 900 * n, CLOSED))
        for n in range(len(evaluator.switches))
    )
    evaluation, responses = evaluator.run(plan), ResponseLayout(evaluator)
    perturbations = perturbations_of(
        evaluator, PairedSnapshots(evaluator), evaluation, (0, evaluator.duration), None
    )
    slopes = sample_jacobian(evaluator, responses, evaluation.rows)
    model = sensitivities_of(evaluator, responses, evaluation.rows, slopes, perturbations, 600)
    slack = (
        evaluation.rows[-1, evaluator.columns.volumes] - evaluator.storage.limits[:, scoring.FINAL]
    )
    finals = [int(np.flatnonzero(model.slack == value)[0]) for value in slack]
    assert len(perturbations.perturbations) == 4 * len(plan)
    for number, perturbation in enumerate(perturbations.perturbations):
        link_schedule = evaluator.switches[0].shift(
            plan[perturbation.decision], perturbation.change, perturbation.sign * 120
        )
        moved = evaluator.run(
            tuple(link_schedule if n == perturbation.decision else t for n, t in enumerate(plan))
        )
        gained = (
            moved.rows[-1, evaluator.columns.volumes]
            - evaluation.rows[-1, evaluator.columns.volumes]
        )
        assert 120 * model.costs[number] == pytest.approx(moved.cost - evaluation.cost, rel=0.15)
        expected = 120 * model.effects[finals, number]
        np.testing.assert_allclose(expected, gained, atol=0.15 * np.abs(gained).max())


def test_a_linear_program_gives_its_optimum_and_duals():
    program = LinearProgram()
    columns = program.add_columns([1.0, 3.0], 0.0, [4.0, np.inf])
    program.add_rows(columns[None], [[1.0, 1.0]], 6.0, np.inf)
    solution = program.solve()
    assert (solution.values.tolist(), solution.duals.tolist()) == ([4.0, 2.0], [3.0])
    program.bound_column(1, 0.0, 1.0)
    assert program.solve() is None
