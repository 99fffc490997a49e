"""A linear model of one run: how each lever moves the cost and the room left at each tight limit.

A lever's pulse changes the tank volumes. The change is carried along the run's own steps, through
the effect of levels on flows, and through each moment at which a level shuts or opens a link.
"""

from dataclasses import dataclass, field

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME, Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto import scoring
from hydro_opt.scheduling.auto.bench import Bench
from hydro_opt.scheduling.auto.sampling import Responses, damped
from hydro_opt.scheduling.auto.timing.levers import Levers

# A level within this many metres of a limit is at it.
_AT_LIMIT = 1e-6
# Only pressure margins under this many metres, and loads within this share of a limit, are watched.
_NEAR_PRESSURE, _NEAR_LOAD = 1.5, 0.1
# A tank within this share of its range from a limit that it has reached is still hovering there.
_HOVERING = 0.05
# A moment that a level only just reaches moves too wildly to follow beyond this gain.
_SHARPEST_JUMP = 8.0


@dataclass(frozen=True)
class Slopes:
    """Responses' slopes by tank volume, each sampled for the times from its `since` on."""

    since: Floats
    values: Floats


@dataclass(frozen=True)
class Sensitivity:
    """Each limit holds while `room + effects @ moves` is not negative.

    `weights` turn a miss into shortfall, and `binding` is 0 for a limit that only shapes the model,
    such as a top at which a tank may stay. The columns are the levers, then one for each meter's
    peak, then the `spills`: water that a full tank turns away, or no longer turns away.
    """

    costs: Floats
    room: Floats
    effects: Floats
    weights: Floats
    binding: Floats
    spills: int


@dataclass
class _Watch:
    """A limit on `sign` times a tank's volume, or else on one entry of the response, in a row."""

    row: int
    room: float
    weight: float
    sign: float
    tank: int | None = None
    entry: int | None = None
    meter: int | None = None


@dataclass
class _Findings:
    watches: list[_Watch] = field(default_factory=list)
    events: dict[int, int] = field(default_factory=dict)  # row to the tank that sets its time
    repeats: set[int] = field(default_factory=set)  # events of a tank that has stayed near a limit
    spills: list[tuple[int, int, _Watch]] = field(default_factory=list)  # row, tank, limit eased


def sample_slopes(bench: Bench, responses: Responses, rows: Floats) -> Slopes:
    """Sample slopes in the longest step of each hour."""
    picked = _least_each_hour(rows[:, TIME], np.arange(len(rows)), -rows[:, STEP])
    return Slopes(rows[picked, TIME] // HOUR * HOUR, responses.slopes(rows[picked]))


def sensitivity(
    bench: Bench, responses: Responses, rows: Floats, slopes: Slopes, levers: Levers, trust: float
) -> Sensitivity:
    """Build the model of a run, for moves of up to `trust` seconds."""
    values = responses.of(rows)
    times, tanks = rows[:, TIME], responses.cost
    local = slopes.values[np.maximum(slopes.since.searchsorted(times, side="right") - 1, 0)]
    found = _Findings()
    for tank in range(tanks):
        _watch_tank(bench, rows, tank, trust, found)
    _find_control_events(bench, rows, found)
    _watch_responses(bench, responses, rows, values, found)
    watches = found.watches

    # Each limit, and last the cost, is a linear function of the volumes and the cost so far.
    functions = np.zeros((len(watches) + 1, tanks + 1))
    functions[-1, -1] = 1.0
    for number, watch in enumerate(watches):
        if watch.tank is not None:
            functions[number, watch.tank] = watch.sign
        else:
            functions[number, :tanks] = watch.sign * local[watch.row, watch.entry]
    born = np.array([watch.row for watch in watches] + [len(rows) - 1])

    count, meters = len(levers.levers), len(bench.prices.caps)
    places = times.searchsorted(levers.times + levers.spans).clip(0, len(rows) - 1)
    sizes = np.where(levers.spans > 0, levers.spans, 1.0)[:, None]
    kicks = np.zeros((len(places) + len(found.spills), tanks + 1))
    kicks[: len(places)] = levers.pulses[:, : tanks + 1] * sizes
    for number, (_, tank, _) in enumerate(found.spills):
        kicks[len(places) + number, tank] = -1.0
    kick_rows = np.concatenate((places, [row for row, _, _ in found.spills])).astype(np.int64)
    carried = _carry(
        _transitions(bench, rows, values, local, found), functions, born, kicks, kick_rows
    )

    effects = np.zeros((len(functions), count + meters + len(found.spills)))
    if len(places):
        firsts = np.flatnonzero(np.diff(levers.owners, prepend=-1))
        _add_direct_effects(carried, watches, levers, times, places)
        effects[:, levers.owners[firsts]] = np.add.reduceat(carried[:, : len(places)], firsts, 1)
    effects[:, count + meters :] = carried[:, len(places) :]
    numbers = {id(watch): number for number, watch in enumerate(watches)}
    binding = np.array([watch.meter is None for watch in watches], dtype=np.float64)
    for number, (_, _, watch) in enumerate(found.spills):
        binding[numbers[id(watch)]] = 0.0
        effects[numbers[id(watch)], count + meters + number] = 1.0
    for number, watch in enumerate(watches):
        if watch.meter is not None:
            effects[number, count + watch.meter] = 1.0
    return Sensitivity(
        costs=effects[-1],
        room=np.array([watch.room for watch in watches]),
        effects=effects[:-1],
        weights=np.array([watch.weight for watch in watches]),
        binding=binding,
        spills=len(found.spills),
    )


def _least_each_hour(times: Floats, rows: Integers, keys: Floats) -> Integers:
    hours = times[rows] // HOUR
    order = np.lexsort((keys[rows], hours))
    return rows[order[np.diff(hours[order], prepend=-1) > 0]]


def _watch_tank(bench: Bench, rows: Floats, tank: int, trust: float, found: _Findings) -> None:
    columns, limits = bench.columns, bench.storage.limits[tank].tolist()
    times, steps = rows[:, TIME], rows[:, STEP]
    levels, volumes, inflows = (
        rows[:, block.start + tank] for block in (columns.levels, columns.volumes, columns.inflows)
    )
    weight, last = limits[scoring.WEIGHT], len(rows) - 1
    reach = 4 * trust * float(np.abs(inflows).max()) + 0.02 * bench.storage.capacities[tank]
    may_fill = limits[scoring.HIGHEST] == np.inf
    lowest = max(limits[scoring.LOWEST], limits[scoring.FLOOR])
    highest = min(limits[scoring.HIGHEST], bench.storage.full[tank])
    if limits[scoring.FINAL] > -np.inf and times[-1] >= bench.duration:
        found.watches.append(_Watch(last, volumes[-1] - limits[scoring.FINAL], weight, 1.0, tank))
    for sign, limit, edge in (
        (1.0, lowest, bench.storage.bottoms),
        (-1.0, highest, bench.storage.tops),
    ):
        room = sign * (volumes - limit)
        held = sign * (levels - edge[tank]) < _AT_LIMIT
        turns = (room[1:] < room[:-1]) & np.append(room[1:-1] <= room[2:], True)[:last]
        tight = np.flatnonzero(turns & ~held[1:] & (room[1:] < reach)) + 1
        for row in (_least_each_hour(times, tight, room) if len(tight) > 2 else tight).tolist():
            found.watches.append(_Watch(row, room[row], weight, sign, tank))
            if sign < 0 and may_fill:
                found.spills.append((row, tank, found.watches[-1]))
        if not held.any():
            continue
        away = np.flatnonzero(room > _HOVERING * bench.storage.capacities[tank])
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
                harmless = room[row] > -1e-9 and inflows[stay].min() > -1e-6
                harmless = harmless and rows[stay, columns.margins].min() >= 0
            else:
                harmless = may_fill
            if harmless:
                found.events.setdefault(row, tank)
            if not harmless:
                missing = room[row] - withheld - abs(inflows[row - 1]) * scoring.SHORTEST_MISS
                found.watches.append(_Watch(row - 1, missing, weight, sign, tank))
            elif sign < 0 and withheld < reach:
                # Less water first shortens the stay at the top, and only then lowers the tank.
                found.watches.append(_Watch(row - 1, withheld, weight, 1.0, tank))
                found.spills.append((min(int(stay[-1]) + 1, last), tank, found.watches[-1]))


def _find_control_events(bench: Bench, rows: Floats, found: _Findings) -> None:
    columns = bench.columns
    for link, tank, level in bench.level_controls:
        states, levels = rows[:, columns.states.start + link], rows[:, columns.levels.start + tank]
        rise = np.abs(rows[:-1, columns.inflows.start + tank]) / bench.storage.areas[tank]
        fired = (states[1:] != states[:-1]) & (np.abs(levels[1:] - level) < 3 * rise)
        for row in (np.flatnonzero(fired) + 1).tolist():
            found.events.setdefault(row, tank)


def _watch_responses(
    bench: Bench, responses: Responses, rows: Floats, values: Floats, found: _Findings
) -> None:
    times, steps = rows[:, TIME], rows[:, STEP]

    def watch(
        entry: int, sign: float, room: Floats, near: Integers, unit: float, meter: int | None
    ) -> None:
        for row in _least_each_hour(times, near, room).tolist():
            weight = bench.typical_flow * max(steps[row], HOUR / 2) / unit
            found.watches.append(_Watch(row, room[row], weight, sign, None, entry, meter))

    for entry in range(responses.margins.start, responses.margins.stop):
        near = np.flatnonzero(np.abs(values[:, entry]) < _NEAR_PRESSURE)
        if len(near):
            watch(entry, 1.0, values[:, entry] - 0.002, near, scoring.HALF_LOSS, None)
    for meter, data in enumerate(bench.prices.meters):
        entry = responses.loads.start + meter
        loads = np.where(steps > 0, values[:, entry], 0.0)
        peak = max(loads.max(), data.peak_so_far)
        for limit, charged in ((data.max_power, None), (data.demand_charge and peak, meter)):
            if limit:
                near = np.flatnonzero(np.abs(loads - limit) < _NEAR_LOAD * limit)
                unit = limit / (10 if charged is None else 100)
                watch(
                    entry, -1.0, limit * (1 - 1e-4 * (charged is None)) - loads, near, unit, charged
                )


def _transitions(
    bench: Bench, rows: Floats, values: Floats, local: Floats, found: _Findings
) -> Floats:
    """Return the matrices that carry a change in (volumes, cost so far) over each step."""
    tanks, steps = bench.storage.count, rows[:, STEP]
    matrices = np.tile(np.eye(tanks + 1), (len(rows), 1, 1))
    full = rows[:, bench.columns.levels] > bench.storage.tops - _AT_LIMIT
    matrices[:, :tanks, :tanks] += damped(local, steps) * ~full[:, :, None]
    matrices[:, tanks, :tanks] = local[:, tanks] * steps[:, None]
    matrices[:-1, :tanks] *= ~(full[:-1] & full[1:])[:, :, None]
    near_top = rows[:, bench.columns.levels] > bench.storage.tops - _HOVERING * (
        bench.storage.tops - bench.storage.bottoms
    )
    for row, tank in found.events.items():
        # More water brings the moment forward, and the flows that follow it with it.
        jump = (values[row - 1] - values[row])[: tanks + 1] / values[row - 1, tank]
        if row in found.repeats or (full[row, tank] and not 0 <= jump[tank] <= 2):
            # Followed exactly, a tank that hovers at its top is chaotic. On average it keeps no
            # extra water, and passes it on to the tanks that have room.
            jump /= max(jump[tank], 1.0)
            jump[:tanks] *= ~near_top[row]
            jump[:tanks] /= max(1.0, np.abs(jump[:tanks]).sum())
            jump[tank] = 1.0
        if np.abs(jump[:tanks]).max() < _SHARPEST_JUMP:
            matrices[row - 1] -= np.outer(jump, matrices[row - 1, tank])
    return matrices


def _carry(
    matrices: Floats, functions: Floats, born: Integers, kicks: Floats, kick_rows: Integers
) -> Floats:
    """Return each kick's effect on each function, by taking the functions back through time."""
    by_birth, by_row = np.argsort(-born, kind="stable"), np.argsort(kick_rows, kind="stable")
    every = np.arange(len(matrices) + 1)
    alive = (-born[by_birth]).searchsorted(-every, side="right").tolist()
    firsts = kick_rows[by_row].searchsorted(every).tolist()
    functions, kicks = functions[by_birth], kicks[by_row].T
    effects = np.zeros((len(functions), len(kick_rows)))
    for row in range(len(matrices) - 1, -1, -1):
        live, first, end = functions[: alive[row]], firsts[row], firsts[row + 1]
        if first < end:
            effects[: len(live), first:end] = live @ kicks[:, first:end]
        if not first:
            break
        live[:] = live @ matrices[row - 1]
    return effects[np.argsort(by_birth)][:, np.argsort(by_row)]


def _add_direct_effects(
    effects: Floats, watches: list[_Watch], levers: Levers, times: Floats, places: Integers
) -> None:
    """Correct the effects of the pulses that fall in a watched row itself."""
    lasting = levers.spans > 0
    signs = np.array([levers.levers[owner].sign for owner in levers.owners.tolist()])
    at_row: dict[int, list[int]] = {}
    for pulse in np.flatnonzero(~lasting).tolist():
        at_row.setdefault(int(places[pulse]), []).append(pulse)
    for number, watch in enumerate(watches):
        if watch.tank is None and lasting.any():
            time = times[watch.row]
            during = lasting & (levers.times <= time) & (time < levers.times + levers.spans)
            effects[number, : len(places)] += watch.sign * during * levers.pulses[:, watch.entry]
        elif watch.tank is not None and watch.row < len(times) - 1:
            for pulse in at_row.get(watch.row, ()):
                # A switch that turns the level round takes the turning point with it.
                old = watch.sign * levers.before[pulse, watch.tank]
                new = old + watch.sign * levers.pulses[pulse, watch.tank]
                if signs[pulse] > 0:
                    effects[number, pulse] = min(new, 0.0) if old > 0 else new - old
                elif old < 0 < new:
                    effects[number, pulse] = -old
