"""Replays in one shared worker, for tests that need many."""

from pathlib import Path

from hydro_opt.api.inputs import read_inputs
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.study.schema import Study

PRODUCTION = Path(__file__).with_name("production.inp")


def case_of(worker, network=PRODUCTION, **study):
    inputs = read_inputs(network, Study(**study), None, {}, worker)
    return Case(inputs.model, inputs.study, Replayer(inputs.study.problem, worker), Budget(0.0))


def settings(case, **links):
    """Return a schedule of equal parts of the horizon, in the model's units. None is closed."""
    problem, runs = case.problem, []
    for link, values in links.items():
        length, size = problem.duration // len(values), problem.network.setting_unit(link).size
        runs += [
            Run(link, part * length, (part + 1) * length, value * size)
            for part, value in enumerate(values)
            if value is not None
        ]
    return Schedule(tuple(links), tuple(runs))
