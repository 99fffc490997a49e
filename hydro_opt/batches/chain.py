"""What one of consecutive days needs beyond its schedule: runs of the model's own controls."""

import time
from contextlib import closing
from typing import cast

from hydro_opt.analysis.outcome import Outcome, Status
from hydro_opt.api.arguments import Conditions
from hydro_opt.api.inputs import read_inputs
from hydro_opt.api.result import Result
from hydro_opt.batches.job import Job, State
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude
from hydro_opt.evaluation.findings import some
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.network.graph import Network, Reservoir
from hydro_opt.network.operation import DAY, Pattern
from hydro_opt.study.forecast import demand_groups
from hydro_opt.workers.worker import Worker


def own_controls(job: Job, state: State) -> Outcome:
    """Run the model's own controls through a day, with a solver option if they need one.

    So does `schedule` for its baseline, but `validate` judges a model with its own options.
    """
    given = {**job.conditions, "state": state, "demand_band": 0.0}
    tariff = given.pop("tariff", None)
    with Worker() as worker:
        inputs = read_inputs(job.model.path, job.study, tariff, cast(Conditions, given), worker)
        with closing(Replayer(inputs.study.problem, worker)) as replayer:
            case = Case(inputs.model, inputs.study, replayer, Budget(time.monotonic()))
            case.baseline = case.balanced(case.baseline)
            case.settle_limits()
            status: Status = "accepted" if case.baseline.verdict.accepted else "rejected"
            return conclude(case, case.baseline, (), command="validate", status=status, method="")


def end_of(run: Outcome) -> State:
    """Return the state in which a run ends. One that breaks down ends nowhere real."""
    return None if run.verdict.fault else Result(run, ()).final_state


def pattern_warnings(network: Network) -> list[str]:
    """Warn of patterns that a continuous run would follow past their first day."""
    step, times = network.times.pattern_step, network.times

    def daily(pattern: Pattern) -> bool:
        starts = range(0, len(pattern.multipliers) * step, step)
        return all(pattern.at(t, times) == pattern.at(t + DAY, times) for t in starts)

    patterns = [group.pattern for group in demand_groups(network)]
    patterns += [node.head_pattern for node in network.nodes if isinstance(node, Reservoir)]
    longer = [each.id for each in dict.fromkeys(patterns) if each and not daily(each)]
    warning = (
        f"Every day has the first 24 hours of patterns that do not repeat daily: {some(longer)}. "
        "For demand that changes from day to day, give a forecast with dates."
    )
    return [warning] if longer else []
