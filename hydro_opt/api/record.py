"""An outcome as the plain data of `result.json`, in the model's own units."""

from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any, TypeVar

from hydro_opt.analysis.design import Design
from hydro_opt.analysis.outcome import Factor, LimitRelaxation, Outcome, Safety, Saving, SideReplay
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.final_state import conditions_at
from hydro_opt.evaluation.stress import MissedLimit, Robustness
from hydro_opt.files.set_points_file import set_point_rows
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY
from hydro_opt.network.units import Unit
from hydro_opt.problem.objective.bill import MEASURES, Bill
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Margin, Violation
from hydro_opt.report import wording
from hydro_opt.study.clock import show_clock
from hydro_opt.study.initial_conditions import as_state

FORMAT = 1
GENERATOR = "hydro-opt"

Finding = TypeVar("Finding", Violation, Margin, MissedLimit)


def in_model_units(finding: Finding, problem: Problem) -> Finding:
    """Return a violation or margin with its amount in the unit that the model's owner reads."""
    size = _unit(finding, problem).size
    return replace(finding, amount=finding.amount / size)


def bill_in_model_units(bill: Bill, network: Network) -> Bill:
    """Return a copy of a bill, with its volumes in the model's unit."""
    size = network.units.volume.size
    return replace(
        deepcopy(bill),
        source_volumes={node: volume / size for node, volume in bill.source_volumes.items()},
        delivery_volumes={node: volume / size for node, volume in bill.delivery_volumes.items()},
    )


def saving_in_model_units(saving: Saving, network: Network) -> Saving:
    """Return a saving with its volumes and pressures in the model's units."""

    def in_unit(factor: Factor, unit: Unit) -> Factor:
        return replace(factor, today=factor.today / unit.size, ours=factor.ours / unit.size)

    units, split = network.units, saving.split
    if split is not None:
        split = replace(
            split,
            discharge_pressure=in_unit(split.discharge_pressure, units.pressure),
            pumped_volume=in_unit(split.pumped_volume, units.volume),
        )
    return replace(saving, stored_water=saving.stored_water / units.volume.size, split=split)


def safety_in_model_units(safety: Safety, network: Network) -> Safety:
    """Return the cost of a demand band with its volume in the model's unit."""
    return replace(safety, stored_water=safety.stored_water / network.units.volume.size)


def robustness_in_model_units(robustness: Robustness, problem: Problem) -> Robustness:
    """Return the stress tests with their amounts in the model's units."""

    def converted(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
        return tuple(in_model_units(finding, problem) for finding in findings)

    demand, failures = robustness.demand, robustness.pump_failures
    return Robustness(
        demand and replace(demand, weaknesses=converted(demand.weaknesses)),
        tuple(replace(each, violations=converted(each.violations)) for each in failures),
    )


def record(outcome: Outcome) -> dict[str, Any]:
    """Return an outcome as dictionaries, lists, strings and numbers."""
    problem, network, verdict = outcome.problem, outcome.problem.network, outcome.verdict
    units, saving, explanation = network.units, outcome.saving, outcome.explanation
    return {
        "format": FORMAT,
        "generator": GENERATOR,
        "command": outcome.command,
        "model": outcome.model_name,
        "reader": outcome.reader,
        "accepted": outcome.accepted,
        "status": outcome.status,
        "headline": wording.headline(outcome),
        "strict": problem.strict,
        "unserved_today": outcome.unserved,
        "method": outcome.method,
        **_run(verdict, network),
        "cost": outcome.cost,
        "model_objective": outcome.statement.objective,
        "lower_bound": outcome.statement.lower_bound,
        "gap": outcome.gap,
        "method_model": outcome.statement.model,
        "method_details": deepcopy(dict(outcome.statement.details)),
        "baseline": outcome.baseline and _baseline(outcome.baseline, problem),
        "baseline_fault": outcome.baseline_fault,
        "saving": saving and asdict(saving_in_model_units(saving, network)),
        "violations": [_finding(violation, problem) for violation in verdict.violations],
        "warnings": [str(each) for each in outcome.warnings],
        "notes": [str(each) for each in wording.notes(outcome)],
        "eased": [_easing(easing, problem) for easing in outcome.eased],
        "explanation": explanation
        and {
            "summary": explanation.summary,
            "proofs": list(explanation.proofs),
            "obstacles": list(explanation.obstacles),
            "study_lines": list(explanation.study_lines),
        },
        "margins": [_finding(margin, problem) for margin in verdict.margins],
        "side_replays": [_side_replay(side, problem) for side in outcome.side_replays],
        "safety": outcome.safety and asdict(safety_in_model_units(outcome.safety, network)),
        "robustness": outcome.robustness and _robustness(outcome.robustness, problem),
        "own_controls": outcome.own_controls,
        "solver_option": outcome.solver_option,
        "tariff": outcome.tariff_echo,
        "priced": outcome.problem.billing.source != "none",
        "units": {
            name: getattr(units, name).name
            for name in ("length", "diameter", "pressure", "flow", "volume")
        },
        **horizon_of(outcome),
        "final_state": final_state(outcome),
        "seed": outcome.seed,
        "versions": dict(outcome.versions),
        "inputs": [asdict(checksum) for checksum in outcome.checksums],
        "interrupted": outcome.interrupted,
        "history": [[round(seconds, 3), cost] for seconds, cost in outcome.history],
        "seconds": round(outcome.seconds, 3),
        **(_design(outcome.design) if outcome.design else {}),
        **(_long_run(outcome) if outcome.is_per_day else {}),
    }


def horizon_of(outcome: Outcome) -> dict[str, Any]:
    """Return when an outcome's horizon begins, how long it is, and the state that it begins in."""
    problem, situation, state = outcome.problem, outcome.situation, None
    clock = problem.network.times.start_clock
    if situation is not None:
        model_start = (clock - situation.elapsed) % DAY
        hours = model_start + situation.elapsed if situation.elapsed >= DAY else clock
        state = as_state(situation, problem.network, hours) | {"ahead": f"{problem.duration}s"}
    date = outcome.date and outcome.date.isoformat()
    return {
        "date": date,
        "start_clock": show_clock(clock),
        "duration": problem.duration,
        "state": state,
    }


def final_state(outcome: Outcome) -> dict[str, Any]:
    """Return the state in which an outcome's run ends."""
    problem, trace = outcome.problem, outcome.verdict.trace
    end = min(problem.duration, int(trace.times[-1]))
    timed = () if outcome.own_controls else outcome.schedule.links
    last = conditions_at(trace, problem, end, outcome.situation, timed)
    return as_state(last, problem.network, (problem.network.times.start_clock + end) % DAY)


def final_levels(verdict: Verdict, network: Network) -> dict[str, float]:
    """Return each tank's last level."""
    levels = zip(network.tanks, verdict.trace.tank_levels[-1], strict=True)
    return {tank.id: float(level) / network.units.length.size for tank, level in levels}


def _long_run(outcome: Outcome) -> dict[str, Any]:
    problem, table = outcome.problem, outcome.set_points
    return {
        "per_day": True,
        "cost_per_day": outcome.cost,
        "days": problem.duration // DAY,
        "set_points": table and set_point_rows(table, problem.network),
        "scenarios": [_side_replay(each, problem) for each in wording.scenarios(outcome)],
    }


def _design(design: Design) -> dict[str, Any]:
    listings = {key: listing.records() for key, listing in design.listings.items()}
    return listings | deepcopy(dict(design.data))


def _baseline(verdict: Verdict, problem: Problem) -> dict[str, Any]:
    violations = [_finding(found, problem) for found in verdict.violations]
    return _run(verdict, problem.network) | {"violations": violations}


def _run(verdict: Verdict, network: Network) -> dict[str, Any]:
    bill, units = bill_in_model_units(verdict.bill, network), network.units
    return {
        "cost": bill.cost,
        **bill.costs,
        **dict.fromkeys(MEASURES),
        **bill.amounts,
        "energy_kwh": bill.energy_kwh,
        "peak_kw": bill.peak_power,
        "pump_costs": dict(bill.pump_costs),
        "pump_kwh": dict(bill.pump_kwh),
        "source_volumes": dict(bill.source_volumes),
        "delivery_volumes": dict(bill.delivery_volumes),
        "final_levels": final_levels(verdict, network),
        "spilled": {tank: volume / units.volume.size for tank, volume in verdict.spilled.items()},
    }


def _unit(finding: Finding, problem: Problem) -> Unit:
    return problem.constraint(finding.kind).unit(finding.element, problem.network)


def _finding(finding: Finding, problem: Problem) -> dict[str, Any]:
    return vars(in_model_units(finding, problem)) | {
        "unit": _unit(finding, problem).name,
        "clock": problem.network.times.clock(finding.time),
    }


def _easing(easing: LimitRelaxation, problem: Problem) -> dict[str, Any]:
    unit = problem.constraint(easing.key).unit(easing.element, problem.network)
    values = {"default": easing.default / unit.size, "eased": easing.eased / unit.size}
    return vars(easing) | values | {"unit": unit.name}


def _robustness(robustness: Robustness, problem: Problem) -> dict[str, Any]:
    demand = robustness.demand
    weaknesses = [_finding(found, problem) for found in demand.weaknesses] if demand else []
    return {
        "demand": demand and asdict(demand) | {"weaknesses": weaknesses},
        "pump_failures": [
            asdict(each) | {"violations": [_finding(found, problem) for found in each.violations]}
            for each in robustness.pump_failures
        ],
    }


def _side_replay(side: SideReplay, problem: Problem) -> dict[str, Any]:
    verdict = side.verdict
    return {
        "name": side.name,
        "binding": side.binding,
        "accepted": verdict and verdict.accepted,
        "cost": verdict and verdict.bill.cost,
        "violations": [_finding(found, problem) for found in verdict.violations] if verdict else [],
        "note": side.note,
    }
