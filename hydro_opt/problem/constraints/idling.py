"""A scheduled pump that is on must move water. EPANET neither warns of nor charges for one that
runs against a shut outlet or too high a lift, and a real pump would overheat.
"""

from collections.abc import Collection

import numpy as np

from hydro_opt.network.graph import Network
from hydro_opt.network.units import MINUTE, Unit
from hydro_opt.problem.measures import FLOW_NOISE
from hydro_opt.problem.phrases import minutes
from hydro_opt.problem.problem import Constraint, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Violation, Violations

# A pump moves no water below this share of its largest flow.
LEAST_SHARE = 0.01


class NoFlow(Constraint):
    """The time for which a pump is on and moves no water."""

    kind = "pumps.no_flow"
    title = "Pumps move water whenever they are on"
    noun = "pump"
    in_study = False

    def unit(self, element: str | None, network: Network) -> Unit:
        return MINUTE

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        scheduled = problem.scheduled_links
        for column, pump in enumerate(problem.network.pumps):
            flows = np.where(run.converged, run.pump_flows[:, column], np.nan)
            least = max(FLOW_NOISE, LEAST_SHARE * np.nanmax(flows, initial=0.0))
            idle = run.commanded[:, column] & (flows < least) & (run.steps > 0)
            if pump.id in scheduled and idle.any():
                time, seconds = int(run.times[idle.argmax()]), int(run.steps[idle].sum())
                message = (
                    f"Pump {pump.id} is on and moves no water for {minutes(seconds)}, first at "
                    f"{problem.clock(time)}. Stop it before its tank is full, or while other pumps "
                    "raise its lift."
                )
                found.violate(Violation(self.kind, pump.id, time, seconds, message))


NO_FLOW = NoFlow()
