"""What the worker does: it proves that no valves can keep the limits, or else runs a method."""

from collections.abc import Iterator

import numpy as np

from hydro_opt.analysis.infeasibility import may_draw_in
from hydro_opt.analysis.minimum_cut import find_bottleneck, flow_capacities, least_outflows
from hydro_opt.epanet.network_states import NetworkStates
from hydro_opt.network.graph import Valve
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import Problem
from hydro_opt.valves import auto
from hydro_opt.valves.context import PlacementContext
from hydro_opt.valves.controlled_zone import elevations_of
from hydro_opt.valves.task import PlacementTask
from hydro_opt.workers.worker import Channel


def search(channel: Channel, task: PlacementTask) -> list[str]:
    """Return the proofs that there is no solution, or else send all that the method finds."""
    context = PlacementContext(channel, task)
    problem, baseline = task.binding, context.baseline
    if proofs := [*_heads_too_low(problem, baseline), *_pipes_too_narrow(problem, baseline)]:
        return proofs
    if task.request.method == "auto":
        auto.run(context)
    else:
        from hydro_opt.valves import pecci  # only these methods need Pyomo

        pecci.run(context)
    return []


def _heads_too_low(problem: Problem, run: NetworkStates) -> Iterator[str]:
    """Without a pump or an inflow, no head is above that of the highest source.

    An emitter that may be under suction is a source at its own elevation.
    """
    network, junctions = problem.network, len(problem.network.junctions)
    lifts = any(isinstance(k, Valve) and k.kind in ("PBV", "GPV") for k in network.links)
    inflows = any(
        demand.base * factor < 0
        for junction in network.junctions
        for demand in junction.demands
        for factor in ((min(demand.pattern.multipliers), 1) if demand.pattern else (1,))
    )
    if network.pumps or lifts or inflows or not problem.min_pressure:
        return
    emitters = (j.elevation for j in network.junctions if may_draw_in(j, problem))
    tops = run.heads[junctions:].max(axis=0, initial=max(emitters, default=-np.inf))
    elevations, step = elevations_of(network), int(tops.argmin())
    most = {
        name: tops[step] - elevations[network.node_index[name]] for name in problem.min_pressure
    }
    worst = max(most, key=lambda name: problem.min_pressure[name] - most[name])
    unit = network.units.pressure
    if most[worst] < problem.min_pressure[worst] - PRESSURE_TOLERANCE * unit.size:
        yield (
            f"Junction {worst} needs {unit.show(problem.min_pressure[worst])}, but at "
            f"{network.times.clock(int(run.times[step]))} even the highest source gives it only "
            f"{unit.show(most[worst])}, and a valve cannot add pressure."
        )


def _pipes_too_narrow(problem: Problem, run: NetworkStates) -> Iterator[str]:
    """Look for a bottleneck at the time when today's flows pass their limits by most."""
    network, capacities = problem.network, flow_capacities(problem)
    loads = (np.abs(run.flows) / capacities[:, None]).max(axis=0)
    if loads.max() <= 1:
        return
    time, flow = int(run.times[loads.argmax()]), network.units.flow
    if found := find_bottleneck(problem, least_outflows(problem, [time])[0], capacities):
        yield (
            f"At {network.times.clock(time)} the junctions behind pipe {some(found.links)} draw "
            f"{found.outflow / flow.size:.4g} {flow.name}, but within the limit on velocity only "
            f"{found.capacity / flow.size:.4g} can pass."
        )
