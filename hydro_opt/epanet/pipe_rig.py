"""One open project that is run again and again with other pipe sizes. This lives in a worker."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hydro_opt.epanet import codes, describe_codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.trace_recorder import solve_limit
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.problem.simulation_result import Seconds

# Beyond this many times the solves of the first run that reaches its end, a run is given up.
_MORE_SOLVES, _SPARE_SOLVES = 4, 200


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
    """Each run starts afresh, as a replay of the file with those sizes would."""

    def __init__(
        self, inp: bytes, network: Network, pipes: Sequence[str], step: int | None = None
    ) -> None:
        self._project = project = Project(inp, Engine.SEARCH)
        if step is not None and step < project.seconds("gettimeparam", codes.HYDSTEP):
            project.set_time(codes.HYDSTEP, step)
        self._network = network
        self._indices = [network.link_index[pipe] + 1 for pipe in pipes]
        self._duration = project.seconds("gettimeparam", codes.DURATION)
        self._accuracy = project.real("getoption", codes.ACCURACY)
        self._most = solve_limit(self._duration, project.seconds("gettimeparam", codes.HYDSTEP))
        self._written = np.full((2, len(pipes)), np.nan)

    def required_pressure(self) -> float | None:
        """Return the metres at which a pressure-driven model delivers its whole demand."""
        kind, values = ctypes.c_int(), [ctypes.c_double() for _ in range(3)]
        _least, required, _exponent = values
        self._project.call("getdemandmodel", ctypes.byref(kind), *map(ctypes.byref, values))
        return required.value * self._network.units.pressure.size if kind.value else None

    def run(self, diameters: Floats, roughnesses: Floats) -> States:
        """Run the horizon with the pipes at these values, which are in the model's units."""
        self._write(0, describe_codes.DIAMETER, diameters)
        self._write(1, describe_codes.ROUGHNESS, roughnesses)
        library, handle = self._project.library, self._project.handle
        time, step, error = ctypes.c_long(), ctypes.c_long(), ctypes.c_double()
        nodes, links = len(self._network.nodes), len(self._network.links)
        times, rows, sound = [], [], True
        library.EN_initH(handle, codes.RESET_FLOWS)
        while sound:
            code = library.EN_runH(handle, ctypes.byref(time))
            library.EN_getstatistic(handle, codes.RELATIVEERROR, ctypes.byref(error))
            row = np.zeros(nodes + 2 * links)
            library.EN_getnodevalues(handle, codes.HEAD, _address(row, 0))
            library.EN_getlinkvalues(handle, codes.FLOW, _address(row, nodes))
            library.EN_getlinkvalues(handle, codes.PUMP_STATE, _address(row, nodes + links))
            times.append(time.value)
            rows.append(row)
            failed = code == codes.NOT_CONVERGED or code > codes.LAST_WARNING
            sound = not failed and error.value <= self._accuracy and len(rows) <= self._most
            if sound and (library.EN_nextH(handle, ctypes.byref(step)) or not step.value):
                break
        if sound := sound and time.value >= self._duration:
            self._most = min(self._most, _MORE_SOLVES * len(rows) + _SPARE_SOLVES)
        table, units = np.array(rows), self._network.units
        if not sound:
            table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
        heads, flows = table[:, :nodes], table[:, nodes : nodes + links]
        return States(
            np.array(times),
            heads * units.length.size,
            flows * units.flow.size,
            table[:, nodes + links :],
            sound,
        )

    def close(self) -> None:
        """Free the project."""
        self._project.close()

    def _write(self, row: int, code: int, values: Floats) -> None:
        write, handle = self._project.library.EN_setlinkvalue, self._project.handle
        changed = np.flatnonzero(values != self._written[row])
        for place, value in zip(changed.tolist(), values[changed].tolist(), strict=True):
            write(handle, self._indices[place], code, ctypes.c_double(value))
        self._written[row] = values


def _address(row: NDArray[np.float64], offset: int) -> ctypes.c_void_p:
    return ctypes.c_void_p(row.ctypes.data + offset * row.itemsize)
