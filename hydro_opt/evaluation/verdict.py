"""What a replay found."""

from collections.abc import Mapping
from dataclasses import dataclass

from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.objective.bill import Bill
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Margin, Violation

# The kinds of violation after which a run describes no real network.
BROKEN = frozenset(each.kind for each in CONSTRAINTS if each.is_fault)


@dataclass(frozen=True)
class Verdict:
    """A run, checked and costed. `spilled` is the volume lost at each tank that lost any."""

    violations: tuple[Violation, ...]
    margins: tuple[Margin, ...]
    warnings: tuple[str, ...]
    bill: Bill
    spilled: Mapping[str, float]
    trace: SimulationResult

    @property
    def accepted(self) -> bool:
        """Whether the run keeps every limit."""
        return not self.violations

    @property
    def fault(self) -> Violation | None:
        """The first reason why the run's figures describe no real network, if there is one."""
        return next((found for found in self.violations if found.kind in BROKEN), None)
