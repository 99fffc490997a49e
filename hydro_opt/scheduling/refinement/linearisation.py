"""The limits of a run that are near enough to watch, and the moments that its levels set."""

from dataclasses import dataclass, field

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.refinement.perturbations import TRUST_FOR_WHOLE_RANGE, Kind, Levers
from hydro_opt.scheduling.refinement.responses import Responses, damped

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


# A linear model of one run: how each lever moves the cost and the room left at each tight limit.
#
# A lever's pulse changes the tank volumes. The change is carried along the run's own steps, through
# the effect of levels on flows, and through each moment at which a level shuts or opens a link.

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
    slack: Floats
    effects: Floats
    weights: Floats
    binding: Floats
    spills: int


def sample_slopes(evaluator: Evaluator, responses: Responses, rows: Floats) -> Slopes:
    """Sample slopes in the longest step of each hour."""
    picked = least_in_each(rows[:, TIME] // HOUR, np.arange(len(rows)), -rows[:, STEP])
    return Slopes(rows[picked, TIME] // HOUR * HOUR, responses.slopes(rows[picked]))


def sensitivity(
    evaluator: Evaluator,
    responses: Responses,
    rows: Floats,
    slopes: Slopes,
    levers: Levers,
    trust: float,
) -> Sensitivity:
    """Build the model of a run, for moves of up to `trust` seconds."""
    values = responses.of(rows)
    times, tanks = rows[:, TIME], responses.cost
    local = slopes.values[np.maximum(slopes.since.searchsorted(times, side="right") - 1, 0)]
    found = findings_in(evaluator, responses, rows, values, levers, trust)
    watches = found.watches

    # Each limit, and last the cost, is a linear function of the totals so far.
    functions = np.zeros((len(watches) + 1, responses.totals))
    functions[-1, responses.cost] = 1.0
    for number, watch in enumerate(watches):
        if watch.tank is not None:
            functions[number, watch.tank] = watch.sign
        else:
            functions[number, :tanks] = watch.sign * local[watch.row, watch.entry]
    born = np.array([watch.row for watch in watches] + [len(rows) - 1])

    count, meters = len(levers.levers), len(evaluator.prices.caps)
    places = times.searchsorted(levers.times + levers.spans).clip(0, len(rows) - 1)
    sizes = np.where(levers.spans > 0, levers.spans, 1.0)[:, None]
    kicks = np.zeros((len(places) + len(found.spills), responses.totals))
    kicks[: len(places), : tanks + 1] = levers.pulses[:, : tanks + 1] * sizes
    for number, (_, tank, _) in enumerate(found.spills):
        kicks[len(places) + number, tank] = -1.0
    kick_rows = np.concatenate((places, [row for row, _, _ in found.spills])).astype(np.int64)
    matrices = _transitions(evaluator, rows, values[:, : responses.totals], local, found)
    carried = _carry(matrices, functions, born, kicks, kick_rows)
    if len(places):
        _add_direct_effects(carried, watches, levers, times, places, evaluator.problem.begins_again)
    slack, weights = [w.slack for w in watches], [w.weight for w in watches]
    if evaluator.cumulative:
        used = _quotas_used(evaluator, responses, times, levers, matrices, kicks, kick_rows)
        carried = np.vstack((carried[:-1], -used, carried[-1:]))
        slack += evaluator.cumulative.slack(rows).tolist()
        weights += [1.0] * len(evaluator.cumulative)

    effects = np.zeros((len(carried), count + meters + len(found.spills)))
    if len(places):
        firsts = np.flatnonzero(np.diff(levers.owners, prepend=-1))
        effects[:, levers.owners[firsts]] = np.add.reduceat(carried[:, : len(places)], firsts, 1)
    effects[:, count + meters :] = carried[:, len(places) :]
    numbers = {id(watch): number for number, watch in enumerate(watches)}
    binding = np.array(
        [not watch.exact for watch in watches] + [1.0] * len(evaluator.cumulative), float
    )
    for number, (_, _, watch) in enumerate(found.spills):
        binding[numbers[id(watch)]] = 0.0
        effects[numbers[id(watch)], count + meters + number] = 1.0
    for number, watch in enumerate(watches):
        if watch.meter is not None:
            binding[number], effects[number, count + watch.meter] = 0.0, 1.0
    spills = len(found.spills)
    return Sensitivity(
        effects[-1], np.array(slack), effects[:-1], np.array(weights), binding, spills
    )


def _quotas_used(
    evaluator: Evaluator,
    responses: Responses,
    times: Floats,
    levers: Levers,
    matrices: Floats,
    kicks: Floats,
    kick_rows: Integers,
) -> Floats:
    """Return what each kick uses of each quota, later through the tanks and at once by itself."""
    cumulative, count = evaluator.cumulative, len(evaluator.cumulative.columns)
    functions = np.tile(np.eye(responses.totals)[responses.draws], (len(cumulative.edges), 1))
    born = times.searchsorted(cumulative.edges).clip(0, len(times) - 1).repeat(count)
    drawn = _carry(matrices, functions, born, kicks, kick_rows)
    drawn = np.diff(drawn.reshape(len(cumulative.edges), count, len(kicks)), axis=0)
    used: Floats = np.tensordot(cumulative.weights, drawn)
    backwards = np.array([lever.sign < 0 for lever in levers.levers], dtype=bool)[levers.owners]
    starts = levers.times - (backwards & (levers.spans == 0))
    seconds = np.maximum(levers.spans, 1.0)
    volumes = levers.pulses[:, responses.draws] * seconds[:, None]
    used[:, : len(starts)] += (cumulative.weights_within(starts, starts + seconds) * volumes).sum(
        -1
    )
    return used


def _transitions(
    evaluator: Evaluator, rows: Floats, values: Floats, local: Floats, found: Findings
) -> Floats:
    """Return the matrices that carry a change in the totals so far over each step."""
    tanks, steps = evaluator.storage.count, rows[:, STEP]
    matrices = np.tile(np.eye(values.shape[1]), (len(rows), 1, 1))
    full = rows[:, evaluator.columns.levels] > evaluator.storage.tops - AT_LIMIT
    matrices[:, :tanks, :tanks] += damped(local, steps) * ~full[:, :, None]
    matrices[:, tanks:, :tanks] = local[:, tanks : values.shape[1]] * steps[:, None, None]
    matrices[:-1, :tanks] *= ~(full[:-1] & full[1:])[:, :, None]
    near_top = rows[:, evaluator.columns.levels] > evaluator.storage.tops - HOVERING * (
        evaluator.storage.tops - evaluator.storage.bottoms
    )
    for row, tank in found.events.items():
        # More water brings the moment forward, and the flows that follow it with it.
        jump = (values[row - 1] - values[row]) / values[row - 1, tank]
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
    effects: Floats,
    watches: list[Watch],
    levers: Levers,
    times: Floats,
    places: Integers,
    begins_again: bool,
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
            if time == times[-1]:  # the last solve has the states of the first step, or the last
                time = 0.0 if begins_again else time - 1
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
