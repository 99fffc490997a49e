"""Did the run converge and reach its end? What else did EPANET warn of?"""

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.evaluation.findings import Violations, minutes, some
from hydro_opt.evaluation.verdict import CHATTER, HALTED, OVERRAN, UNBALANCED, Violation
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult

_RECENT_SOLVES = 200
# A pump that moves less than these m3/s for these seconds in all is worth a warning.
_NO_FLOW, _BRIEF = 1e-6, 60


def check_run(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """Require a converged solution at every solve, and a last solve exactly at the duration."""
    clock, end = problem.network.times.clock, int(trace.times[-1])
    missing = problem.duration - end
    advice = "Try a DAMPLIMIT or more TRIALS in [OPTIONS]."
    if any(tower.outlet for tower in problem.towers):
        advice = f"Leave the inlet of a draining tower open, or open its outlet fully. {advice}"
    if problem.throttles:
        advice = f"Check that the valves' settings can meet the demand then. {advice}"
    if trace.ending == "chatter":
        message = (
            f"The run chatters: {len(trace.times)} solves reach only {clock(end)}."
            f"{_restless(trace, problem)} Widen the gap between the levels that switch a link, "
            "or keep the tanks from their top and floor."
        )
        findings.violate(Violation(CHATTER, None, end, len(trace.times), message))
    elif trace.ending == "halted" or missing > 0:
        cause = trace.error.rstrip(".") or "its hydraulics do not balance"
        message = f"The run halts at {clock(end)}, {minutes(missing)} early: {cause}. {advice}"
        findings.violate(Violation(HALTED, None, end, missing, message))
    elif missing < 0:
        message = (
            f"EPANET's last step runs {minutes(-missing)} past the horizon, to {clock(end)}. "
            "Make horizon.duration a multiple of the hydraulic step."
        )
        findings.violate(Violation(OVERRAN, None, end, -missing, message))
    unbalanced = trace.times[~trace.converged]
    if len(unbalanced) > (trace.ending == "halted"):
        first = int(unbalanced[0])
        message = (
            f"The hydraulics do not converge at {clock(first)}{_again(len(unbalanced))}, "
            f"so the flows from then on are not real. {advice}"
        )
        findings.violate(Violation(UNBALANCED, None, first, len(unbalanced), message))
    _pass_on_warnings(trace, problem, findings)
    _warn_of_idling(trace, problem, findings)


def _pass_on_warnings(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    clock = problem.network.times.clock
    for solves, what in (
        (trace.codes == codes.UNSTABLE, "EPANET converges only with link statuses frozen"),
        (trace.valve_short, "A valve cannot deliver its flow or pressure"),
    ):
        times = trace.times[solves]
        if len(times):
            findings.warnings.append(f"{what} at {clock(int(times[0]))}{_again(len(times))}.")
    running = trace.commanded[:, : trace.pump_states.shape[1]] & trace.converged[:, None]
    for state, what in (
        (codes.STATE_LIFT_TOO_HIGH, "Switched on against more than the shut-off head"),
        (codes.STATE_FLOW_TOO_HIGH, "Running beyond the end of the head curve"),
    ):
        found = (trace.pump_states == state) & running
        pumps = [
            f"{trace.links[column]} at {clock(int(trace.times[found[:, column].argmax()]))}"
            for column in np.flatnonzero(found.any(axis=0))
        ]
        if pumps:
            findings.warnings.append(f"{what}: pump {some(pumps)}.")


def _warn_of_idling(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """EPANET neither warns of nor charges for a pump whose outlet a full tank has shut."""
    pumps = problem.network.pumps
    idle = trace.commanded[:, : len(pumps)] & (np.abs(trace.pump_flows) < _NO_FLOW)
    found = [
        f"{pump.id} for {minutes(trace.steps[rows].sum())} from "
        f"{problem.network.times.clock(int(trace.times[rows.argmax()]))}"
        for pump, rows in zip(pumps, idle.T, strict=True)
        if trace.steps[rows].sum() >= _BRIEF
    ]
    if found:
        findings.warnings.append(
            f"On but moving no water, which costs nothing in EPANET: pump {some(found)}. If a full "
            "tank is the cause, the pump needs a level cut-out, or set tanks.may_fill = false."
        )


def _again(count: int) -> str:
    return f" (first of {count} solves)" if count > 1 else ""


def _restless(trace: SimulationResult, problem: Problem) -> str:
    """Name the links and tanks that keep changing direction as the run is stopped."""
    states = np.hstack([trace.commanded, trace.tank_inflows > 0])[-_RECENT_SOLVES:]
    names = [
        *(f"link {link}" for link in trace.links),
        *(f"tank {tank.id}" for tank in problem.network.tanks),
    ]
    changes = (states[1:] != states[:-1]).sum(axis=0)
    restless = [names[column] for column in np.flatnonzero(changes > _RECENT_SOLVES // 10)]
    return f" Flow keeps switching at {some(restless)}." if restless else ""
