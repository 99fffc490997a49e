"""Limits on starts, runs and rests."""

from collections.abc import Iterable, Mapping, Sequence

from hydro_opt.models.blocks.algebra import Pyomo, constraints, variables
from hydro_opt.network.operation import DAY
from hydro_opt.study.problem import Decision


def switching(
    block: Pyomo,
    on: Mapping[tuple[str, int], Pyomo],
    decisions: Iterable[Decision],
    edges: Sequence[int],
    start_costs: Mapping[str, float],
) -> None:
    """Count and limit the starts of each link, over a horizon that repeats.

    `on` is by link and period, and `edges` are the seconds that part the periods.

        start[t] - stop[t] = on[t] - on[t - 1]
        sum of start[t] over a day <= max_starts
        sum of start[s] over the periods s that began less than min_on before t <= on[t]
        sum of stop[s] over the periods s that began less than min_off before t <= 1 - on[t]
        cost = sum of start_cost start[t]
    """
    count, duration = len(edges) - 1, edges[-1]
    periods = range(count)
    shortest = min(edges[t + 1] - edges[t] for t in periods)
    limited = [
        d
        for d in decisions
        if d.max_starts is not None or max(d.min_on, d.min_off) > shortest or d.link in start_costs
    ]
    keys = [(d, t) for d in limited for t in periods]

    def recent(t: int, length: int) -> list[int]:
        return [s for s in periods if s == t or (edges[t] - edges[s]) % duration < length]

    block.start = start = variables({(d.link, t): (0, 1) for d, t in keys})
    block.stop = stop = variables({(d.link, t): (0, 1) for d, t in keys})
    block.change = constraints(
        {
            (d.link, t): start[d.link, t] - stop[d.link, t]
            == on[d.link, t] - on[d.link, (t - 1) % count]
            for d, t in keys
        }
    )
    block.most_starts = constraints(
        {
            (d.link, day): sum(start[d.link, t] for t in periods if edges[t] // DAY == day)
            <= d.max_starts
            for d in limited
            if d.max_starts is not None
            for day in range(-(-duration // DAY))
        }
    )
    block.shortest_run = constraints(
        {
            (d.link, t): sum(start[d.link, s] for s in recent(t, d.min_on)) <= on[d.link, t]
            for d, t in keys
        }
    )
    block.shortest_rest = constraints(
        {
            (d.link, t): sum(stop[d.link, s] for s in recent(t, d.min_off)) <= 1 - on[d.link, t]
            for d, t in keys
        }
    )
    block.cost = sum(start_costs.get(d.link, 0.0) * start[d.link, t] for d, t in keys)
