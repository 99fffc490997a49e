"""Re-planning from simulated readings."""

from dataclasses import replace

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.comparison import running
from hydro_opt.comparison.draws import DrawJob, simulate
from hydro_opt.comparison.predictive_control import ControlState, _prices_ahead, _spans_ahead
from hydro_opt.comparison.series import DrawSeries
from hydro_opt.epanet.library import Engine
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from hydro_opt.workers.worker import kept_warm
from tests.comparison.support import POWER, town, without_times

KEYWORDS = {"days": 2, "draws": 2, "replan_every": "6h", "work_limit": 1000, "level_error": 0.05}


@pytest.fixture(scope="module")
def replanned(tmp_path_factory):
    """The model, the result, what was announced, and the experiment that was run."""
    model, said, experiments = town(tmp_path_factory.mktemp("replanned")), [], []

    def series(experiment, *others):
        experiments.append(experiment)
        return DrawSeries(experiment, *others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(running, "DrawSeries", series)
        result = ho.compare(model, workers=1, announce=said.append, **KEYWORDS)
    return model, result, said, experiments[0]


def test_replanning_passes_and_pumps_mostly_in_the_cheap_hours(replanned):
    _, result, said, _ = replanned
    today, ours = result.to_dict()["strategies"]
    assert (ours["name"], ours["passed"], ours["draws"]) == ("re-plan every 6 h", 2, 2)
    assert ours["net_cost_per_day"] < today["net_cost_per_day"]
    assert ours["cost_per_day"] == pytest.approx(12 * POWER * 0.1, rel=0.25)
    assert result.replanning["plans"] == 16 and "16 plans" in said[0]


def test_replanning_does_not_depend_on_the_number_of_workers(replanned):
    model, result, *_ = replanned
    assert without_times(ho.compare(model, workers=2, **KEYWORDS)) == without_times(result)


@pytest.mark.parametrize(("stop_at", "strategies", "draws"), [(0.1, 1, 3), (1, 2, 1)])
def test_ctrl_c_keeps_the_other_strategies_if_replanning_has_no_draw(
    tmp_path, stop_at, strategies, draws
):
    def interrupt(done, total):
        if done >= stop_at:
            raise KeyboardInterrupt

    keywords = {"days": 2, "draws": 3, "replan_every": "24h", "work_limit": 200, "workers": 1}
    result = ho.compare(town(tmp_path), progress=interrupt, **keywords)
    assert list(result.strategies.draws) == [draws] * strategies
    assert ("Re-planning finished no draw" in result.stopped) == (result.replanning is None)
    assert (result.replanning is None) == (strategies == 1)


@pytest.fixture(scope="module")
def warm():
    with kept_warm():
        yield


def first_day(experiment):
    return simulate(DrawJob(experiment, 1, ControlState()), lambda: None).state


@pytest.mark.usefixtures("warm")
def test_the_levels_that_were_read_are_those_of_the_whole_replay(replanned):
    experiment = replanned[-1]
    state = first_day(experiment)
    with Replayer(experiment.problem) as replayer:
        inp = experiment.text(experiment.controller.realised(state), 1, replayer)
        trace = replayer.trace(inp, Engine.REPLAY, experiment.step, None)
    level = np.interp(DAY, trace.times, trace.tank_levels[:, 0])
    assert state.situation.levels["T1"] == pytest.approx(level, abs=1e-4)
    # A meter that reads further off leads to other plans.
    assert first_day(replace(experiment, level_errors={"T1": 1.5})).runs != state.runs


@pytest.mark.usefixtures("warm")
def test_with_no_acceptable_plan_the_closest_is_followed(replanned):
    """No plan keeps a reserve above the starting level, and the closest refills at once."""
    experiment = replanned[-1]
    study = experiment.controller.study
    tanks = {"T1": replace(study.problem.tanks["T1"], lowest=4.0)}
    study = replace(study, problem=replace(study.problem, tanks=tanks))
    state = first_day(replace(experiment, controller=replace(experiment.controller, study=study)))
    assert state.recovery_plans >= 1 and state.plans == 4
    assert min(run.start for run in state.runs) == 0 and state.situation.levels["T1"] > 3.5


def test_beyond_the_end_of_the_run_its_last_day_repeats():
    prices = Prices((0, 6 * HOUR, DAY + 2 * HOUR, DAY + 20 * HOUR), (1.0, 2.0, 3.0, 4.0))
    ahead = _prices_ahead(prices, DAY + 12 * HOUR, 2 * DAY)
    assert ahead == Prices((0, 8 * HOUR, 12 * HOUR, 14 * HOUR), (3.0, 4.0, 2.0, 3.0))
    spans = (HOUR, 2 * HOUR), (DAY + 3 * HOUR, DAY + 13 * HOUR)
    assert _spans_ahead(spans, DAY + 12 * HOUR, 2 * DAY) == ((0, HOUR), (15 * HOUR, DAY))
