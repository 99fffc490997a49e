"""Seeded properties: schedules survive being written, and mangled files never crash a reader."""

import math
import random
from dataclasses import replace
from itertools import pairwise

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import read_schedule, schedule_table, write_schedule
from hydro_opt.files.study_file import load_problem
from hydro_opt.files.study_template import study_template
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.study.schema import Study

from .support import TARIFFS, saved, town

SETTINGS = {
    "P1": [1.0],
    "P2": [1.0, 0.7, 1.125, 2 / 3],
    "L1": [None],
    "PRV": [None, 0.0, 1.0, 31.7],
    "FCV": [None, 0.0123],
}
SCRAPS = [
    *b', ; " \n \t : - . [ ] = \0 \xff 0 99 24:00 1e999 nan PM 29/03/2026 1900-01-01'.split(b" "),
    *(b"", b" ", b"9" * 30, b"P1", b"time", b"true", b"+01:00", b"{}", "²".encode()),
]
MANGLINGS = 300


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


def mangled(rng, content):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(content), rng.choice([120, 9000])) + 1)
        lines = content.splitlines(keepends=True) or [b""]
        content = rng.choice(
            [
                content[:at] + rng.choice(SCRAPS) + content[at + rng.choice([0, 1, 2, 9]) :],
                content[:at] + rng.choice(SCRAPS) + content[at + rng.choice([0, 1, 2, 9]) :],
                content.replace(content[at : at + 2] or b",", rng.choice(SCRAPS)),
                content[:at],
                b"".join(line for line in lines if rng.random() < 0.9),
                content + rng.choice(lines),
            ]
        )
    return content


def count_refusals(folder, samples, read):
    """Read mangled copies. Any error but our own goes through, and fails the test."""
    rng, refused = random.Random(1), 0
    for _ in range(MANGLINGS):
        try:
            read(saved(folder, mangled(rng, rng.choice(samples))))
        except InputError:
            refused += 1
    return refused


def test_mangled_tariffs(tmp_path):
    samples = [path.read_bytes() for path in sorted(TARIFFS.glob("*.csv"))]
    network = town(start_hour=7)
    refused = count_refusals(tmp_path, samples, lambda path: load_problem(network, None, path))
    assert 0 < refused < MANGLINGS


def test_mangled_studies(tmp_path):
    lines = study_template(town(), "town").splitlines()
    study = "\n".join(line.removeprefix("#") for line in lines if not line.startswith("# "))
    refused = count_refusals(tmp_path, [study.encode()], lambda path: load_problem(town(), path))
    assert 0 < refused < MANGLINGS


def test_mangled_schedules(tmp_path):
    problem = load_problem(town(start_hour=7)).problem
    schedule = random_schedule(random.Random(0), DAY)
    table = schedule_table(schedule, town(), DAY)
    texts = (write_schedule(schedule, town()), table.to_csv(), table.T.to_csv())
    samples = [text.encode() for text in (*texts, "pump;on;off\nP1;11 PM;6:30 AM\nP2;1:00;2:00\n")]
    refused = count_refusals(tmp_path, samples, lambda path: read_schedule(path, problem))
    assert 0 < refused < MANGLINGS
