"""Where a network stands when its horizon begins, if that is not where its model begins."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hydro_opt.network.graph import Network, Pipe, Pump
from hydro_opt.network.operation import DAY
from hydro_opt.problem.components import Decision
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import LONG_AGO, SwitchingHistory
from hydro_opt.study.clock import show_clock


@dataclass(frozen=True)
class InitialConditions:
    """The horizon begins `elapsed` seconds after the model's own start.

    `levels` has every tank's, in metres. `links` has every pump, and every other link that a
    control, a rule or the schedule switches; `settings` has the speed or setting, in SI, of those
    that have one. The user gave the `measured` tanks and the `reported` links. The rest are taken
    from `estimate`, which names a run in a few words, such as "the previous schedule". `drawn` is
    what each source with a daily limit has given today. Unless it `has_past`, what the links did
    before is not known, and the horizon repeats.
    """

    elapsed: int
    levels: Mapping[str, float]
    links: Mapping[str, SwitchingHistory]
    settings: Mapping[str, float]
    measured: frozenset[str] = frozenset()
    reported: frozenset[str] = frozenset()
    estimate: str = ""
    out_of_service: tuple[str, ...] = ()
    drawn: Mapping[str, float] = field(default_factory=dict)
    has_past: bool = False


def situated(problem: Problem, situation: InitialConditions) -> Problem:
    """Give a problem's decisions their pasts and outages, and its sources what they have left."""
    sources = problem.sources
    if situation.elapsed % DAY + problem.duration <= DAY:
        sources = tuple(
            replace(each, daily_limit=max(0.0, each.daily_limit - situation.drawn[each.reservoir]))
            if each.daily_limit is not None and each.reservoir in situation.drawn
            else each
            for each in sources
        )
    decisions = tuple(_begun(each, situation, problem.duration) for each in problem.decisions)
    return replace(problem, decisions=decisions, sources=sources)


def _begun(decision: Decision, situation: InitialConditions, duration: int) -> Decision:
    if decision.link in situation.out_of_service:
        decision = replace(decision, unavailable=((0, duration),))
    if not situation.has_past:
        return decision
    past = situation.links[decision.link]
    if past.on and any(start + past.seconds < decision.min_on for start, _ in decision.unavailable):
        past = replace(past, seconds=LONG_AGO)  # an outage cuts this run short, whatever we plan
    return replace(decision, past=past)


def as_state(situation: InitialConditions, network: Network, clock: int) -> dict[str, Any]:
    """Return the keys of a state file for a situation at a time of day, in the model's units."""
    units = network.units
    keys: dict[str, Any] = {
        "time": show_clock(clock),
        "levels": {tank: level / units.length.size for tank, level in situation.levels.items()},
    }
    for link, past in situation.links.items() if situation.has_past else ():
        own: dict[str, Any] = {"on": past.on, "starts": past.starts}
        if past.seconds < DAY:
            own["since"] = show_clock((clock - past.seconds) % DAY)
        element = network.link(link)
        if link in situation.settings:
            own["setting"] = situation.settings[link] / network.setting_unit(link).size
        elif past.on and not isinstance(element, Pipe):
            own["setting"] = 1.0 if isinstance(element, Pump) else "open"
        keys.setdefault("pumps" if isinstance(element, Pump) else "links", {})[link] = own
    if situation.out_of_service:
        keys["out_of_service"] = list(situation.out_of_service)
    if situation.drawn:
        keys["drawn"] = {node: v / units.volume.size for node, v in situation.drawn.items()}
    return keys
