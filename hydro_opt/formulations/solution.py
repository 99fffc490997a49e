"""Reading the schedule out of a solved model."""

import networkx as nx
import pyomo.environ as pyo

from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.system.components import Arc, PumpArc, ValveArc
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.problem import Decision

# A throttle that passes less than this many m3/s is shut.
_NO_FLOW = 1e-6


def schedule_of(graph: NetworkVariables) -> Schedule:
    """Return what the decisions' links do in the solution that the variables hold."""
    system, runs = graph.system, list[Run]()
    arcs = {arc.id: arc for arc in system.arcs}
    anchors = [_anchors(graph, t) for t in system.periods]
    for decision in system.decisions:
        arc = arcs[decision.link]
        for t in system.periods:
            if _is_on(graph, arc, t) and not (_idle(graph, arc, t) and _may_shut(decision)):
                setting = _setting(graph, decision, arc, t, anchors[t])
                run = Run(arc.id, system.edges[t], system.edges[t + 1], setting)
                if runs and runs[-1] == Run(arc.id, runs[-1].start, run.start, setting):
                    run = Run(arc.id, runs.pop().start, run.end, setting)
                runs.append(run)
    return Schedule(tuple(decision.link for decision in system.decisions), tuple(runs))


def _is_on(graph: NetworkVariables, arc: Arc, t: int) -> bool:
    return bool(pyo.value(graph.on[arc.id, t]) > 0.5)


def _idle(graph: NetworkVariables, arc: Arc, t: int) -> bool:
    throttle = isinstance(arc, ValveArc) and arc.throttle
    return throttle and graph.model.flow[arc.id, t].value < _NO_FLOW


def _may_shut(decision: Decision) -> bool:
    return decision.max_starts is None and not decision.min_on and not decision.min_off


def _setting(
    graph: NetworkVariables, decision: Decision, arc: Arc, t: int, anchors: set[str]
) -> float | None:
    if decision.setting_range is None:
        return decision.setting
    model, (low, high) = graph.model, decision.setting_range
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


def _anchors(graph: NetworkVariables, t: int) -> set[str]:
    """Return the flow throttles to open fully: one in each zone that such throttles alone feed.

    With all its flows set, that zone would have no head. The throttle with the least head to
    spare gives it one, and by continuity still passes its planned flow.
    """
    system, head, zones = graph.system, graph.model.head, nx.Graph()
    zones.add_nodes_from(node.id for node in system.nodes)
    passing = [arc for arc in system.arcs if _is_on(graph, arc, t) and not _idle(graph, arc, t)]
    throttles = [a for a in passing if isinstance(a, ValveArc) and a.throttle and a.holds == "flow"]
    zones.add_edges_from((arc.start, arc.end) for arc in passing if arc not in throttles)
    fixed, anchors = set(zones) - {junction.id for junction in system.junctions}, set()
    for zone in nx.connected_components(zones):
        feeds = [arc for arc in throttles if arc.end in zone and arc.start not in zone]
        if feeds and not zone & fixed:
            anchors.add(min(feeds, key=lambda a: head[a.start, t].value - head[a.end, t].value).id)
    return anchors
