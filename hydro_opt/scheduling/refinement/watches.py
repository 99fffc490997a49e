"""The limits of a run that are near enough to watch, and the moments that its levels set."""

from dataclasses import dataclass, field

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.sampling import Responses
from hydro_opt.scheduling.refinement.levers import TRUST_FOR_WHOLE_RANGE, Kind, Levers

# A level within this many metres of a limit is at it.
AT_LIMIT = 1e-6
# Only pressure margins under this many metres, and loads within this share of a limit, are watched.
_NEAR_PRESSURE, _NEAR_LOAD = 1.5, 0.1
# A tank within this share of its range from a limit that it has reached is still hovering there.
HOVERING = 0.05
# A step keeps this much of a margin, for what the model does not see.
_SPARE_MARGIN = 0.002


@dataclass
class Watch:
    """A limit on `sign` times a tank's volume, or else on one entry of the response, in a row."""

    row: int
    slack: float
    weight: float
    sign: float
    tank: int | None = None
    entry: int | None = None
    meter: int | None = None
    exact: bool = False  # whether it holds, and may be grazed without a cushion


@dataclass
class Findings:
    """All that is watched in a run."""

    watches: list[Watch] = field(default_factory=list)
    events: dict[int, int] = field(default_factory=dict)  # row to the tank that sets its time
    repeats: set[int] = field(default_factory=set)  # events of a tank that has stayed near a limit
    spills: list[tuple[int, int, Watch]] = field(default_factory=list)  # row, tank, limit eased


def findings_in(
    evaluator: Evaluator,
    responses: Responses,
    rows: Floats,
    values: Floats,
    levers: Levers,
    trust: float,
) -> Findings:
    """List what moves of `trust` seconds could break in a run whose responses are `values`."""
    found = Findings()
    for tank in range(evaluator.storage.count):
        _watch_tank(evaluator, rows, tank, trust, found)
    _find_control_events(evaluator, rows, found)
    _watch_margins(evaluator, responses, rows, values, _sway(evaluator, levers, trust), found)
    _watch_loads(evaluator, responses, rows, values, found)
    return found


def _sway(evaluator: Evaluator, levers: Levers, trust: float) -> Floats:
    """Return about how far the settings between cuts can move each entry of a response."""
    cut = [
        v.kind is Kind.SETTING and bool(evaluator.switches[v.decision].cuts) for v in levers.levers
    ]
    pulses = levers.pulses[np.array(cut, dtype=bool)[levers.owners]]
    sway: Floats = np.abs(pulses).max(0, initial=0.0) * 2 * trust / TRUST_FOR_WHOLE_RANGE
    return sway


def least_in_each(parts: Floats, rows: Integers, keys: Floats) -> Integers:
    """Pick from some rows the one with the least key in each numbered part of the run."""
    order = np.lexsort((keys[rows], parts[rows]))
    return rows[order[np.diff(parts[rows][order], prepend=-1) > 0]]


def _watch_tank(
    evaluator: Evaluator, rows: Floats, tank: int, trust: float, found: Findings
) -> None:
    columns, limits = evaluator.columns, evaluator.storage.limits[tank].tolist()
    times, steps = rows[:, TIME], rows[:, STEP]
    levels, volumes, inflows = (
        rows[:, block.start + tank] for block in (columns.levels, columns.volumes, columns.inflows)
    )
    weight, last = limits[scoring.WEIGHT], len(rows) - 1
    reach = 4 * trust * float(np.abs(inflows).max()) + 0.02 * evaluator.storage.capacities[tank]
    cuts = max((switch.cuts for switch in evaluator.switches), key=len)
    may_fill = limits[scoring.HIGHEST] == np.inf
    # A throttle can hold back what a full tank would turn away, and EPANET then runs smoothly.
    spills = may_fill and not evaluator.problem.throttles
    lowest = max(limits[scoring.LOWEST], limits[scoring.FLOOR])
    highest = min(limits[scoring.HIGHEST], evaluator.storage.full[tank])
    if limits[scoring.FINAL] > -np.inf and times[-1] >= evaluator.duration:
        found.watches.append(Watch(last, volumes[-1] - limits[scoring.FINAL], weight, 1.0, tank))
    for sign, limit, edge in (
        (1.0, lowest, evaluator.storage.bottoms),
        (-1.0, highest, evaluator.storage.tops),
    ):
        slack = sign * (volumes - limit)
        held = sign * (levels - edge[tank]) < AT_LIMIT
        turns = (slack[1:] < slack[:-1]) & np.append(slack[1:-1] <= slack[2:], True)[:last]
        tight = np.flatnonzero(turns & ~held[1:] & (slack[1:] < reach)) + 1
        tight = least_in_each(times // HOUR, tight, slack) if len(tight) > 2 else tight
        if cuts:  # a change between cuts can make the level turn at any of them
            ends = np.append(times.searchsorted(cuts[1:]).clip(1, last), last)
            tight = np.union1d(tight, ends[~held[ends]])
        for row in tight.tolist():
            found.watches.append(Watch(row, slack[row], weight, sign, tank))
            if sign < 0 and spills:
                found.spills.append((row, tank, found.watches[-1]))
        if not held.any():
            continue
        away = np.flatnonzero(slack > HOVERING * evaluator.storage.capacities[tank])
        watched_until, harmless = 0, False
        for row in (np.flatnonzero(held[1:] & ~held[:-1] & (sign * inflows[:-1] < 0)) + 1).tolist():
            if row < watched_until:
                if harmless:
                    found.events.setdefault(row, tank)
                    found.repeats.add(row)
                continue
            later = away[away > row]
            watched_until = int(later[0]) if len(later) else last + 1
            stay = np.flatnonzero(held[row:watched_until]) + row
            withheld = abs(inflows[row - 1]) * float(steps[stay].sum())
            if sign > 0:
                harmless = slack[row] > -1e-9 and inflows[stay].min() > -1e-6
                harmless = harmless and rows[stay, columns.margins].min() >= 0
            else:
                harmless = may_fill
            if harmless:
                found.events.setdefault(row, tank)
            if not harmless:
                missing = slack[row] - withheld - abs(inflows[row - 1]) * scoring.SHORTEST_MISS
                found.watches.append(Watch(row - 1, missing, weight, sign, tank))
            elif sign < 0 and withheld < reach:
                # Less water first shortens the stay at the top, and only then lowers the tank.
                found.watches.append(Watch(row - 1, withheld, weight, 1.0, tank))
                found.spills.append((min(int(stay[-1]) + 1, last), tank, found.watches[-1]))


def _find_control_events(evaluator: Evaluator, rows: Floats, found: Findings) -> None:
    columns = evaluator.columns
    for link, tank, level in evaluator.level_controls:
        states, levels = rows[:, columns.states.start + link], rows[:, columns.levels.start + tank]
        rise = np.abs(rows[:-1, columns.inflows.start + tank]) / evaluator.storage.areas[tank]
        fired = (states[1:] != states[:-1]) & (np.abs(levels[1:] - level) < 3 * rise)
        for row in (np.flatnonzero(fired) + 1).tolist():
            found.events.setdefault(row, tank)


def _watch_margins(
    evaluator: Evaluator,
    responses: Responses,
    rows: Floats,
    values: Floats,
    sway: Floats,
    found: Findings,
) -> None:
    """Watch each margin where it is least in each of the problem's periods, or else hours."""
    times, periods = rows[:, TIME], evaluator.problem.periods
    parts, seconds = times // HOUR, np.maximum(rows[:, STEP], HOUR / 2)
    if periods:
        places = np.searchsorted(periods, times, side="right") - 1
        parts, seconds = (
            places.astype(np.float64),
            np.diff([*periods, evaluator.duration])[places] / 2,
        )
        parts[-1] += 1  # the solve that ends the horizon has the demands of a new day
    for zone, entry in enumerate(range(responses.margins.start, responses.margins.stop)):
        margins, of_flow = values[:, entry], zone >= evaluator.columns.pressure_zones
        slack, metres = margins - _SPARE_MARGIN, np.full(len(rows), scoring.HALF_LOSS)
        near = np.abs(margins) < _NEAR_PRESSURE
        if of_flow or sway[entry]:
            near = margins < _NEAR_PRESSURE + sway[entry]
            metres -= np.minimum(margins, 0.0)  # a miss counts for less and less as it grows
        if of_flow:  # a valve can hold a flow right at its limit
            slack = np.where(margins < 0, slack, np.maximum(slack, 0.0))
        for row in least_in_each(parts, np.flatnonzero(near), slack).tolist():
            weight = evaluator.typical_flow * seconds[row] / metres[row]
            exact = of_flow and 0 <= margins[row] < _SPARE_MARGIN
            found.watches.append(Watch(row, slack[row], weight, 1.0, entry=entry, exact=exact))


def _watch_loads(
    evaluator: Evaluator, responses: Responses, rows: Floats, values: Floats, found: Findings
) -> None:
    hours, steps = rows[:, TIME] // HOUR, rows[:, STEP]
    for meter, data in enumerate(evaluator.prices.meters):
        entry = responses.loads.start + meter
        loads = np.where(steps > 0, values[:, entry], 0.0)
        peak = max(loads.max(), data.peak_so_far)
        for limit, charged in ((data.max_power, None), (data.demand_charge and peak, meter)):
            if not limit:
                continue
            near = np.flatnonzero(np.abs(loads - limit) < _NEAR_LOAD * limit)
            unit = limit / (10 if charged is None else 100)
            slack = limit * (1 - 1e-4 * (charged is None)) - loads
            for row in least_in_each(hours, near, slack).tolist():
                weight = evaluator.typical_flow * max(steps[row], HOUR / 2) / unit
                found.watches.append(Watch(row, slack[row], weight, -1.0, None, entry, charged))
