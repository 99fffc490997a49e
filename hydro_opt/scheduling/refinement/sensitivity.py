"""A linear model of one run: how each lever moves the cost and the room left at each tight limit.

A lever's pulse changes the tank volumes. The change is carried along the run's own steps, through
the effect of levels on flows, and through each moment at which a level shuts or opens a link.
"""

from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.sampling import Responses, damped
from hydro_opt.scheduling.refinement.levers import Levers
from hydro_opt.scheduling.refinement.watches import (
    AT_LIMIT,
    HOVERING,
    Findings,
    Watch,
    findings_in,
    least_in_each,
)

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
