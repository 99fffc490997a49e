"""Newton's method on the loop flows, for many steady states at once.

A spanning forest grows from the fixed heads. Given the flows in the links outside it, the chords,
all other flows follow from the demands, and all heads from the flows. So a state has one unknown
for each loop. With Z the loops, h(Q) the losses and u the heads that valves take out on top of
those,

    Q = Q0 + Z x,        Z'(h(Q) + u) = the differences between the fixed heads.

One factorisation of Z' h'(Q) Z gives both the Newton step and the response to each u.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from hydro_opt.epanet import codes
from hydro_opt.epanet.codes import VALVE_ACTIVE
from hydro_opt.epanet.network_states import NetworkStates
from hydro_opt.hydraulics.arcs import LEAST_SLOPE, Arcs, minor_resistance
from hydro_opt.hydraulics.state import BoundaryConditions, Command, Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import HydraulicOptions, Link, Network, Pipe, Pump, cross_section
from hydro_opt.network.laws import Friction
from hydro_opt.problem.simulation_result import Seconds

# Metres per m3/s across a closed link, as in EPANET.
CLOSED_SLOPE = 1e9
# Still water has no slope, so none is taken to be less than it is at this many m/s.
_CREEPING_VELOCITY = 0.002

# With more loops than this, the matrices are factorised as sparse ones.
_DENSE_UP_TO = 120

# What a regulator does.
OPEN, HOLDING, SHUT = range(3)
_MOST_REVIEWS = 8
_HEAD_NOISE, _FLOW_NOISE = 1e-5, 1e-7
# A valve that cannot change the head or flow that it holds would otherwise have no equation.
_REGULARISATION = 1e-8


@dataclass(frozen=True)
class LinkLaws:
    """A link loses its friction, plus `resistance` Q |Q|, plus `offset`, unless it is `closed`.

    A `one_way` link shuts against reverse flow. A PRV that `reduces` and a PSV that `sustains` do
    so to the head `held`, and an FCV passes at most `capacity`.
    """

    links: tuple[Link, ...]
    options: HydraulicOptions
    resistance: Floats
    offset: Floats
    closed: Flags
    one_way: Flags
    reduces: Flags
    sustains: Flags
    held: Floats
    capacity: Floats

    @classmethod
    def of(cls, network: Network, simulated: NetworkStates, opened: Collection[str]) -> Self:
        """Take the links' statuses and settings from a run, but leave some valves fully open.

        A pump or a valve with a curve gets the parabola that touches its curve at the run's flow.
        """
        arcs, count = Arcs(network), len(network.links)
        is_pipe = np.array([isinstance(link, Pipe) for link in network.links])
        minor = [minor_resistance(link) for link in network.links]
        columns, told, now = [], b"", arcs
        for step in range(len(simulated.times)):
            states, settings = simulated.statuses[:, step], simulated.settings[:, step]
            if told != (told := states.tobytes() + settings.tobytes()):
                commands = _commands(network, states, settings) | dict.fromkeys(
                    opened, Command(True)
                )
                now = arcs.under(
                    BoundaryConditions(simulated.demands[:, 0], simulated.heads[:, 0], commands)
                )
            flows = now.opening_flows(np.append(simulated.heads[:, step], 0.0))
            seen = simulated.flows[:, step]
            flows[:count] = np.where(np.abs(seen) > 0.01 * flows[:count], seen, flows[:count])
            resistance, offset = (part[:count] for part in _parabolas(now, flows))
            lower, upper = now.lower[:count], now.upper[:count]
            closed = lower == upper
            columns.append(
                (
                    np.where(is_pipe, minor, resistance),
                    np.where(is_pipe | closed, 0.0, offset),
                    closed,
                    (lower == 0) & ~closed,
                    now.reduces[:count],
                    now.sustains[:count],
                    now.held_head[:count],
                    np.where(closed, np.inf, upper),
                )
            )
        tables = (np.column_stack(table) for table in zip(*columns, strict=True))
        return cls(network.links, network.options, *tables)

    def of_links(self, kept: Indices) -> Self:
        """Return the laws of some of the links."""
        tables = (getattr(self, table.name)[kept] for table in fields(self)[2:])
        return type(self)(tuple(self.links[link] for link in kept), self.options, *tables)

    @cached_property
    def regulating(self) -> Flags:
        """The links that at some time shut, or hold a head or a flow, by themselves."""
        return np.asarray((self.one_way | np.isfinite(self.capacity)).any(axis=1))

    @cached_property
    def areas(self) -> Floats:
        """The cross-sections. A pump counts as a 100 mm pipe."""
        diameters = [0.1 if isinstance(link, Pump) else link.diameter for link in self.links]
        return cross_section(np.array(diameters, float))

    def losses(self, flows: Floats, steps: Indices) -> tuple[Floats, Floats]:
        """Return the losses and their slopes. Each column of flows belongs to one of `steps`."""
        pipes, friction, least_slopes = self._friction
        per_flow = self.resistance[:, steps] * np.abs(flows)
        losses, slopes = (per_flow + LEAST_SLOPE) * flows + self.offset[:, steps], 2 * per_flow
        along_walls, wall_slopes = friction(flows[pipes].T)
        losses[pipes] += along_walls.T
        slopes[pipes] += wall_slopes.T
        np.maximum(slopes, least_slopes[:, None], out=slopes)
        shut = np.nonzero(self.closed[:, steps])
        losses[shut], slopes[shut] = CLOSED_SLOPE * flows[shut], CLOSED_SLOPE
        return losses, slopes

    @cached_property
    def _friction(self) -> tuple[Indices, Friction, Floats]:
        pipes = np.flatnonzero([isinstance(link, Pipe) for link in self.links])
        friction = Friction([link for link in self.links if isinstance(link, Pipe)], self.options)
        least_slopes = np.full(len(self.links), LEAST_SLOPE)
        least_slopes[pipes] += friction(_CREEPING_VELOCITY * self.areas[pipes])[1]
        return pipes, friction, least_slopes


def _parabolas(arcs: Arcs, flows: Floats) -> tuple[Floats, Floats]:
    """Return the resistances and offsets that give the arcs' losses and slopes at some flows."""
    losses, slopes = arcs.losses(flows)
    resistance = (slopes - LEAST_SLOPE).clip(0) / (2 * np.abs(flows)).clip(1e-12)
    return resistance, losses - (resistance * np.abs(flows) + LEAST_SLOPE) * flows


def _commands(network: Network, states: Floats, settings: Floats) -> dict[str, Command]:
    commands = {}
    for link, state, setting in zip(network.links, states.tolist(), settings.tolist(), strict=True):
        opens = state != codes.STATE_CLOSED
        if isinstance(link, Pipe):
            if not link.check_valve and opens != link.initially_open:
                commands[link.id] = Command(opens)
        elif setting > 0 or state == VALVE_ACTIVE:
            shuts_itself = not isinstance(link, Pump) and link.kind in ("PRV", "PSV")
            size = network.setting_unit(link.id).size
            commands[link.id] = Command(opens or shuts_itself, setting * size)
        else:  # a valve that is fixed open or closed reads as set to 0
            commands[link.id] = Command(opens)
    return commands


@dataclass(frozen=True)
class SteadyStates:
    """A network at several time steps, in SI.

    Tables have a row for each node or link, and a column for each step. `heads` and `flows` are
    those of a run. Nodes that are `fixed` keep those heads.
    """

    times: Seconds
    fixed: Flags
    heads: Floats
    demands: Floats
    start: Indices
    end: Indices
    laws: LinkLaws
    flows: Floats

    @property
    def link_index(self) -> Mapping[str, int]:
        """Each link's row."""
        return {link.id: row for row, link in enumerate(self.laws.links)}


class SpanningForest:
    """Arrays by node: `parent` (-1 at a root), the `link` to it, and that link's `sign`.

    The sign is 1 if the link points away from the root. `order` lists parents before children.
    Links that lie in the same loops, such as the pipes and valves along a street, form a chain.
    `chain` is each link's chain, or -1 if it lies in no loop. `chain_loops` says which loops pass
    along each chain and which way, and `members` which links a chain has and which way they point.
    """

    def __init__(self, system: SteadyStates) -> None:
        self._system, count = system, len(system.fixed)
        self.order, self.parent, self.link = _grow(system)
        grown = np.flatnonzero(self.parent >= 0)
        self.sign = np.zeros(count)
        self.sign[grown] = np.where(system.end[self.link[grown]] == grown, 1, -1)
        self.chords = np.setdiff1d(np.arange(len(system.start)), self.link[grown])
        self.place, self.sizes = np.argsort(self.order), np.ones(count, dtype=np.intp)
        for node in self.order[::-1][self.parent[self.order[::-1]] >= 0]:
            self.sizes[self.parent[node]] += self.sizes[node]
        roots = self.order[self.parent[self.order] < 0]
        self.root = np.repeat(roots, self.sizes[roots])[self.place]
        # A subtree is a stretch of `order`, so a sum along paths is a running sum of its edges.
        rows = np.concatenate([self.place[grown], self.place[grown] + self.sizes[grown]])
        self._edges = sparse.csr_array(
            (np.append(self.sign[grown], -self.sign[grown]), (rows, np.tile(self.link[grown], 2))),
            shape=(count + 1, len(system.start)),
        )
        self.chain, self.members, self.chain_loops = _chains(self._loops())

    def drops(self, losses: Floats) -> Floats:
        """Return the head lost from its root to each node, for each column of the links' losses."""
        return np.asarray(np.cumsum(self._edges @ losses, axis=0)[self.place])

    def carried(self, demands: Floats) -> Floats:
        """Return the links' flows if the chords carry nothing."""
        below = np.zeros((len(demands) + 1, demands.shape[1]))
        below[:-1] = np.cumsum(demands[self.order[::-1]], axis=0)[::-1]
        return np.asarray(self._edges.T @ below)

    def _loops(self) -> sparse.csr_array:
        """Return the flows that a unit of flow in each chord sends round its loop."""
        system, entries = self._system, []
        parent, link, sign = self.parent.tolist(), self.link.tolist(), self.sign.tolist()
        place = self.place.tolist()
        for loop, chord in enumerate(self.chords.tolist()):
            entries.append((1.0, chord, loop))
            node, other, way = int(system.start[chord]), int(system.end[chord]), 1
            while node != other and max(parent[node], parent[other]) >= 0:
                if parent[node] < 0 or (parent[other] >= 0 and place[other] > place[node]):
                    node, other, way = other, node, -way
                entries.append((way * sign[node], link[node], loop))
                node = parent[node]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        shape = len(system.start), len(self.chords)
        return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def _grow(system: SteadyStates) -> tuple[Indices, Indices, Indices]:
    """Grow the forest along the paths of least resistance, so that closed links are chords."""
    count, laws = len(system.fixed), system.laws
    steps = np.arange(len(system.times))
    lengths = laws.losses(np.full(system.flows.shape, 0.01), steps)[1].max(axis=1)
    best = {}
    for link in np.argsort(-lengths, kind="stable").tolist():
        ends = int(system.start[link]), int(system.end[link])
        best[min(ends), max(ends)] = link
    pairs = np.array(list(best), dtype=np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((lengths[list(best.values())], tuple(pairs)), shape=(count, count))
    roots = np.flatnonzero(system.fixed)
    found = csgraph.dijkstra(graph, False, roots, return_predecessors=True, min_only=True)[1]
    parent = found.clip(-1).astype(np.intp)
    links = [
        best.get((min(node, up), max(node, up)), -1) for node, up in enumerate(parent.tolist())
    ]
    children = np.arange(count, dtype=np.int32)
    above = np.where(parent < 0, count, parent).astype(np.int32)
    tree = sparse.csr_array((np.ones(count), (above, children)), shape=(count + 1, count + 1))
    order = csgraph.depth_first_order(tree, count, return_predecessors=False)[1:]
    return order.astype(np.intp), parent, np.array(links, dtype=np.intp)


def _chains(loops: sparse.csr_array) -> tuple[Indices, sparse.csr_array, sparse.csr_array]:
    loops.sort_indices()
    looped = np.flatnonzero(np.diff(loops.indptr))
    signs, chain = loops.data[loops.indptr[looped]], np.full(loops.shape[0], -1)
    known: dict[bytes, int] = {}
    for link, sign in zip(looped, signs, strict=True):
        row = slice(loops.indptr[link], loops.indptr[link + 1])
        key = loops.indices[row].tobytes() + (sign * loops.data[row]).tobytes()
        chain[link] = known.setdefault(key, len(known))
    members = sparse.csr_array((signs, (looped, chain[looped])), shape=(len(chain), len(known)))
    firsts = looped[np.unique(chain[looped], return_index=True)[1]]
    return chain, members, sparse.csr_array(members[firsts].T @ loops[firsts])


@dataclass(frozen=True)
class LoopResponse:
    """Heads and flows by element, by state and by term.

    The first term is the value after a Newton step. Each other is its change per metre of one u.
    """

    heads: Floats
    flows: Floats

    def combined(self, terms: Floats) -> Self:
        """Return new terms, each a sum of these. `terms` is by state, old term and new term."""
        heads, flows = (
            (table.swapaxes(0, 1) @ terms).swapaxes(0, 1) for table in (self.heads, self.flows)
        )
        return type(self)(heads, flows)


class LoopFlowSolver:
    """The hydraulics of some steady states. Any number of threads may use it at once."""

    def __init__(self, system: SteadyStates) -> None:
        self.system, self.forest = system, SpanningForest(system)
        self._carried = self.forest.carried(system.demands)
        self._source_heads = system.heads[self.forest.root]
        self._member_sizes = abs(self.forest.members).T.tocsr()
        self._pairs = None
        loops = self.forest.chain_loops
        if 0 < loops.shape[1] <= _DENSE_UP_TO:
            ones = np.ones((1, loops.shape[1]))
            self._pairs = sparse.csr_array(sparse.kron(loops, ones) * sparse.kron(ones, loops)).T

    def respond(
        self, steps: Indices, chord_flows: Floats, links: Indices, u: Floats
    ) -> LoopResponse:
        """Linearise some states. The arguments have a row for each, and `u` acts along `links`."""
        forest, system = self.forest, self.system
        states, terms = np.arange(len(steps))[:, None], np.arange(1, links.shape[1] + 1)
        flows = self._carried[:, steps] + forest.members @ (forest.chain_loops @ chord_flows.T)
        losses, slopes = system.laws.losses(flows, steps)
        shape = len(flows), len(steps), len(terms) + 1
        by_term = np.zeros(shape)
        np.add.at(losses, (links, states), u)
        by_term[:, :, 0], by_term[links, states, terms] = losses, 1.0
        all_losses = by_term.reshape(len(flows), -1)

        sources = self._source_heads[:, steps]
        unspent = -(forest.chain_loops.T @ (forest.members.T @ all_losses))
        unspent = unspent.reshape(len(forest.chords), *shape[1:])
        chord_ends = system.start[forest.chords], system.end[forest.chords]
        unspent[:, :, 0] += sources[chord_ends[0]] - sources[chord_ends[1]]
        gains = forest.members @ (forest.chain_loops @ self._solve(slopes, unspent))
        gains = gains.reshape(shape)
        all_losses += (slopes[:, :, None] * gains).reshape(len(flows), -1)
        heads = -forest.drops(all_losses).reshape(-1, *shape[1:])
        heads[:, :, 0] += sources
        gains[:, :, 0] += flows
        return LoopResponse(heads, gains)

    def _solve(self, slopes: Floats, unspent: Floats) -> Floats:
        """Return the changes in the loop flows, with states and terms along one axis."""
        count, states, terms = unspent.shape
        by_chain, loops = self._member_sizes @ slopes, self.forest.chain_loops
        changes = np.zeros((states, count, terms))
        if self._pairs is not None:
            matrices = (self._pairs @ by_chain).T.reshape(states, count, count)
            matrices[:, np.arange(count), np.arange(count)] *= 1 + 1e-13  # for closed links' sake
            changes[:] = np.linalg.solve(matrices, unspent.swapaxes(0, 1))
        elif count:
            for state in range(states):
                matrix = sparse.csc_array(loops.T @ (loops * by_chain[:, [state]]))
                matrix.setdiag(matrix.diagonal() * (1 + 1e-13))
                factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
                changes[state] = factors.solve(unspent[:, state])
        return changes.swapaxes(0, 1).reshape(count, states * terms)


class Regulators:
    """The links that shut, or hold a head or a flow, by themselves: check valves, pumps and valves.

    Each takes out a head u of its own. It is open (u = 0), holds its setting, or is shut (Q = 0).
    The links that are `taken` over by the caller are left out.
    """

    def __init__(self, system: SteadyStates, taken: Collection[str]) -> None:
        free = [link.id not in taken for link in system.laws.links]
        self.links = np.flatnonzero(system.laws.regulating & np.array(free, dtype=bool))
        self._laws = system.laws.of_links(self.links)
        self._start, self._end = system.start[self.links], system.end[self.links]

    def regulate(
        self, response: LoopResponse, steps: Indices, u: Floats, regimes: Indices
    ) -> tuple[Floats, Indices]:
        """Return how their u change in the response's other terms, and their regimes.

        The response's last terms are the regulators'. The changes are by state, regulator and term.
        """
        count, one_way = len(self.links), self._laws.one_way[:, steps].T
        flows, excess = response.flows[self.links].swapaxes(0, 1), self._excess(response, steps)
        holds = np.isfinite(excess[:, :, 0])
        own = np.zeros_like(flows)
        own[:, :, 0], own[:, :, -count:] = u, np.eye(count)
        equations = (
            own,
            np.nan_to_num(excess, neginf=0) - _REGULARISATION * own,
            flows - own / CLOSED_SLOPE,
        )
        for _ in range(_MOST_REVIEWS):
            rows = np.choose(regimes[:, :, None], equations)
            changes = -np.linalg.solve(rows[:, :, -count:], rows[:, :, :-count])
            taken, flow, over = (
                table[:, :, 0] + (table[:, :, -count:] @ changes[:, :, :1])[:, :, 0]
                for table in (own, flows, excess)
            )
            wanted = np.select(
                [
                    (regimes != SHUT) & one_way & (flow < -_FLOW_NOISE),
                    (regimes == OPEN) & (over > _HEAD_NOISE),
                    (regimes == HOLDING) & (taken < -_HEAD_NOISE),
                    (regimes == SHUT) & (taken > _HEAD_NOISE) & (over < -_HEAD_NOISE),
                ],
                [SHUT, HOLDING, OPEN, np.where(holds, HOLDING, OPEN)],
                regimes,
            )
            if (wanted == regimes).all():
                break
            regimes = wanted
        return np.asarray(changes, float), regimes

    def _excess(self, response: LoopResponse, steps: Indices) -> Floats:
        """Return by how much each is beyond its setting. That is minus infinity if it has none."""
        laws = self._laws
        reduces, sustains = laws.reduces[:, steps], laws.sustains[:, steps]
        capacity, held = laws.capacity[:, steps], laws.held[:, steps]
        excess = np.select(
            [reduces[:, :, None], sustains[:, :, None]],
            [response.heads[self._end], -response.heads[self._start]],
            response.flows[self.links],
        )
        excess[:, :, 0] -= np.select([reduces, sustains], [held, -held], capacity)
        return excess.swapaxes(0, 1)
