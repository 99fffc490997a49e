"""The least change of each missed limit that makes a run pass, as lines of TOML."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from hydro_opt.analysis.relax_defaults import RESERVE, kept
from hydro_opt.evaluation.costing import drawn
from hydro_opt.evaluation.findings import Violations
from hydro_opt.evaluation.verdict import SHORTFALL, Verdict, Violation, amount_unit
from hydro_opt.evaluation.water_checks import check_water, flow_tolerance, real_flows
from hydro_opt.problem.problem import Delivery, Problem
from hydro_opt.study.faults import Key, dotted

_MOST_RATES = 12
_NONE = '"none"'


def study_lines(verdict: Verdict, problem: Problem) -> tuple[str, ...]:
    """Return the lines, or none if no limit in a study can excuse the run."""
    if verdict.fault or any(violation.kind == SHORTFALL for violation in verdict.violations):
        return ()
    violations = _under_new_periods(verdict, problem)
    values = dict(_heads(violations, problem))
    for violation in violations:
        table, key = violation.kind.split(".")
        if table == "horizon":
            values[table, key] = _grid(key, verdict, problem)
        elif not problem.bounding_head(violation.kind, violation.element):
            values[table, "id", violation.element or "", key] = _value(violation, verdict, problem)
    tables: dict[Key, list[str]] = {}
    for place, value in values.items():
        tables.setdefault(place[:-1], []).append(f"{place[-1]} = {value}")
    return tuple(line for table, keys in tables.items() for line in (f"[{dotted(table)}]", *keys))


def _under_new_periods(verdict: Verdict, problem: Problem) -> tuple[Violation, ...]:
    """Return the violations, with those that come of dividing the periods at every switch."""
    if all(violation.kind != "horizon.periods" for violation in verdict.violations):
        return verdict.violations
    findings = Violations()
    for violation in verdict.violations:
        findings.violate(violation)
    check_water(verdict.trace, replace(problem, periods=_edges(verdict, problem)), findings)
    return findings.violations


def _edges(verdict: Verdict, problem: Problem) -> tuple[int, ...]:
    """Return the times at which a period begins or a scheduled link switches."""
    runs = verdict.trace.schedule_of(problem.scheduled_links).runs
    switches = {edge for run in runs for edge in (run.start, run.end)} - {problem.duration}
    return tuple(sorted({*problem.periods, *switches}))


def _grid(key: str, verdict: Verdict, problem: Problem) -> str:
    edges = _edges(verdict, problem)
    if key == "switch_every":
        return _duration(math.gcd(problem.switch_every, *edges))
    lengths = (_duration(end - start) for start, end in pairwise((*edges, problem.duration)))
    return f"[{', '.join(lengths)}]"


def _heads(violations: tuple[Violation, ...], problem: Problem) -> Iterator[tuple[Key, str]]:
    """Widen the bounds on head that the missed pressures stand for."""
    network = problem.network
    reached: dict[Delivery, dict[str, float]] = {}
    for violation in violations:
        for delivery in problem.bounding_head(violation.kind, violation.element):
            border = network.junctions[network.node_index[violation.element or ""]]
            head = kept(problem, violation) + border.elevation
            reached.setdefault(delivery, {})[violation.kind] = head
    for delivery, heads in reached.items():
        low, high = delivery.min_head, delivery.max_head
        low = None if low is None else min(low, heads.get("pressure.min", low))
        high = None if high is None else max(high, heads.get("pressure.max", high))
        yield (
            ("deliveries", "id", delivery.node, "head"),
            _range(low, high, network.units.length.size),
        )


def _value(violation: Violation, verdict: Verdict, problem: Problem) -> str:
    key, element = violation.kind.split(".")[1], violation.element or ""
    size = amount_unit(violation.kind, element, problem.network).size
    if key in ("may_fill", "unavailable"):
        return "true" if key == "may_fill" else "[]"
    if key in ("speed", "setting"):
        usual = 1.0 if key == "speed" else None
        runs = verdict.trace.runs_of(element)
        found = (usual if run.setting is None else run.setting for run in runs)
        decision = next(d for d in problem.decisions if d.link == element)
        settings = [each for each in (*found, *(decision.setting_range or ())) if each is not None]
        return _range(min(settings), max(settings), size)
    if key == "rates":
        return _rates(element, verdict, problem)
    if key == "flow":
        delivery = next(each for each in problem.deliveries if each.node == element)
        return _range(*_flows(delivery, verdict, problem), size)
    return _number(violation, size, problem)


def _number(violation: Violation, size: float, problem: Problem) -> str:
    key, value = violation.kind.split(".")[1], kept(problem, violation)
    if key in ("min_on", "min_off"):
        return _duration(round(value))
    if key == "max_starts":
        return str(round(value))
    if violation.kind == RESERVE:
        tank = next(tank for tank in problem.network.tanks if tank.id == violation.element)
        share = (value - tank.min_level) / (tank.max_level - tank.min_level)
        return str(max(0.0, _down(share)))
    return str(_down(value / size) if key in ("min", "final") else _up(value / size))


def _rates(reservoir: str, verdict: Verdict, problem: Problem) -> str:
    """Add the flows of the run to a source's rates, or drop the list if they are many."""
    source = next(each for each in problem.sources if each.reservoir == reservoir)
    flows, _ = real_flows(drawn(verdict.trace, source), verdict.trace, problem)
    most = math.inf if source.capacity is None else source.capacity
    if any((v.kind, v.element) == ("sources.capacity", reservoir) for v in verdict.violations):
        most = math.inf
    rates = list(source.rates)
    for flow in flows:
        if all(abs(flow - rate) > flow_tolerance(rate) for rate in rates):
            rates.append(min(most, flow) if flow > flow_tolerance(0.0) else 0.0)
        if len(rates) > max(_MOST_RATES, len(source.rates)):
            return _NONE
    if len(rates) == len(source.rates):  # only the 1-minute replay has other flows
        return _NONE
    size = problem.network.units.flow.size
    return f"[{', '.join(f'{rate / size:.6g}' for rate in sorted(rates))}]"


def _flows(
    delivery: Delivery, verdict: Verdict, problem: Problem
) -> tuple[float | None, float | None]:
    """Return a delivery's bounds, widened to the flows of the run."""
    flows, _ = real_flows(verdict.trace.node_flows[delivery.node], verdict.trace, problem)
    low, high = delivery.min_flow, delivery.max_flow
    below = -math.inf if low is None else low - flows.min()
    above = -math.inf if high is None else flows.max() - high
    # The 1-minute replay may miss by more, most likely on the side where this run is tighter.
    missed = ("deliveries.flow", delivery.node)
    worst = next(v.amount for v in verdict.violations if (v.kind, v.element) == missed)
    below, above = (worst, above) if below > above else (below, worst)
    return (
        low if low is None or below <= flow_tolerance(low) else low - below,
        high if high is None or above <= flow_tolerance(high) else high + above,
    )


def _range(low: float | None, high: float | None, size: float) -> str:
    ends = (
        _NONE if low is None else _down(low / size),
        _NONE if high is None else _up(high / size),
    )
    return f"[{ends[0]}, {ends[1]}]"


def _down(value: float) -> float:
    return math.floor(round(value * 1000, 6)) / 1000


def _up(value: float) -> float:
    return 0.0 - _down(-value)


def _duration(seconds: int) -> str:
    return f'"{seconds} s"' if seconds % 60 else f'"{seconds // 60} min"'
