"""All heads and flows of a run at regular times. This runs inside a worker."""

from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet.survey import states_at
from hydro_opt.network.arrays import Floats
from hydro_opt.network.units import Units


@dataclass(frozen=True)
class Snapshots:
    """The heads and flows in SI, by elapsed seconds, of the solves that converged."""

    heads: dict[int, Floats]
    flows: dict[int, Floats]


def take_snapshots(inp: bytes, units: Units, times: range) -> Snapshots:
    """Run a model as far as it goes, and keep the solves at these times."""
    run = states_at(inp, units, times)
    finite = np.isfinite(run.heads).all(axis=0) & np.isfinite(run.flows).all(axis=0)
    kept = {int(run.times[column]): column for column in np.flatnonzero(finite)}
    return Snapshots(
        {time: run.heads[:, column] for time, column in kept.items()},
        {time: run.flows[:, column] for time, column in kept.items()},
    )
