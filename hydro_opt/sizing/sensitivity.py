"""How the slacks answer to changes of size: the network's equations, linearised around a run.

A change of size adds a loss to its pipe. One solve with the transposed nodal matrix then gives the
effect of all pipes on one limit. Tanks carry the effects on their inflows into later steps.
Rules and controls on pressure are taken to switch when they did.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from hydro_opt.epanet import codes
from hydro_opt.epanet.codes import VALVE_ACTIVE
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pipe, Pump, Valve, cross_section
from hydro_opt.network.laws import head_loss, pump_head
from hydro_opt.sizing.evaluator import METRES_PER_VELOCITY, SizingEvaluation, SizingEvaluator
from hydro_opt.sizing.task import Indices

# Conductances, in m3/s for each metre of head, of a shut link and of one that loses nothing.
_SHUT, _FREE = 1e-9, 1e3
_LEAST_FLOW = 1e-5
_EXPONENT = 1.85
_AT_A_LEVEL = 0.002
# Bounds on the size of a model: its entries, its solves, and its nodes over all those solves.
_MOST_ENTRIES, _MOST_SOLVES, _MOST_NODES = 3_000_000, 48, 30_000
# How an active valve's flow answers to the heads at its start and its end.
_REGULATING = {"PRV": (_SHUT, _FREE), "PSV": (_FREE, _SHUT), "FCV": (_SHUT, _SHUT)}


@dataclass(frozen=True)
class LinearResponse:
    """Some limits' `slacks`, and the `effects` of some moves on them, limit by move."""

    slacks: Floats
    effects: Floats


class SizeSensitivities:
    """Builds the responses of one network."""

    def __init__(self, evaluator: SizingEvaluator) -> None:
        self._evaluator, self._network = evaluator, evaluator.task.problem.network
        network = self._network
        self.junctions = len(network.junctions)
        self.starts = np.array([network.node_index[link.start] for link in network.links])
        self.ends = np.array([network.node_index[link.end] for link in network.links])
        self._tanks = np.array([network.node_index[t.id] for t in network.tanks], dtype=np.int64)
        self._areas = np.array(
            [
                (t.volume(t.max_level) - t.volume(t.min_level) + 1e-9)
                / (t.max_level - t.min_level + 1e-9)
                for t in network.tanks
            ]
        )
        self._others = [(at, k) for at, k in enumerate(network.links) if not isinstance(k, Pipe)]
        blank = evaluator.choices.pipes[0]
        pipes = [link if isinstance(link, Pipe) else blank for link in network.links]
        values: dict[str, Any] = {
            name: np.array([getattr(pipe, name) for pipe in pipes])
            for name in ("length", "diameter", "roughness", "minor_loss")
        }
        self._pipes = replace(blank, **values)

    def response(
        self, run: SizingEvaluation, pipes: Indices, targets: Floats, whole: bool
    ) -> LinearResponse:
        """Return the effects of moving each of some pipes to its target, at the tightest limits.

        With `whole`, a move is large, and the flow that it turns into other paths is solved for.
        """
        choices, limits = self._evaluator.choices, self._evaluator.limits
        times, rows = tightest(run.slacks, _MOST_ENTRIES // max(len(pipes), 1))
        solves = self._solves(run, times)
        stand_ins = solves[np.maximum(np.searchsorted(solves, times, "right") - 1, 0)]
        effects = np.zeros((len(rows), len(pipes)))
        levels = np.zeros((len(self._tanks), len(pipes)))
        links, tanks, carried = choices.links[pipes], len(self._tanks), self._carried(run)
        for solve, following in zip(solves, np.append(solves[1:], solves[-1]), strict=True):
            step, own = _NodalEquations(self, run, solve), np.flatnonzero(stand_ins == solve)
            flows = run.flows[solve, links]
            before = choices.losses(run.design[pipes], flows, pipes)
            added = choices.losses(targets, flows, pipes) - before
            if whole and len(choices.links) * len(self._network.nodes) <= _MOST_ENTRIES:
                added = _with_diversion(added, before, step.shares(choices.links)[pipes])
            by_loss, by_level = step.effects(*self._outputs(run, solve, rows[own]))
            total = by_loss[:, links] * added + by_level[:, self._tanks] @ levels
            effects[own] = total[tanks:]
            if tanks:
                seconds = (run.times[following] - run.times[solve]) / self._areas
                feedback = np.eye(tanks) - seconds[:, None] * by_level[:tanks, self._tanks]
                levels += np.linalg.lstsq(feedback, seconds[:, None] * total[:tanks])[0]
                levels *= carried[solve + 1 : following + 1].prod(axis=0)[:, None]
        slacks = run.slacks[times, rows]
        self._add_areas(effects, run, rows, pipes, targets)
        margins = limits.margins[rows]
        slacks = np.where(slacks > 0, np.maximum(slacks - margins, 0.0), slacks)
        return LinearResponse(slacks, np.nan_to_num(effects, posinf=0.0, neginf=0.0))

    def shares(self, run: SizingEvaluation) -> Floats:
        """Return each sized pipe's share of the resistance round its loop: 0 if it is in none."""
        solve = int(np.abs(run.flows).sum(axis=1).argmax())
        return _NodalEquations(self, run, solve).shares(self._evaluator.choices.links)

    def conductances(self, run: SizingEvaluation, solve: int) -> tuple[Floats, Floats]:
        """Return how each link's flow answers to the head at its start, and to that at its end."""
        choices = self._evaluator.choices
        flows = np.maximum(np.abs(run.flows[solve]), _LEAST_FLOW)
        losses = head_loss(self._pipes, flows, self._network.options)
        losses[choices.links] = choices.losses(run.design, flows[choices.links])
        slopes = _EXPONENT * losses / flows
        falls = np.abs(run.heads[solve, self.starts] - run.heads[solve, self.ends])
        for at, link in self._others:
            slopes[at] = 2 * falls[at] / flows[at]
            if isinstance(link, Pump):
                lifts = pump_head(link.curve, flows[at] * np.array([1.0, 1.01]))
                slopes[at] = (lifts[0] - lifts[1]) / (0.01 * flows[at])
        at_start = 1 / np.clip(slopes, 1 / _FREE, 1 / _SHUT)
        at_start[run.statuses[solve] <= codes.STATE_CLOSED] = _SHUT
        at_end = at_start.copy()
        for at, link in self._others:
            if isinstance(link, Valve) and run.statuses[solve, at] == VALVE_ACTIVE:
                at_start[at], at_end[at] = _REGULATING.get(link.kind, (at_start[at], at_end[at]))
        return at_start, at_end

    def _solves(self, run: SizingEvaluation, times: Indices) -> Indices:
        """Choose the solves to linearise. Each stands in for those up to the next."""
        count, nodes = run.heads.shape
        most = max(2, min(_MOST_SOLVES, _MOST_NODES // nodes))
        needed = np.array(list(dict.fromkeys(times.tolist())), dtype=np.int64)
        if not len(self._tanks):
            return np.sort(needed[:most]) if len(needed) else np.zeros(1, dtype=np.int64)
        spread = np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
        return np.union1d(needed[: most // 2], spread)

    def _outputs(self, run: SizingEvaluation, solve: int, rows: Indices) -> tuple[Floats, Floats]:
        """Return the weights on flows and on heads of each tank's inflow, and then of each row."""
        limits, tanks = self._evaluator.limits, len(self._tanks)
        on_flows = np.zeros((len(self.starts), tanks + len(rows)))
        on_heads = np.zeros((len(self._network.nodes), tanks + len(rows)))
        on_flows[:, :tanks] = self.ends[:, None] == self._tanks
        on_flows[:, :tanks] -= self.starts[:, None] == self._tanks
        columns, is_head = tanks + np.arange(len(rows)), rows < len(limits.nodes)
        on_heads[limits.nodes[rows[is_head]], columns[is_head]] = limits.signs[rows[is_head]]
        links = limits.links[rows[~is_head] - len(limits.nodes)]
        scales = METRES_PER_VELOCITY / self._sections(run)[links]
        on_flows[links, columns[~is_head]] = -np.sign(run.flows[solve, links]) * scales
        return on_flows, on_heads

    def _add_areas(
        self, effects: Floats, run: SizingEvaluation, rows: Indices, pipes: Indices, targets: Floats
    ) -> None:
        """Add what a pipe's own cross-section does to the flow that it may carry."""
        choices, limits = self._evaluator.choices, self._evaluator.limits
        places = np.flatnonzero(rows >= len(limits.nodes))
        velocity_rows, links = rows[places] - len(limits.nodes), choices.links[pipes]
        growth = cross_section(choices.diameters(targets)) / self._sections(run)[links] - 1
        row, move = np.nonzero(limits.links[velocity_rows, None] == links)
        slack = METRES_PER_VELOCITY * limits.velocities[velocity_rows[row]] * growth[move]
        effects[places[row], move] += slack

    def _sections(self, run: SizingEvaluation) -> Floats:
        return cross_section(
            self._evaluator.all_diameters(self._evaluator.choices.diameters(run.design))
        )

    def _carried(self, run: SizingEvaluation) -> Floats:
        """Return by how much each solve multiplies an earlier change of each tank's level.

        A tank that reaches its top or a control's level sooner is also sooner at its new inflow.
        """
        factors = np.ones((len(run.times), len(self._tanks)))
        for column, (tank, node) in enumerate(zip(self._network.tanks, self._tanks, strict=True)):
            triggers = (c.value for c in self._network.controls if c.node == tank.id)
            edges = tank.elevation + np.array([tank.max_level, *triggers])
            there = (np.abs(run.heads[:, node, None] - edges) < _AT_A_LEVEL).any(axis=1)
            inflows = run.flows @ ((self.ends == node) * 1.0 - (self.starts == node))
            arrived = np.flatnonzero(there[1:] & (np.abs(inflows[:-1]) > _LEAST_FLOW)) + 1
            factors[arrived, column] = (inflows[arrived] / inflows[arrived - 1]).clip(-1.0, 1.0)
        return factors


class _NodalEquations:
    """One solve's equations. Junctions come first among the nodes, and only their heads move."""

    def __init__(self, network: SizeSensitivities, run: SizingEvaluation, solve: int) -> None:
        self._starts, self._ends = starts, ends = network.starts, network.ends
        at_start, at_end = network.conductances(run, solve)
        self._junctions = network.junctions
        self._conductances, links = at_start, np.tile(np.arange(len(starts)), 2)
        places, shape = (links, np.append(starts, ends)), (len(starts), run.heads.shape[1])
        self._weights = csc_array((np.append(at_start, -at_end), places), shape=shape).T
        self._incidence = csc_array((np.repeat([1.0, -1.0], len(starts)), places), shape=shape)
        matrix = (self._weights @ self._incidence)[: self._junctions, : self._junctions].tocsc()
        matrix.setdiag(matrix.diagonal() * (1 + 1e-14) + 1e-12)
        self._factors = splu(matrix)

    def effects(self, on_flows: Floats, on_heads: Floats) -> tuple[Floats, Floats]:
        """Return what a loss in each link, and a rise of each fixed head, add to some sums."""
        direct = self._weights @ on_flows + on_heads
        adjoint = np.zeros_like(direct)
        adjoint[: self._junctions] = self._factors.solve(direct[: self._junctions])
        across = self._incidence @ adjoint
        by_loss = (across - on_flows) * self._conductances[:, None]
        return by_loss.T, (direct - self._weights @ across).T

    def shares(self, links: Indices) -> Floats:
        """Return each of some pipes' share of the resistance round its loop."""
        columns = np.arange(len(links))
        heads = self._incidence[links].T.toarray()
        heads[: self._junctions] = self._factors.solve(heads[: self._junctions])
        heads[self._junctions :] = 0.0
        falls = heads[self._starts[links], columns] - heads[self._ends[links], columns]
        return np.asarray(np.clip(1 - self._conductances[links] * falls, 1e-6, 1.0))


def _with_diversion(added: Floats, before: Floats, shares: Floats) -> Floats:
    """Return the linear losses that divert as much flow as the pipes' true laws would."""
    ratios = 1 + np.divide(added, before, out=np.zeros_like(added), where=before != 0)
    rest, kept = _EXPONENT * (1 - shares) / shares, np.ones_like(added)
    for _ in range(6):
        loss = ratios * kept**_EXPONENT
        kept -= (loss + rest * (kept - 1) - 1) / (_EXPONENT * loss / kept + rest)
    return (1 - kept) * _EXPONENT * before / shares


def tightest(slacks: Floats, most: int) -> tuple[Indices, Indices]:
    """Return the solve and row of each limit's least slack, and then of a few others."""
    count, limits = slacks.shape
    times, rows = slacks.argmin(axis=0), np.arange(limits)
    order = np.argsort(slacks[times, rows], kind="stable")[:most]
    times, rows = times[order], rows[order]
    if count > 1 and (slack := min(most - len(rows), 2 * limits)) > 0:
        rest = slacks.copy()
        rest[times, rows] = np.inf
        others = np.argsort(rest, axis=None, kind="stable")[:slack]
        later, again = np.divmod(others[np.isfinite(rest.ravel()[others])], limits)
        times, rows = np.append(times, later), np.append(rows, again)
    return times, rows
