"""Pumps of fixed and of variable speed."""

from hydro_opt.formulations.blocks.algebra import constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, SpeedCurves, Value
from hydro_opt.formulations.system.components import PumpArc
from hydro_opt.formulations.system.laws import Law, Span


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
