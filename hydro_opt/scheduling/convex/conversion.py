"""Making a relaxed solution keep every law (Bonvin et al. 2017, propositions 1 and 2)."""

from collections.abc import Sequence

import pyomo.environ as pyo
from scipy.optimize import brentq

from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.system.components import PumpArc

# What solvers leave over, in m3/s and in metres.
_NO_FLOW, _NO_HEAD = 1e-9, 1e-3


def convert(network: NetworkVariables) -> float | None:
    """Put a solution's pumps on their curves, and its heads on the losses. Return the added cost.

    The flows in the tree stay. The pumps share their sum so that all lift alike, which is no lower
    than before, and the valves throttle what that adds. Pumps of one power slope cost no more.
    The answer is None if that lift pushes a weaker pump under its least flow.
    """
    model, system = network.model, network.system
    before = pyo.value(model.cost)
    for t in system.periods:
        if running := [p for p in system.pumps if pyo.value(network.on[p.id, t]) > 0.5]:
            lift = common_lift(running, sum(model.flow[p.id, t].value for p in running))
            if any(pump.gain(pump.span[0]) < lift - _NO_HEAD for pump in running):
                return None
            for pump in running:
                model.flow[pump.id, t].set_value(_flow(pump, lift), skip_validation=True)
                model.pumps.gain[pump.id, t].set_value(lift, skip_validation=True)
            _set_heads(network, t, system.reservoirs[0].head[t] + lift)
    price(network)
    return float(pyo.value(model.cost) - before)


def price(network: NetworkVariables) -> None:
    """Set each pump's power and each meter's peak from the flows."""
    model, system, power = network.model, network.system, network.model.pumps.power
    pumps = {pump.id: pump for pump in system.pumps}
    for at in power:
        drawn = float(pumps[at[0]].draw(model.flow[at].value)) * round(pyo.value(network.on[at]))
        power[at].set_value(drawn, skip_validation=True)
    for number, meter in enumerate(system.meters):
        peak = max(
            sum(power[pump, t].value for pump in meter.pumps if (pump, t) in power)
            for t in system.periods
        )
        model.electricity.peak[number].set_value(peak, skip_validation=True)
        model.electricity.added[number].set_value(max(0.0, peak - meter.peak_so_far))


def common_lift(pumps: Sequence[PumpArc], flow: float) -> float:
    """Return the lift at which pumps in parallel give a flow. Their gains are falling parabolas."""
    highest = max(float(pump.gain(pump.span[0])) for pump in pumps)
    lowest = min(float(pump.gain(pump.span[1])) for pump in pumps)

    def surplus(lift: float) -> float:
        return sum(_flow(pump, lift) for pump in pumps) - flow

    if surplus(highest) >= -_NO_FLOW:
        return highest
    return lowest if surplus(lowest) <= 0 else float(brentq(surplus, lowest, highest, xtol=1e-12))


def _flow(pump: PumpArc, lift: float) -> float:
    """Return the flow at which a pump adds a lift, or the nearer end of its range."""
    low, high = pump.span
    if pump.gain(low) <= lift:
        return low
    if pump.gain(high) >= lift:
        return high
    return float(brentq(lambda flow: pump.gain(flow) - lift, low, high, xtol=1e-15))


def _set_heads(network: NetworkVariables, t: int, at_outlet: float) -> None:
    """Carry the head down the mains, each of which is listed after the one that feeds it."""
    model, heads = network.model, {network.system.pumps[0].end: at_outlet}
    for pipe in network.system.pipes:
        if pipe.start in heads:
            loss = float(pipe.loss(model.flow[pipe.id, t].value))
            model.pipes.loss[pipe.id, t].set_value(loss, skip_validation=True)
            heads[pipe.end] = heads[pipe.start] - loss
    for node, head in heads.items():
        model.head[node, t].set_value(head, skip_validation=True)
