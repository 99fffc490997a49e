"""The average zone pressure, and leakage."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pipe
from hydro_opt.problem.simulation_result import Seconds, SimulationResult


def pressure_weights(network: Network) -> Floats:
    """Return each node's part in the average (Pecci, Abraham and Stoianov 2017, equation 4).

    A junction stands for half of each pipe at it.
    """
    lengths = np.zeros(len(network.nodes))
    for link in network.links:
        if isinstance(link, Pipe):
            lengths[network.node_index[link.start]] += link.length / 2
            lengths[network.node_index[link.end]] += link.length / 2
    lengths[len(network.junctions) :] = 0.0
    return np.asarray(lengths / max(lengths.sum(), 1e-30))


def time_shares(times: Seconds) -> Floats:
    """Return the share of the horizon for which each solve holds. The last holds for no time."""
    steps = np.diff(times, append=times[-1:]).astype(float)
    return np.asarray(steps / steps.sum()) if steps.any() else np.ones(len(times)) / len(times)


@dataclass(frozen=True)
class ZonePressures:
    """The pressures of a run in metres, by solve and by junction of the model as it stands."""

    times: Seconds
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, original: Network, run: Network, trace: SimulationResult) -> Self:
        """Take them from the trace of a network that may have more junctions than the original."""
        assert trace.pressures is not None
        columns = [run.node_index[junction.id] for junction in original.junctions]
        weights = pressure_weights(original)[: len(columns)]
        return cls(trace.times, trace.pressures[:, columns], weights)

    @property
    def by_time(self) -> Floats:
        """The average over the junctions at each solve."""
        return np.asarray(self.values @ self.weights)

    @property
    def by_junction(self) -> Floats:
        """Each junction's mean over the horizon."""
        return np.asarray(time_shares(self.times) @ self.values)

    @property
    def mean(self) -> float:
        """The average zone pressure."""
        return float(self.by_junction @ self.weights)

    def leakage(self, exponent: float) -> float:
        """Return a measure of leaks that are spread evenly and grow with a power of pressure."""
        return float(time_shares(self.times) @ self.values.clip(0) ** exponent @ self.weights)
