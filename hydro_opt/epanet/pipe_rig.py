"""Runs with other pipe sizes, with a row for each solve."""

from collections.abc import Sequence
from dataclasses import dataclass

from hydro_opt.epanet.survey import DesignSimulator
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.problem.simulation_result import Seconds


@dataclass(frozen=True)
class States:
    """The heads, flows and raw link statuses of a run in SI, with a row for each solve.

    `sound` is whether every solve converged and the run reached its end.
    """

    times: Seconds
    heads: Floats
    flows: Floats
    statuses: Floats
    sound: bool


class PipeRig:
    """A `DesignSimulator` whose tables have a row for each solve."""

    def __init__(
        self, inp: bytes, network: Network, pipes: Sequence[str], step: int | None = None
    ) -> None:
        self._simulator = simulator = DesignSimulator(inp, network, pipes, step)
        self.required_pressure, self.close = simulator.required_pressure, simulator.close

    def run(self, diameters: Floats, roughnesses: Floats) -> States:
        """Run the horizon with the pipes at these values, which are in the model's units."""
        run = self._simulator.run(diameters, roughnesses)
        return States(run.times, run.heads.T, run.flows.T, run.states.T, run.finished)
