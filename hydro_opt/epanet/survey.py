"""The state of a whole network at each solve of a run. This runs inside a worker."""

import ctypes
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.errors import EngineError
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Network
from hydro_opt.problem.simulation_result import Seconds


@dataclass(frozen=True)
class Survey:
    """A row for each node or link, and a column for each solve. SI, but for the `settings`.

    `demands` include what emitters and leaks lose. `states` are the toolkit's PUMP_STATE, which
    every link has. `finished` is false if the run halted, or took too many solves. Below the
    `required_pressure`, a pressure-driven model cuts demand.
    """

    finished: bool
    times: Seconds
    converged: Flags
    required_pressure: float
    heads: Floats
    demands: Floats
    flows: Floats
    states: Floats
    settings: Floats


def take_survey(inp: bytes, network: Network, encoding: str, most_solves: int) -> Survey:
    """Run a model, which may have more elements than the network, and keep the network's."""
    units, columns = network.units, defaultdict(list)
    with Project(inp, Engine.SEARCH) as project:
        places = {
            kind: [project.integer(f"get{kind}index", name.encode(encoding)) - 1 for name in ids]
            for kind, ids in (("node", network.node_index), ("link", network.link_index))
        }
        readings = (
            ("heads", "node", codes.NODECOUNT, codes.HEAD, units.length.size),
            ("demands", "node", codes.NODECOUNT, codes.DEMAND, units.flow.size),
            ("flows", "link", codes.LINKCOUNT, codes.FLOW, units.flow.size),
            ("states", "link", codes.LINKCOUNT, codes.PUMP_STATE, 1.0),
            ("settings", "link", codes.LINKCOUNT, codes.SETTING, 1.0),
        )
        accuracy, times, errors = project.real("getoption", codes.ACCURACY), [], []
        project.call("initH", codes.KEEP_FLOWS)
        for _ in range(most_solves):
            try:
                times.append(project.seconds("runH"))
            except EngineError:
                break
            errors.append(project.real("getstatistic", codes.RELATIVEERROR))
            for name, kind, count, code, size in readings:
                values = np.empty(project.integer("getcount", count))
                project.call(f"get{kind}values", code, ctypes.c_void_p(values.ctypes.data))
                columns[name].append(values[places[kind]] * size)
            if project.seconds("nextH") == 0:
                break
        finished = bool(times) and times[-1] >= project.seconds("gettimeparam", codes.DURATION)
        required = _required_pressure(project) * units.pressure.size
    tables = {name: np.array(columns[name]).T for name, *_ in readings}
    return Survey(finished, np.array(times), np.array(errors) <= accuracy, required, **tables)


def _required_pressure(project: Project) -> float:
    driven, unused, required = ctypes.c_int(), ctypes.c_double(), ctypes.c_double()
    spare = ctypes.byref(unused)
    project.call("getdemandmodel", ctypes.byref(driven), spare, ctypes.byref(required), spare)
    return required.value if driven.value else -np.inf
