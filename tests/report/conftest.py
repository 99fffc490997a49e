from dataclasses import replace

import numpy as np
import pytest

import hydro_opt
from hydro_opt.analysis.outcome import Prediction, SolverReport

from .support import FREE, HOUR, SHORTER, validated


@pytest.fixture(scope="package")
def cheaper(tmp_path_factory):
    """A schedule that saves by leaving the tank lower than today does."""
    return validated(tmp_path_factory.mktemp("cheaper"), study=FREE, schedule=SHORTER)


@pytest.fixture(scope="package")
def predicted(cheaper):
    """The same, from a model that has the tank 0.25 m too high at 05:00."""
    trace, times = cheaper.outcome.verdict.trace, np.arange(25) * HOUR
    levels = np.interp(times, trace.times, trace.tank_levels[:, 0]) + 0.25 * (times == 5 * HOUR)
    prediction = Prediction(12.5, tuple(times), {"T1": tuple(levels)})
    statement = SolverReport(12.0, 11.0, "the toy model")
    return hydro_opt.Result(replace(cheaper.outcome, prediction=prediction, statement=statement))


@pytest.fixture(scope="package")
def replanned(tmp_path_factory):
    """The rest of a day from a measured level, under a band of demand, and stressed."""
    return validated(
        tmp_path_factory.mktemp("replanned"),
        study=FREE,
        at="12:35",
        levels={"T1": 4.5},
        demand_band=0.1,
        draws=3,
        pump_failures=True,
    )


@pytest.fixture(scope="package")
def demo():
    return hydro_opt.validate("demo")


@pytest.fixture(scope="package")
def net1():
    """A model in US units, with no prices."""
    return hydro_opt.validate("net1")
