"""A problem's decisions as the search sees them."""

from dataclasses import replace

from hydro_opt.evaluation.encoding import OPEN, SwitchingRules, stated
from hydro_opt.network.graph import Valve
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.components import Decision
from hydro_opt.problem.constraints.switching import LINK_SETTING
from hydro_opt.problem.measures import FLOW_TOLERANCE
from hydro_opt.problem.problem import Problem

# Where the study sets no limit on starts, more than this many a day only slow the search.
_USEFUL_STARTS = 8
# With periods nothing moves by grid steps, and the grid is only the unit of the search's reach.
_GRID_WITH_PERIODS = 300


def rules_for(decision: Decision, problem: Problem) -> SwitchingRules:
    """Put a decision's limits on the problem's grid, never loosening one."""
    size = problem.network.setting_unit(decision.link).size
    low, high = (stated(value / size) for value in decision.setting_range or (0.0, 0.0))
    on = OPEN if decision.setting is None else stated(decision.setting / size)
    rules = SwitchingRules(
        link=decision.link,
        grid=_GRID_WITH_PERIODS if problem.periods else problem.switch_every,
        duration=problem.duration,
        on=min(high, max(low, on)) if decision.setting_range else on,
        range=(low, high) if low < high else None,
        max_starts=_USEFUL_STARTS,
        min_on=decision.min_on,
        min_off=decision.min_off,
        unavailable=(),
        start_cost=problem.billing.start_costs.get(decision.link, 0.0),
        edges=(*problem.periods, problem.duration) if problem.periods else (),
        past=decision.past,
    )
    outages = [(rules.floor(start), rules.ceiling(end)) for start, end in decision.unavailable]
    rules = _with_cuts(_with_flows(replace(rules, unavailable=tuple(outages)), problem), problem)
    if decision.max_starts is not None:
        return replace(rules, max_starts=decision.max_starts)
    # However a link is opened and closed at its cuts, it must not run out of starts.
    most = max(_USEFUL_STARTS, sum(time < DAY for time in rules.cuts))
    most += decision.past.starts if decision.past else 0
    free = rules.throttles and low == 0 and not (rules.start_cost or outages)
    fades = free and max(rules.min_on, rules.min_off) <= rules.grid
    return replace(rules, max_starts=most, fades=fades)


def _with_flows(rules: SwitchingRules, problem: Problem) -> SwitchingRules:
    """Mark a flow-control valve that has a range, or hold it to its source's listed rates."""
    link = problem.network.link(rules.link)
    if rules.range is None or not isinstance(link, Valve) or link.kind != "FCV":
        return rules
    (low, high), size = rules.range, problem.network.setting_unit(link.id).size
    listed = [rate / size for s in problem.sources if s.valve == link.id for rate in s.rates]
    rates = sorted(
        min(high, max(low, stated(rate)))
        for rate in listed
        if rate > 0 and low * (1 - FLOW_TOLERANCE / 2) <= rate <= high * (1 + FLOW_TOLERANCE / 2)
    )
    if rates:
        return replace(rules, on=rates[-1], range=None, rates=tuple(rates))
    # EPANET often fails to converge while an outlet is set above what its zone takes.
    outlet = any(tower.outlet == link.id and tower.max_outflow is None for tower in problem.towers)
    if outlet and (LINK_SETTING.kind, link.id) not in problem.stated:
        return replace(rules, on=OPEN, throttles=True, opens_fully=True)
    return replace(rules, on=rules.on or high, throttles=True)


def _with_cuts(rules: SwitchingRules, problem: Problem) -> SwitchingRules:
    """Cut at the periods. Without any, cut by the hour where a flow is set or must ramp."""
    if problem.periods:
        return replace(rules, cuts=problem.periods)
    ramps = any(source.max_change is not None for source in problem.sources)
    if not (rules.throttles or (rules.range and ramps)):
        return rules
    times = set(range(0, problem.duration, HOUR))
    times.update(*(prices.starts for prices in problem.billing.prices.values()))
    return replace(rules, cuts=tuple(sorted(set(map(rules.snap, times)) - {problem.duration})))
