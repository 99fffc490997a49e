"""The quantities of a run that both its limits and its costs rest on."""

from collections.abc import Iterable

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.components import Source
from hydro_opt.problem.policies.schedule import Span, join_spans
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import start_times


def paid_seconds(run: SimulationResult, problem: Problem) -> Floats:
    """Return how long each solve holds within the horizon."""
    return np.minimum(run.steps, problem.duration - run.times).clip(min=0).astype(float)


def pump_energy(run: SimulationResult, problem: Problem) -> dict[str, Floats]:
    """Return each pump's kWh in each step."""
    energy = run.pump_power * paid_seconds(run, problem)[:, None] / HOUR
    return dict(zip((pump.id for pump in problem.network.pumps), energy.T, strict=True))


def metered_power(run: SimulationResult, problem: Problem, pumps: Iterable[str]) -> Floats:
    """Return some pumps' summed kW at each solve. A solve that holds for no time draws none."""
    columns = [run.links.index(pump) for pump in pumps]
    return np.where(paid_seconds(run, problem) > 0, run.pump_power[:, columns].sum(axis=1), 0.0)


def drawn(run: SimulationResult, source: Source) -> Floats:
    """Return a source's outflow at each solve. Water that flows back counts for nothing."""
    return (-run.node_flows[source.reservoir]).clip(min=0.0)


def open_spans(run: SimulationResult, problem: Problem, link: str) -> list[Span]:
    """Return the unbroken stretches of the horizon during which a link was told to be open."""
    return join_spans([(each.start, min(each.end, problem.duration)) for each in run.runs_of(link)])


def count_starts(run: SimulationResult, problem: Problem, link: str) -> int:
    """Count a link's starts within the horizon."""
    return len(start_times(open_spans(run, problem, link), problem.duration, problem.past_of(link)))


def flow_tolerance(flow: float | Floats) -> Floats:
    """Return how far a flow of this size may miss its limit."""
    return np.asarray(np.maximum(FLOW_TOLERANCE * np.abs(flow), FLOW_NOISE))


# The share by which a flow or a volume may miss its limit, as a flow-control valve holds its
# setting only so closely. A flow may always miss by FLOW_NOISE m3/s, which closed links can pass.
FLOW_TOLERANCE = 0.001
FLOW_NOISE = 1e-5
