"""All heads and flows of a run at regular times. This runs inside a worker."""

import ctypes
from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.trace_recorder import solve_limit
from hydro_opt.errors import EngineError
from hydro_opt.network.arrays import Floats
from hydro_opt.network.units import Units


@dataclass(frozen=True)
class Snapshots:
    """The heads and flows in SI, by elapsed seconds, of the solves that converged."""

    heads: dict[int, Floats]
    flows: dict[int, Floats]


def take_snapshots(inp: bytes, units: Units, times: range) -> Snapshots:
    """Run a model as far as it goes, and keep the solves at these times."""
    taken = Snapshots({}, {})
    with Project(inp, Engine.SEARCH) as project:
        accuracy = project.real("getoption", codes.ACCURACY)
        step = project.seconds("gettimeparam", codes.HYDSTEP)
        project.call("initH", codes.KEEP_FLOWS)
        for _ in range(solve_limit(times[-1], step) + 1):
            try:
                time = project.seconds("runH")
            except EngineError:
                break
            if time in times and project.real("getstatistic", codes.RELATIVEERROR) <= accuracy:
                heads = _all(project, "node", codes.NODECOUNT, codes.HEAD)
                flows = _all(project, "link", codes.LINKCOUNT, codes.FLOW)
                if np.isfinite(heads).all() and np.isfinite(flows).all():
                    taken.heads[time] = heads * units.length.size
                    taken.flows[time] = flows * units.flow.size
            if project.seconds("nextH") == 0:
                break
    return taken


def _all(project: Project, kind: str, count: int, code: int) -> Floats:
    values = np.empty(project.integer("getcount", count))
    project.call(f"get{kind}values", code, ctypes.c_void_p(values.ctypes.data))
    return values
