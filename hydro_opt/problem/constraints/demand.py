"""Every demand must be met, with water that comes from somewhere."""

from collections.abc import Collection, Iterator

import numpy as np

from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit
from hydro_opt.problem.constraints.hydraulics import SoundRun
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.problem import Constraint, Problem
from hydro_opt.problem.simulation_result import Extremes, SimulationResult
from hydro_opt.problem.violations import Violation, Violations


class CutOff(SoundRun):
    """EPANET serves a junction that has no source through closed links."""

    kind = "demand.cut_off"
    title = "Every demand is met"
    noun = "junction"

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.flow

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        unit = problem.network.units.flow
        for junction, time, demand in _worst_first(run.cut_off, 0.0, problem):
            message = (
                f"Junction {junction} is cut off from every source at {problem.clock(time)}, "
                f"with a demand of {demand / unit.size:.4g} {unit.name}. "
                "Keep the tank that feeds it from emptying, or a pump to it running."
            )
            found.violate(Violation(self.kind, junction, time, demand, message))


class Shortfall(Constraint):
    """A pressure-driven model cuts demand for lack of pressure, with no warning."""

    kind = "demand.shortfall"
    title = CutOff.title
    noun = "junction"
    in_study = False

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
