"""A run must converge at every solve, and its last solve must be exactly at the duration."""

from collections.abc import Collection

import numpy as np

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Network
from hydro_opt.network.units import MINUTE, Unit
from hydro_opt.problem.phrases import first_of, minutes, some
from hydro_opt.problem.problem import Constraint, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Violation, Violations

_RECENT_SOLVES = 200
# Cubic metres over a whole run that the solver's noise may add to a tank or take from it.
VOLUME_NOISE = 0.01
# A level this many metres from a tank's top or floor is at it.
_AT_A_LIMIT = 0.001


class SoundRun(Constraint):
    """A condition without which a run describes no real network."""

    is_fault = True
    in_study = False

    def severity(self, violation: Violation, problem: Problem) -> float:
        return 2 - violation.time / max(problem.duration, 1)


class Halted(SoundRun):
    """EPANET stops before the end of the horizon."""

    kind = "run.halted"
    title = "The run reaches its end"

    def unit(self, element: str | None, network: Network) -> Unit:
        return MINUTE

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        end = int(run.times[-1])
        missing = problem.duration - end
        if run.ending == "halted" or (missing > 0 and run.ending != "chatter"):
            cause = run.error.rstrip(".") or "its hydraulics do not balance"
            message = (
                f"The run halts at {problem.clock(end)}, {minutes(missing)} early: {cause}. "
                f"{_advice(problem)}"
            )
            found.violate(Violation(self.kind, None, end, missing, message))


class Overran(SoundRun):
    """EPANET does not cut its last step at the duration."""

    kind = "run.overran"
    title = Halted.title

    def unit(self, element: str | None, network: Network) -> Unit:
        return MINUTE

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        end = int(run.times[-1])
        if run.ending == "finished" and (beyond := end - problem.duration) > 0:
            message = (
                f"EPANET's last step runs {minutes(beyond)} past the horizon, to "
                f"{problem.clock(end)}. Make horizon.duration a multiple of the hydraulic step."
            )
            found.violate(Violation(self.kind, None, end, beyond, message))


class Chatter(SoundRun):
    """Links switch so often that the run is given up."""

    kind = "run.chatter"
    title = Halted.title

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        if run.ending == "chatter":
            end = int(run.times[-1])
            message = (
                f"The run chatters: {len(run.times)} solves reach only {problem.clock(end)}."
                f"{_still_switching(run, problem)} Widen the gap between the levels that switch a "
                "link, or keep the tanks from their top and floor."
            )
            found.violate(Violation(self.kind, None, end, len(run.times), message))


class Unbalanced(SoundRun):
    """A solve does not converge, other than one at which the run halts."""

    kind = "run.unbalanced"
    title = "The hydraulics converge at every step"

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        times = run.times[~run.converged]
        if len(times) > (run.ending == "halted"):
            message = (
                f"The hydraulics do not converge at {problem.clock(times[0])}"
                f"{first_of(len(times))}, so the flows from then on are not real. "
                f"{_advice(problem)}"
            )
            found.violate(Violation(self.kind, None, int(times[0]), len(times), message))


HALTED, OVERRAN, CHATTER, UNBALANCED = Halted(), Overran(), Chatter(), Unbalanced()


def unaccounted_water(run: SimulationResult, network: Network, sign: int) -> Floats:
    """Return, by step and tank, the m3 that an empty tank makes up or, at -1, a full one loses.

    EPANET ends a step at a full or empty tank to the nearest second, and then clamps the volume,
    so one second of flow is allowed. Any more is water from nothing, or water thrown away.
    """
    inflows = run.tank_inflows[:-1]
    gained = sign * (np.diff(run.tank_volumes, axis=0) - inflows * run.steps[:-1, None])
    counts = (sign * inflows < 0) & (gained > 1.001 * np.abs(inflows))
    return np.where(counts & at_limit(run, network, sign)[1:], gained, 0.0)


def at_limit(run: SimulationResult, network: Network, sign: int) -> Flags:
    """Return, by solve and tank, whether it is empty or, at -1, full."""
    limits = np.array([tank.min_level if sign > 0 else tank.max_level for tank in network.tanks])
    return np.asarray(sign * (run.tank_levels - limits) < _AT_A_LIMIT)


def _advice(problem: Problem) -> str:
    advice = "Try a DAMPLIMIT or more TRIALS in [OPTIONS]."
    if any(tower.outlet for tower in problem.towers):
        advice = f"Leave the inlet of a draining tower open, or open its outlet fully. {advice}"
    if problem.throttles:
        advice = f"Check that the valves' settings can meet the demand then. {advice}"
    return advice


def _still_switching(run: SimulationResult, problem: Problem) -> str:
    """Name the links and tanks that keep changing direction as the run is stopped."""
    states = np.hstack([run.commanded, run.tank_inflows > 0])[-_RECENT_SOLVES:]
    names = [
        *(f"link {link}" for link in run.links),
        *(f"tank {tank.id}" for tank in problem.network.tanks),
    ]
    changes = (states[1:] != states[:-1]).sum(axis=0)
    switching = [names[column] for column in np.flatnonzero(changes > _RECENT_SOLVES // 10)]
    return f" Flow keeps switching at {some(switching)}." if switching else ""
