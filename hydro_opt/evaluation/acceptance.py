"""The verdict on a run: every constraint, what else is worth a warning, and the bill."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.evaluation.water_balance import Imbalance
from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.constraints.tanks import MAY_FILL, spills
from hydro_opt.problem.measures import FLOW_NOISE, paid_seconds
from hydro_opt.problem.messages import SeriousWarning
from hydro_opt.problem.objective.bill import Bill, bill_of
from hydro_opt.problem.phrases import first_of, minutes, some
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import Scenario
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Margin, Violation, Violations

# The kinds of violation after which a run describes no real network.
BROKEN = frozenset(each.kind for each in CONSTRAINTS if each.is_fault)


@dataclass(frozen=True)
class Verdict:
    """A run, checked and costed. `spilled` is the volume lost at each tank that lost any.

    `mended` is the water that EPANET lost or made up before the file was changed so that it does
    not. The run holds none of it.
    """

    violations: tuple[Violation, ...]
    margins: tuple[Margin, ...]
    warnings: tuple[str, ...]
    bill: Bill
    spilled: Mapping[str, float]
    trace: SimulationResult
    mended: tuple[Imbalance, ...] = ()

    @property
    def accepted(self) -> bool:
        """Whether the run keeps every limit."""
        return not self.violations

    @property
    def fault(self) -> Violation | None:
        """The first reason why the run's figures describe no real network, if there is one."""
        return next((found for found in self.violations if found.kind in BROKEN), None)


# A pump that moves less than these m3/s for these seconds in all is worth a warning.
_NO_FLOW, _BRIEF = 1e-6, 60
_OWN_CONTROLS = "under the model's own controls"


def judge(
    run: SimulationResult,
    problem: Problem,
    timed: Collection[str] = (),
    mended: tuple[Imbalance, ...] = (),
) -> Verdict:
    """Check and cost a run. `timed` links follow timers, and the rest their own controls."""
    found = Violations()
    for constraint in problem.constraints:
        constraint.check(run, problem, timed, found)
    name = "under the new controls" if timed else _OWN_CONTROLS
    sources = (_from_epanet, _of_idle_pumps, partial(_of_spills, name=name), _of_backflow)
    warnings = (*(text for source in sources for text in source(run, problem)), *found.warnings)
    spilled = {tank.id: volume for tank, _, volume in spills(run, problem)}
    warnings += tuple(_of_mended(mended, problem, name))
    bill = bill_of(run, problem)
    return Verdict(found.violations, found.margins, warnings, bill, spilled, run, mended)


def merge_verdicts(verdicts: Mapping[Scenario, Verdict]) -> Verdict:
    """Return the first verdict with the violations and margins of all. Its costs stay its own."""
    found = Violations()
    for scenario, verdict in verdicts.items():
        for violation in verdict.violations:
            found.violate(replace(violation, message=scenario.reporting(violation.message)))
        for margin in verdict.margins:
            found.note(margin)
    return replace(
        next(iter(verdicts.values())), violations=found.violations, margins=found.margins
    )


def water_warnings(today: Verdict, problem: Problem) -> list[str]:
    """Return those of the warnings on today's run that are about water lost or made up."""
    spilled = _of_spills(today.trace, problem, _OWN_CONTROLS)
    return [*_of_mended(today.mended, problem, _OWN_CONTROLS), *spilled]


def _of_mended(mended: Sequence[Imbalance], problem: Problem, name: str) -> Iterator[str]:
    """Say what EPANET would have got wrong in a run, and what was done about it."""

    def water(kind: str) -> str:
        if not (found := [each for each in mended if each.kind == kind]):
            return ""
        volume = problem.network.units.volume.show(sum(each.volume for each in found), 1)
        nodes = f"{kind}{'s' if found[1:] else ''} {some([each.node for each in found])}"
        when = problem.clock(min(each.time for each in found))
        return f"{volume} of water at the {nodes}, from {when} on"

    if drawn := water("emitter"):
        yield SeriousWarning(
            f"EPANET would make up {drawn}, {name}. The pressure there is negative, so the "
            "emitter feeds the network: check the elevation. BACKFLOW ALLOWED NO is written into "
            "[OPTIONS], so no figure counts that water. EPANET 2.2 does not read that line."
        )
    lost, made = water("full tank"), water("empty tank")
    if faults := [f"{verb} {what}" for verb, what in (("lose", lost), ("make up", made)) if what]:
        yield (
            f"By a fault in its rounding, EPANET 2.3.5 would {', and '.join(faults)}, {name}. The "
            "tanks are written so that they shut at their limits, as in EPANET 2.2, and no figure "
            "counts that water."
        )


def _from_epanet(run: SimulationResult, problem: Problem) -> Iterator[str]:
    for solves, what in (
        (run.codes == codes.UNSTABLE, "EPANET converges only with link statuses frozen"),
        (run.valve_short, "A valve cannot deliver its flow or pressure"),
    ):
        if len(times := run.times[solves]):
            yield f"{what} at {problem.clock(times[0])}{first_of(len(times))}."
    running = run.commanded[:, : run.pump_states.shape[1]] & run.converged[:, None]
    for state, what in (
        (codes.STATE_LIFT_TOO_HIGH, "Switched on against more than the shut-off head"),
        (codes.STATE_FLOW_TOO_HIGH, "Running beyond the end of the head curve"),
    ):
        found = (run.pump_states == state) & running
        pumps = [
            f"{run.links[column]} at {problem.clock(run.times[found[:, column].argmax()])}"
            for column in np.flatnonzero(found.any(axis=0))
        ]
        if pumps:
            yield f"{what}: pump {some(pumps)}."


def _of_idle_pumps(run: SimulationResult, problem: Problem) -> Iterator[str]:
    """EPANET neither warns of nor charges for a pump whose outlet a full tank has shut."""
    pumps = problem.network.pumps
    idle = run.commanded[:, : len(pumps)] & (np.abs(run.pump_flows) < _NO_FLOW)
    found = [
        f"{pump.id} for {minutes(run.steps[rows].sum())} from "
        f"{problem.clock(run.times[rows.argmax()])}"
        for pump, rows in zip(pumps, idle.T, strict=True)
        if run.steps[rows].sum() >= _BRIEF
    ]
    if found:
        yield (
            f"On but moving no water, which costs nothing in EPANET: pump {some(found)}. If a full "
            f"tank is the cause, the pump needs a level cut-out, or set {MAY_FILL.kind} = false."
        )


def _of_spills(run: SimulationResult, problem: Problem, name: str) -> Iterator[str]:
    for tank, time, volume in spills(run, problem):
        how = "overflows" if tank.can_overflow else "is full, but EPANET leaves its inlet open"
        yield (
            f"Tank {tank.id} {how} at {problem.clock(time)}, {name}: "
            f"{problem.network.units.volume.show(volume, 1)} of water is lost, and its pumping is "
            f"paid for. Set {MAY_FILL.kind} = false to forbid this."
        )


def _of_backflow(run: SimulationResult, problem: Problem) -> Iterator[str]:
    for source in problem.sources:
        back = run.node_flows[source.reservoir]
        rows = run.converged & (back > FLOW_NOISE)
        if volume := float(back[rows] @ paid_seconds(run, problem)[rows]):
            yield (
                f"{problem.network.units.volume.show(volume, 1)} of water flows back into source "
                f"{source.reservoir}, first at {problem.clock(run.times[rows][0])}, and earns "
                "nothing. If that cannot happen, give its pipe a check valve."
            )
