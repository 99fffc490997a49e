"""Reading the schedule out of a solved model."""

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.system.components import Arc, PumpArc, SystemJunction, ValveArc
from hydro_opt.network.topology import zone_numbers
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.problem import Decision

# A throttle that passes less than this many m3/s is shut.
_NO_FLOW = 1e-6


def schedule_of(network: NetworkVariables) -> Schedule:
    """Return what the decisions' links do in the solution that the variables hold."""
    system, runs = network.system, list[Run]()
    arcs = {arc.id: arc for arc in system.arcs}
    anchors = [_anchors(network, t) for t in system.periods]
    for decision in system.decisions:
        arc = arcs[decision.link]
        for t in system.periods:
            if _is_on(network, arc, t) and not (_idle(network, arc, t) and _may_shut(decision)):
                setting = _setting(network, decision, arc, t, anchors[t])
                run = Run(arc.id, system.edges[t], system.edges[t + 1], setting)
                if runs and runs[-1] == Run(arc.id, runs[-1].start, run.start, setting):
                    run = Run(arc.id, runs.pop().start, run.end, setting)
                runs.append(run)
    return Schedule(tuple(decision.link for decision in system.decisions), tuple(runs))


def _is_on(network: NetworkVariables, arc: Arc, t: int) -> bool:
    return bool(pyo.value(network.on[arc.id, t]) > 0.5)


def _idle(network: NetworkVariables, arc: Arc, t: int) -> bool:
    throttle = isinstance(arc, ValveArc) and arc.throttle
    return throttle and network.model.flow[arc.id, t].value < _NO_FLOW


def _may_shut(decision: Decision) -> bool:
    return decision.max_starts is None and not decision.min_on and not decision.min_off


def _setting(
    network: NetworkVariables, decision: Decision, arc: Arc, t: int, anchors: set[str]
) -> float | None:
    if decision.setting_range is None:
        return decision.setting
    model, (low, high) = network.model, decision.setting_range
    if isinstance(arc, PumpArc):
        setting = model.pumps.speed[arc.id, t].value
    elif isinstance(arc, ValveArc) and arc.holds != "flow":
        held = model.head[arc.start if arc.holds == "upstream" else arc.end, t]
        setting = low + held.value - arc.targets[0]
    elif arc.id in anchors:
        return None
    else:
        setting = model.flow[arc.id, t].value
    return min(max(float(f"{setting:.8g}"), low), high)


def _anchors(network: NetworkVariables, t: int) -> set[str]:
    """Return the flow throttles to open fully: one in each zone that such throttles alone feed.

    With all its flows set, that zone would have no head. The throttle with the least head to
    spare gives it one, and by continuity still passes its planned flow.
    """
    system, head = network.system, network.model.head
    passing = [a for a in system.arcs if _is_on(network, a, t) and not _idle(network, a, t)]
    throttles = [a for a in passing if isinstance(a, ValveArc) and a.throttle and a.holds == "flow"]
    joined = ((arc.start, arc.end) for arc in passing if arc not in throttles)
    zones = zone_numbers((node.id for node in system.nodes), joined)
    with_head = {zones[node.id] for node in system.nodes if not isinstance(node, SystemJunction)}
    anchors = set()
    for zone in {zones[arc.end] for arc in throttles} - with_head:
        if feeds := [arc for arc in throttles if zones[arc.end] == zone != zones[arc.start]]:
            anchors.add(min(feeds, key=lambda a: head[a.start, t].value - head[a.end, t].value).id)
    return anchors
