"""What a run fails to do, in few words: the demand that it leaves, and the limits it misses."""

from collections.abc import Iterable, Iterator

import numpy as np

from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.problem.constraints.demand import CUT_OFF, SHORTFALL
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.constraints.tanks import DRY_TANK, RESERVE, empty_tanks
from hydro_opt.problem.phrases import counted, first_sentence, some
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation


def unserved_demand(verdict: Verdict, problem: Problem) -> str | None:
    """Say where and when a run leaves demand without water, as a clause, if it does.

    EPANET goes on delivering to a junction that is cut off or at a negative pressure, and from a
    tank that is empty. No real network does.
    """
    causes = list(_unserved(verdict, problem))
    if not causes and all(each.kind != DRY_TANK.kind for each in verdict.violations):
        return None
    return ", and ".join(filter(None, [*causes[:1], emptied(verdict, problem)]))


def _unserved(verdict: Verdict, problem: Problem) -> Iterator[str]:
    def others(count: int) -> str:
        return f" (one of {count} junctions)" if count > 1 else ""

    kinds, network = by_kind(verdict.violations), problem.network
    if cut_off := kinds.get(CUT_OFF.kind):
        first = min(cut_off, key=lambda each: each.time)
        yield _as_clause(first.message) + others(len(cut_off))
    if short := kinds.get(SHORTFALL.kind):
        worst = max(short, key=lambda each: each.amount)
        yield (
            f"junction {worst.element} goes without {100 * worst.amount:.1f} % of its demand at "
            f"{problem.clock(worst.time)}{others(len(short))}"
        )
    lowest, unit = verdict.trace.lowest_pressure, network.units.pressure
    below = np.flatnonzero(lowest.values < -PRESSURE_TOLERANCE * unit.size)
    if places := [place for place in below if network.junctions[place].has_demand]:
        place = min(places, key=lambda place: lowest.values[place])
        value = lowest.values[place]
        yield (
            f"pressure falls to {unit.show(value, 1 if value < -unit.size else 2)} at junction "
            f"{network.junctions[place].id} at {problem.clock(lowest.times[place])}"
            + (f" (one of {len(places)} junctions below zero)" if places[1:] else "")
        )


def emptied(verdict: Verdict, problem: Problem) -> str:
    """Say which tanks run empty and when, as a clause. It is empty if none does."""
    times = {each.element or "": each.time for each in _of_kind(verdict, DRY_TANK.kind)}
    times |= empty_tanks(verdict.trace, problem)
    tanks = sorted(times, key=times.__getitem__)
    if not tanks:
        return ""
    when = problem.clock(times[tanks[0]])
    if tanks[1:]:
        return f"tanks {some(tanks)} run empty, the first at {when}"
    return f"tank {tanks[0]} runs empty at {when}"


def breakdown(verdict: Verdict, problem: Problem) -> str:
    """Say why a run describes no real network, as a clause. It is empty for a sound run."""
    fault = verdict.fault
    if fault is None:
        return ""
    if fault.kind in (DRY_TANK.kind, CUT_OFF.kind) and (empty := emptied(verdict, problem)):
        return empty
    return _as_clause(fault.message)


def missed_in_brief(verdict: Verdict, problem: Problem, subject: str) -> list[str]:
    """Name the limits that a run misses, in a sentence for each kind, about its worst element."""
    sentences = []
    for kind, group in by_kind(verdict.violations).items():
        constraint = problem.constraint(kind)
        worst = max(group, key=lambda each: (constraint.severity(each, problem), each.amount))
        words = constraint.in_brief(worst, verdict.trace, problem)
        text = f"{subject} {words or f'misses {kind}: {_as_clause(worst.message)}'}."
        if others := [each.element or "" for each in group if each is not worst]:
            noun = counted(len(others), f"other {constraint.noun or 'element'}")
            text += f" It misses the same limit at {noun}: {some(others)}."
        sentences.append(text)
    return sentences


def distinct(violations: Iterable[Violation]) -> list[Violation]:
    """Leave out the reserve of a tank that is already said to run empty."""
    listed = list(violations)
    dry = {each.element for each in listed if each.kind == DRY_TANK.kind}
    return [each for each in listed if each.kind != RESERVE.kind or each.element not in dry]


def _of_kind(verdict: Verdict, kind: str) -> Iterator[Violation]:
    return (each for each in verdict.violations if each.kind == kind)


def by_kind(violations: Iterable[Violation]) -> dict[str, list[Violation]]:
    """Group violations by their kind, in the order of the checks, which is the gravest first."""
    kinds: dict[str, list[Violation]] = {}
    for violation in violations:
        kinds.setdefault(violation.kind, []).append(violation)
    return kinds


def _as_clause(message: str) -> str:
    text = first_sentence(message).removesuffix(".")
    return text if text[1:2].isupper() else text[:1].lower() + text[1:]
