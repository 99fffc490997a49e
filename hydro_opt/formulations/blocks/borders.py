"""Where water enters and leaves at a price: sources and delivery points."""

from hydro_opt.formulations.blocks.algebra import binaries, constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.network.operation import DAY, HOUR


def sources(network: NetworkVariables) -> None:
    """Produce water (Verleye 2015, equations 3.28 to 3.34). P is what a source gives.

    P >= outflow,  0 <= P <= capacity
    sum of length[t] P[t] over a day <= daily_limit
    |outflow[t] - outflow[t - 1]| <= max_change, and twice that from the last period to the first
    outflow = sum of rate[k] chosen[k],  sum of chosen[k] = 1, where rates are listed
    cost = sum of cost length[t] P[t]
    """
    block, system = network.block("sources"), network.system
    periods, edges = system.periods, system.edges
    places = [(s, t) for s in system.sources for t in periods]
    outflow = {(s, t): -network.inflow(s.reservoir, t) for s, t in places}
    block.produced = produced = variables({(s.reservoir, t): (0, s.capacity) for s, t in places})
    block.counted = constraints(
        {(s.reservoir, t): produced[s.reservoir, t] >= outflow[s, t] for s, t in places}
    )

    def hours(t: int, day: int) -> float:
        return max(0, min(edges[t + 1], (day + 1) * DAY) - max(edges[t], day * DAY)) / HOUR

    block.daily_limit = constraints(
        {
            (s.reservoir, day): sum(hours(t, day) * produced[s.reservoir, t] for t in periods)
            <= s.daily_limit / HOUR
            for s in system.sources
            if s.daily_limit is not None
            for day in range(-(-edges[-1] // DAY))
        }
    )
    block.change = constraints(
        {
            (s.reservoir, t, sign): sign * (outflow[s, t] - outflow[s, periods[t - 1]])
            <= s.max_change * (1 if t else 2)
            for s, t in places
            if s.max_change is not None
            for sign in (1, -1)
        }
    )
    listed = [(s, t, range(len(s.rates))) for s, t in places if s.rates]
    block.chosen = chosen = binaries((s.reservoir, t, k) for s, t, rates in listed for k in rates)
    block.one_rate = constraints(
        {(s.reservoir, t): sum(chosen[s.reservoir, t, :]) == 1 for s, t, _ in listed}
    )
    block.rate = constraints(
        {
            (s.reservoir, t): outflow[s, t]
            == sum(s.rates[k] * chosen[s.reservoir, t, k] for k in rates)
            for s, t, rates in listed
        }
    )
    block.cost = sum(s.cost * system.length(t) * produced[s.reservoir, t] for s, t in places)


def deliveries(network: NetworkVariables) -> None:
    """Sell water, or at a negative flow buy it (Verleye 2015, equations 3.3 and 3.37).

    min_flow <= inflow <= max_flow
    cost = -sum of price length[t] inflow[t]
    """
    block, system = network.block("deliveries"), network.system
    places = [(d, t) for d in system.deliveries for t in system.periods]
    block.sold = sold = variables({(d.node, t): (d.min_flow, d.max_flow) for d, t in places})
    block.balance = constraints(
        {(d.node, t): sold[d.node, t] == network.inflow(d.node, t) for d, t in places}
    )
    block.cost = -sum(d.price * system.length(t) * sold[d.node, t] for d, t in places)
