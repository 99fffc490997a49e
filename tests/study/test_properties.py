"""Seeded random schedules survive being written as a file and as a table."""

import math
import random
from dataclasses import replace
from itertools import pairwise

import pytest

from hydro_opt.files.schedule_file import read_schedule, schedule_table, write_schedule
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.study.schema import Study

from .support import saved, town

SETTINGS = {
    "P1": [1.0],
    "P2": [1.0, 0.7, 1.125, 2 / 3],
    "L1": [None],
    "PRV": [None, 0.0, 1.0, 31.7],
    "FCV": [None, 0.0123],
}


def random_schedule(rng, duration):
    runs = []
    for link, settings in SETTINGS.items():
        edges = {
            rng.choice([0, duration, rng.randrange(duration), rng.randrange(30)]) for _ in "abcde"
        }
        for start, end in pairwise(sorted(edges)):
            run = Run(link, start, end, rng.choice(settings))
            same = runs and (runs[-1].link, runs[-1].end, runs[-1].setting) == (
                link,
                start,
                run.setting,
            )
            if rng.random() < 0.7 and not same:
                runs.append(run)
    return Schedule(tuple(SETTINGS), tuple(runs))


@pytest.mark.parametrize("seed", range(40))
def test_a_schedule_reads_back_as_written(tmp_path, seed):
    rng = random.Random(seed)
    network = town(start_hour=rng.choice([0, 7]), us=rng.random() < 0.5)
    duration = rng.choice([DAY // 4, DAY, 7 * DAY])
    problem = load_problem(network, Study(horizon={"duration": f"{duration}s"})).problem
    schedule = random_schedule(rng, duration)
    file = saved(tmp_path, write_schedule(schedule, network))
    for source in (file, schedule_table(schedule, network, duration)):
        found, _ = read_schedule(source, problem)
        assert found.links == schedule.links
        for run, written in zip(found.runs, schedule.runs, strict=True):
            assert replace(run, setting=written.setting) == written
            assert run.setting == written.setting or math.isclose(
                run.setting, written.setting, rel_tol=1e-15
            )
