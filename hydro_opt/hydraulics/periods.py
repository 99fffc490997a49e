"""A schedule followed through time, as one steady state after another."""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hydro_opt.hydraulics.arcs import level_at, volume_at
from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.state import Command, SteadyState, conditions_at
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Tank
from hydro_opt.network.operation import Times
from hydro_opt.problem.policies.schedule import Schedule


@dataclass(frozen=True)
class PeriodSimulation:
    """`states[i]` holds from `times[i]` to `times[i + 1]`. `levels` are by time and tank."""

    times: tuple[int, ...]
    levels: Floats
    states: tuple[SteadyState, ...]
    converged: bool


def simulate(
    network: Network,
    schedule: Schedule,
    edges: Sequence[int],
    *,
    mean_levels: bool,
    solver: GradientSolver | None = None,
    start: PeriodSimulation | None = None,
    spilling: Collection[str] = (),
) -> PeriodSimulation:
    """Follow a schedule from the first edge, with the tanks at their initial levels, to the last.

    No control or rule is evaluated. A link outside the schedule stays as the model starts, or
    follows its speed pattern.

    With `mean_levels`, each period between edges is one state, at its mean demands and with each
    tank at the mean of its first and last level. Levels pass their limits freely, but for the tops
    of the tanks in `spilling`, and links may switch only at edges. Without it, steps are explicit
    and cut as EPANET cuts them, and at the edges too; a tank that fills or empties shuts its links.

    To repeat this quickly, pass the network's `solver`, and a similar simulation as `start`.
    """
    cuts = _cuts(schedule, edges, mean_levels)
    solver = solver or GradientSolver(network)
    tanks, incidence = network.tanks, _tank_incidence(network)
    earlier = dict(zip(start.times, start.states, strict=False)) if start else {}
    times, levels = [cuts[0]], [[tank.initial_level for tank in tanks]]
    tops = [tank.max_level if tank.id in spilling else np.inf for tank in tanks]
    states: list[SteadyState] = []
    while (time := times[-1]) < cuts[-1]:
        end = cuts[bisect_right(cuts, time)]
        if not mean_levels:
            end = min(end, _end_of_step(time, network.times))
        conditions = conditions_at(network, time, end, levels[-1], _commands_at(schedule, time))
        if mean_levels:
            conditions = replace(
                conditions, full=frozenset(), empty=frozenset(), storage_time=end - time
            )
        states.append(solver.solve(conditions, earlier.get(time, states[-1] if states else None)))
        filling = list(zip(tanks, levels[-1], (incidence @ states[-1].flows).tolist(), strict=True))
        if not mean_levels:
            end = min([end, *(time + _time_to_limit(*each, end - time) for each in filling)])
        advance = _level_after if mean_levels else _level_within_limits
        levels.append([advance(*each, end - time) for each in filling])
        levels[-1] = np.minimum(levels[-1], tops).tolist()
        times.append(end)
    converged = all(state.converged for state in states)
    return PeriodSimulation(tuple(times), np.array(levels), tuple(states), converged)


def _cuts(schedule: Schedule, edges: Sequence[int], only_at_edges: bool) -> list[int]:
    """Return the edges and the schedule's switches between them."""
    if len(edges) < 2 or any(end <= start for start, end in pairwise(edges)):
        raise ValueError("The edges of the periods must be two or more times that rise.")
    cuts = set(map(int, edges))
    for run in schedule.runs:
        inside = {time for time in (run.start, run.end) if edges[0] < time < edges[-1]} - cuts
        if inside and only_at_edges:
            raise ValueError(
                f"Link {run.link} switches at {min(inside)} s, inside a period. Add that edge."
            )
        cuts |= inside
    return sorted(cuts)


def _commands_at(schedule: Schedule, time: int) -> dict[str, Command]:
    running = (run for run in schedule.runs if run.start <= time < run.end)
    closed = dict.fromkeys(schedule.links, Command(False))
    return closed | {run.link: Command(True, run.setting) for run in running}


def _end_of_step(time: int, times: Times) -> int:
    next_report = (time // times.report_step + 1) * times.report_step
    return min(time + times.hydraulic_step, times.next_pattern_change(time), next_report)


def _tank_incidence(network: Network) -> Floats:
    """Return the matrix that turns the links' flows into the tanks' inflows."""
    rows = {tank.id: row for row, tank in enumerate(network.tanks)}
    incidence = np.zeros((len(rows), len(network.links)))
    for column, link in enumerate(network.links):
        for node, sign in ((link.start, -1.0), (link.end, 1.0)):
            if node in rows:
                incidence[rows[node], column] = sign
    return incidence


def _time_to_limit(tank: Tank, level: float, inflow: float, longest: int) -> int:
    """Return the whole seconds until a tank fills or empties, or `longest` if it does not.

    As in EPANET, less than half a second counts as never, or two full tanks could chatter all day.
    """
    limit = tank.max_level if inflow > 0 else tank.min_level
    spare_volume = volume_at(tank, limit) - volume_at(tank, level)
    if spare_volume * inflow <= 0 or spare_volume / inflow > longest:
        return longest
    return round(spare_volume / inflow) or longest


def _level_after(tank: Tank, level: float, inflow: float, seconds: int) -> float:
    return level_at(tank, volume_at(tank, level) + inflow * seconds)[0] if inflow else level


def _level_within_limits(tank: Tank, level: float, inflow: float, seconds: int) -> float:
    """Return the level after a step. Within a second's flow of a limit, it is at that limit."""
    soon = _level_after(tank, level, inflow, seconds + 1)
    if tank.min_level < soon < tank.max_level:
        return _level_after(tank, level, inflow, seconds)
    return min(max(soon, tank.min_level), tank.max_level)
