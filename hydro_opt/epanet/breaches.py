"""When a run first passes a limit of which a trace keeps only the worst. This runs in a worker."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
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
    with Project(inp, engine) as project:
        project.call("initH", codes.KEEP_FLOWS)
        time = 0
        while time < before:
            project.seconds("runH")
            for quantity in wanted:
                rows = quantities == quantity
                values[rows] = _read(project, quantity)[places[rows]]
            if (passed := (values < low) | (values > high)).any():
                return time, int(passed.argmax())
            time += project.seconds("nextH") or before
    return None


def _read(project: Project, quantity: Quantity) -> Floats:
    def every(element: str, count: int, code: int) -> Floats:
        values = np.empty(project.integer("getcount", count))
        project.call(f"get{element}values", code, ctypes.c_void_p(values.ctypes.data))
        return values

    if quantity == "flow":
        return every("link", codes.LINKCOUNT, codes.FLOW)
    if quantity == "head":
        return every("node", codes.NODECOUNT, codes.HEAD)
    demands = every("node", codes.NODECOUNT, codes.FULLDEMAND)
    deficits = every("node", codes.NODECOUNT, codes.DEMANDDEFICIT)
    return deficits / np.where(demands > 0, demands, np.inf)
