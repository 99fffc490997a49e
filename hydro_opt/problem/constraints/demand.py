"""Every demand must be met, with water that comes from somewhere."""

from collections.abc import Collection, Iterator

import numpy as np

from hydro_opt.network.graph import Network, Pipe, Pump, Reservoir
from hydro_opt.network.units import Unit
from hydro_opt.problem.constraints.hydraulics import SoundRun
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.problem import Constraint, Problem
from hydro_opt.problem.simulation_result import Extremes, SimulationResult
from hydro_opt.problem.violations import Violation, Violations


class CutOff(SoundRun):
    """EPANET serves a junction that water cannot reach: through closed links, or at any loss."""

    kind = "demand.cut_off"
    title = "Every demand is met"
    noun = "junction"

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.flow

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        unit, places = problem.network.units.flow, problem.network.node_index
        for junction, time, demand in _worst_first(run.cut_off, 0.0, problem):
            when = problem.clock(time)
            message = (
                f"Junction {junction} is cut off from every source at {when}, "
                f"with a demand of {demand / unit.size:.4g} {unit.name}. "
                "Keep the tank that feeds it from emptying, or a pump to it running."
            )
            if bottleneck := run.bottlenecks.get(places[junction]):
                cause = _of_bottleneck(places[junction], *bottleneck, problem.network)
                message = f"Water cannot reach junction {junction} at {when}, {cause}"
            found.violate(Violation(self.kind, junction, time, demand, message))


class Shortfall(Constraint):
    """A pressure-driven model cuts demand for lack of pressure, with no warning."""

    kind = "demand.shortfall"
    title = CutOff.title
    noun = "junction"
    in_study = False
    bounds_only = "unmet demand"

    def unit(self, element: str | None, network: Network) -> Unit:
        return Unit("%", 0.01)

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for junction, time, share in _worst_first(run.shortfall, DEMAND_TOLERANCE, problem):
            message = (
                f"Junction {junction} goes without {100 * share:.1f} % of its demand at "
                f"{problem.clock(time)}, for lack of pressure. Pump more before then, or check "
                "the model's REQUIRED PRESSURE."
            )
            found.violate(Violation(self.kind, junction, time, share, message))

    def severity(self, violation: Violation, problem: Problem) -> float:
        return violation.amount

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for junction in problem.network.junctions:
            if junction.has_demand:
                yield OutputBound("unmet demand", junction.id, high=0.0, tolerance=DEMAND_TOLERANCE)


CUT_OFF, SHORTFALL = CutOff(), Shortfall()


def _of_bottleneck(junction: int, place: int, loss: float, flow: float, network: Network) -> str:
    """Say why a junction with an open path to a source has no pressure, and what to check."""
    link, length, unit = network.links[place], network.units.length, network.units.flow
    elevation = network.junctions[junction].elevation
    sources = network.nodes[len(network.junctions) :]
    highest = max(node.head if isinstance(node, Reservoir) else node.elevation for node in sources)
    if elevation - highest > max(loss, -CUT_OFF_PRESSURE / 2):
        return (
            f"as its elevation of {length.show(elevation, 0)} is far above every source. Check "
            f"that it is in {length.name}."
        )
    if isinstance(link, Pipe):
        kind, advice = "pipe", diameter_hint(link, network)
    elif isinstance(link, Pump):
        kind, advice = "pump", f"Check that its curve and the demands are both in {unit.name}."
    else:
        kind, advice = "valve", "Check its setting and its diameter."
    return (
        f"as the head loss in {kind} {link.id} would be {roughly(loss, length)} at a flow of "
        f"{flow / unit.size:.4g} {unit.name}. {advice}"
    )


def roughly(value: float, unit: Unit, decimals: int = 0) -> str:
    """Write an amount that may be absurdly large, with its unit."""
    return unit.show(value, decimals) if value < 1e6 * unit.size else f"over a million {unit.name}"


def diameter_hint(pipe: Pipe, network: Network) -> str:
    """Say what to check in a pipe that loses far too much head."""
    units = network.units
    typed = pipe.diameter / units.diameter.size
    start = f"Its diameter is {typed:g} {units.diameter.name}"
    if typed < 0.01:
        return f"{start}, which stands for a pipe that is yet to be sized."
    if typed < (2 if units.metric else 0.9):
        return f"{start}, which looks as if it was typed in {'metres' if units.metric else 'feet'}."
    if units.metric and typed <= 48:
        return f"{start}, which looks as if it was typed in inches."
    return (
        f"{start} and its length {units.length.show(pipe.length, 0)}. Check those and its "
        f"roughness, and that demands are in {units.flow.name}."
    )


def _worst_first(
    extremes: Extremes, threshold: float, problem: Problem
) -> Iterator[tuple[str, int, float]]:
    beyond = np.flatnonzero(extremes.values > threshold)
    for index in beyond[np.argsort(-extremes.values[beyond], kind="stable")]:
        junction = problem.network.junctions[index].id
        yield junction, int(extremes.times[index]), float(extremes.values[index])


# A junction cut off from every source is "served" through closed links, at a pressure in
# metres far below this one.
CUT_OFF_PRESSURE = -1000.0
# The share of a junction's demand that may go undelivered in a pressure-driven model.
DEMAND_TOLERANCE = 0.001
