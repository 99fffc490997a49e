"""The compiled loop that steps EPANET for the search.

A small network solves in a few microseconds, less than one call from Python takes, so the whole
stepping loop is compiled and calls the library directly.
"""

import ctypes
from collections.abc import Callable
from typing import cast

import llvmlite.binding
import numpy as np
from numba import types

from hydro_opt.epanet import codes
from hydro_opt.epanet.compiling import compiled
from hydro_opt.epanet.library import Engine, load
from hydro_opt.network.arrays import Floats, Integers

# The first columns of a row. FAULT is 0 or one of the three values below.
TIME, STEP, FAULT, ITERATIONS, FIRST_BLOCK = range(5)
NEEDED_EXTRA_TRIALS, UNBALANCED, CUT_SHORT = 1.0, 2.0, 3.0
# The columns of the `tanks` table, in the model's units.
NODE, FLOOR, BOTTOM, TOP, BOTTOM_HEAD, TOP_HEAD = range(6)
# The columns of the `flow_outputs` table. The `flow_bounds` table has the same, and then its own.
IS_LINK, ELEMENT, FACTOR, LEAST, ZONE, LOWEST, HIGHEST, SCALE, ALTERNATIVE, AT_END = range(10)
# The `readings` table begins with the same three, and then has the toolkit's code of the quantity.
QUANTITY = 3
# The entries of `constants`.
LENGTH, VOLUME, FLOW, PRESSURE, ACCURACY, TRIALS, HYDRAULIC_STEP, REPORT_STEP, DURATION = range(9)
SOFT_TANKS = 9
# The STEP of a row at which a run from the beginning stops, because it must draw on an empty tank.
INTERRUPTED = -1.0
# The kinds in the `links` table.
ON_OFF, PUMP, VALVE = range(3)
# The margin of a zone with no limit, and of a row that was not solved.
AMPLE = 1e3
# EPANET rounds the time at which a tank empties to a second. Water that a tank gives for longer
# than this after that time, at more than this many m3/s, is water that it does not have.
ROUNDED_SECONDS, LEAST_OUTFLOW = 0.6, 1e-6

_RAW_STATUS, _RAW_CLOSED, _RAW_ACTIVE = 16, 2, 4
_EPSILON = 1e-9
_LEAST_SPILL = 0.01  # m3
# However far a flow misses its limit, its margin must not read as a junction that is cut off.
_WORST_FLOW_MARGIN = -100.0
_LONG = types.int64 if ctypes.sizeof(ctypes.c_long) == 8 else types.int32
_LONG_DTYPE = np.dtype(ctypes.c_long).type
_POINTER, _INT, _REAL = types.intp, types.intc, types.float64


def _bind(name: str, *arguments: types.Type) -> Callable[..., int]:
    # Linking by name, not by address, lets numba cache the compiled code between runs.
    address = ctypes.cast(getattr(load(Engine.SEARCH), f"EN_{name}"), ctypes.c_void_p).value
    llvmlite.binding.add_symbol(f"hydro_opt_{name}", address)
    function = types.ExternalFunction(f"hydro_opt_{name}", _INT(_POINTER, *arguments))
    return cast(Callable[..., int], function)


init = _bind("initH", _INT)
solve = _bind("runH", _POINTER)
advance = _bind("nextH", _POINTER)
_get_node = _bind("getnodevalue", _INT, _INT, _POINTER)
_set_node = _bind("setnodevalue", _INT, _INT, _REAL)
_get_link = _bind("getlinkvalue", _INT, _INT, _POINTER)
_set_link = _bind("setlinkvalue", _INT, _INT, _REAL)
_statistic = _bind("getstatistic", _INT, _POINTER)
_set_time = _bind("settimeparam", _INT, _LONG)
_set_control = _bind("setcontrol", _INT, _INT, _INT, _REAL, _INT, _REAL)


@compiled
def set_timers(handle: int, first: int, timers: Floats) -> None:
    """Write (link, time, state) rows over the controls from index `first` on."""
    for n in range(len(timers)):
        link, time, state = int(timers[n, 0]), timers[n, 1], timers[n, 2]
        _set_control(handle, first + n, codes.TIMER, link, state, 0, time)


@compiled
def spills(rows: Floats, tanks: Integers, volumes: int, inflows: int) -> bool:
    """Whether one of these tanks gains less than flows into it, by over a second of that flow."""
    for tank in tanks:
        lost = 0.0
        for row in range(len(rows) - 1):
            inflow = rows[row, inflows + tank]
            gain = rows[row + 1, volumes + tank] - rows[row, volumes + tank]
            if inflow > 0 and inflow * (rows[row, STEP] - 1.001) > gain:
                lost += inflow * rows[row, STEP] - gain
        if lost > _LEAST_SPILL:
            return True
    return False


@compiled
def _flow(handle: int, table: Floats, place: int, real: Floats) -> float:
    if table[place, IS_LINK]:
        _get_link(handle, int(table[place, ELEMENT]), codes.FLOW, real.ctypes.data)
    else:
        _get_node(handle, int(table[place, ELEMENT]), codes.DEMAND, real.ctypes.data)
    flow: float = max(real[0] * table[place, FACTOR], table[place, LEAST])
    return flow


@compiled
def _needs_empty_tank(
    handle: int, constants: Floats, tanks: Floats, pressure_bounds: Floats
) -> bool:
    """Whether some tank is empty while some junction is under its lowest pressure."""
    real, empty = np.zeros(1), False
    for i in range(len(tanks)):
        _get_node(handle, int(tanks[i, NODE]), codes.HEAD, real.ctypes.data)
        empty |= real[0] <= tanks[i, BOTTOM_HEAD]
    for i in range(len(pressure_bounds) if empty else 0):
        _get_node(handle, int(pressure_bounds[i, 0]), codes.PRESSURE, real.ctypes.data)
        if real[0] * constants[PRESSURE] < pressure_bounds[i, 2]:
            return True
    return False


@compiled
def _reopen_empty_tanks(handle: int, tanks: Floats, real: Floats) -> None:
    """Lift each empty tank by a rounding error. EPANET then lets it supply a whole step."""
    for i in range(len(tanks)):
        _get_node(handle, int(tanks[i, NODE]), codes.HEAD, real.ctypes.data)
        if real[0] <= tanks[i, BOTTOM_HEAD]:
            _set_node(handle, int(tanks[i, NODE]), codes.TANKLEVEL, tanks[i, BOTTOM] + _EPSILON)


@compiled
def step_through(
    handle: int,
    constants: Floats,
    tanks: Floats,
    links: Integers,
    pumps: Integers,
    pressure_bounds: Floats,
    flow_outputs: Floats,
    flow_bounds: Floats,
    readings: Floats,
    afresh: bool,
    starts: Floats,
    until: Floats,
    most_rows: int,
    rows: Floats,
    ends: Integers,
) -> int:
    """Run from each of `starts` to its `until`, and write one row for each hydraulic step.

    The rows of run `n` end at `ends[n]`. Returns how many runs fitted in `rows`. `afresh` starts
    as EPANET starts a file. Otherwise the time, levels and link states are put in from the start
    row and the flows are left warm. A run that ends before the horizon does not solve its last row.

    With soft tanks, an empty tank goes on supplying where a pressure needs it. Setting its level
    would overwrite the project's initial level, so a run `afresh` stops there as INTERRUPTED.
    """
    real = np.zeros(1)
    clock = np.zeros(1, _LONG_DTYPE)
    out, clock_out = real.ctypes.data, clock.ctypes.data
    levels = FIRST_BLOCK
    states = levels + len(tanks)
    volumes = states + len(links)
    inflows = volumes + len(tanks)
    power = inflows + len(tanks)
    flows = power + len(pumps)
    deficits = flows + len(flow_outputs)
    soft = constants[SOFT_TANKS] != 0
    recorded = deficits + (len(tanks) if soft else 0)
    margins = recorded + len(readings)
    row = 0
    for n in range(len(starts)):
        if row + most_rows > len(rows):
            return n
        time = int(starts[n, TIME])
        if afresh:
            init(handle, codes.RESET_FLOWS)
        else:
            _set_time(handle, codes.HTIME, time)
            for i in range(len(tanks)):
                level = starts[n, levels + i] / constants[LENGTH]
                if level > tanks[i, TOP] - _EPSILON / 2:
                    level = tanks[i, TOP]
                elif level < tanks[i, BOTTOM] + _EPSILON / 2:
                    level = tanks[i, BOTTOM]
                _set_node(handle, int(tanks[i, NODE]), codes.TANKLEVEL, level)
            for i in range(len(links)):
                state = starts[n, states + i]
                if links[i, 1] == PUMP:
                    # A constant-power pump that has lost its flow regains it only by a fresh start.
                    _set_link(handle, links[i, 0], codes.STATUS, 0.0)
                if state == codes.SET_OPEN or state == codes.SET_CLOSED:
                    _set_link(handle, links[i, 0], codes.STATUS, 1.0 if state > 0 else 0.0)
                else:
                    _set_link(handle, links[i, 0], codes.SETTING, state)
        first = row
        while True:
            last = time >= until[n]
            solved = row == first or not last or time >= constants[DURATION]
            for column in range(rows.shape[1]):
                rows[row, column] = 0.0 if column < margins else AMPLE
            rows[row, TIME] = time
            reopened = False
            if solved:
                code = solve(handle, clock_out)
                if soft and _needs_empty_tank(handle, constants, tanks, pressure_bounds):
                    if afresh:
                        last, rows[row, STEP] = True, INTERRUPTED
                    else:
                        _statistic(handle, codes.ITERATIONS, out)
                        rows[row, ITERATIONS] = real[0]
                        _reopen_empty_tanks(handle, tanks, real)
                        code, reopened = solve(handle, clock_out), True
                _statistic(handle, codes.ITERATIONS, out)
                rows[row, ITERATIONS] += real[0]
                if real[0] > constants[TRIALS]:
                    rows[row, FAULT] = NEEDED_EXTRA_TRIALS
                _statistic(handle, codes.RELATIVEERROR, out)
                if code > codes.LAST_WARNING or not real[0] <= constants[ACCURACY]:
                    rows[row, FAULT] = UNBALANCED
                for i in range(len(tanks)):
                    _get_node(handle, int(tanks[i, NODE]), codes.DEMAND, out)
                    rows[row, inflows + i] = real[0] * constants[FLOW]
                for i in range(len(pumps)):
                    _get_link(handle, pumps[i], codes.ENERGY, out)
                    rows[row, power + i] = real[0]
                for i in range(len(pressure_bounds)):
                    _get_node(handle, int(pressure_bounds[i, 0]), codes.PRESSURE, out)
                    pressure, zone = (
                        real[0] * constants[PRESSURE],
                        margins + int(pressure_bounds[i, 1]),
                    )
                    margin = min(pressure - pressure_bounds[i, 2], pressure_bounds[i, 3] - pressure)
                    if margin < rows[row, zone]:
                        rows[row, zone] = margin
                # The wild flows of a solve that failed must not earn or cost anything.
                for i in range(len(flow_outputs) if rows[row, FAULT] < UNBALANCED else 0):
                    rows[row, flows + i] = _flow(handle, flow_outputs, i, real)
                for i in range(len(flow_bounds)):
                    if time >= constants[DURATION] and not flow_bounds[i, AT_END]:
                        continue
                    flow, zone = (
                        _flow(handle, flow_bounds, i, real),
                        margins + int(flow_bounds[i, ZONE]),
                    )
                    slack = min(flow - flow_bounds[i, LOWEST], flow_bounds[i, HIGHEST] - flow)
                    margin = max(slack * flow_bounds[i, SCALE], _WORST_FLOW_MARGIN)
                    if (margin > rows[row, zone]) == (flow_bounds[i, ALTERNATIVE] != 0):
                        rows[row, zone] = margin
                for i in range(len(readings)):
                    element, quantity = int(readings[i, ELEMENT]), int(readings[i, QUANTITY])
                    if readings[i, IS_LINK]:
                        _get_link(handle, element, quantity, out)
                    else:
                        _get_node(handle, element, quantity, out)
                    rows[row, recorded + i] = real[0] * readings[i, FACTOR]
            for i in range(len(tanks)):
                # EPANET shuts a tank's links only when its head is exactly at a limit, so a level
                # that rounding has left just short must stay short when it is put back.
                _get_node(handle, int(tanks[i, NODE]), codes.HEAD, out)
                level = real[0] - tanks[i, FLOOR]
                if real[0] >= tanks[i, TOP_HEAD] or level > tanks[i, TOP] - _EPSILON:
                    level = tanks[i, TOP] - (_EPSILON if real[0] < tanks[i, TOP_HEAD] else 0.0)
                elif level < tanks[i, BOTTOM] + _EPSILON:
                    level = tanks[i, BOTTOM] + (
                        _EPSILON if real[0] > tanks[i, BOTTOM_HEAD] else 0.0
                    )
                rows[row, levels + i] = level * constants[LENGTH]
                _get_node(handle, int(tanks[i, NODE]), codes.TANKVOLUME, out)
                rows[row, volumes + i] = real[0] * constants[VOLUME]
                if soft:
                    before = starts[n] if row == first else rows[row - 1]
                    deficit = before[deficits + i]
                    if level < tanks[i, BOTTOM] + 2 * _EPSILON:
                        outflow = -before[inflows + i] if row > first else 0.0
                        left = before[volumes + i] + deficit - outflow * before[STEP]
                        lacking = rows[row, volumes + i] - left
                        if outflow > LEAST_OUTFLOW and lacking > outflow * ROUNDED_SECONDS:
                            deficit += lacking
                        if reopened and time >= constants[DURATION]:
                            # The solve that ends the horizon moves no water, yet needs the tank.
                            deficit = max(deficit, -rows[row, inflows + i] * ROUNDED_SECONDS)
                    rows[row, deficits + i] = deficit
                    rows[row, volumes + i] -= deficit
            for i in range(len(links)):
                _get_link(handle, links[i, 0], _RAW_STATUS, out)
                status = real[0]
                state = codes.SET_CLOSED if status == _RAW_CLOSED else codes.SET_OPEN
                if links[i, 1] != ON_OFF:
                    _get_link(handle, links[i, 0], codes.SETTING, out)
                    if real[0] != 0 or status == _RAW_ACTIVE:
                        state = real[0]
                    elif links[i, 1] == PUMP:
                        state = codes.SET_CLOSED
                rows[row, states + i] = state
            row += 1
            if not last:
                if not afresh:
                    to_report = constants[REPORT_STEP] - time % constants[REPORT_STEP]
                    longest = min(constants[HYDRAULIC_STEP], min(to_report, until[n] - time))
                    _set_time(handle, codes.HYDSTEP, int(longest))
                advance(handle, clock_out)
                last = clock[0] == 0 or row - first == most_rows
                if last:
                    rows[row - 1, FAULT] = CUT_SHORT
                else:
                    rows[row - 1, STEP] = clock[0]
                    time += clock[0]
            if rows[row - 1, FAULT] >= UNBALANCED and last and not afresh:
                init(handle, codes.RESET_FLOWS)  # wild flows must not seed the next run
            if last:
                break
        ends[n] = row
    return len(starts)
