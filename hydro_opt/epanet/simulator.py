"""Fast runs of a model under changing timers: whole, resumed from a step, or as snapshots."""

import ctypes
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from hydro_opt.epanet import codes, stepping
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.outputs import Columns, OutputRequest
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.tank_limits import cylinder, foot_in, shut_at_top
from hydro_opt.errors import EngineError
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.graph import Network, Pump, Tank, Valve

_MAXLEVEL = 21
_NEVER = 2**30
_SNAPSHOT_ACCURACY = 1e-4
_SNAPSHOT_TRIALS = 50.0
_MOST_RETRIES = 8
_BATCH_ROWS = 4096


class Simulator:
    """Runs a model whose scheduled links have no controls of their own.

    The link states in a row are those of `scheduled`, followed by every other link that a control
    or rule can change. With the tank levels they are all that one step hands to the next.

    Given `overflow_levels`, the tanks are soft. Each shuts its inlets only at that level, which may
    be above its top, and an empty one goes on supplying wherever a pressure would be missed without
    it. So even a bad schedule gives a run that converges, and shows by how much it misses.

    A run that loses water at a full tank is made again with tanks that are `shutting`, within the
    tolerance of EPANET 2.2. The replay of such a run does the same.
    """

    def __init__(
        self,
        inp: bytes,
        network: Network,
        scheduled: Sequence[str],
        request: OutputRequest,
        step: int | None = None,
        overflow_levels: Floats | None = None,
        shutting: bool = False,
    ) -> None:
        self._given = inp, network, scheduled, request, step, overflow_levels
        self._shutting: Simulator | None = None
        self._rules: tuple[bytes, ...] = ()
        self.links = tuple(dict.fromkeys([*scheduled, *network.operated]))
        soft = overflow_levels is not None
        sizes = len(network.tanks), len(self.links), len(network.pumps)
        self.columns = Columns(*sizes, request, soft)
        self.iterations = 0
        # Putting a state into a project overwrites its initial levels, and a snapshot must not
        # fire controls. So each use has its own project.
        self._whole, self._resumed, self._still = (Project(inp, Engine.SEARCH) for _ in range(3))
        if step is not None:
            self._whole.set_time(codes.HYDSTEP, step)
        self._constants = np.append(_constants(self._whole, network), soft)
        self.duration = int(self._constants[stepping.DURATION])
        self.hydraulic_step = int(self._constants[stepping.HYDRAULIC_STEP])
        self.report_step = int(self._constants[stepping.REPORT_STEP])
        self._pattern_step = self._whole.seconds("gettimeparam", codes.PATTERNSTEP)
        self._pattern_start = self._whole.seconds("gettimeparam", codes.PATTERNSTART)
        self._first_timer = self._whole.integer("getcount", codes.CONTROLCOUNT) + 1
        self._own_rules = self._whole.integer("getcount", codes.RULECOUNT)
        self._timers_made = dict.fromkeys((self._whole, self._resumed), 0)
        self._timers_set = dict(self._timers_made)
        tops = [tank.max_level for tank in network.tanks]
        if overflow_levels is not None:
            tops = self._raise_tops(network, overflow_levels.tolist())
        closed = [
            not tank.can_overflow and top == tank.max_level
            for tank, top in zip(network.tanks, tops, strict=True)
        ]
        self._must_not_spill = np.flatnonzero(np.array(closed, dtype=bool) & (not shutting))
        for tank in compress(network.tanks, closed) if shutting else ():
            for project in (self._whole, self._resumed, self._still):
                _shut_at_top(project, network, tank)
        self._prepare_for_states()
        tanks = [
            _tank_row(self._still, network, tank, top)
            for tank, top in zip(network.tanks, tops, strict=True)
        ]
        links = [(network.link_index[link] + 1, _kind(network, link)) for link in self.links]
        self._network = network
        self._elements = (
            np.array(tanks, dtype=np.float64).reshape(-1, 6),
            np.array(links, dtype=np.int64).reshape(-1, 2),
            np.array([network.link_index[pump.id] + 1 for pump in network.pumps], dtype=np.int64),
        )
        self.set_bounds(request)
        self._rows = np.empty((_BATCH_ROWS, self.columns.width))
        self._origin = np.zeros((1, self.columns.width))
        self._horizon = np.array([float(self.duration)])
        self._end = np.zeros(1, dtype=np.int64)

    def set_bounds(self, request: OutputRequest) -> None:
        """Measure margins from the limits of a request, which has the same zones as the first."""
        network, self._request = self._network, request
        if self._shutting:
            self._shutting.set_bounds(request)
        full_demand = _pressure_for_full_demand(self._whole, network)
        self._tables = (
            *self._elements,
            request.pressure_table(network, full_demand),
            *request.flow_tables(network),
            request.elements.table(network),
        )

    def run(self, timers: Floats, most_rows: int, start: Floats | None = None) -> Floats:
        """Run to the end under (toolkit link index, time, state) timers, and return the rows.

        From the beginning, this is bit for bit what EPANET makes of a file with those timers. From
        a `start` row it agrees only to the solver's accuracy.
        """
        rows, columns = self._run(timers, most_rows, start), self.columns
        blocks = columns.volumes.start, columns.inflows.start
        if not stepping.spills(rows, self._must_not_spill, *blocks):
            return rows
        if self._shutting is None:
            self._shutting = Simulator(*self._given, shutting=True)
            self._shutting.set_bounds(self._request)
        if self._shutting._rules != self._rules:
            self._shutting.set_rules(self._rules)
        rows = self._shutting._run(timers, most_rows, start)
        self.iterations += int(rows[:, stepping.ITERATIONS].sum())
        return rows

    def _run(self, timers: Floats, most_rows: int, start: Floats | None) -> Floats:
        project = self._whole if start is None else self._resumed
        self._set_timers(project, timers)
        if most_rows > len(self._rows):
            self._rows = np.empty((most_rows, self.columns.width))
        stepping.step_through(
            project.handle.value or 0,
            self._constants,
            *self._tables,
            start is None,
            self._origin if start is None else start[None],
            self._horizon,
            most_rows,
            self._rows,
            self._end,
        )
        rows = self._taken(self._end[0])
        if rows[-1, stepping.STEP] == stepping.INTERRUPTED:
            rest = self._run(timers, most_rows + 1 - len(rows), rows[-1])
            return np.concatenate((rows[:-1], rest))
        return rows

    def set_rules(self, rules: Iterable[bytes]) -> None:
        """Put these rules in place of those set before, for runs from the beginning."""
        library, handle = self._whole.library, self._whole.handle
        for index in range(self._whole.integer("getcount", codes.RULECOUNT), self._own_rules, -1):
            library.EN_deleterule(handle, index)
        self._rules = tuple(rules)
        for (
            text
        ) in self._rules:  # the toolkit takes one at a time, and writes into what it is given
            self._whole.call("addrule", ctypes.create_string_buffer(text))

    def advance(
        self, starts: Floats, until: int | Floats, most_rows: int
    ) -> tuple[Floats, Integers]:
        """Run on from each start row with no timers. Return all rows, and where each run's end."""
        self._set_timers(self._resumed, np.empty((0, 3)))
        ends = np.full(len(starts), until, dtype=np.float64)
        return self._batch(self._resumed, starts, ends, most_rows)

    def snapshots(self, starts: Floats) -> Floats:
        """Solve the network once for the time, levels and link states of each row."""
        times = starts[:, stepping.TIME].copy()
        rows = self._batch(self._still, starts, times, 1)[0]
        # After a failure the flows are reset, and many a solve converges from there.
        faults = rows[:, stepping.FAULT]
        for row in np.flatnonzero(faults > stepping.NEEDED_EXTRA_TRIALS)[:_MOST_RETRIES]:
            self._still.call("initH", codes.RESET_FLOWS)
            rows[row] = self._batch(self._still, starts[row : row + 1], times[row : row + 1], 1)[0]
        faults[faults == stepping.NEEDED_EXTRA_TRIALS] = 0.0  # snapshots are given more trials
        return rows

    def period_start(self, times: Floats) -> Floats:
        """Return the first time at which the patterns have the values that they have at each."""
        return np.maximum(0.0, times - (times + self._pattern_start) % self._pattern_step)

    def close(self) -> None:
        """Free the projects."""
        for project in (self._whole, self._resumed, self._still):
            project.close()
        if self._shutting:
            self._shutting.close()

    def _batch(
        self, project: Project, starts: Floats, until: Floats, most_rows: int
    ) -> tuple[Floats, Integers]:
        starts = np.ascontiguousarray(starts)
        most_rows = min(most_rows, len(self._rows))
        ends = np.zeros(len(starts), dtype=np.int64)
        parts, done, written = [self._rows[:0]], 0, 0
        while done < len(starts):
            count = stepping.step_through(
                project.handle.value or 0,
                self._constants,
                *self._tables,
                False,
                starts[done:],
                until[done:],
                most_rows,
                self._rows,
                ends[done:],
            )
            parts.append(self._taken(ends[done + count - 1]))
            ends[done : done + count] += written
            done, written = done + count, written + len(parts[-1])
        return np.concatenate(parts), ends

    def _taken(self, count: int) -> Floats:
        rows = self._rows[:count].copy()
        self.iterations += int(rows[:, stepping.ITERATIONS].sum())
        return rows

    def _set_timers(self, project: Project, timers: Floats) -> None:
        count, before = len(timers), self._timers_set[project]
        link = int(self._elements[1][0, 0])
        while self._timers_made[project] < count:
            project.integer("addcontrol", codes.TIMER, link, codes.SET_CLOSED, 0, float(_NEVER))
            self._timers_made[project] += 1
        handle = project.handle.value or 0
        stepping.set_timers(handle, self._first_timer, timers)
        if count < before:
            spare = np.array([(link, _NEVER, codes.SET_CLOSED)] * (before - count))
            stepping.set_timers(handle, self._first_timer + count, spare)
        self._timers_set[project] = count

    def _raise_tops(self, network: Network, levels: list[float]) -> list[float]:
        for tank, level in zip(network.tanks, levels, strict=True):
            if level > tank.max_level:
                node, top = network.node_index[tank.id] + 1, level / network.units.length.size
                for project in (self._whole, self._resumed, self._still):
                    # Rounding must not put the top beyond the end of a volume curve.
                    project.call("setnodevalue", node, _MAXLEVEL, top - 1e-8)
        return levels

    def _prepare_for_states(self) -> None:
        for project in (self._whole, self._resumed, self._still):
            # A step that does not converge is marked, and the rest of the run still tells much.
            extra_trials = project.real("getoption", codes.UNBALANCED)
            project.call("setoption", codes.UNBALANCED, max(0.0, extra_trials))
        for project in (self._resumed, self._still):
            # The time of the next report cannot be set back, so the stepping loop cuts those steps.
            project.set_time(codes.REPORTSTEP, _NEVER)
            project.call("initH", codes.RESET_FLOWS)
        for index in range(self._first_timer - 1, 0, -1):
            self._still.call("deletecontrol", index)
        accuracy = float(self._constants[stepping.ACCURACY])
        self._still.call("setoption", codes.ACCURACY, min(accuracy, _SNAPSHOT_ACCURACY))
        self._still.call("setoption", codes.TRIALS, _SNAPSHOT_TRIALS)


def _constants(project: Project, network: Network) -> Floats:
    units = network.units
    sizes = [units.length.size, units.volume.size, units.flow.size, units.pressure.size]
    options = [project.real("getoption", code) for code in (codes.ACCURACY, codes.TRIALS)]
    times = (codes.HYDSTEP, codes.REPORTSTEP, codes.DURATION)
    return np.array([*sizes, *options, *(project.seconds("gettimeparam", code) for code in times)])


def _kind(network: Network, link_id: str) -> int:
    link = network.link(link_id)
    if isinstance(link, Pump):
        return stepping.PUMP
    return stepping.VALVE if isinstance(link, Valve) and link.kind != "GPV" else stepping.ON_OFF


def _pressure_for_full_demand(project: Project, network: Network) -> float:
    if not network.options.pressure_driven:
        return -np.inf
    kind, lowest, required = ctypes.c_int(), ctypes.c_double(), ctypes.c_double()
    project.real("getdemandmodel", ctypes.byref(kind), ctypes.byref(lowest), ctypes.byref(required))
    return required.value * network.units.pressure.size


def _shut_at_top(project: Project, network: Network, tank: Tank) -> None:
    """Give a tank the volume curve that a replay writes for it."""
    node, length, volume = (
        network.node_index[tank.id] + 1,
        network.units.length,
        network.units.volume,
    )
    low, high = tank.min_level / length.size, tank.max_level / length.size
    least = project.real("getnodevalue", node, codes.MINVOLUME)
    own = tuple((x / length.size, y / volume.size) for x, y in tank.volume_curve or ())
    own = own or cylinder(low, high, tank.diameter / length.size, least)
    (floor, empty), *others = curve = shut_at_top(own, low, high, foot_in(network.units.metric))
    if curve is not own:
        # The toolkit refuses a curve that rounding has put just above the tank's floor.
        levels, volumes = zip((floor - 1e-9, empty), *others, strict=True)
        name, array = b"hydro-opt-search-%d" % node, ctypes.c_double * len(levels)
        project.call("addcurve", name)
        index = project.integer("getcurveindex", name)
        project.call("setcurve", index, array(*levels), array(*volumes), len(levels))
        project.call("setnodevalue", node, codes.VOLCURVE, float(index))


def _tank_row(project: Project, network: Network, tank: Tank, top: float) -> list[float]:
    """Find the extreme levels that the toolkit takes for a tank, and its heads at them."""
    node = network.node_index[tank.id] + 1
    size = network.units.length.size

    def takes(level: float) -> bool:
        try:
            project.call("setnodevalue", node, codes.TANKLEVEL, level)
        except EngineError:
            return False
        return True

    levels, heads = [], []
    for limit, outwards in ((tank.min_level, -1e-7), (top, 1e-7)):
        inside, outside = limit / size - outwards, limit / size + outwards
        for _ in range(32):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if takes(middle) else (inside, middle)
        takes(inside)
        levels.append(inside)
        heads.append(project.real("getnodevalue", node, codes.HEAD))
    return [node, project.real("getnodevalue", node, codes.ELEVATION), *levels, *heads]
