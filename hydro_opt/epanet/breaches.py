"""When a run first passes a limit of which a result keeps only the worst. This runs in a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.plain_loop import PlainLoop, SolveOutcome
from hydro_opt.epanet.project import Project
from hydro_opt.network.arrays import Floats

Quantity = Literal["head", "shortfall", "flow"]


@dataclass(frozen=True)
class OutputRange:
    """The range of a node's head or share of demand not met, or of a link's flow.

    `place` is in `Network.nodes` or `Network.links`. The ends are in the model's own units.
    """

    quantity: Quantity
    place: int
    low: float = -np.inf
    high: float = np.inf


def first_breach(
    inp: bytes, engine: Engine, bounds: Sequence[OutputRange], before: int
) -> tuple[int, int] | None:
    """Return the first time before this one at which a bound is passed, and that bound's number."""
    quantities = np.array([bound.quantity for bound in bounds])
    places = np.array([bound.place for bound in bounds])
    low, high = np.array([(bound.low, bound.high) for bound in bounds]).T
    wanted = {bound.quantity for bound in bounds}
    values = np.empty(len(bounds))
    breach: tuple[int, int] | None = None

    def read(step: SolveOutcome) -> bool:
        nonlocal breach
        if step.time >= before or step.error:
            return True
        for quantity in wanted:
            rows = quantities == quantity
            values[rows] = _read(project, quantity)[places[rows]]
        if (passed := (values < low) | (values > high)).any():
            breach = step.time, int(passed.argmax())
        return breach is not None

    with Project(inp, engine) as project:
        PlainLoop(project).run(read)
    return breach


def _read(project: Project, quantity: Quantity) -> Floats:
    if quantity == "flow":
        return project.all_values("link", codes.FLOW)
    if quantity == "head":
        return project.all_values("node", codes.HEAD)
    demands = project.all_values("node", codes.FULLDEMAND)
    return project.all_values("node", codes.DEMANDDEFICIT) / np.where(demands > 0, demands, np.inf)
