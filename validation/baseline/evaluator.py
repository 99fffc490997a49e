"""The cost and the violations of a schedule, from a toolkit project that stays open."""

import ctypes
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from epanet import toolkit
from numpy.typing import NDArray

from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.constraints.tanks import LEVEL_TOLERANCE
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem

BROKEN = 1e4  # more than the violations of any run that reaches its end
_NEVER = float(2**30)
_EXTRA_STEPS = 600  # beyond this, a tank is hovering at its top and the run is not worth its time
_WORST_PRESSURE = 20.0  # metres; a junction that is cut off reads millions


@dataclass(frozen=True)
class _Steps:
    """A run in the model's units, with a row for each hydraulic step."""

    times: NDArray[np.int64]
    heads: Floats
    volumes: Floats
    inflows: Floats
    power: Floats
    pressure_misses: Floats


class Evaluator:
    """Runs schedules on a model whose scheduled links have no controls of their own."""

    def __init__(self, problem: Problem, model: Path, most_timers: int) -> None:
        warnings.filterwarnings("ignore", message="WARNING")  # the toolkit's; pressures are checked
        network = problem.network
        self._problem = problem
        self._project = project = toolkit.createproject()
        toolkit.open(project, str(model), os.devnull, "")
        toolkit.setstatusreport(project, toolkit.NO_REPORT)
        toolkit.setreport(project, "MESSAGES NO")
        self._spare = (toolkit.TIMER, self._link(problem.scheduled_links[0]), 0.0, 0, _NEVER)
        self._timers = [toolkit.addcontrol(project, *self._spare) for _ in range(most_timers)]
        toolkit.openH(project)

        self._tanks = [network.node_index[tank.id] + 1 for tank in network.tanks]
        self._pumps = [self._link(pump.id) for pump in network.pumps]
        self._most_steps = problem.duration // toolkit.gettimeparam(project, toolkit.HYDSTEP)
        self._most_steps += most_timers + _EXTRA_STEPS
        self._accuracy = toolkit.getoption(project, toolkit.ACCURACY)
        self._buffer = toolkit.doubleArray(len(network.nodes))
        memory = (ctypes.c_double * len(network.nodes)).from_address(int(self._buffer.cast()))
        self._pressures = np.ctypeslib.as_array(memory)
        limits = [problem.min_pressure.get(node.id, -np.inf) for node in network.nodes]
        self._min_pressure = np.array(limits) / network.units.pressure.size - PRESSURE_TOLERANCE
        tanks = [(tank, problem.tanks[tank.id]) for tank in network.tanks]
        self._bottoms = np.array([tank.elevation for tank, _ in tanks])
        self._reserves = np.array([limit.lowest for _, limit in tanks])
        self._finals = np.array([limit.final or 0.0 for _, limit in tanks])
        self._tops = np.array([np.inf if limit.may_fill else t.max_level for t, limit in tanks])

    def evaluate(self, schedule: Schedule) -> tuple[float, float]:
        """Return the energy cost, and a sum of violations that is 0 if every limit is kept."""
        self._set_timers(schedule)
        steps, reached = self._run()
        if steps is None:
            return 0.0, BROKEN * (2 - reached / self._problem.duration)
        hours = np.diff(steps.times, append=steps.times[-1]) / HOUR
        pumps, prices = self._problem.network.pumps, self._problem.billing.prices
        cost = sum(
            prices[pump.id].at(steps.times) @ (power * hours)
            for pump, power in zip(pumps, steps.power.T, strict=True)
        )
        return float(cost), min(self._violation(steps, hours), BROKEN)

    def _link(self, link: str) -> int:
        return self._problem.network.link_index[link] + 1

    def _set_timers(self, schedule: Schedule) -> None:
        timers = []
        for link in schedule.links:
            states = {0: toolkit.SET_CLOSED}
            for run in schedule.runs_of(link):
                size = self._problem.network.setting_unit(link).size
                states[run.start] = toolkit.SET_OPEN if run.setting is None else run.setting / size
                states[run.end] = toolkit.SET_CLOSED
            states.pop(self._problem.duration, None)
            index = self._link(link)
            timers += [(toolkit.TIMER, index, state, 0, float(t)) for t, state in states.items()]
        timers += [self._spare] * (len(self._timers) - len(timers))
        for control, timer in zip(self._timers, timers, strict=True):
            toolkit.setcontrol(self._project, control, *timer)

    def _run(self) -> tuple[_Steps | None, int]:
        """Return the steps, or None if the run fails to converge or to end, and its last time."""
        project, node, link = self._project, toolkit.getnodevalue, toolkit.getlinkvalue
        properties = (toolkit.HEAD, toolkit.TANKVOLUME, toolkit.DEMAND)
        readings = [(tank, code) for code in properties for tank in self._tanks]
        times, tanks, power, pressures = [], [], [], []
        time = 0
        toolkit.initH(project, toolkit.INITFLOW)
        for _ in range(self._most_steps):
            try:
                time = toolkit.runH(project)
            except Exception:  # the toolkit raises nothing more specific
                return None, time
            if not toolkit.getstatistic(project, toolkit.RELATIVEERROR) <= self._accuracy:
                return None, time
            toolkit.getnodevalues(project, toolkit.PRESSURE, self._buffer)
            times.append(time)
            pressures.append(self._pressures.copy())
            tanks.append([node(project, tank, code) for tank, code in readings])
            power.append([link(project, pump, toolkit.ENERGY) for pump in self._pumps])
            if toolkit.nextH(project) == 0:
                break
        if time != self._problem.duration:
            return None, time
        misses = (self._min_pressure - np.array(pressures)).max(axis=1)
        heads, volumes, inflows = np.split(np.array(tanks), 3, axis=1)
        return _Steps(np.array(times), heads, volumes, inflows, np.array(power), misses), time

    def _violation(self, steps: _Steps, hours: Floats) -> float:
        """Add up how far, and for how long, each limit is missed: that gives the search a slope."""
        units = self._problem.network.units
        weights = hours + 0.1
        levels = steps.heads * units.length.size - self._bottoms
        slack = LEVEL_TOLERANCE * units.length.size
        low = weights @ (self._reserves - slack - levels).clip(min=0.0).sum(axis=1)
        full = weights[1:] @ (levels[1:] >= self._tops - 1e-6).sum(axis=1)
        short = (self._finals - slack - levels[-1]).clip(min=0.0).sum()
        pressure = weights @ (steps.pressure_misses * units.pressure.size).clip(0, _WORST_PRESSURE)
        inflows = steps.inflows[:-1] * units.flow.size
        gained = np.diff(steps.volumes, axis=0) * units.volume.size
        invented = gained - inflows * HOUR * hours[:-1, None] > 1.001 * np.abs(inflows) + 1e-3
        return float(
            low + 0.1 * full + short + 0.1 * pressure + weights[:-1] @ invented.sum(axis=1)
        )
