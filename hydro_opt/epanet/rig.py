"""A model on a test rig: run whole, run over a stretch from any state, or solved once.

Nothing here is compiled. It suits a method that needs thousands of solves, and not millions.
"""

import ctypes
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.rig_steps import Commands, State, Steps
from hydro_opt.errors import EngineError
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pump, Valve

_MAXLEVEL, _ACTIVE = 21, 4
_NEVER = 2**30
_FINE_ACCURACY, _ENOUGH_TRIALS = 1e-5, 60.0
# In the model's unit of length. EPANET shuts a tank's links only exactly at a limit.
_HAIR = 1e-8
# Beyond three times its regular solves, a run is given up after one for every so many seconds.
_SECONDS_AN_EXTRA_SOLVE = 18


@dataclass
class _Solve:
    """One row of `Steps`, in the model's units."""

    time: int
    seconds: int
    sound: bool
    heads: Floats
    volumes: Floats
    demands: Floats
    flows: Floats
    power: Floats
    links: Commands


class Rig:
    """Runs a model whose `scheduled` links have no controls. `solves` counts the work done.

    An empty tank that would leave a junction under its `lowest_heads` goes on supplying water that
    it does not have, and a tank fills only at its level in `brims`, which may be above its top. So
    even a bad schedule gives a sound run, which shows by how much it misses.
    """

    def __init__(
        self,
        inp: bytes,
        network: Network,
        scheduled: Iterable[str],
        lowest_heads: Floats,
        brims: Floats,
    ) -> None:
        self._network, self.solves = network, 0
        self._length = network.units.length.size
        self._lowest_heads = lowest_heads / self._length
        self._tanks = np.array([network.node_index[tank.id] for tank in network.tanks], int)
        self._pumps = np.array([network.link_index[pump.id] for pump in network.pumps], int)
        self._elevations, self._bottoms, self._tops = (
            np.array([getattr(tank, name) for tank in network.tanks]) / self._length
            for name in ("elevation", "min_level", "max_level")
        )
        self._raised = brims / self._length > self._tops
        self._tops = brims / self._length
        actions = [control.action for control in network.controls]
        actions += [a for rule in network.rules for a in rule.then_actions + rule.else_actions]
        self._controlled = sorted({action.link for action in actions} - set(scheduled))
        self._inp = inp
        self._resumed, self._still = Project(inp, Engine.SEARCH), Project(inp, Engine.SEARCH)
        self._step, self._report_step, self._duration = (
            self._still.seconds("gettimeparam", code)
            for code in (codes.HYDSTEP, codes.REPORTSTEP, codes.DURATION)
        )
        self._accuracy = self._still.real("getoption", codes.ACCURACY)
        self.served_at = self._pressure_for_full_demand()
        for project in (self._resumed, self._still):
            self._prepare_for_states(project)
        for index in range(self._still.integer("getcount", codes.CONTROLCOUNT), 0, -1):
            self._still.call("deletecontrol", index)

    def whole(self, timers: Iterable[tuple[str, int, float]]) -> Steps:
        """Run from the start under (link, time, command) timers, as EPANET runs such a file."""
        with Project(self._inp, Engine.SEARCH) as project:
            _carry_on_unbalanced(project)
            self._set_tops(project, np.flatnonzero(self._raised))
            for link, time, command in timers:
                index = self._network.link_index[link] + 1
                project.integer("addcontrol", codes.TIMER, index, command, 0, float(time))
            project.call("initH", codes.KEEP_FLOWS)
            rows = self._run(project, 0, self._duration, resumed=False)
            if rows[-1].sound:
                rows.append(self._solve(project, self._duration, with_links=True))
            return self._steps(project, rows)

    def stretch(self, state: State, legs: Sequence[tuple[int, Commands]]) -> Steps:
        """Run on from a state, holding each leg's commands until its time."""
        project, rows, time = self._resumed, [], state.time
        self._put(project, state)
        for until, commands in legs:
            if time < until:
                self._command(project, commands)
                rows += self._run(project, time, until, resumed=True)
                time = until
        return self._steps(project, rows)

    def snapshot(self, state: State, commands: Commands, seconds: int) -> Steps:
        """Solve once, with no control acting, and take that to hold for some seconds."""
        self._put(self._still, state)
        self._command(self._still, commands)
        row = self._solve(self._still, state.time, with_links=False)
        row.seconds = seconds
        return self._steps(self._still, [row])

    def close(self) -> None:
        """Free the projects."""
        self._resumed.close()
        self._still.close()

    def _pressure_for_full_demand(self) -> float:
        kind, required, unused = ctypes.c_int(), ctypes.c_double(), ctypes.byref(ctypes.c_double())
        self._still.real("getdemandmodel", ctypes.byref(kind), unused, ctypes.byref(required))
        return required.value * self._network.units.pressure.size if kind.value else -np.inf

    def _prepare_for_states(self, project: Project) -> None:
        _carry_on_unbalanced(project)
        project.call("setoption", codes.ACCURACY, min(self._accuracy, _FINE_ACCURACY))
        trials = project.real("getoption", codes.TRIALS)
        project.call("setoption", codes.TRIALS, min(trials, _ENOUGH_TRIALS))
        # The time of the next report cannot be set back, so `_run` cuts those steps.
        project.set_time(codes.REPORTSTEP, _NEVER)
        for node, bottom in zip(self._tanks.tolist(), self._bottoms.tolist(), strict=True):
            # A tank that starts full would refuse a lower top.
            project.call("setnodevalue", node + 1, codes.TANKLEVEL, bottom + _HAIR)
        self._set_tops(project, range(len(self._tanks)))  # to levels that can be put in exactly
        project.call("initH", codes.RESET_FLOWS)

    def _set_tops(self, project: Project, tanks: Iterable[int]) -> None:
        for tank in tanks:
            node, top = int(self._tanks[tank]) + 1, self._tops[tank] - _HAIR
            project.call("setnodevalue", node, _MAXLEVEL, top)

    def _put(self, project: Project, state: State) -> None:
        project.set_time(codes.HTIME, state.time)
        levels = np.maximum(state.levels / self._length, self._bottoms + _HAIR)
        levels = np.where(levels > self._tops - 2 * _HAIR, self._tops - _HAIR, levels)
        for node, level in zip(self._tanks.tolist(), levels.tolist(), strict=True):
            project.call("setnodevalue", node + 1, codes.TANKLEVEL, level)
        self._command(project, state.links)

    def _command(self, project: Project, commands: Commands) -> None:
        for link, command in commands.items():
            index = self._network.link_index[link] + 1
            if command > 0 and isinstance(self._network.link(link), Pump):
                # A constant-power pump that has lost its flow regains it only by a fresh start.
                project.call("setlinkvalue", index, codes.STATUS, 0.0)
            if command in (codes.SET_OPEN, codes.SET_CLOSED):
                project.call("setlinkvalue", index, codes.STATUS, float(command > 0))
            else:
                project.call("setlinkvalue", index, codes.SETTING, command)

    def _run(self, project: Project, time: int, until: int, resumed: bool) -> list[_Solve]:
        rows = []
        regular = (until - time) // self._step + 1
        for _ in range(3 * regular + (until - time) // _SECONDS_AN_EXTRA_SOLVE):
            rows.append(row := self._solve(project, time, with_links=not resumed))
            if resumed:
                to_report = self._report_step - time % self._report_step
                project.set_time(codes.HYDSTEP, min(self._step, to_report, until - time))
            row.seconds = project.seconds("nextH")
            time += row.seconds
            if time >= until or row.seconds == 0:
                break
        if time < until:
            row.seconds, row.sound = row.seconds + until - time, False
        return rows

    def _solve(self, project: Project, time: int, with_links: bool) -> _Solve:
        sound, heads = self._balance(project), self._read(project, "node", codes.HEAD)
        empty = heads[self._tanks] - self._elevations < self._bottoms + _HAIR / 2
        if empty.any() and (heads[: len(self._lowest_heads)] < self._lowest_heads).any():
            for node, bottom in zip(self._tanks[empty], self._bottoms[empty], strict=True):
                project.call("setnodevalue", int(node) + 1, codes.TANKLEVEL, bottom + _HAIR)
            sound, heads = self._balance(project), self._read(project, "node", codes.HEAD)
        links = self._controlled if with_links else ()
        return _Solve(
            time,
            0,
            sound,
            heads,
            self._read(project, "node", codes.TANKVOLUME)[self._tanks],
            self._read(project, "node", codes.DEMAND),
            self._read(project, "link", codes.FLOW),
            self._read(project, "link", codes.ENERGY)[self._pumps],
            {link: self._command_of(project, link) for link in links},
        )

    def _balance(self, project: Project) -> bool:
        self.solves += 1
        try:
            project.seconds("runH")
        except EngineError:
            return False
        return project.real("getstatistic", codes.RELATIVEERROR) <= self._accuracy

    def _read(self, project: Project, element: str, code: int) -> Floats:
        values = np.empty(len(self._network.nodes if element == "node" else self._network.links))
        project.call(f"get{element}values", code, ctypes.c_void_p(values.ctypes.data))
        return values

    def _command_of(self, project: Project, link_id: str) -> float:
        link, index = self._network.link(link_id), self._network.link_index[link_id] + 1
        status = project.real("getlinkvalue", index, codes.PUMP_STATE)
        if isinstance(link, Pump) or (isinstance(link, Valve) and link.kind != "GPV"):
            setting = project.real("getlinkvalue", index, codes.SETTING)
            if isinstance(link, Pump):
                return setting if setting and status != codes.STATE_CLOSED else codes.SET_CLOSED
            if setting or status == _ACTIVE:
                return setting
        return codes.SET_CLOSED if status == codes.STATE_CLOSED else codes.SET_OPEN

    def _steps(self, project: Project, rows: list[_Solve]) -> Steps:
        *columns, links = zip(*(vars(row).values() for row in rows), strict=True)
        times, seconds, sound, heads, volumes, demands, flows, power = (
            np.array(column, float) for column in columns
        )
        last_heads = self._read(project, "node", codes.HEAD)[self._tanks]
        levels = np.vstack((heads[:, self._tanks], last_heads)) - self._elevations
        volumes = np.vstack((volumes, self._read(project, "node", codes.TANKVOLUME)[self._tanks]))
        if not sound.all():
            for values in (heads, levels, volumes, demands, flows, power):
                np.nan_to_num(values, copy=False, posinf=0.0, neginf=0.0)
            project.call("initH", codes.RESET_FLOWS)  # wild flows must not seed the next run
        units = self._network.units
        return Steps(
            times,
            seconds,
            sound,
            levels * self._length,
            volumes * units.volume.size,
            heads * self._length,
            demands * units.flow.size,
            flows * units.flow.size,
            power,
            links,
        )


def _carry_on_unbalanced(project: Project) -> None:
    extra_trials = project.real("getoption", codes.UNBALANCED)
    project.call("setoption", codes.UNBALANCED, max(0.0, extra_trials))
