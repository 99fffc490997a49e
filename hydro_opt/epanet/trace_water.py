"""What a run records for sources, deliveries, towers and limits on velocity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.codes import FLOW_SHORT, PRESSURE_SHORT, VALVE_ACTIVE
from hydro_opt.epanet.project import ElementKind
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pipe, Valve
from hydro_opt.network.units import Units
from hydro_opt.problem.problem import FLOW_NOISE, FLOW_TOLERANCE, PRESSURE_TOLERANCE, Problem

Indices = tuple[int, ...]
# Reads a property of some nodes or links, given "node" or "link", their indices and its code.
ValueReader = Callable[[ElementKind, Indices, int], Floats]


@dataclass(frozen=True)
class FlowRecording:
    """The `nodes` whose flows are recorded, and the `gauged` links whose largest flows are.

    The rest are toolkit indices, and are empty unless the problem has throttles. `other_valves` are
    all but those and the towers' sills.
    """

    nodes: tuple[str, ...] = ()
    node_indices: Indices = ()
    gauged: tuple[str, ...] = ()
    gauged_indices: Indices = ()
    throttles: Indices = ()
    throttle_starts: Indices = ()
    throttle_ends: Indices = ()
    sills: Indices = ()
    sill_starts: Indices = ()
    inlet_heads: tuple[float, ...] = ()
    check_valves: Indices = ()
    other_valves: Indices = ()

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Record what a problem prices or limits."""
        network, towers = problem.network, problem.towers

        def of_nodes(*names: str) -> Indices:
            return tuple(network.node_index[name] + 1 for name in names)

        def of_links(*names: str) -> Indices:
            return tuple(network.link_index[name] + 1 for name in names)

        nodes = (*(s.reservoir for s in problem.sources), *(d.node for d in problem.deliveries))
        tower_valves = (valve for t in towers for valve in (t.inlet, t.outlet) if valve)
        gauged = tuple(dict.fromkeys((*problem.max_velocity, *tower_valves)))
        throttles, sills = sorted(problem.throttles), [tower.sill for tower in towers]
        links, ours = network.links if throttles else (), {*throttles, *sills}
        return cls(
            nodes=nodes,
            node_indices=of_nodes(*nodes),
            gauged=gauged,
            gauged_indices=of_links(*gauged),
            throttles=of_links(*throttles),
            throttle_starts=of_nodes(*(network.link(valve).start for valve in throttles)),
            throttle_ends=of_nodes(*(network.link(valve).end for valve in throttles)),
            sills=of_links(*sills),
            sill_starts=of_nodes(*(network.link(valve).start for valve in sills)),
            inlet_heads=tuple(tower.inlet_head for tower in towers),
            check_valves=of_links(*(k.id for k in links if isinstance(k, Pipe) and k.check_valve)),
            other_valves=of_links(
                *(k.id for k in links if isinstance(k, Valve) and k.id not in ours)
            ),
        )

    def another_valve_is_short(self, read: ValueReader) -> bool:
        """Whether EPANET's warning that a valve cannot deliver is of any concern.

        A throttle that cannot deliver is simply open, and its flow is costed and checked.
        """
        states = read("link", self.other_valves, codes.PUMP_STATE)
        return not self.throttles or bool(np.isin(states, (FLOW_SHORT, PRESSURE_SHORT)).any())

    def valves_obey(self, read: ValueReader, units: Units) -> bool:
        """Whether flows and heads agree with the statuses, in a solve that had those frozen.

        Throttles whose settings do not add up to the demand can leave EPANET with a check valve
        that runs backwards, or a valve that lifts water, and it calls that converged.
        """

        def flows(links: Indices) -> Floats:
            return read("link", links, codes.FLOW) * units.flow.size

        def heads(nodes: Indices) -> Floats:
            return read("node", nodes, codes.HEAD) * units.length.size

        slack = PRESSURE_TOLERANCE * units.pressure.size
        states = read("link", self.throttles, codes.PUMP_STATE)
        settings = read("link", self.throttles, codes.SETTING) * units.flow.size
        lifting = heads(self.throttle_ends) > heads(self.throttle_starts) + slack
        beyond = flows(self.throttles) > (1 + FLOW_TOLERANCE) * settings + FLOW_NOISE
        too_low = heads(self.sill_starts) + slack < self.inlet_heads
        return not (
            (flows(self.check_valves) < -FLOW_NOISE).any()
            or (lifting & (states == VALVE_ACTIVE) & (settings > 0)).any()
            or (beyond & (states == FLOW_SHORT)).any()
            or (too_low & (flows(self.sills) > FLOW_NOISE)).any()
        )
