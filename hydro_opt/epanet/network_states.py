"""The state of a whole network at each solve of a run. This runs inside a worker."""

import ctypes
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.plain_loop import PlainLoop, SolveOutcome
from hydro_opt.epanet.project import Project
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Network
from hydro_opt.network.units import Units
from hydro_opt.problem.simulation_result import Seconds

# Beyond this many times the solves of the first design that reaches its end, a run is given up.
_MORE_SOLVES, _SPARE_SOLVES = 4, 200


class NetworkStates(NamedTuple):
    """A row for each node or link, and a column for each solve. SI, but for the `settings`.

    `demands` include what emitters and leaks lose. `statuses` are the toolkit's PUMP_STATE, which
    every link has. `finished` is false if the run halted, or took too many solves. Below the
    `required_pressure`, a pressure-driven model cuts demand. A table that was not asked for has
    no rows.
    """

    finished: bool
    times: Seconds
    converged: Flags
    required_pressure: float
    heads: Floats
    demands: Floats
    flows: Floats
    statuses: Floats
    settings: Floats


class StateRecorder:
    """Records whole-network states. Unless `complete`, it leaves out demands and settings."""

    def __init__(self, project: Project, units: Units, complete: bool = True) -> None:
        nodes, links = project.counts["node"], project.counts["link"]
        of_nodes, of_links = project.library.EN_getnodevalues, project.library.EN_getlinkvalues
        tables = (
            (of_nodes, codes.HEAD, nodes, units.length.size),
            (of_nodes, codes.DEMAND, nodes * complete, units.flow.size),
            (of_links, codes.FLOW, links, units.flow.size),
            (of_links, codes.PUMP_STATE, links, 1.0),
            (of_links, codes.SETTING, links * complete, 1.0),
        )
        required = project.required_pressure()
        self.required_pressure = -np.inf if required is None else required * units.pressure.size
        self._handle = project.handle
        self._sizes = np.concatenate([np.full(count, size) for *_, count, size in tables])
        # The toolkit writes each solve's tables end to end into one array, whose address is fixed.
        self._values = np.zeros(len(self._sizes))
        self._parts, self._reads, first = [], [], 0
        for read, code, count, _ in tables:
            self._parts.append(slice(first, first + count))
            if count:
                self._reads.append((read, code, ctypes.c_void_p(self._values[first:].ctypes.data)))
            first += count
        self._steps: list[SolveOutcome] = []
        self._rows: list[Floats] = []

    def __len__(self) -> int:
        return len(self._steps)

    def read(self, step: SolveOutcome) -> None:
        """Keep the state that the project holds."""
        for read, code, address in self._reads:
            read(self._handle, code, address)
        self._steps.append(step)
        self._rows.append(self._values * self._sizes)

    def take(self, finished: bool) -> NetworkStates:
        """Return the states so far, and begin again."""
        steps, rows, self._steps, self._rows = self._steps, self._rows, [], []
        table = (np.array(rows) if rows else np.empty((0, len(self._sizes)))).T
        converged = [step.converged for step in steps]
        if not all(converged):  # a solve that diverged can leave values that are not numbers
            table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
        times = np.array([step.time for step in steps], dtype=np.int64)
        tables = map(table.__getitem__, self._parts)
        return NetworkStates(
            finished, times, np.array(converged, bool), self.required_pressure, *tables
        )


def record_states(inp: bytes, network: Network, encoding: str, most_solves: int) -> NetworkStates:
    """Run a model, which may have more elements than the network, and keep the network's."""
    with Project(inp, Engine.SEARCH) as project:
        nodes, links = (
            [project.integer(f"get{kind}index", name.encode(encoding)) - 1 for name in ids]
            for kind, ids in (("node", network.node_index), ("link", network.link_index))
        )
        loop, recorder = PlainLoop(project), StateRecorder(project, network.units)
        loop.most_solves = most_solves
        ending = loop.run(lambda step: None if step.error else recorder.read(step))
    whole = recorder.take(ending == "finished")

    def rows(table: Floats, places: list[int]) -> Floats:
        return np.asfortranarray(table[places])

    return whole._replace(
        heads=rows(whole.heads, nodes),
        demands=rows(whole.demands, nodes),
        flows=rows(whole.flows, links),
        statuses=rows(whole.statuses, links),
        settings=rows(whole.settings, links),
    )


def states_at(inp: bytes, units: Units, times: Container[int]) -> NetworkStates:
    """Run a model as far as it goes, and keep the solves at these times that converged."""
    with Project(inp, Engine.SEARCH) as project:
        recorder = StateRecorder(project, units, complete=False)

        def read(step: SolveOutcome) -> None:
            if step.converged and step.time in times:
                recorder.read(step)

        return recorder.take(PlainLoop(project).run(read) == "finished")


class DesignSimulator:
    """One open project that is run again and again with other sizes of some pipes.

    Each run starts afresh, as a replay of the file with those sizes would.
    """

    def __init__(
        self, inp: bytes, network: Network, pipes: Sequence[str], step: int | None = None
    ) -> None:
        self._project = project = Project(inp, Engine.SEARCH)
        self._loop = PlainLoop(project, step)
        self._recorder = StateRecorder(project, network.units, complete=False)
        self._indices = [network.link_index[pipe] + 1 for pipe in pipes]
        self._written = np.full((2, len(pipes)), np.nan)

    def required_pressure(self) -> float | None:
        """Return the metres at which a pressure-driven model delivers its whole demand."""
        required = self._recorder.required_pressure
        return None if required == -np.inf else required

    def run(self, diameters: Floats, roughnesses: Floats) -> NetworkStates:
        """Run with the pipes at these values, in the model's units, while the solves converge."""
        self._write(0, codes.DIAMETER, diameters)
        self._write(1, codes.ROUGHNESS, roughnesses)
        loop, recorder = self._loop, self._recorder
        finished = loop.run(recorder.read, _unconverged, reset_flows=True) == "finished"
        if finished:
            loop.most_solves = min(loop.most_solves, _MORE_SOLVES * len(recorder) + _SPARE_SOLVES)
        return recorder.take(finished)

    def close(self) -> None:
        """Free the project."""
        self._project.close()

    def _write(self, row: int, code: int, values: Floats) -> None:
        write, handle = self._project.library.EN_setlinkvalue, self._project.handle
        changed = (values != self._written[row]).nonzero()[0]
        for place, value in zip(changed.tolist(), values[changed].tolist(), strict=True):
            write(handle, self._indices[place], code, ctypes.c_double(value))
        self._written[row] = values


def _unconverged(step: SolveOutcome) -> bool:
    return not step.converged
