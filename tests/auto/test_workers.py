"""The search's processes, when the replay refuses a find or one of them dies."""

from contextlib import closing

import psutil

import hydro_opt as ho
from hydro_opt.files.inp import patch_for_search
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.auto.search import auto
from hydro_opt.scheduling.method import SchedulingTask
from tests.auto.support import TWO_RATES, evaluator_for, network


def test_a_refused_schedule_is_not_proposed_again(tmp_path):
    model, evaluator = evaluator_for(network(tmp_path), tariff=TWO_RATES)
    task = SchedulingTask(
        evaluator.problem, patch_for_search(model, evaluator.problem), (), 0, 1, None, 100_000
    )
    refusal = (Violation("tanks.final", "T", 0, 0.1, "Refused."),)
    proposed, answer = [], None
    with closing(auto(task)) as proposals:
        while len(proposed) < 5:
            candidate = proposals.send(answer)
            answer = refusal if candidate else None
            if candidate:
                proposed.append(candidate.schedule)
    assert len(set(proposed)) == 5


def test_a_killed_worker_costs_neither_the_best_result_nor_the_run():
    costs, killed, others = [], [], set(psutil.Process().children())

    def kill_the_newest_worker_once(seconds, cost):
        costs.append(cost)
        if len(set(costs) - {None}) > 1 and not killed:
            killed.append(max(psutil.Process().children(), key=psutil.Process.create_time))
            killed[0].kill()

    result = ho.schedule(
        "demo", work_limit=100_000, workers=1, progress=kill_the_newest_worker_once
    )
    assert result.accepted
    assert result.cost == min(filter(None, costs)) < result.baseline.cost
    assert any("crashed" in warning for warning in result.warnings)
    assert set(psutil.Process().children()) <= others
