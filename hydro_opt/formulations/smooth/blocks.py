"""The smooth model's own blocks: its stations, and whatever may throttle or shut.

They use conditions on signs where other models have binary states. The builder lists those
conditions, which the linear start and the nonlinear program each state in their own way.
"""

from dataclasses import dataclass, field

import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo, constraints, variables
from hydro_opt.formulations.laws import Law
from hydro_opt.formulations.network_variables import Curve, NetworkVariables, Value
from hydro_opt.formulations.smooth.model_data import ModelData, StationData
from hydro_opt.formulations.system import PipeArc, ValveArc

# Missing a limit by a cubic metre costs this many times the price of one.
PENALTY = 10.0
# In a condition on signs, a head counts in units of this many metres.
HEAD_UNIT = 10.0
_DUTIES = {True: (1.0, 1.0), None: (0.0, 1.0)}
# A station's least mean flow in a period is taken as this share of its first pump's.
_LEAST_DUTY = 0.5
# Corners are rounded over this share of a station's flow.
_CORNER = 0.02
# A valve's usual flow is at least that at this velocity, in m/s, or the largest station's.
_SLOW = 0.3
_MOST_HEAD = 500.0


@dataclass(frozen=True, eq=False)
class SignCondition:
    """effect cause + slack >= 0: two linear terms of about unit size have no opposite signs.

    A unit of slack costs `price`.
    """

    effect: Pyomo
    cause: Pyomo
    slack: Pyomo
    price: float


@dataclass(frozen=True, eq=False)
class Complementarity:
    """Neither `amount` nor the largest of `reasons` is below zero, and one of the two is zero.

    That is a valve which sets its own state. The linear start pays `price` for a unit of miss.
    """

    amount: Pyomo
    reasons: tuple[Pyomo, ...]
    price: float


@dataclass(frozen=True, eq=False)
class DownTimeBound:
    """flow >= share min(before, after), with the minimum rounded over a `corner`."""

    flow: Pyomo
    before: Pyomo
    after: Pyomo
    share: float
    corner: float


@dataclass
class ModelBuilder:
    """`penalties` are the terms of the objective that are no part of the bill."""

    data: ModelData
    graph: NetworkVariables
    signs: list[SignCondition] = field(default_factory=list)
    complementarities: list[Complementarity] = field(default_factory=list)
    rests: list[DownTimeBound] = field(default_factory=list)
    penalties: list[Pyomo] = field(default_factory=list)

    def slack(self, price: float) -> Pyomo:
        """Return a new variable from zero up, of which a unit costs a price."""
        slack = self.graph.model.slacks.add()
        slack.value = 0.0
        self.penalties.append(price * slack)
        return slack

    def flow_penalty(self, flow: float, t: int) -> float:
        """Return the penalty for missing this flow throughout a period."""
        return PENALTY * self.data.water_price * flow * self.graph.system.length(t)

    def add_sign_condition(self, effect: Pyomo, cause: Pyomo, price: float) -> None:
        """Keep two terms from having opposite signs."""
        self.signs.append(SignCondition(effect, cause, self.slack(price), price))


def stations(builder: ModelBuilder) -> None:
    """Give each station a duty, and a flow and a lift while it runs. `station_laws` ties them."""
    block, system = builder.graph.block("pumps"), builder.graph.system
    places = [((s.arc.id, t), s.arc.status[t]) for s, t in running_places(builder)]
    block.duty = variables({at: _DUTIES[status] for at, status in places})
    block.running = variables({at: (None, None) for at, _ in places})
    block.lift = variables({at: (None, None) for at, _ in places})
    block.power = variables({at: (None, None) for at, _ in places})
    bypasses = [pipe for station in builder.data.stations for pipe, _ in station.bypasses]
    block.passing = variables({(p.id, t): (None, None) for p in bypasses for t in system.periods})


def running_places(builder: ModelBuilder) -> list[tuple[StationData, int]]:
    """Return each station with each period in which it may run."""
    graph = builder.graph
    pairs = ((s, t) for s in builder.data.stations for t in graph.system.periods)
    return [(station, t) for station, t in pairs if graph.passable(station.arc, t)]


def throughput(builder: ModelBuilder, station: StationData, t: int) -> Pyomo:
    """Return the mean flow through a station and its bypasses."""
    flow = builder.graph.model.flow
    return flow[station.arc.id, t] + sum(sense * flow[p.id, t] for p, sense in station.bypasses)


def station_laws(builder: ModelBuilder, rules: Pyomo, station: StationData, t: int) -> None:
    """Add the laws of a station that runs for a share u of a period, at flow q and lift h.

    The network carries the mean flow Q, so it lacks the friction R of the true one:

        Q = u q,  h = H[end] - H[start] + R (q^2 - Q^2)
        weakest(q) <= h <= strongest(q)
        power = u weight q |h| / efficiency(q)

    `running` is q, and below 0 stands for a lift above shut-off, at which nothing flows. While the
    station rests, a bypass carries p in the same way, and Q includes its (1 - u) p.
    """
    graph, at = builder.graph, (station.arc.id, t)
    block, flow, friction = graph.model.pumps, graph.model.flow, station.pumps.friction
    duty = block.duty[at] if graph.passable(station.arc, t) else 0.0
    corner = _CORNER * station.least

    def forward(x: Pyomo) -> Pyomo:
        return (x + (x**2 + corner**2) ** 0.5) / 2

    def square(x: Pyomo) -> Pyomo:
        return x * (x**2 + corner**2) ** 0.5

    def held_back(x: Pyomo) -> Pyomo:
        return max(station.lift, 1.0) / station.least * forward(-x)

    felt = friction * square(throughput(builder, station, t))
    free = {p.id: block.passing[p.id, t] for p, _ in station.bypasses}
    passing = {
        p.id: forward(free[p.id]) if p.check_valve else free[p.id] for p, _ in station.bypasses
    }
    passed = sum(sense * passing[pipe.id] for pipe, sense in station.bypasses)
    for pipe, sense in station.bypasses:
        law = builder.data.losses.get((pipe.id, t))
        loss = (law(passing[pipe.id]) if law else 0) - (
            held_back(free[pipe.id]) if pipe.check_valve else 0
        )
        flow[pipe.id, t].setlb(None)
        rules.add(flow[pipe.id, t] == (1 - duty) * passing[pipe.id])
        rules.add(graph.drop(pipe, t) == loss + sense * (friction * square(passed) - felt))
    if at not in block.duty:
        return
    running, lift = forward(block.running[at]), block.lift[at]
    flow[at].bounds = (None, None)
    rules.add(flow[at] == duty * running)
    rules.add(lift == friction * square(running) - felt - graph.drop(station.arc, t))
    given = lift - held_back(block.running[at])
    if station.pumps.flows[..., 0].size == 1:
        rules.add(given == _polynomial(station.strongest, running))
    else:
        rules.add(given <= _polynomial(station.strongest, running))
        rules.add(given >= _polynomial(station.weakest, running) - _CORNER * station.lift)
    size = (lift**2 + (_CORNER * station.lift) ** 2) ** 0.5
    rules.add(
        block.power[at] == station.weight * flow[at] * size / station.efficiency(running, pyo.exp)
    )


def ramps(builder: ModelBuilder) -> None:
    """Limit how fast each station's mean flow changes: |Q[t] - Q[t - 1]| <= ramp usual flow."""
    graph, ramp = builder.graph, builder.data.ramp
    flow, rules = graph.model.flow, dict[tuple[str, int, int], Pyomo]()
    for station in builder.data.stations if ramp is not None else ():
        for t in graph.system.periods[1:]:
            change = flow[station.arc.id, t] - flow[station.arc.id, t - 1]
            most = (ramp or 0.0) * station.flow + builder.slack(builder.flow_penalty(1.0, t))
            rules |= {(station.arc.id, t, sign): sign * change <= most for sign in (1, -1)}
    graph.block("ramps").change = constraints(rules)


def up_and_down_times(builder: ModelBuilder) -> None:
    """Forbid runs and rests of one or two periods.

    With A the ratio of a station's greatest flow to its least, over K = 1 or 2 periods:

        Q[t + 1] + ... + Q[t + K] <= K A (Q[t] + Q[t + K + 1])
        Q[t + i] >= min(Q[t], Q[t + K + 1]) / A,  for i = 1 ... K

    The first is the paper's bound on curvature at its tightest parameter, and is linear. Before the
    first period comes the last, or else the usual flow of those pumps that were running.
    """
    graph, rules = builder.graph, {}
    count = len(graph.system.periods)
    for station in builder.data.stations:
        name, ratio = station.arc.id, station.flow / (_LEAST_DUTY * station.least)
        runs, rests = builder.data.short.get(name, (0, 0))
        flows = {t: graph.model.flow[name, t] for t in graph.system.periods}
        pasts = [d.past for d in graph.system.decisions if d.past and d.link in station.pumps.pumps]
        flows[-1] = station.flow * sum(past.on for past in pasts) / len(station.pumps.pumps)
        for length in range(1, min(max(runs, rests), count - 2) + 1):
            for t in range(-1, count - length - 1) if pasts else range(count):
                window = [s % count if s > 0 else s for s in range(t, t + length + 2)]
                before, *inner, after = (flows[s] for s in window)
                if length <= runs:
                    rules[name, length, t] = sum(inner) <= length * ratio * (before + after)
                if length <= rests and all(s < 0 or graph.passable(station.arc, s) for s in window):
                    corner = _CORNER * station.flow
                    builder.rests += [
                        DownTimeBound(flow, before, after, 1 / ratio, corner) for flow in inner
                    ]
    graph.block("up_times").no_short_run = constraints(rules)


def _polynomial(law: Law, x: Pyomo) -> Pyomo:
    return law.constant + sum(weight * x ** int(power) for weight, power in law.powers)


def is_plain(pipe: PipeArc, data: ModelData) -> bool:
    """Whether a pipe's loss is all that ever parts the heads at its ends."""
    return None not in pipe.status and not {pipe.start, pipe.end} & data.filling


def valves(builder: ModelBuilder) -> None:
    """Let each valve destroy a head X, which has the sign of its flow.

        H[start] - H[end] = loss(Q) + X,  X Q >= 0

    That is all for a link that may be switched. The others have no choice, or little:

        check valve:   min(Q, -X) = 0
        PRV, PSV:      min(Q, max(-X, B)) = 0, where B is how far its head is beyond the target
        FCV:           min(target - Q, X) = 0
        tank's inlet:  X > 0 only towards a tank that is full at the end of the period
    """
    graph, data = builder.graph, builder.data
    block, system = graph.block("valves"), graph.system
    bypasses = {pipe.id for station in data.stations for pipe, _ in station.bypasses}
    pipes = [p for p in system.pipes if p.id not in bypasses and not is_plain(p, data)]
    arcs: list[PipeArc | ValveArc] = [*pipes, *system.valves]
    places = [(arc, t) for arc in arcs for t in system.periods if graph.passable(arc, t)]
    block.loss = loss = graph.losses(places)
    block.destroyed = pyo.VarList()
    largest = max((station.flow for station in data.stations), default=float("inf"))
    usual = {
        arc.id: max(
            min(_SLOW * arc.area, largest), *(abs(data.flows[arc.id, t]) for t in system.periods)
        )
        for arc in arcs
    }
    rules = {}
    for arc, t in places:
        at = arc.id, t
        destroyed = _ValveState(builder, arc, t, usual[arc.id]).destroyed()
        rules[at] = graph.drop(arc, t) == loss[at] + destroyed
        values = (Value(loss[at], arc.loss, "head"),)
        flow, span = graph.model.flow[at], graph.bounds.flow[at]
        graph.relations.append(Curve(("valve", *at), flow, 1, span, values))
    block.energy = constraints(rules)


class _ValveState:
    """One arc in one period. Its `flow` is in units of its usual one."""

    def __init__(
        self, builder: ModelBuilder, arc: PipeArc | ValveArc, t: int, usual: float
    ) -> None:
        self.builder, self.arc, self.t, self.usual = builder, arc, t, usual
        self.flow = builder.graph.model.flow[arc.id, t] / usual
        self.price = builder.flow_penalty(usual, t)

    def destroyed(self) -> Pyomo:
        arc, graph = self.arc, self.builder.graph
        checked = isinstance(arc, PipeArc) and arc.check_valve
        switched = arc.status[self.t] is None and not checked
        if isinstance(arc, PipeArc) and not checked and not switched:
            return self._inlets()
        own = graph.model.valves.destroyed.add()
        known = self.builder.data
        fall = known.heads[arc.start, self.t] - known.heads[arc.end, self.t]
        own.value = fall - float(arc.loss(known.flows[arc.id, self.t]))
        beyond = [self._beyond(arc)] if isinstance(arc, ValveArc) else []
        by_flow = isinstance(arc, ValveArc) and arc.holds == "flow"
        if switched:
            self.builder.add_sign_condition(own / HEAD_UNIT, self.flow, self.price)
            for excess in () if by_flow else beyond:
                self.builder.add_sign_condition(self.flow, -excess, self.price)
            return own
        if by_flow:
            pair = Complementarity(-beyond[0], (own / HEAD_UNIT,), self.price)
        else:
            pair = Complementarity(self.flow, (-own / HEAD_UNIT, *beyond), self.price)
        self.builder.complementarities.append(pair)
        flow = graph.model.flow[arc.id, self.t]  # a bound beside the condition would jam the solver
        (flow.setub if by_flow else flow.setlb)(None)
        return own + self._inlets()

    def _inlets(self) -> Pyomo:
        graph, total = self.builder.graph, 0
        for tank in graph.system.tanks:
            sense = (tank.id == self.arc.end) - (tank.id == self.arc.start)
            one_way_out = sense < 0 <= self.arc.span[0]
            if sense and tank.id in self.builder.data.filling and not one_way_out:
                top = next(k.highest for k in self.builder.data.system.tanks if k.id == tank.id)
                shut = graph.model.valves.destroyed.add()
                shut.bounds, shut.value = (0, _MOST_HEAD), 0.0
                for cause in (
                    graph.model.tanks.level[tank.id, self.t + 1] - top,
                    sense * self.flow,
                ):
                    self.builder.add_sign_condition(shut / HEAD_UNIT, cause, self.price)
                total += sense * shut
        return total

    def _beyond(self, valve: ValveArc) -> Pyomo:
        """Return how far what a valve holds has passed its widest target."""
        head, (low, high) = self.builder.graph.model.head, valve.targets
        if valve.holds == "flow":
            return self.flow - min(high, valve.span[1]) / self.usual
        if valve.holds == "upstream":
            return (low - head[valve.start, self.t]) / HEAD_UNIT
        return (head[valve.end, self.t] - high) / HEAD_UNIT
