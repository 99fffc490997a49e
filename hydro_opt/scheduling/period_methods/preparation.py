"""Setting the planning model up, and saying why it has no solution."""

from dataclasses import dataclass
from datetime import timedelta

from hydro_opt.formulations.solvers import Solved
from hydro_opt.formulations.system.bounds import Bounds, first_bounds
from hydro_opt.formulations.system.components import System
from hydro_opt.formulations.system.derivation import system_of
from hydro_opt.formulations.system.periods import period_edges
from hydro_opt.formulations.tightening import InfeasiblePeriod, tightened
from hydro_opt.scheduling.period_methods.options import PlanningOptions
from hydro_opt.scheduling.relay import MethodContext

_TIME_FOR_BOUNDS = 0.15


@dataclass(frozen=True)
class BoundedSystem:
    """A method's system, and bounds that hold for it and for every tighter one."""

    method: str
    system: System
    bounds: Bounds

    @property
    def has_settings(self) -> bool:
        """Whether anything is left to decide once it is known which links are on."""
        return any(decision.setting_range for decision in self.system.decisions)

    @property
    def description(self) -> str:
        """The model in a few words."""
        return f"the {self.system.description}"


def prepare(context: MethodContext, method: str, options: PlanningOptions) -> BoundedSystem | None:
    """Return the system and its bounds, or warn and return None if a period is infeasible."""
    problem = context.task.problem
    edges = period_edges(problem, options.period // timedelta(seconds=1))
    system = system_of(problem, edges, method)
    bounds: Bounds | InfeasiblePeriod = first_bounds(system)
    if options.tighten and isinstance(bounds, Bounds):
        bounds = tightened(system, bounds, context.limits(_TIME_FOR_BOUNDS).seconds)
    if isinstance(bounds, InfeasiblePeriod):
        start, end = (problem.network.times.clock(edges[bounds.period + side]) for side in (0, 1))
        context.warn(
            f"The model of {method} has no solution: from {start} to {end}, no steady state keeps "
            "the limits with the pumps on their curves. Ease a limit, or try the method auto."
        )
        return None
    return BoundedSystem(method, system, bounds)


def why_no_solution(
    bounded: BoundedSystem, solver: str, solved: Solved, proven: bool = True
) -> str:
    """Say why a solve gave nothing. `proven` is whether this solver's "infeasible" is a proof."""
    method = bounded.method
    if solved.ending == "infeasible":
        return (
            f"{'There is' if proven else f'The local solver {solver} found'} no solution of "
            f"{bounded.description} that {method} solves. Links switch only between periods. "
            "Try shorter periods, looser limits, or the method auto."
        )
    if solved.ending == "stopped":
        return (
            f"The solver {solver} reached its limit before it found any solution for {method}. "
            "Raise the time limit, or use fewer periods, such as with --option period=2h."
        )
    return f"The solver {solver} failed on the model of {method}: {solved.message}."
