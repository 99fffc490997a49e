"""Every pressure and flow of a run, for the user who asks for them. This runs inside a worker."""

from typing import NamedTuple

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.plain_loop import PlainLoop, SolveOutcome
from hydro_opt.epanet.project import Project
from hydro_opt.network.arrays import Floats


class FullRecording(NamedTuple):
    """A row for each solve, and a column for each node or link, in the model's own units."""

    pressures: Floats
    flows: Floats


def record_fully(inp: bytes, solves: int) -> FullRecording:
    """Run a file in the acceptance library again, for as many solves as its replay had."""
    with Project(inp, Engine.REPLAY) as project:
        tables = FullRecording(
            *(np.full((solves, project.counts[kind]), np.nan) for kind in ("node", "link"))
        )
        rows = iter(range(solves))

        def record(_: SolveOutcome) -> None:
            row = next(rows)
            tables.pressures[row] = project.all_values("node", codes.PRESSURE)
            tables.flows[row] = project.all_values("link", codes.FLOW)

        loop = PlainLoop(project)
        loop.most_solves = solves
        loop.run(record)
    return tables
