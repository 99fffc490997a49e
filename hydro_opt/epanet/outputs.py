"""What the search reads at each hydraulic step, and where it stands in the step's row."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.stepping import FIRST_BLOCK
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network


@dataclass(frozen=True)
class PressureBound:
    """A junction whose pressure, in metres, should stay within limits."""

    junction: str
    zone: int
    lowest: float
    highest: float


@dataclass(frozen=True)
class FlowOutput:
    """The flow in a link, or the flow that leaves the network at a node, times a sign.

    It reads no lower than `least`.
    """

    element: str
    is_link: bool = False
    sign: float = 1.0
    least: float = -np.inf


@dataclass(frozen=True)
class FlowBound:
    """A flow that should stay within limits. Its margin is the m3/s of slack times `scale`.

    An `alternative` keeps its zone's limit in place of the bounds before it, if they do not.
    The solve that ends the horizon moves no water, and counts only for a bound that is `at_end`.
    """

    output: FlowOutput
    zone: int
    lowest: float
    highest: float
    scale: float
    alternative: bool = False
    at_end: bool = False


@dataclass(frozen=True)
class ElementOutputs:
    """The nodes whose heads and demands are recorded, and the links whose flows are."""

    heads: Sequence[str] = ()
    demands: Sequence[str] = ()
    flows: Sequence[str] = ()

    @classmethod
    def everywhere(cls, network: Network) -> Self:
        """Ask for every head, demand and flow, in the network's order."""
        nodes = tuple(network.node_index)
        return cls(nodes, nodes, tuple(network.link_index))

    def table(self, network: Network) -> Floats:
        """Return the `readings` table of the stepping loop."""
        nodes, links, units = network.node_index, network.link_index, network.units
        rows = [(False, nodes[node] + 1, units.length.size, codes.HEAD) for node in self.heads]
        rows += [(False, nodes[node] + 1, units.flow.size, codes.DEMAND) for node in self.demands]
        rows += [(True, links[link] + 1, units.flow.size, codes.FLOW) for link in self.flows]
        return np.array(rows, dtype=np.float64).reshape(-1, 4)


@dataclass(frozen=True)
class OutputRequest:
    """All that is read. Each kind of bound numbers its own zones from 0."""

    pressure_bounds: Sequence[PressureBound]
    flow_outputs: Sequence[FlowOutput]
    flow_bounds: Sequence[FlowBound]
    elements: ElementOutputs = ElementOutputs()

    @property
    def pressure_zones(self) -> int:
        """The number of zones of pressure, which is at least one."""
        return 1 + max((bound.zone for bound in self.pressure_bounds), default=0)

    def pressure_table(self, network: Network, full_demand: float) -> Floats:
        """Return the stepping loop's `pressure_bounds`. Demand needs the pressure `full_demand`."""
        rows = []
        for bound in self.pressure_bounds:
            node = network.node_index[bound.junction]
            needed = full_demand if network.junctions[node].has_demand else -np.inf
            rows.append((node + 1, bound.zone, max(bound.lowest, needed), bound.highest))
        return np.array(rows, dtype=np.float64).reshape(-1, 4)

    def flow_tables(self, network: Network) -> tuple[Floats, Floats]:
        """Return the `flow_outputs` and `flow_bounds` tables of the stepping loop."""

        def reading(output: FlowOutput) -> tuple[float, ...]:
            place = (network.link_index if output.is_link else network.node_index)[output.element]
            return output.is_link, place + 1, output.sign * network.units.flow.size, output.least

        def bound_row(bound: FlowBound) -> tuple[float, ...]:
            limits = self.pressure_zones + bound.zone, bound.lowest, bound.highest, bound.scale
            return *reading(bound.output), *limits, bound.alternative, bound.at_end

        flow_outputs = np.array(list(map(reading, self.flow_outputs)), dtype=np.float64)
        flow_bounds = np.array(list(map(bound_row, self.flow_bounds)), dtype=np.float64)
        return flow_outputs.reshape(-1, 4), flow_bounds.reshape(-1, 10)


class Columns:
    """Where each quantity stands in a row. A row is one hydraulic step, as it begins.

    Link states are settings in the model's units, or the toolkit's codes for open and closed. Power
    is in kW and the rest is SI. A zone's margin is the least slack of any of its bounds. The
    zones of pressure come first, and then those of flow. `heads`, `demands` and `link_flows` are
    those of the `ElementOutputs`.

    Only soft tanks have `deficits`: the water that each has given so far and did not have. It is
    taken off their `volumes`, which may so fall below empty, but not off their `levels`.
    """

    def __init__(
        self, tanks: int, links: int, pumps: int, request: OutputRequest, soft_tanks: bool
    ) -> None:
        self.pressure_zones, elements = request.pressure_zones, request.elements
        zones = self.pressure_zones + max(
            (bound.zone + 1 for bound in request.flow_bounds), default=0
        )
        sizes = [FIRST_BLOCK, tanks, links, tanks, tanks, pumps, len(request.flow_outputs)]
        sizes += [tanks * soft_tanks, *map(len, (elements.heads, elements.demands, elements.flows))]
        sizes += [zones]
        edges = np.cumsum(sizes).tolist()
        blocks = [slice(start, end) for start, end in pairwise(edges)]
        self.levels, self.states, self.volumes, self.inflows = blocks[:4]
        self.power, self.flows, self.deficits = blocks[4:7]
        self.heads, self.demands, self.link_flows, self.margins = blocks[7:]
        self.width: int = edges[-1]
