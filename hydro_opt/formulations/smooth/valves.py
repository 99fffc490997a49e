"""Whatever may throttle or shut, as conditions on signs instead of binary states."""

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import Pyomo, constraints
from hydro_opt.formulations.relations import Curve, Value
from hydro_opt.formulations.smooth.builder import HEAD_UNIT, Either, ModelBuilder
from hydro_opt.formulations.smooth.model_data import ModelData
from hydro_opt.formulations.system.components import PipeArc, ValveArc

# A valve's usual flow is at least that at this velocity, in m/s, or the largest station's.
_SLOW = 0.3
_MOST_HEAD = 500.0


def is_plain(pipe: PipeArc, outline: ModelData) -> bool:
    """Whether a pipe's loss is all that ever parts the heads at its ends."""
    return None not in pipe.status and not {pipe.start, pipe.end} & outline.filling


def valves(draft: ModelBuilder) -> None:
    """Let each valve destroy a head X, which has the sign of its flow.

        H[start] - H[end] = loss(Q) + X,  X Q >= 0

    That is all for a link that may be switched. The others have no choice, or little:

        check valve:   min(Q, -X) = 0
        PRV, PSV:      min(Q, max(-X, B)) = 0, where B is how far its head is beyond the target
        FCV:           min(target - Q, X) = 0
        tank's inlet:  X > 0 only towards a tank that is full at the end of the period
    """
    graph, outline = draft.graph, draft.outline
    block, system = graph.block("valves"), graph.system
    bypasses = {pipe.id for station in outline.stations for pipe, _ in station.bypasses}
    pipes = [p for p in system.pipes if p.id not in bypasses and not is_plain(p, outline)]
    arcs: list[PipeArc | ValveArc] = [*pipes, *system.valves]
    places = [(arc, t) for arc in arcs for t in system.periods if graph.passable(arc, t)]
    block.loss = loss = graph.losses(places)
    block.destroyed = pyo.VarList()
    largest = max((station.flow for station in outline.stations), default=float("inf"))
    usual = {
        arc.id: max(
            min(_SLOW * arc.area, largest), *(abs(outline.flows[arc.id, t]) for t in system.periods)
        )
        for arc in arcs
    }
    rules = {}
    for arc, t in places:
        at = arc.id, t
        destroyed = _Valve(draft, arc, t, usual[arc.id]).destroyed()
        rules[at] = graph.drop(arc, t) == loss[at] + destroyed
        values = (Value(loss[at], arc.loss, "head"),)
        flow, span = graph.model.flow[at], graph.bounds.flow[at]
        graph.relations.append(Curve(("valve", *at), flow, 1, span, values))
    block.energy = constraints(rules)


class _Valve:
    """One arc in one period. Its `flow` is in units of its usual one."""

    def __init__(self, draft: ModelBuilder, arc: PipeArc | ValveArc, t: int, usual: float) -> None:
        self.draft, self.arc, self.t, self.usual = draft, arc, t, usual
        self.flow = draft.graph.model.flow[arc.id, t] / usual
        self.price = draft.flow_penalty(usual, t)

    def destroyed(self) -> Pyomo:
        arc, graph = self.arc, self.draft.graph
        checked = isinstance(arc, PipeArc) and arc.check_valve
        switched = arc.status[self.t] is None and not checked
        if isinstance(arc, PipeArc) and not checked and not switched:
            return self._inlets()
        own = graph.model.valves.destroyed.add()
        known = self.draft.outline
        fall = known.heads[arc.start, self.t] - known.heads[arc.end, self.t]
        own.value = fall - float(arc.loss(known.flows[arc.id, self.t]))
        beyond = [self._beyond(arc)] if isinstance(arc, ValveArc) else []
        by_flow = isinstance(arc, ValveArc) and arc.holds == "flow"
        if switched:
            self.draft.agree(own / HEAD_UNIT, self.flow, self.price)
            for excess in () if by_flow else beyond:
                self.draft.agree(self.flow, -excess, self.price)
            return own
        if by_flow:
            either = Either(-beyond[0], (own / HEAD_UNIT,), self.price)
        else:
            either = Either(self.flow, (-own / HEAD_UNIT, *beyond), self.price)
        self.draft.eithers.append(either)
        flow = graph.model.flow[arc.id, self.t]  # a bound beside the condition would jam the solver
        (flow.setub if by_flow else flow.setlb)(None)
        return own + self._inlets()

    def _inlets(self) -> Pyomo:
        graph, total = self.draft.graph, 0
        for tank in graph.system.tanks:
            sense = (tank.id == self.arc.end) - (tank.id == self.arc.start)
            one_way_out = sense < 0 <= self.arc.span[0]
            if sense and tank.id in self.draft.outline.filling and not one_way_out:
                top = next(k.highest for k in self.draft.outline.system.tanks if k.id == tank.id)
                shut = graph.model.valves.destroyed.add()
                shut.bounds, shut.value = (0, _MOST_HEAD), 0.0
                for cause in (
                    graph.model.tanks.level[tank.id, self.t + 1] - top,
                    sense * self.flow,
                ):
                    self.draft.agree(shut / HEAD_UNIT, cause, self.price)
                total += sense * shut
        return total

    def _beyond(self, valve: ValveArc) -> Pyomo:
        """Return how far what a valve holds has passed its widest target."""
        head, (low, high) = self.draft.graph.model.head, valve.targets
        if valve.holds == "flow":
            return self.flow - min(high, valve.span[1]) / self.usual
        if valve.holds == "upstream":
            return (low - head[valve.start, self.t]) / HEAD_UNIT
        return (head[valve.end, self.t] - high) / HEAD_UNIT
