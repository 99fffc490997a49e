"""The tables that say how far a result can be trusted, and what it was made from."""

from collections import Counter

import numpy as np

from hydro_opt.analysis.outcome import Outcome, Safety, SideReplay
from hydro_opt.evaluation.stress import DemandDraws, PumpFailure
from hydro_opt.problem.phrases import minutes
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import LONG_AGO
from hydro_opt.report import wording
from hydro_opt.report.checks import Grade
from hydro_opt.report.plots.series import level_errors
from hydro_opt.report.tables import ReportTable
from hydro_opt.study.initial_conditions import InitialConditions
from hydro_opt.study.provenance import Checksum


def model_table(outcome: Outcome) -> ReportTable:
    """Set what the method's model expected and proved beside what EPANET found."""
    statement, prediction, verdict = outcome.statement, outcome.prediction, outcome.verdict
    costs = {
        "Cost in EPANET's replay": None if verdict.fault else verdict.bill.cost,
        "Cost that the model expected of its plan": prediction.cost if prediction else None,
        "Best cost found in the model": statement.objective,
        "Proven of the model: nothing costs less than": statement.lower_bound,
    }
    rows = [[name, wording.money(x, outcome)] for name, x in costs.items() if x is not None]
    if outcome.gap is not None and not verdict.fault:
        rows.append(["Gap from that bound to the replay's cost", f"{100 * outcome.gap:.2f} %"])
    if errors := level_errors(outcome):
        tank = max(errors, key=errors.__getitem__)
        length = outcome.problem.network.units.length
        rows.append([f"Largest difference of level, at tank {tank}", length.show(errors[tank])])
    return ReportTable([], rows)


def replay_table(outcome: Outcome) -> ReportTable:
    """Set each side replay beside the one that gives the verdict."""
    network, own = outcome.problem.network, outcome.verdict
    levels, priced = network.tanks and outcome.problem.duration, not outcome.design
    headings = ["Replay", "Binding", *["Cost"] * priced, "Lowest pressure"]
    headings += ["Levels differ by"] * bool(levels)
    rows, marks = [], list[Grade]()
    for side in (SideReplay("Model's own step", True, own), *outcome.side_replays):
        run, figures = side.verdict, []
        if run and not run.fault:
            figures += [wording.money(run.bill.cost, outcome)] * priced
            figures.append(_lowest_pressure(run.trace, outcome))
            if levels and run is not own:
                figures.append(network.units.length.show(_apart(own.trace, run.trace)))
        row = [side.name, "yes" if side.binding else "no", *figures]
        rows.append(row + [""] * (len(headings) - len(row)))
        marks.append("none" if run is None else "pass" if run.accepted else "fail")
    if any(
        side.binding and side.verdict and side.verdict.violations for side in outcome.side_replays
    ):
        marks[0] = "unknown"  # the verdict has taken over their violations
    return ReportTable(headings, rows, 2, marks)


def all_replays(outcome: Outcome) -> list[SideReplay]:
    """Return the scenarios that bear on the verdict, and then the other replays."""
    return wording.scenarios(outcome) + [each for each in outcome.side_replays if not each.binding]


def scenario_table(outcome: Outcome) -> ReportTable:
    """List each replay over many days, with the tank that comes closest to its lowest level."""
    problem, rows, marks = outcome.problem, [], list[Grade]()
    tanks, length = problem.network.tanks, problem.network.units.length
    lowest = np.array([problem.tanks[tank.id].lowest for tank in tanks])
    for side in all_replays(outcome):
        run, figures = side.verdict, [""] * 4
        if run and not run.fault:
            spare = run.trace.tank_levels.min(axis=0) - lowest
            figures = [wording.money(run.bill.cost, outcome), _lowest_pressure(run.trace, outcome)]
            figures += [length.show(spare.min()), tanks[spare.argmin()].id]
        rows.append([side.name, "yes" if side.binding else "no", *figures])
        marks.append("none" if run is None else "pass" if run.accepted else "fail")
    headings = ["Scenario", "Binding", "Cost per day", "Lowest pressure", "Level to spare", "In"]
    return ReportTable(headings, rows, 2, marks)


def _lowest_pressure(trace: SimulationResult, outcome: Outcome) -> str:
    pressures = trace.service_pressure[np.isfinite(trace.service_pressure)]
    return outcome.problem.network.units.pressure.show(pressures.min()) if len(pressures) else ""


def _apart(one: SimulationResult, other: SimulationResult) -> float:
    """Return the most that any tank's level differs between two runs."""
    times = np.union1d(one.times, other.times)
    times = times[times <= min(one.times[-1], other.times[-1])]
    return max(
        float(np.abs(np.interp(times, one.times, a) - np.interp(times, other.times, b)).max())
        for a, b in zip(one.tank_levels.T, other.tank_levels.T, strict=True)
    )


def safety_table(safety: Safety, outcome: Outcome) -> ReportTable:
    """Set the cost of holding under a demand band beside that of not having to."""
    unit, cost = outcome.problem.network.units.volume, safety.plain_cost + safety.extra_cost
    extra = wording.money_and_share(safety.extra_cost, safety.extra_share, outcome)
    rows = [
        [
            f"Cost, holding with demand {100 * safety.band:g} % up or down",
            wording.money(cost, outcome),
        ],
        ["Cheapest found that need not", wording.money(safety.plain_cost, outcome)],
        ["Extra cost", extra],
        [
            "Extra water stored at the end",
            f"{round(safety.stored_water / unit.size):+d} {unit.name}",
        ],
        ["Extra cost, with that water counted", wording.money(safety.net_extra_cost, outcome)],
    ]
    return ReportTable([], rows)


def weakness_table(draws: DemandDraws, outcome: Outcome) -> ReportTable:
    """List the limits that some draws miss."""
    missed = wording.weaknesses(draws, outcome.problem)
    rows = [[f"{each.count} of {draws.draws}", each.message] for each in missed]
    return ReportTable(["Draws", "The limit that they miss, in the worst of them"], rows, 2)


def failure_table(failures: tuple[PumpFailure, ...], outcome: Outcome) -> ReportTable:
    """List each pump's failure, the one that tells soonest first."""
    rows, marks = [], list[Grade]()
    clock, never = outcome.problem.network.times.clock, outcome.problem.duration + 1
    for each in sorted(failures, key=lambda f: never if f.holds_until is None else f.holds_until):
        until, words = "the end", "Every limit holds." if each.ran else "The pump is not used."
        if wording.only_ends_low(each):
            words = f"Only final levels are missed. {each.violations[0].message}"
        elif each.holds_until is not None:
            missed = wording.counted(len(each.violations), "limit")
            until, words = clock(each.holds_until), f"{missed} missed. {each.violations[0].message}"
        rows.append([each.pump, until, words])
        marks.append("fail" if each.violations else "pass")
    return ReportTable(["Without pump", "Holds until", "What happens"], rows, 3, marks)


def level_table(situation: InitialConditions, outcome: Outcome) -> ReportTable:
    """List the levels that the horizon begins from, the measured ones first."""
    unit = outcome.problem.network.units.length
    rows = [
        [tank, "measured" if tank in situation.measured else "estimated", unit.show(level)]
        for tank, level in situation.levels.items()
    ]
    return ReportTable(
        ["Tank", "Known as", "Level"], sorted(rows, key=lambda r: r[1] != "measured"), 2
    )


def state_table(situation: InitialConditions, outcome: Outcome) -> ReportTable:
    """List the states that the links begin from, the reported ones first."""
    network, rows = outcome.problem.network, []
    pumps = {pump.id for pump in network.pumps}
    for link, past in situation.links.items():
        state = (("shut", "open"), ("off", "on"))[link in pumps][past.on]
        if past.on and link in situation.settings:
            unit = network.setting_unit(link)
            state += f" at {situation.settings[link] / unit.size:.4g} {unit.name}".rstrip()
        if link in situation.out_of_service:
            state = "out of service"
        known = "reported" if link in wording.reported_links(situation) else "estimated"
        lasted = "long enough" if past.seconds >= LONG_AGO else minutes(past.seconds)
        rows.append([link, known, state, lasted, str(past.starts)])
    headings = ["Link", "Known as", "State", "For", "Starts so far"]
    return ReportTable(headings, sorted(rows, key=lambda row: row[1] != "reported"), 3)


def easing_table(outcome: Outcome) -> ReportTable:
    """List the eased limits, unless a sentence for each kind has told them all."""
    problem, rows = outcome.problem, []
    limits = {key: problem.constraint(key) for key in {each.key for each in outcome.eased}}
    if len(limits) < len(outcome.eased):
        counts = Counter(each.key for each in outcome.eased)
        for each in sorted(outcome.eased, key=lambda e: (counts[e.key], -abs(e.eased - e.default))):
            limit = limits[each.key]
            unit, decimals = limit.unit(each.element, problem.network), 0 if limit.counts else 3
            values = (unit.show(value, decimals).strip() for value in (each.default, each.eased))
            rows.append([each.key, f"{limit.noun} {each.element}", *values])
    return ReportTable(["Limit", "At", "Default", "Eased to"], rows, 2)


def replayed_file(outcome: Outcome) -> Checksum:
    """Sum the file that EPANET replayed."""
    name = "optimized.inp" if outcome.accepted else "not written"
    return Checksum.of("replayed file", name, outcome.inp)
