"""The driver on its own, with a policy that is no schedule."""

import logging
import time
from dataclasses import dataclass

import pytest

from hydro_opt.api.inputs import read_inputs
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.driver.loop import Driver, PolicySpace, Proposal
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.problem.policies.policy import Timer
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE


@dataclass(frozen=True)
class StopAt:
    """The pump runs from midnight until an hour."""

    hour: int
    links = ("P1",)

    def with_bypasses(self, pumps, duration):
        return self

    def controls(self, network, duration, begins_again):
        return [Timer("P1", 0, True), Timer("P1", 3600 * self.hour, False)]


@pytest.fixture
def case():
    with Worker() as worker:
        inputs = read_inputs(BASE, None, None, {}, worker)
        replayer = Replayer(inputs.study.problem, worker)
        yield Case(inputs.model, inputs.study, replayer, Budget(time.monotonic()))


def test_any_policy_is_searched_restarted_logged_and_concluded_from(case, caplog):
    hours, answers, limits = iter([[2, 23], [20, 23, 22]]), {}, []

    def method(deadline, work_limit):
        limits.append(work_limit)
        for hour in next(hours):
            answers[hour] = yield Proposal(StopAt(hour))
        if len(limits) == 1:
            raise EngineError("It crashed.")

    driver = Driver(case, PolicySpace(case))
    with caplog.at_level(logging.INFO, "hydro_opt.driver"):
        driver.run(method, None, 100)
        outcome = driver.conclude(driver.best, command="schedule", method="", seed=0, workers=1)

    replays = {hour: case.replay(StopAt(hour)).verdict for hour in answers}
    assert answers == {hour: verdict.violations for hour, verdict in replays.items()}
    cost, best = min((v.bill.cost, hour) for hour, v in replays.items() if v.accepted)
    assert answers[2] and (driver.best.candidate, outcome.cost) == (StopAt(best), cost)
    assert outcome.accepted and not outcome.own_controls
    assert max(run.end for run in outcome.schedule.runs) == 3600 * best
    assert limits == [100, 30]

    lines = caplog.messages
    assert sum(line.startswith("Replayed a schedule") for line in lines) == len(answers)
    assert any(f"objective {cost:.8g}, accepted" in line for line in lines)
    assert any("rejected for" in line and "T1" in line for line in lines)
    assert any(line.startswith("It crashed. The search went on") for line in lines)
    assert lines[-1].endswith(": accepted.")
