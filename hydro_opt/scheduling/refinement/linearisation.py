"""A linear model of one run: how each perturbation moves the cost and each active constraint.

A perturbation's direct effect changes the tank volumes. The change is carried along the run's own
steps, through the effect of levels on flows, and through each moment at which a level shuts or
opens a link.
"""

from dataclasses import dataclass, field

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.refinement.perturbations import (
    RADIUS_FOR_WHOLE_RANGE,
    PerturbationKind,
    Perturbations,
)
from hydro_opt.scheduling.refinement.responses import ResponseLayout, damped

# A level within this many metres of a limit is at it.
_AT_LIMIT = 1e-6
# Only pressure margins under this many metres, and loads within this share of a limit, are active.
_NEAR_PRESSURE, _NEAR_LOAD = 1.5, 0.1
# A tank within this share of its range from a limit that it has reached is still hovering there.
_NEAR_EDGE = 0.05
# A step keeps this much of a margin, for what the model does not see.
_SPARE_MARGIN = 0.002
# A moment that a level only just reaches is not followed if it amplifies a change by more than
# this.
_SHARPEST_JUMP = 8.0


@dataclass
class ActiveConstraint:
    """A limit on `sign` times a tank's volume, or else on one entry of the response, in a row."""

    row: int
    slack: float
    weight: float
    sign: float
    tank: int | None = None
    entry: int | None = None
    meter: int | None = None
    exact: bool = False  # whether it holds, and may be met with no margin


@dataclass
class ActiveSet:
    """The constraints of a run that a step could break, and the moments that its levels set."""

    constraints: list[ActiveConstraint] = field(default_factory=list)
    events: dict[int, int] = field(default_factory=dict)  # row to the tank that sets its time
    repeats: set[int] = field(default_factory=set)  # events of a tank that has stayed near a limit
    spills: list[tuple[int, int, ActiveConstraint]] = field(
        default_factory=list
    )  # row, tank, limit eased


def _active_set(
    evaluator: Evaluator,
    responses: ResponseLayout,
    rows: Floats,
    values: Floats,
    perturbations: Perturbations,
    trust_radius: float,
) -> ActiveSet:
    """List what moves within the trust radius could break in a run with these `values`."""
    active = ActiveSet()
    for tank in range(evaluator.storage.count):
        _add_tank_constraints(evaluator, rows, tank, trust_radius, active)
    _find_control_events(evaluator, rows, active)
    _add_margin_constraints(
        evaluator,
        responses,
        rows,
        values,
        _setting_effects(evaluator, perturbations, trust_radius),
        active,
    )
    _add_load_constraints(evaluator, responses, rows, values, active)
    return active


def _setting_effects(
    evaluator: Evaluator, perturbations: Perturbations, trust_radius: float
) -> Floats:
    """Return about how far the settings between cuts can move each entry of a response."""
    cut = [
        v.kind is PerturbationKind.SETTING and bool(evaluator.switches[v.decision].cuts)
        for v in perturbations.perturbations
    ]
    direct_effects = perturbations.direct_effects[np.array(cut, dtype=bool)[perturbations.owners]]
    setting_effects: Floats = (
        np.abs(direct_effects).max(0, initial=0.0) * 2 * trust_radius / RADIUS_FOR_WHOLE_RANGE
    )
    return setting_effects


def _least_in_each(parts: Floats, rows: Integers, keys: Floats) -> Integers:
    """Pick from some rows the one with the least key in each numbered part of the run."""
    order = np.lexsort((keys[rows], parts[rows]))
    return rows[order[np.diff(parts[rows][order], prepend=-1) > 0]]


def _add_tank_constraints(
    evaluator: Evaluator, rows: Floats, tank: int, trust_radius: float, active: ActiveSet
) -> None:
    columns, limits = evaluator.columns, evaluator.storage.limits[tank].tolist()
    times, steps = rows[:, TIME], rows[:, STEP]
    levels, volumes, inflows = (
        rows[:, block.start + tank] for block in (columns.levels, columns.volumes, columns.inflows)
    )
    weight, last = limits[scoring.WEIGHT], len(rows) - 1
    movable = (
        4 * trust_radius * float(np.abs(inflows).max()) + 0.02 * evaluator.storage.capacities[tank]
    )
    cuts = max((rules.cuts for rules in evaluator.switches), key=len)
    may_fill = limits[scoring.HIGHEST] == np.inf
    # A throttle can hold back what a full tank would turn away, and EPANET then runs smoothly.
    spills = may_fill and not evaluator.problem.throttles
    lowest = max(limits[scoring.LOWEST], limits[scoring.FLOOR])
    highest = min(limits[scoring.HIGHEST], evaluator.storage.full[tank])
    if limits[scoring.FINAL] > -np.inf and times[-1] >= evaluator.duration:
        active.constraints.append(
            ActiveConstraint(last, volumes[-1] - limits[scoring.FINAL], weight, 1.0, tank)
        )
    for sign, limit, edge in (
        (1.0, lowest, evaluator.storage.bottoms),
        (-1.0, highest, evaluator.overflow_levels),
    ):
        slack = sign * (volumes - limit)
        held = sign * (levels - edge[tank]) < _AT_LIMIT
        if sign > 0 and rows[-1, columns.deficits][tank : tank + 1].any():
            held[:] = False  # a soft tank has gone on supplying, and its volume shows how much
        turns = (slack[1:] < slack[:-1]) & np.append(slack[1:-1] <= slack[2:], True)[:last]
        tight = np.flatnonzero(turns & ~held[1:] & (slack[1:] < movable)) + 1
        tight = _least_in_each(times // HOUR, tight, slack) if len(tight) > 2 else tight
        if cuts:  # a change between cuts can make the level turn at any of them
            ends = np.append(times.searchsorted(cuts[1:]).clip(1, last), last)
            tight = np.union1d(tight, ends[~held[ends]])
        for row in tight.tolist():
            active.constraints.append(ActiveConstraint(row, slack[row], weight, sign, tank))
            if sign < 0 and spills:
                active.spills.append((row, tank, active.constraints[-1]))
        if not held.any():
            continue
        away = np.flatnonzero(slack > _NEAR_EDGE * evaluator.storage.capacities[tank])
        covered_until, harmless = 0, False
        for row in (np.flatnonzero(held[1:] & ~held[:-1] & (sign * inflows[:-1] < 0)) + 1).tolist():
            if row < covered_until:
                if harmless:
                    active.events.setdefault(row, tank)
                    active.repeats.add(row)
                continue
            later = away[away > row]
            covered_until = int(later[0]) if len(later) else last + 1
            stay = np.flatnonzero(held[row:covered_until]) + row
            withheld = abs(inflows[row - 1]) * float(steps[stay].sum())
            if sign > 0:
                harmless = bool(slack[row] > -1e-9 and inflows[stay].min() > -1e-6)
                harmless = harmless and float(rows[stay, columns.margins].min()) >= 0
            else:
                harmless = may_fill
            if harmless:
                active.events.setdefault(row, tank)
            if not harmless:
                missing = slack[row] - withheld - abs(inflows[row - 1]) * scoring.SHORTEST_MISS
                active.constraints.append(ActiveConstraint(row - 1, missing, weight, sign, tank))
            elif sign < 0 and withheld < movable:
                # Less water first shortens the stay at the top, and only then lowers the tank.
                active.constraints.append(ActiveConstraint(row - 1, withheld, weight, 1.0, tank))
                active.spills.append((min(int(stay[-1]) + 1, last), tank, active.constraints[-1]))


def _find_control_events(evaluator: Evaluator, rows: Floats, active: ActiveSet) -> None:
    columns = evaluator.columns
    for link, tank, level in evaluator.level_controls:
        states, levels = rows[:, columns.states.start + link], rows[:, columns.levels.start + tank]
        rise = np.abs(rows[:-1, columns.inflows.start + tank]) / evaluator.storage.areas[tank]
        fired = (states[1:] != states[:-1]) & (np.abs(levels[1:] - level) < 3 * rise)
        for row in (np.flatnonzero(fired) + 1).tolist():
            active.events.setdefault(row, tank)


def _add_margin_constraints(
    evaluator: Evaluator,
    responses: ResponseLayout,
    rows: Floats,
    values: Floats,
    setting_effects: Floats,
    active: ActiveSet,
) -> None:
    """Constrain each margin where it is least in each of the problem's periods, or else hours."""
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
        if of_flow or setting_effects[entry]:
            near = margins < _NEAR_PRESSURE + setting_effects[entry]
            metres -= np.minimum(margins, 0.0)  # a miss counts for less and less as it grows
        if of_flow:  # a valve can hold a flow right at its limit
            slack = np.where(margins < 0, slack, np.maximum(slack, 0.0))
        for row in _least_in_each(parts, np.flatnonzero(near), slack).tolist():
            weight = evaluator.typical_flow * seconds[row] / metres[row]
            exact = of_flow and 0 <= margins[row] < _SPARE_MARGIN
            active.constraints.append(
                ActiveConstraint(row, slack[row], weight, 1.0, entry=entry, exact=exact)
            )


def _add_load_constraints(
    evaluator: Evaluator, responses: ResponseLayout, rows: Floats, values: Floats, active: ActiveSet
) -> None:
    hours, steps = rows[:, TIME] // HOUR, rows[:, STEP]
    for meter, data in enumerate(evaluator.prices.meters):
        entry = responses.loads.start + meter
        loads = np.where(steps > 0, values[:, entry], 0.0)
        peak = max(loads.max(), data.peak_so_far)
        cap = evaluator.prices.caps[meter]
        for limit, charged in (
            (cap if cap < np.inf else None, None),
            (data.demand_charge and peak, meter),
        ):
            if not limit:
                continue
            near = np.flatnonzero(np.abs(loads - limit) < _NEAR_LOAD * limit)
            unit = limit / (10 if charged is None else 100)
            slack = limit * (1 - 1e-4 * (charged is None)) - loads
            for row in _least_in_each(hours, near, slack).tolist():
                weight = evaluator.typical_flow * max(steps[row], HOUR / 2) / unit
                active.constraints.append(
                    ActiveConstraint(row, slack[row], weight, -1.0, None, entry, charged)
                )


@dataclass(frozen=True)
class Jacobian:
    """Responses' slopes by tank volume, each sampled for the times from its `since` on."""

    since: Floats
    values: Floats


@dataclass(frozen=True)
class Sensitivities:
    """Each limit holds while `slack + effects @ moves` is not negative.

    `weights` turn a miss into infeasibility, and `binding` is 0 for a limit that only shapes the
    model, such as a top at which a tank may stay. The columns are the perturbations, then one for
    each meter's peak, then the `spills`: water that a full tank turns away, or no longer turns
    away.
    """

    costs: Floats
    slack: Floats
    effects: Floats
    weights: Floats
    binding: Floats
    spills: int


def sample_jacobian(evaluator: Evaluator, responses: ResponseLayout, rows: Floats) -> Jacobian:
    """Sample slopes in the longest step of each hour."""
    picked = _least_in_each(rows[:, TIME] // HOUR, np.arange(len(rows)), -rows[:, STEP])
    return Jacobian(rows[picked, TIME] // HOUR * HOUR, responses.slopes(rows[picked]))


def sensitivities_of(
    evaluator: Evaluator,
    responses: ResponseLayout,
    rows: Floats,
    jacobian: Jacobian,
    perturbations: Perturbations,
    trust_radius: float,
) -> Sensitivities:
    """Build the model of a run, for moves of up to `trust_radius` seconds."""
    values = responses.of(rows)
    times, tanks = rows[:, TIME], responses.cost
    local = jacobian.values[np.maximum(jacobian.since.searchsorted(times, side="right") - 1, 0)]
    active = _active_set(evaluator, responses, rows, values, perturbations, trust_radius)
    constraints = active.constraints

    # Each limit, and last the cost, is a linear function of the totals so far.
    functions = np.zeros((len(constraints) + 1, responses.totals))
    functions[-1, responses.cost] = 1.0
    for number, constraint in enumerate(constraints):
        if constraint.tank is not None:
            functions[number, constraint.tank] = constraint.sign
        else:
            functions[number, :tanks] = constraint.sign * local[constraint.row, constraint.entry]
    rows_read = np.array([constraint.row for constraint in constraints] + [len(rows) - 1])

    count, meters = len(perturbations.perturbations), len(evaluator.prices.caps)
    places = times.searchsorted(perturbations.times + perturbations.spans).clip(0, len(rows) - 1)
    sizes = np.where(perturbations.spans > 0, perturbations.spans, 1.0)[:, None]
    volume_changes = np.zeros((len(places) + len(active.spills), responses.totals))
    volume_changes[: len(places), : tanks + 1] = (
        perturbations.direct_effects[:, : tanks + 1] * sizes
    )
    for number, (_, tank, _) in enumerate(active.spills):
        volume_changes[len(places) + number, tank] = -1.0
    change_rows = np.concatenate((places, [row for row, _, _ in active.spills])).astype(np.int64)
    matrices = _transitions(evaluator, rows, values[:, : responses.totals], local, active)
    carried = _carry(matrices, functions, rows_read, volume_changes, change_rows)
    if len(places):
        _add_direct_effects(
            carried, constraints, perturbations, times, places, evaluator.problem.begins_again
        )
    slack, weights = [w.slack for w in constraints], [w.weight for w in constraints]
    if evaluator.cumulative:
        used = _cumulative_effects(
            evaluator, responses, times, perturbations, matrices, volume_changes, change_rows
        )
        carried = np.vstack((carried[:-1], -used, carried[-1:]))
        slack += evaluator.cumulative.slack(rows).tolist()
        weights += [1.0] * len(evaluator.cumulative)

    effects = np.zeros((len(carried), count + meters + len(active.spills)))
    if len(places):
        firsts = np.flatnonzero(np.diff(perturbations.owners, prepend=-1))
        effects[:, perturbations.owners[firsts]] = np.add.reduceat(
            carried[:, : len(places)], firsts, 1
        )
    effects[:, count + meters :] = carried[:, len(places) :]
    numbers = {id(constraint): number for number, constraint in enumerate(constraints)}
    binding = np.array(
        [not constraint.exact for constraint in constraints] + [1.0] * len(evaluator.cumulative),
        float,
    )
    for number, (_, _, constraint) in enumerate(active.spills):
        binding[numbers[id(constraint)]] = 0.0
        effects[numbers[id(constraint)], count + meters + number] = 1.0
    for number, constraint in enumerate(constraints):
        if constraint.meter is not None:
            binding[number], effects[number, count + constraint.meter] = 0.0, 1.0
    spills = len(active.spills)
    return Sensitivities(
        effects[-1], np.array(slack), effects[:-1], np.array(weights), binding, spills
    )


def _cumulative_effects(
    evaluator: Evaluator,
    responses: ResponseLayout,
    times: Floats,
    perturbations: Perturbations,
    matrices: Floats,
    volume_changes: Floats,
    change_rows: Integers,
) -> Floats:
    """Return what each volume change uses of each cumulative limit, at once and later."""
    cumulative, count = evaluator.cumulative, len(evaluator.cumulative.columns)
    functions = np.tile(np.eye(responses.totals)[responses.draws], (len(cumulative.edges), 1))
    rows_read = times.searchsorted(cumulative.edges).clip(0, len(times) - 1).repeat(count)
    drawn = _carry(matrices, functions, rows_read, volume_changes, change_rows)
    drawn = np.diff(drawn.reshape(len(cumulative.edges), count, len(volume_changes)), axis=0)
    used: Floats = np.tensordot(cumulative.weights, drawn)
    backwards = np.array(
        [perturbation.sign < 0 for perturbation in perturbations.perturbations], dtype=bool
    )[perturbations.owners]
    starts = perturbations.times - (backwards & (perturbations.spans == 0))
    seconds = np.maximum(perturbations.spans, 1.0)
    volumes = perturbations.direct_effects[:, responses.draws] * seconds[:, None]
    used[:, : len(starts)] += (cumulative.weights_within(starts, starts + seconds) * volumes).sum(
        -1
    )
    return used


def _transitions(
    evaluator: Evaluator, rows: Floats, values: Floats, local: Floats, active: ActiveSet
) -> Floats:
    """Return the matrices that carry a change in the totals so far over each step."""
    tanks, steps = evaluator.storage.count, rows[:, STEP]
    matrices = np.tile(np.eye(values.shape[1]), (len(rows), 1, 1))
    full = rows[:, evaluator.columns.levels] > evaluator.overflow_levels - _AT_LIMIT
    matrices[:, :tanks, :tanks] += damped(local, steps) * ~full[:, :, None]
    matrices[:, tanks:, :tanks] = local[:, tanks : values.shape[1]] * steps[:, None, None]
    matrices[:-1, :tanks] *= ~(full[:-1] & full[1:])[:, :, None]
    near_top = rows[:, evaluator.columns.levels] > evaluator.storage.tops - _NEAR_EDGE * (
        evaluator.storage.tops - evaluator.storage.bottoms
    )
    for row, tank in active.events.items():
        # More water brings the moment forward, and the flows that follow it with it.
        jump = (values[row - 1] - values[row]) / values[row - 1, tank]
        if row in active.repeats or (full[row, tank] and not 0 <= jump[tank] <= 2):
            # Followed exactly, a tank that hovers at its top is chaotic. On average it keeps no
            # extra water, and passes it on to the tanks that are not full.
            jump /= max(jump[tank], 1.0)
            jump[:tanks] *= ~near_top[row]
            jump[:tanks] /= max(1.0, np.abs(jump[:tanks]).sum())
            jump[tank] = 1.0
        if np.abs(jump[:tanks]).max() < _SHARPEST_JUMP:
            matrices[row - 1] -= np.outer(jump, matrices[row - 1, tank])
    return matrices


def _carry(
    matrices: Floats,
    functions: Floats,
    rows_read: Integers,
    volume_changes: Floats,
    change_rows: Integers,
) -> Floats:
    """Return each volume change's effect on each function, by an adjoint sweep through time."""
    by_reading, by_row = (
        np.argsort(-rows_read, kind="stable"),
        np.argsort(change_rows, kind="stable"),
    )
    every = np.arange(len(matrices) + 1)
    counts = (-rows_read[by_reading]).searchsorted(-every, side="right").tolist()
    firsts = change_rows[by_row].searchsorted(every).tolist()
    functions, volume_changes = functions[by_reading], volume_changes[by_row].T
    effects = np.zeros((len(functions), len(change_rows)))
    for row in range(len(matrices) - 1, -1, -1):
        later_ones, first, end = functions[: counts[row]], firsts[row], firsts[row + 1]
        if first < end:
            effects[: len(later_ones), first:end] = later_ones @ volume_changes[:, first:end]
        if not first:
            break
        later_ones[:] = later_ones @ matrices[row - 1]
    return effects[np.argsort(by_reading)][:, np.argsort(by_row)]


def _add_direct_effects(
    effects: Floats,
    constraints: list[ActiveConstraint],
    perturbations: Perturbations,
    times: Floats,
    places: Integers,
    begins_again: bool,
) -> None:
    """Correct the effects of the direct effects that fall in a constraint's own row."""
    lasting = perturbations.spans > 0
    signs = np.array(
        [perturbations.perturbations[owner].sign for owner in perturbations.owners.tolist()]
    )
    at_row: dict[int, list[int]] = {}
    for sample in np.flatnonzero(~lasting).tolist():
        at_row.setdefault(int(places[sample]), []).append(sample)
    for number, constraint in enumerate(constraints):
        if constraint.tank is None and lasting.any():
            time = times[constraint.row]
            if time == times[-1]:  # the last solve has the states of the first step, or the last
                time = 0.0 if begins_again else time - 1
            during = (
                lasting
                & (perturbations.times <= time)
                & (time < perturbations.times + perturbations.spans)
            )
            effects[number, : len(places)] += (
                constraint.sign * during * perturbations.direct_effects[:, constraint.entry]
            )
        elif constraint.tank is not None and constraint.row < len(times) - 1:
            for sample in at_row.get(constraint.row, ()):
                # A switch that turns the level round takes the turning point with it.
                old = constraint.sign * perturbations.before[sample, constraint.tank]
                new = old + constraint.sign * perturbations.direct_effects[sample, constraint.tank]
                if signs[sample] > 0:
                    effects[number, sample] = min(new, 0.0) if old > 0 else new - old
                elif old < 0 < new:
                    effects[number, sample] = -old
