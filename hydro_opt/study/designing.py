"""A study as the design commands read it: the model keeps its own horizon and controls."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta

from hydro_opt.network.graph import Network, Pipe, Pump, Valve
from hydro_opt.problem.components import Decision, TankLimits
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL, RESERVE
from hydro_opt.problem.problem import Problem
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.schema import Study
from hydro_opt.study.tables import Sizing, Valves

_LARGEST_EXPONENT = 3


def with_model_horizon(study: Study, network: Network) -> Study:
    """Give a study that states no horizon the model's duration, which may be one steady state."""
    if study.horizon.gives("duration") or study.horizon.periods:
        return study
    duration = timedelta(seconds=network.times.duration)
    horizon = study.horizon.model_copy(update={"duration": duration})
    return study.model_copy(update={"horizon": horizon})


def horizon_notes(problem: Problem) -> list[str]:
    """Warn if a design is for one steady state although the demands vary."""
    patterns = {d.pattern for node in problem.network.junctions for d in node.demands if d.base}
    if problem.duration or not any(p and len(set(p.multipliers)) > 1 for p in patterns):
        return []
    return [
        "The model's duration is 0, so the design is for the first demands of its patterns alone. "
        'To cover a day, set horizon.duration = "24h".'
    ]


def without_defaults(problem: Problem) -> Problem:
    """Drop the limits on pumps and tanks that the user did not state."""
    tanks = {
        tank.id: TankLimits(
            limits.lowest if (RESERVE.kind, tank.id) in problem.stated else tank.min_level,
            limits.final if (FINAL_LEVEL.kind, tank.id) in problem.stated else None,
            limits.may_fill,
        )
        for tank in problem.network.tanks
        for limits in [problem.tanks[tank.id]]
    }
    decisions = (_as_stated(decision, problem) for decision in problem.decisions)
    return replace(problem, tanks=tanks, decisions=tuple(filter(None, decisions)))


def sized_pipes(table: Sizing, findings: Resolver) -> tuple[str, ...]:
    """Return the pipes that are open to sizing, in the network's order."""
    pipes = dict.fromkeys(link.id for link in findings.network.links if isinstance(link, Pipe))
    for key in ("pipes", "exclude"):
        for name in dict.fromkeys(getattr(table, key) or ()):
            findings.exists(("sizing", key), name, "pipe", pipes)
    chosen = set(pipes if table.pipes is None else table.pipes) - set(table.exclude)
    return tuple(pipe for pipe in pipes if pipe in chosen)


def check_valve_sites(table: Valves, findings: Resolver) -> None:
    """Refuse sites that the model lacks, or that cannot take a PRV."""
    links = findings.network.link_index
    for name in dict.fromkeys(table.exclude):
        findings.exists(("valves", "exclude"), name, "link", links)
    for name, times in Counter(table.sites).items():
        if not findings.exists(key := ("valves", "sites"), name, "link", links):
            continue
        link = findings.network.link(name)
        if isinstance(link, Pump) or (isinstance(link, Valve) and link.kind not in ("TCV", "PRV")):
            kind = link.kind if isinstance(link, Valve) else "pump"
            findings.refuse(key, f"{name!r} is a {kind}. A site is a pipe, a TCV or a PRV.")
        elif times > 1 or name in table.exclude:
            findings.refuse(key, f"{name!r} is {'listed twice' if times > 1 else 'excluded too'}.")
    if table.leakage_exponent > _LARGEST_EXPONENT:
        cause = f"it can be at most {_LARGEST_EXPONENT}. Most zones have 0.5 to 1.5."
        findings.refuse(("valves", "leakage_exponent"), cause)


def _as_stated(decision: Decision, problem: Problem) -> Decision | None:
    """Keep a link's stated limits, against which its own controls are then checked."""

    def stated(key: str) -> bool:
        return (f"pumps.{key}", decision.link) in problem.stated

    kept = replace(
        decision,
        max_starts=decision.max_starts if stated("max_starts") else None,
        min_on=decision.min_on if stated("min_on") else 0,
        min_off=decision.min_off if stated("min_off") else 0,
        bypasses=(),
    )
    limited = kept != Decision(decision.link, decision.setting)
    return kept if limited and problem.duration else None
