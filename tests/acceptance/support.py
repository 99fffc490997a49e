"""Small models, schedules and scripted methods."""

import tomllib
from pathlib import Path

import hydro_opt as ho
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.scheduling.method import Candidate

CASES = Path(__file__).parents[1] / "data" / "inp_cases"
BASE = CASES / "base.inp"
CONTROLS = "LINK P1 CLOSED AT TIME 7\nLINK P1 OPEN AT TIME 20\n"
FREE = {"tanks": {"final": "free"}}

# A second tank that nothing fills, and that feeds a small demand of its own.
DRAINING_TANK = {
    "[RESERVOIRS]": "J3 20 2\n[RESERVOIRS]",
    "[PIPES]": "T2 50 4 0.5 6 20 0\n[PIPES]\nL3 T2 J3 100 200 120 0 Open",
}


def variant(folder, changes, source=BASE):
    """Write a model with some of its text replaced."""
    text = source.read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path = folder / "model.inp"
    path.write_text(text)
    return path


def hours(*spans, link="P1"):
    """Return a schedule of one link from (start, end[, setting]) in hours."""
    runs = (Run(link, round(a * 3600), round(b * 3600), *rest) for a, b, *rest in spans)
    return Schedule((link,), tuple(runs))


# On the base model, whose tank today ends 0.3 m low.
CHEAP = hours((0, 7), (12, 15), (22, 24))
DEAR = hours((0, 7), (15, 21))
SHORT = hours((0, 7), (21, 24))


def validate(network=BASE, schedule=None, **study):
    return ho.validate(network, schedule, ho.Study(**study), workers=1)


def kinds(result):
    return {(violation.kind, violation.element) for violation in result.violations}


def with_lines(study, lines):
    """Return a study's keys with the lines of an explanation set in it."""

    def merged(old, new):
        both = (key for key in new if isinstance(old.get(key), dict))
        return old | new | {key: merged(old[key], new[key]) for key in both}

    return merged(study, tomllib.loads("\n".join(lines)))


class Script:
    """A method that proposes the same schedules at each start, and notes what it is told."""

    def __init__(self, *steps):
        self.steps, self.tasks, self.answers = steps, [], []

    def __call__(self, task):
        self.tasks.append(task)
        for step in self.steps:
            yield None
            if callable(step):
                step()
            else:
                self.answers.append((yield Candidate(step)))
