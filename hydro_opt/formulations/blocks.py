"""Pyomo blocks, one for each kind of component: the nodes, the links, and then the costs.

All are linear. Their laws are left to a formulation.
"""

from collections.abc import Mapping, Sequence

from hydro_opt.formulations.algebra import Pyomo, binaries, constraints, variables
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.network_variables import Curve, NetworkVariables, SpeedCurves, Value
from hydro_opt.formulations.system import PumpArc, SystemTank, ValveArc, held_until
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.components import Decision
from hydro_opt.problem.switching_history import SwitchingHistory, day_of, starts_left


def junctions(network: NetworkVariables) -> None:
    """Conserve the flow, and keep the pressure (Verleye 2015, equations 3.1, 3.2 and 3.4).

    inflow = demand
    lowest <= H <= highest
    """
    block, system, head = network.block("junctions"), network.system, network.model.head
    places = [(j, t) for j in system.junctions for t in system.periods]
    block.balance = constraints(
        {(j.id, t): network.inflow(j.id, t) == j.demand[t] for j, t in places}
    )
    block.lowest = constraints(
        {(j.id, t): head[j.id, t] >= j.lowest for j, t in places if head[j.id, t].lb < j.lowest}
    )
    block.highest = constraints(
        {(j.id, t): head[j.id, t] <= j.highest for j, t in places if head[j.id, t].ub > j.highest}
    )


_LAST = 3


def tanks(network: NetworkVariables) -> None:
    """Carry water from period to period (Verleye 2015, equations 3.12 to 3.15).

    L[t] is the level at the start of period t, and V the volume over the tank's mean area.

        V[t] = volume(L[t])
        area (V[t + 1] - V[t]) = length[t] (inflow[t] - spill[t])
        H[t] = elevation + (L[t] + L[t + 1]) / 2
        lowest <= L <= highest,  L[0] = initial,  L[last] >= final

    The thesis has no spill. It stands for EPANET shutting a full tank's inlet, so a tank that may
    fill has one, in a period that ends with it full.
    """
    block, system, head = network.block("tanks"), network.system, network.model.head
    last, places = len(system.periods), [(k, t) for k in system.tanks for t in system.periods]
    spans = {
        (k, t): (k.lowest, k.highest) if t or k.initial is None else (k.initial, k.initial)
        for k in system.tanks
        for t in range(last + 1)
    }
    block.level = level = variables({(k.id, t): span for (k, t), span in spans.items()})
    block.volume = volume = variables(
        {(k.id, t): k.volume.value_range(s) for (k, t), s in spans.items()}
    )
    network.relations += [
        Curve(
            ("tank", k.id, t), level[k.id, t], 1, s, (Value(volume[k.id, t], k.volume, "volume"),)
        )
        for (k, t), s in spans.items()
    ]
    most = {(k, t): _most_inflow(network, k, t) for k, t in places if k.spills}
    block.spill = spill = variables({(k.id, t): (0, most.get((k, t), 0)) for k, t in places})
    block.full = full = binaries((k.id, t) for k, t in most)
    block.spills_when_full = constraints(
        {(k.id, t): spill[k.id, t] <= most[k, t] * full[k.id, t] for k, t in most}
    )
    block.ends_full = constraints(
        {
            (k.id, t): level[k.id, t + 1] >= k.lowest + (k.highest - k.lowest) * full[k.id, t]
            for k, t in most
        }
    )
    block.surplus = constraints(
        {
            k.id: sum(system.length(t) / k.area * spill[k.id, t] for t in system.periods[-_LAST:])
            >= k.surplus
            for k in system.tanks
            if k.surplus
        }
    )
    block.balance = constraints(
        {
            (k.id, t): volume[k.id, t + 1] - volume[k.id, t]
            == system.length(t) / k.area * (network.inflow(k.id, t) - spill[k.id, t])
            for k, t in places
        }
    )
    block.mean_head = constraints(
        {
            (k.id, t): head[k.id, t] == k.elevation + (level[k.id, t] + level[k.id, t + 1]) / 2
            for k, t in places
        }
    )
    block.final = constraints(
        {k.id: level[k.id, last] >= k.final for k in system.tanks if k.final is not None}
    )


def _most_inflow(network: NetworkVariables, tank: SystemTank, t: int) -> float:
    arcs = network.system.incidence[tank.id]
    return max(
        0, sum(max(sign * q for q in network.bounds.any_flow((a.id, t))) for a, sign in arcs)
    )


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


def pipes(network: NetworkVariables) -> None:
    """Lose head along each open pipe (Verleye 2015, equations 3.16, 3.17, 3.26 and 3.27).

        H[start] - H[end] = loss(Q) + D

    The idle drop D is zero in an open pipe, free across a closed gate, and at most zero across a
    closed check valve. The limit on velocity is in the bounds of Q.
    """
    block, system, flow = network.block("pipes"), network.system, network.model.flow
    places = [(p, t) for p in system.pipes for t in system.periods if network.passable(p, t)]
    block.loss = loss = network.losses(places)
    block.energy = constraints({(p.id, t): network.drop(p, t) == loss[p.id, t] for p, t in places})
    block.held_back = constraints(
        {
            (p.id, t): network.drop(p, t) <= 0
            for p in system.pipes
            for t in system.periods
            if p.check_valve and not network.passable(p, t)
        }
    )
    for pipe, t in places:
        at = pipe.id, t
        values = (Value(loss[at], pipe.loss, "head"),)
        curve = Curve(("pipe", *at), flow[at], network.on[at], network.bounds.flow[at], values)
        network.relations.append(curve)


def pumps(network: NetworkVariables) -> None:
    """Add head and draw power (Verleye 2015, equations 3.18 to 3.25).

    With g and p the head and power at nominal speed, a pump at relative speed s has

        H[end] - H[start] = gain - D
        gain = s^2 g(Q / s),  power = s^3 p(Q / s)
        smin on <= s <= smax on
        s qmin <= Q <= s qmax, the range of its curve
    """
    block, system, flow, on = network.block("pumps"), network.system, network.model.flow, network.on
    places = [(p, t) for p in system.pumps for t in system.periods if network.passable(p, t)]
    varying = [(p, t) for p, t in places if p.speeds[0] < p.speeds[1]]
    block.gain = gain = variables(
        {(p.id, t): _value_range(network, p, t, p.gain, 2) for p, t in places}
    )
    block.power = power = variables(
        {(p.id, t): _value_range(network, p, t, p.draw, 3) for p, t in places}
    )
    block.speed = speed = variables({(p.id, t): (0, p.speeds[1]) for p, t in varying})
    block.energy = constraints({(p.id, t): -network.drop(p, t) == gain[p.id, t] for p, t in places})
    block.slowest = constraints(
        {(p.id, t): speed[p.id, t] >= p.speeds[0] * on[p.id, t] for p, t in varying}
    )
    block.fastest = constraints(
        {(p.id, t): speed[p.id, t] <= p.speeds[1] * on[p.id, t] for p, t in varying}
    )
    block.least_flow = constraints(
        {(p.id, t): flow[p.id, t] >= p.nominal_span[0] * speed[p.id, t] for p, t in varying}
    )
    block.most_flow = constraints(
        {(p.id, t): flow[p.id, t] <= p.nominal_span[1] * speed[p.id, t] for p, t in varying}
    )
    lift = network.bounds.lift
    block.least_gain = constraints(
        {(p.id, t): gain[p.id, t] >= lift[p.id, t][0] * on[p.id, t] for p, t in varying}
    )
    block.most_gain = constraints(
        {(p.id, t): gain[p.id, t] <= lift[p.id, t][1] * on[p.id, t] for p, t in varying}
    )
    for pump, t in places:
        at, s = (pump.id, t), pump.speeds[0]
        name, span = ("pump", *at), network.bounds.flow[at]
        if at in speed:
            parts = flow[at], speed[at], on[at], span, lift[at], gain[at], power[at], pump
            network.relations.append(SpeedCurves(name, *parts))
        else:
            head = Value(gain[at], pump.gain.scaled(s, s**2), "head")
            drawn = Value(power[at], pump.draw.scaled(s, s**3), "power")
            network.relations.append(Curve(name, flow[at], on[at], span, (head, drawn)))


def _value_range(network: NetworkVariables, pump: PumpArc, t: int, law: Law, degree: int) -> Span:
    slowest, fastest = pump.speeds
    if slowest == fastest:
        return network.value_range(law.scaled(fastest, fastest**degree), (pump.id, t))
    low, high = law.value_range(pump.nominal_span)
    return fastest**degree * min(low, 0), fastest**degree * max(high, 0)


_STATES = ("holding", "open", "satisfied", "reversed")


def throttles(network: NetworkVariables) -> None:
    """Pass any flow that the head allows. A tower is filled and drained through two of these.

    These are Verleye's (2015) equations 3.5 to 3.8. While it is on,

        H[start] - H[end] >= loss(Q) + headroom
        H[start] >= sill + headroom, at an inlet above the water
        the head that it holds, if any, lies within its targets
    """
    block, system, head, on = (
        network.block("throttles"),
        network.system,
        network.model.head,
        network.on,
    )
    valves = [valve for valve in system.valves if valve.throttle]
    places = [(v, t) for v in valves for t in system.periods if network.passable(v, t)]
    block.loss = loss = network.losses(places)
    _relate(network, places, loss)
    block.energy = constraints(
        {
            (v.id, t): network.drop(v, t) >= loss[v.id, t] + v.headroom[t] * on[v.id, t]
            for v, t in places
        }
    )
    block.one_state = constraints(
        {
            (v.id, t): network.drop(v, t) <= max(0, network.bounds.drop(v, t)[1]) * on[v.id, t]
            for v, t in places
        }
    )
    block.sill = constraints(
        {
            (v.id, t): _at_least(head[v.start, t], v.sill + v.headroom[t], on[v.id, t])
            for v, t in places
            if v.sill is not None
        }
    )
    by_head = [(v, t, _held(network, v, t)) for v, t in places if v.holds != "flow"]
    block.lowest = constraints(
        {(v.id, t): _at_least(held, v.targets[0], on[v.id, t]) for v, t, held in by_head}
    )
    block.highest = constraints(
        {(v.id, t): _at_most(held, v.targets[1], on[v.id, t]) for v, t, held in by_head}
    )


def regulators(network: NetworkVariables) -> None:
    """Keep a flow or a downstream head from passing a target, or an upstream head from sinking.

    While it is on, a regulator is in one of four states. X is the head that it destroys.

        H[start] - H[end] = loss(Q) + X
        holding:    what it holds is at the target, and X >= 0
        open:       what it holds has not reached the target, and X = 0
        satisfied:  what it holds is beyond the target, and Q = 0
        reversed:   X <= 0, and Q = 0

    A flow-control valve has only the first two.
    """
    block, system, flow, on = (
        network.block("regulators"),
        network.system,
        network.model.flow,
        network.on,
    )
    valves = [valve for valve in system.valves if not valve.throttle]
    places = [(v, t) for v in valves for t in system.periods if network.passable(v, t)]
    drops = {(v.id, t): network.bounds.drop(v, t) for v, t in places}
    block.loss = loss = network.losses(places)
    _relate(network, places, loss)
    block.destroyed = variables({at: (min(d[0], 0), max(d[1], 0)) for at, d in drops.items()})
    block.state = binaries((v.id, t, state) for v, t in places for state in _STATES)
    rules: dict[tuple[str, int, str], Pyomo] = {}
    for valve, t in places:
        at, held, target = (valve.id, t), _held(network, valve, t), valve.targets[0]
        holding, opened, satisfied, backward = (block.state[(*at, state)] for state in _STATES)
        short_of, beyond = (
            (_at_least, _at_most) if valve.holds == "upstream" else (_at_most, _at_least)
        )
        destroyed = block.destroyed[at]
        rules |= {
            (*at, "energy"): network.drop(valve, t) == loss[at] + destroyed,
            (*at, "one state"): holding + opened + satisfied + backward == on[at],
            (*at, "short of target"): short_of(held, target, holding + opened),
            (*at, "beyond target"): beyond(held, target, holding + satisfied),
            (*at, "no gain"): _at_least(destroyed, 0, 1 - satisfied - backward),
            (*at, "no loss"): _at_most(destroyed, 0, 1 - satisfied - holding),
            (*at, "shut"): satisfied + backward == 0
            if valve.holds == "flow"
            else _at_most(flow[at], 0, satisfied + backward),
        }
    block.rules = constraints(rules)


def _held(network: NetworkVariables, valve: ValveArc, t: int) -> Pyomo:
    if valve.holds == "flow":
        return network.model.flow[valve.id, t]
    return network.model.head[valve.start if valve.holds == "upstream" else valve.end, t]


def _relate(network: NetworkVariables, places: list[tuple[ValveArc, int]], loss: Pyomo) -> None:
    for valve, t in places:
        at = valve.id, t
        values = (Value(loss[at], valve.loss, "head"),)
        curve = Curve(
            ("valve", *at), network.model.flow[at], network.on[at], network.bounds.flow[at], values
        )
        network.relations.append(curve)


def _at_least(variable: Pyomo, limit: float, binding: Pyomo) -> Pyomo:
    """Return `variable >= limit` while `binding` is 1, which eases to its own bound at 0."""
    return variable.lb >= limit or variable >= variable.lb + (limit - variable.lb) * binding


def _at_most(variable: Pyomo, limit: float, binding: Pyomo) -> Pyomo:
    return variable.ub <= limit or variable <= variable.ub + (limit - variable.ub) * binding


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
