"""The electricity bill, and the limits on starts, runs and rests."""

from collections.abc import Mapping, Sequence

from hydro_opt.formulations.blocks.algebra import Pyomo, constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.system.periods import held_until
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.problem import Decision
from hydro_opt.problem.switching_history import SwitchingHistory, day_of, starts_left


def electricity(network: NetworkVariables) -> None:
    """Pay for energy (Verleye 2015, equations 3.35 and 3.36), and for each meter's peak.

    sum of power[t] over a meter's pumps <= peak <= max_power
    added >= peak - peak_so_far,  added >= 0
    cost = sum of price[t] length[t] power[t] + sum of demand_charge added
    """
    block, system, power = network.block("electricity"), network.system, network.model.pumps.power
    meters = dict(enumerate(system.meters))
    block.peak = peak = variables({m: (0, meter.max_power) for m, meter in meters.items()})
    block.added = added = variables(dict.fromkeys(meters, (0, None)))
    block.metered = constraints(
        {
            (m, t): sum(power[pump, t] for pump in meter.pumps if (pump, t) in power) <= peak[m]
            for m, meter in meters.items()
            for t in system.periods
        }
    )
    block.charged = constraints(
        {m: added[m] >= peak[m] - meter.peak_so_far for m, meter in meters.items()}
    )
    block.energy = energy = sum(
        pump.price[t] * system.length(t) / HOUR * power[pump.id, t]
        for pump in system.pumps
        for t in system.periods
        if (pump.id, t) in power
    )
    block.cost = energy + sum(meter.demand_charge * added[m] for m, meter in meters.items())


def switching(
    block: Pyomo,
    on: Mapping[tuple[str, int], Pyomo],
    decisions: Sequence[Decision],
    edges: Sequence[int],
    start_costs: Mapping[str, float],
) -> None:
    """Count and limit the starts of each link.

    `on` is by link and period, and `edges` are the seconds that part the periods.

        start[t] - stop[t] = on[t] - on[t - 1]
        sum of start[t] over a day <= max_starts
        sum of start[s] over the periods s that began less than min_on before t <= on[t]
        sum of stop[s] over the periods s that began less than min_off before t <= 1 - on[t]
        cost = sum of start_cost start[t]

    Before the first period comes the last, or else the link's past. That also uses up starts, and
    holds `on` until the run or rest under way is long enough.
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

    def recent(t: int, length: int, past: SwitchingHistory | None) -> list[int]:
        earlier = range(t + 1) if past else periods
        return [s for s in earlier if s == t or (edges[t] - edges[s]) % duration < length]

    def before(decision: Decision, t: int) -> Pyomo:
        past = decision.past
        return int(past.on) if past and not t else on[decision.link, (t - 1) % count]

    def on_day(day: int, past: SwitchingHistory | None) -> list[int]:
        return [t for t in periods if day_of(edges[t], past) == day]

    block.start = start = variables({(d.link, t): (0, 1) for d, t in keys})
    block.stop = stop = variables({(d.link, t): (0, 1) for d, t in keys})
    block.change = constraints(
        {
            (d.link, t): start[d.link, t] - stop[d.link, t] == on[d.link, t] - before(d, t)
            for d, t in keys
        }
    )
    block.held = constraints(
        {
            (d.link, t): on[d.link, t] == int(d.past.on)
            for d in decisions
            for t in periods
            if d.past and edges[t] < held_until(d)
        }
    )
    block.most_starts = constraints(
        {
            (d.link, day): sum(start[d.link, t] for t in on_day(day, d.past))
            <= starts_left(d.max_starts, day, d.past)
            for d in limited
            if d.max_starts is not None
            for day in range(day_of(duration - 1, d.past) + 1)
        }
    )
    block.shortest_run = constraints(
        {
            (d.link, t): sum(start[d.link, s] for s in recent(t, d.min_on, d.past)) <= on[d.link, t]
            for d, t in keys
        }
    )
    block.shortest_rest = constraints(
        {
            (d.link, t): sum(stop[d.link, s] for s in recent(t, d.min_off, d.past))
            <= 1 - on[d.link, t]
            for d, t in keys
        }
    )
    block.cost = sum(start_costs.get(d.link, 0.0) * start[d.link, t] for d, t in keys)
