"""The electricity bill."""

from hydro_opt.formulations.blocks.algebra import constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.network.operation import HOUR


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
