"""The data of the smooth model, from the problem and a run of it, on the reduced network."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self, TypeVar

import numpy as np

from hydro_opt.epanet.outputs import ElementOutputs
from hydro_opt.epanet.stepping import TIME
from hydro_opt.errors import InputError
from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.formulations import system as parts
from hydro_opt.formulations.bounds import Place
from hydro_opt.formulations.derivation import system_of
from hydro_opt.formulations.smooth.laws import SmoothLoss, smooth_loss
from hydro_opt.formulations.smooth.model_data import ModelData, StationData
from hydro_opt.formulations.system import held_until, period_edges
from hydro_opt.hydraulics.reduction import reduce_network, reduced_limits
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pipe, Pump
from hydro_opt.network.operation import HOUR
from hydro_opt.network.topology import connected_nodes
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.constraints.pressure import MAX_PRESSURE, MIN_PRESSURE
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.nlp.system_curves import SystemCurves
from hydro_opt.scheduling.options import NlpOptions
from hydro_opt.scheduling.period_methods.margins import Margins
from hydro_opt.study.baseline_controls import operation_of

AnyArc = TypeVar("AnyArc", bound=parts.SystemArc)

_ACCURACY = 0.1
# In each zone, this many junctions with the least to spare have their pressure limited, from each
# side.
_LIMITED = 4
# A cubic metre may pass this many of the dearest stations.
_LIFTS_IN_A_ROW = 2.0


def refuse_what_is_not_smooth(problem: Problem) -> None:
    """Raise `InputError` that names each element which needs a discrete choice in the plan."""
    faults = [
        f"tower {tower.tank}, whose inlet works only above a head" for tower in problem.towers
    ]
    if faults:
        lines = [f"The method nlp cannot represent {fault}." for fault in faults]
        raise InputError("\n".join([*lines, "Use the method hybrid or minlp."]))


@dataclass(frozen=True)
class ReferenceRun:
    """A run about which the model is built. Each array has a row for each hydraulic step.

    `heads` and `flows` are of every node and link, and `demands` of every junction. `states` has
    the states of each link that is scheduled or controlled.
    """

    times: Floats
    seconds: Floats
    heads: Floats
    demands: Floats
    flows: Floats
    states: Mapping[str, Floats]

    @classmethod
    def of(cls, problem: Problem, inp: bytes, plan: EncodedSchedule) -> Self:
        """Run a plan with soft tanks. Only this run records so much, as that slows a search."""
        outputs = ElementOutputs.everywhere(problem.network)
        evaluator = Evaluator(problem, inp, lambda: None, soft_tanks=True, outputs=outputs)
        with closing(evaluator):
            rows, columns = np.nan_to_num(evaluator.simulate(plan)), evaluator.columns
        return cls(
            times=rows[:, TIME],
            seconds=np.diff(rows[:, TIME], append=problem.duration),
            heads=rows[:, columns.heads],
            demands=rows[:, columns.demands][:, : len(problem.network.junctions)],
            flows=rows[:, columns.link_flows],
            states=dict(zip(evaluator.simulator.links, rows[:, columns.states].T, strict=True)),
        )


class ModelPreparation:
    """Reduces the network and finds its stations once, and gives the model's data about any run.

    `gate_frictions` has the friction of the system curve of each scheduled valve or pipe.
    """

    def __init__(
        self, evaluator: Evaluator, inp: bytes, options: NlpOptions, known: ReferenceRun
    ) -> None:
        self._problem = problem = evaluator.problem
        self._options, self._margins = options, Margins()
        self._edges = period_edges(problem, options.period // timedelta(seconds=1))
        self._limited: set[str] = set()
        self._node_map: Mapping[str, str] = {}
        self._variances: Mapping[str, list[float]] = {}
        self.reduced = self._reduce(known) if options.reduce else problem
        system = self._system(known)
        demands = known.demands.sum(axis=1)
        usual = int(np.abs(demands - np.average(demands, weights=known.seconds)).argmin())
        states = {link: float(each[usual]) for link, each in known.states.items()}
        with closing(SystemCurves(evaluator, inp, system, known.times[usual], states)) as curves:
            self.stations = tuple(curves.stations())
            scheduled = {decision.link for decision in problem.decisions}
            gates = (arc.id for arc in system.conduits if arc.id in scheduled)
            self.gate_frictions = {gate: curves.curve([gate], {}).friction for gate in gates}
        self.water_price = _water_price(system, self.stations)
        self._losses = self._smooth_losses()

    def tighten(self, missed: Iterable[Violation]) -> None:
        """Plan from now on with the limits tightened by what EPANET found missed."""
        for miss in missed:
            if miss.kind in (MIN_PRESSURE.kind, MAX_PRESSURE.kind) and miss.element:
                miss = replace(miss, element=self._node_map.get(miss.element, miss.element))
                self._limited.add(miss.element or "")
            self._margins = self._margins.widened([miss])

    def build_model_data(self, known: ReferenceRun, short: int | None) -> ModelData:
        """Return the data. With `short` None, the study's limits decide which runs are short."""
        system = self._margins.applied(self._system(known))
        statuses = {pump.id: pump.status for pump in system.pumps}
        stations = tuple(
            replace(s, arc=replace(s.arc, status=statuses[s.arc.id])) for s in self.stations
        )
        system = replace(system, pumps=tuple(station.arc for station in stations))
        network = self._problem.network
        means = self._overlaps(known)
        heads = self._by_place(system.nodes, network.node_index, means @ self._usable_heads(known))
        return ModelData(
            system=system,
            stations=stations,
            losses=self._losses,
            limited=self._tightest(system, heads) | self._limited,
            filling=frozenset(tank for tank, own in self._problem.tanks.items() if own.may_fill),
            heads=heads,
            flows=self._by_place(system.arcs, network.link_index, means @ known.flows),
            short={s.arc.id: self._short(s, short) for s in stations},
            ramp=self._options.ramp,
            water_price=self.water_price,
        )

    def _reduce(self, known: ReferenceRun) -> Problem:
        problem, given = self._problem, self._options.accuracy
        network = problem.network
        accuracy = _ACCURACY if given is None else given * network.units.length.size
        borders = (node for d in problem.deliveries for node in (d.node, d.border) if node)
        reduction = reduce_network(network, accuracy, [*problem.scheduled_links, *borders])
        usual = np.median(self._overlaps(known) @ self._usable_heads(known), axis=0)
        lowest, highest = reduced_limits(
            reduction, problem.min_pressure, problem.max_pressure, usual
        )
        middles = np.convolve(self._edges, (0.5, 0.5), "valid").astype(int).tolist()
        self._variances = {k: v.tolist() for k, v in reduction.flow_variances(middles).items()}
        self._node_map = reduction.node_map
        same = (link.id for link in reduction.network.links if link == network.link(link.id))
        velocities = {id_: problem.max_velocity[id_] for id_ in same if id_ in problem.max_velocity}
        problem = replace(problem, min_pressure=lowest, max_pressure=highest)
        return replace(problem, network=reduction.network, max_velocity=velocities)

    def _system(self, known: ReferenceRun) -> parts.System:
        """A link with its own controls is as in the run, and free in a period with a switch."""
        network, overlaps = self._problem.network, self._overlaps(known)
        patterned = (pump.id for pump in network.pumps if pump.speed_pattern)
        own = {*operation_of(network), *patterned} - set(self._problem.scheduled_links)
        statuses = {}
        for link in own:
            if isinstance(network.link(link), Pump):
                on = known.flows[:, network.link_index[link]] > 0
            else:
                on = known.states[link] != CLOSED
            shares = (overlaps @ on).round(6).tolist()
            statuses[link] = tuple(None if 0 < share < 1 else bool(share) for share in shares)
        given = dict.fromkeys(own, (True,) * len(overlaps))
        system = system_of(self.reduced, self._edges, "nlp", given)
        system = replace(system, tanks=tuple(replace(tank, spills=False) for tank in system.tanks))

        def as_run(arcs: tuple[AnyArc, ...]) -> tuple[AnyArc, ...]:
            return tuple(replace(arc, status=statuses.get(arc.id, arc.status)) for arc in arcs)

        pipes, pumps, valves = as_run(system.pipes), as_run(system.pumps), as_run(system.valves)
        return replace(system, pipes=pipes, pumps=tuple(map(self._held, pumps)), valves=valves)

    def _held(self, pump: parts.PumpArc) -> parts.PumpArc:
        """Fix a pump where its past holds it. Dispatch sees to less than a period of that."""
        decision = next((each for each in self._problem.decisions if each.link == pump.id), None)
        if not (decision and decision.past) or (until := held_until(decision)) < max(
            np.diff(self._edges)
        ):
            return pump
        pairs = zip(self._edges[1:], pump.status, strict=True)
        status = (decision.past.on if end <= until and own is None else own for end, own in pairs)
        return replace(pump, status=tuple(status))

    def _smooth_losses(self) -> dict[Place, SmoothLoss]:
        network, none = self.reduced.network, [0.0] * (len(self._edges) - 1)
        laws = {p.id: smooth_loss(p, network.options) for p in network.links if isinstance(p, Pipe)}
        return {
            (pipe, t): law.with_variance(variance)
            for pipe, law in laws.items()
            for t, variance in enumerate(self._variances.get(pipe, none))
        }

    def _overlaps(self, known: ReferenceRun) -> Floats:
        """Return the share of each period that each solve holds for."""
        edges = np.array(self._edges, float)[:, None]
        ends = np.minimum(edges[1:], known.times + known.seconds)
        shares: Floats = (ends - np.maximum(edges[:-1], known.times)).clip(min=0)
        return shares / np.diff(edges, axis=0)

    def _usable_heads(self, known: ReferenceRun) -> Floats:
        """Return the heads, with those of a junction that is cut off at its elevation."""
        junctions = self._problem.network.junctions
        ground = np.array([junction.elevation for junction in junctions])
        heads, own = known.heads.copy(), known.heads[:, : len(ground)]
        wild = np.abs(own - ground) > -CUT_OFF_PRESSURE / 2
        heads[:, : len(ground)] = np.where(wild, ground, own)
        return heads

    def _by_place(
        self,
        elements: Iterable[
            parts.SystemArc | parts.SystemJunction | parts.SystemReservoir | parts.SystemTank
        ],
        columns: Mapping[str, int],
        values: Floats,
    ) -> dict[Place, float]:
        return {
            (element.id, t): value
            for element in elements
            for t, value in enumerate(values[:, columns[element.id]].tolist())
        }

    def _tightest(self, system: parts.System, heads: Mapping[Place, float]) -> frozenset[str]:
        network, scheduled = self.reduced.network, set(self._problem.scheduled_links)
        numbers = connected_nodes(network, lambda x: isinstance(x, Pipe) and x.id not in scheduled)
        zones, spare = dict(zip(network.node_index, numbers, strict=True)), defaultdict(list)
        for junction in system.junctions:
            own = [heads[junction.id, t] for t in system.periods]
            spare[zones[junction.id], "min"].append((min(own) - junction.lowest, junction.id))
            spare[zones[junction.id], "max"].append((junction.highest - max(own), junction.id))
        return frozenset(name for each in spare.values() for _, name in sorted(each)[:_LIMITED])

    def _short(self, station: StationData, short: int | None) -> tuple[int, int]:
        decisions = [d for d in self._problem.decisions if d.link in station.pumps.pumps]
        if not decisions or station.steady:
            return 0, 0
        if short is not None:
            return short, short
        period = int(np.diff(self._edges).max())
        least = min(d.min_on for d in decisions), min(d.min_off for d in decisions)
        runs, rests = (min(2, max(0, (seconds - 1) // period)) for seconds in least)
        return runs, rests


def _water_price(system: parts.System, stations: Iterable[StationData]) -> float:
    """Return about the most that a cubic metre can cost, with its share of peaks and starts."""
    charge = sum(meter.demand_charge for meter in system.meters) / 4
    start = max(system.start_costs.values(), default=0.0) / HOUR
    pumped = (s.energy * (max(map(abs, s.arc.price)) + charge) + start / s.flow for s in stations)
    traded = [*(s.cost for s in system.sources), *(abs(d.price) for d in system.deliveries)]
    return _LIFTS_IN_A_ROW * max(pumped, default=0.0) + max(traded, default=0.0) or 1.0
