"""The sentences that sum up an outcome, the same on the page and in the terminal."""

import unicodedata
from dataclasses import replace

from hydro_opt.analysis import relax_defaults, shortcomings
from hydro_opt.analysis.outcome import Outcome, Safety, Saving, SideReplay
from hydro_opt.evaluation.acceptance import Verdict, judge
from hydro_opt.evaluation.stress import DemandDraws, MissedLimit, PumpFailure, Robustness
from hydro_opt.network.graph import Network, Pump
from hydro_opt.network.operation import DAY
from hydro_opt.problem.constraints.tanks import DRY_TANK, FINAL_LEVEL, RESERVE
from hydro_opt.problem.messages import real_warnings, routine_notes
from hydro_opt.problem.objective.bill import Bill
from hydro_opt.problem.phrases import counted as counted
from hydro_opt.problem.phrases import minutes, some
from hydro_opt.problem.policies.schedule import Run
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints
from hydro_opt.problem.problem import Measure, Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.study.initial_conditions import InitialConditions

_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")
# A peak below this many times today's has not risen.
_SAME_PEAK = 1.001


def printable(text: str) -> str:
    """Replace the characters that would steer a terminal or reorder a line, and not be seen."""
    if text.isprintable():
        return text
    return "".join(
        "?" if unicodedata.category(character) in _UNPRINTABLE else character
        for character in text.replace("\t", " ")
    )


def as_it_stands(outcome: Outcome) -> bool:
    """Whether the outcome only judges the model's own operation, and so compares nothing."""
    return outcome.command == "validate" and outcome.own_controls


def today(outcome: Outcome) -> Verdict | None:
    """Return today's run, if there is one to set beside the outcome's."""
    return None if as_it_stands(outcome) else outcome.baseline


def proven_saving(outcome: Outcome) -> Saving | None:
    """Return the saving, unless it was bought by missing a limit or compares nothing."""
    unchanged = outcome.is_per_day and outcome.own_controls
    return outcome.saving if outcome.accepted and today(outcome) and not unchanged else None


def subject(outcome: Outcome) -> str:
    """Name what was replayed."""
    if outcome.design:
        return "the design" if outcome.accepted else "the closest design"
    if outcome.own_controls:
        return "the model's own controls"
    noun = "set-points" if outcome.set_points else "schedule"
    given = outcome.accepted or outcome.command == "validate"
    return f"the {noun}" if given else f"the closest {noun}"


def per_day(outcome: Outcome) -> str:
    """Return the words that follow a cost, an energy or a volume if it is that of a mean day."""
    return " per day" if outcome.is_per_day else ""


def days_averaged(outcome: Outcome) -> float:
    """Return the number of days over which an outcome's figures are a mean, or else 1."""
    return outcome.problem.duration / DAY if outcome.is_per_day else 1.0


def scenarios(outcome: Outcome) -> list[SideReplay]:
    """Return each replay that bears on the verdict, the one of the model as it is first."""
    verdict, sides = outcome.verdict, [side for side in outcome.side_replays if side.binding]
    if any(side.verdict and side.verdict.violations for side in sides):
        timed = () if outcome.own_controls else outcome.schedule.links
        alone = judge(verdict.trace, outcome.problem, timed)
        verdict = replace(alone, bill=verdict.bill, spilled=verdict.spilled)
    return [SideReplay("the model's own demand", True, verdict), *sides]


def headline(outcome: Outcome) -> str:
    """Say all that the verdict rests on. Demand that is not served today comes before it."""
    sentences = outcome.unserved, f"{verdict_word(outcome)}.", verdict_sentence(outcome)
    return " ".join(filter(None, sentences))


def front_headline(point: Outcome, points: int) -> str:
    """Say the same of a front of cost against starts, whose points all have one set of limits."""
    sentences = (
        point.unserved,
        f"{verdict_word(point)}. The front over {horizon(point)} has {counted(points, 'point')}.",
        point.eased and f"These defaults were eased: {eased_in_brief(point)}.",
    )
    return " ".join(sentence for sentence in sentences if sentence)


def is_qualified(outcome: Outcome) -> bool:
    """Whether an acceptance needs more said of it than that."""
    return bool(outcome.unserved or outcome.eased or stress_failures(outcome))


def verdict_word(outcome: Outcome) -> str:
    """Return the status as a heading, with what qualifies an acceptance."""
    if not outcome.accepted:
        return outcome.status.capitalize()
    failures = stress_failures(outcome)
    word = "Accepted with eased limits" if outcome.eased else "Accepted"
    return f"{word}, but fails in {' and in '.join(failures)}" if failures else word


def stress_failures(outcome: Outcome) -> list[str]:
    """Count the stress tests of each kind that miss a limit, if any do."""
    robustness, failures = outcome.robustness, []
    if robustness and (demand := robustness.demand) and demand.passed < demand.draws:
        failures.append(
            f"{demand.draws - demand.passed} of {counted(demand.draws, 'draw')} of demand"
        )
    outages = robustness.pump_failures if robustness else ()
    if failed := sum(bool(each.violations) for each in outages):
        failures.append(f"{failed} of {counted(len(outages), 'single pump failure')}")
    return failures


def verdict_sentence(outcome: Outcome) -> str:
    """Say what the replay found, and against which limits."""
    replay, eased = f"EPANET's replay of {subject(outcome)}", eased_in_brief(outcome)
    if outcome.accepted:
        when = " outside these stress tests" if stress_failures(outcome) else ""
        if outcome.is_per_day:
            when = f" for {horizon(outcome)}, in each of {len(scenarios(outcome))} scenarios"
        if eased:
            return f"{replay} keeps the limits{when}, after these defaults were eased: {eased}."
        return f"{replay} keeps every limit{when}."
    text = f"{replay} passes, but a binding side replay does not."
    if missed := len(shortcomings.distinct(outcome.verdict.violations)):
        text = f"{replay} misses {counted(missed, 'limit')}."
    if outcome.problem.strict:
        return f"{text} No default was eased, as --strict asks."
    return f"{text} These defaults were eased: {eased}." if eased else text


def eased_in_brief(outcome: Outcome) -> str:
    """Name each kind of default that was eased, and how far."""
    return "; ".join(relax_defaults.in_brief(outcome.problem, outcome.eased))


def eased_sentences(outcome: Outcome) -> list[str]:
    """Say for each kind of default where it was eased, and why."""
    return relax_defaults.summaries(outcome.problem, outcome.eased)


def warnings(outcome: Outcome) -> list[str]:
    """Return the warnings that are shown as such, the most serious first."""
    return real_warnings(outcome.warnings)


def notes(outcome: Outcome) -> list[str]:
    """Return the notes on how files were read and written."""
    return routine_notes(outcome.warnings)


def money(amount: float, outcome: Outcome) -> str:
    """Write a cost. Models name no currency; where there are no prices, the cost is energy."""
    text = f"{round(amount, 2) + 0.0:.2f}"
    return f"{text} kWh" if outcome.problem.billing.source == "none" else text


def cost_parts(bill: Bill, outcome: Outcome) -> dict[str, float]:
    """Name the parts that add up to the cost."""
    return {term.title: bill.costs[term.name] for term in outcome.problem.cost_terms}


def measures(outcome: Outcome) -> list[Measure]:
    """Return what the cost terms measure beside money."""
    return [term.measure for term in outcome.problem.cost_terms if term.measure]


def amount_sentence(measure: Measure, outcome: Outcome) -> str:
    """Write how much of a measure the run has, beside today's."""
    amount, before = outcome.verdict.bill.amounts[measure.name], today(outcome)
    text = f"{amount:.1f} {measure.unit}{per_day(outcome)}"
    if before is None:
        return text
    usual = before.bill.amounts[measure.name]
    text += f"; today {usual:.1f} {measure.unit}{per_day(outcome)}"
    return text + _change(amount, usual)


def _change(amount: float, usual: float) -> str:
    change = round(amount / usual - 1, 3) if usual > 0 else 0.0
    return f", so {percent(abs(change))} {'more' if change > 0 else 'less'}" if change else ""


def peak_rise(outcome: Outcome) -> str | None:
    """Write the peak power of all pumps beside today's, if it is higher."""
    before, peak = today(outcome), outcome.verdict.bill.peak_power
    if before is None or outcome.verdict.fault:
        return None
    return higher_peak(peak, before.bill.peak_power)


def higher_peak(peak: float, usual: float) -> str | None:
    """Write a peak beside today's, if it is higher by more than rounding."""
    if round(peak, 1) <= round(usual, 1) or peak < _SAME_PEAK * usual:
        return None
    return f"{peak:.1f} kW; today {usual:.1f} kW{_change(peak, usual)}"


def no_cost_sentence(outcome: Outcome) -> str:
    """Say why a run that describes no real network has no cost."""
    return f"No cost is given, because {shortcomings.breakdown(outcome.verdict, outcome.problem)}."


def saving_phrase(amount: float, share: float | None, outcome: Outcome) -> str:
    """Write a saving, or in so many words a loss, with its share of today's cost."""
    text = money(abs(amount), outcome) + per_day(outcome)
    text = f"none: costs {text} more" if round(amount, 2) < 0 else text
    return text + ("" if share is None else f" ({percent(abs(share))})")


def money_and_share(amount: float, share: float | None, outcome: Outcome) -> str:
    """Write a saving with its share of today's cost, if it has one."""
    return money(amount, outcome) + ("" if share is None else f" ({percent(share)})")


def percent(share: float) -> str:
    """Write a share, such as `12.5 %`."""
    return f"{round(100 * share, 1) + 0.0:.1f} %"


def signed_percent(share: float) -> str:
    """Write a share with its sign, such as `+10 %`."""
    return f"{round(100 * share, 4):+g} %"


def stored_water(saving: Saving, network: Network) -> str:
    """Write how much more water the tanks end with than today, with its sign."""
    unit = network.units.volume
    return f"{round(saving.stored_water / unit.size):+d} {unit.name}"


def shown_setting(run: Run, network: Network) -> float | None:
    """Return a run's setting in the model's units, or None if the link is simply on."""
    if run.setting is None or (run.setting == 1 and isinstance(network.link(run.link), Pump)):
        return None
    return run.setting / network.setting_unit(run.link).size


def horizon(outcome: Outcome) -> str:
    """Write the horizon's length."""
    duration = outcome.problem.duration
    if outcome.is_per_day:
        return counted(duration // DAY, "day")
    return minutes(duration) if duration else "one steady state"


def side_replay_sentence(side: SideReplay, outcome: Outcome) -> str:
    """Say what another replay of the same file found, with its first violation if that is news."""
    if side.verdict is None:
        return side.note or "not run."
    fault, violations = side.verdict.fault, side.verdict.violations
    first = fault or next(iter(violations), None)
    said = {(each.kind, each.element) for each in outcome.verdict.violations}
    said |= {(DRY_TANK.kind, tank) for kind, tank in said if kind == RESERVE.kind}
    news = f" {first.message}" if first and (first.kind, first.element) not in said else ""
    if fault:
        return f"fails.{news}"
    amount = money(side.verdict.bill.cost, outcome) + per_day(outcome)
    cost = "" if outcome.design else f", at a cost of {amount}"
    if not violations:
        return f"keeps every limit{cost}."
    missed = counted(len(shortcomings.distinct(violations)), "limit")
    return f"misses {missed}{cost}.{news}"


def today_sentences(outcome: Outcome) -> list[str]:
    """Name the limits that today's operation misses, or say why it is no baseline."""
    before = today(outcome)
    if outcome.baseline_fault and not as_it_stands(outcome) and not outcome.design:
        cause = "" if outcome.unserved else f" {outcome.baseline_fault}"
        return [f"The model as it stands is no baseline, so no saving is shown.{cause}"]
    if before is None:
        return []
    dearer = outcome.accepted and outcome.cost > before.bill.cost
    if before.accepted and dearer and outcome.command == "set-points":
        return ["Today's controls cost less, but miss a limit in at least one of the scenarios."]
    if outcome.own_controls and not outcome.accepted and not outcome.design:
        return []  # its violations are the outcome's own
    return shortcomings.missed_in_brief(before, outcome.problem, "Today's operation")


def missed_limits(outcome: Outcome) -> list[str]:
    """Return every violation's message. The worst of each kind come first, so none is buried."""
    missed = shortcomings.distinct(outcome.verdict.violations)
    leading = (
        max(group, key=lambda v: v.amount) for group in shortcomings.by_kind(missed).values()
    )
    messages = dict.fromkeys(each.message for each in missed)
    worst = outcome.explanation.obstacles if outcome.explanation else ()
    first = (*(each.message for each in leading), *(each for each in worst if each in messages))
    return list(dict.fromkeys((*first, *messages)))


def model_sentence(outcome: Outcome) -> str:
    """Say what the method found and proved of its own model, if it has one."""
    statement, findings = outcome.statement, []
    if statement.objective is not None:
        findings.append(f"the best found costs {money(statement.objective, outcome)}")
    if statement.lower_bound is not None:
        gap = "" if outcome.gap is None else f", a gap of {100 * outcome.gap:.2f} %"
        findings.append(f"nothing costs less than {money(statement.lower_bound, outcome)}{gap}")
    return f"In {statement.model or 'its model'}, {' and '.join(findings)}." if findings else ""


def band_ends(outcome: Outcome) -> list[SideReplay]:
    """Return the replays at the ends of a demand band, the lower first."""
    ends = (side for side in outcome.side_replays if side.demand_factor != 1)
    return sorted(ends, key=lambda side: side.demand_factor)


def reported_links(situation: InitialConditions) -> set[str]:
    """Name the links whose first state is known, and not estimated."""
    return {*situation.reported, *situation.out_of_service}


def situation_sentence(situation: InitialConditions, outcome: Outcome) -> str:
    """Say when the horizon begins, and how much of its first state is known and not estimated."""
    counts = (
        (len(situation.measured), len(situation.levels), "tank level", "measured"),
        (len(reported_links(situation)), len(situation.links), "link state", "reported"),
    )
    known = [f"{given} of {counted(of, noun)} {how}" for given, of, noun, how in counts if of]
    text = f"It begins at {outcome.problem.network.times.clock(0)}"
    text += f", with {' and '.join(known)}." if known else "."
    if any(given < of for given, of, *_ in counts):
        rest = "The rest" if any(given for given, *_ in counts) else "All"
        text += f" {rest} are estimated from {situation.estimate or 'the model'}."
    if situation.drawn:
        show = outcome.problem.network.units.volume.show
        given = (f"{show(volume, 0)} from {node}" for node, volume in situation.drawn.items())
        text += f" Drawn so far today: {some(given)}."
    if situation.out_of_service:
        text += f" Out of service: {some(situation.out_of_service)}."
    return text


def safety_sentence(safety: Safety, outcome: Outcome) -> str:
    """Say what it costs to hold under a demand band."""
    extra = money_and_share(safety.extra_cost, safety.extra_share, outcome)
    return (
        f"Holding with demand {100 * safety.band:g} % up or down costs {extra} more than the "
        f"{money(safety.plain_cost, outcome)} found without that; "
        f"{money(safety.net_extra_cost, outcome)} more with stored water counted."
    )


def stress_sentences(robustness: Robustness) -> list[str]:
    """Say how often the schedule holds under errors of demand, and under pump failures."""
    sentences = []
    if demand := robustness.demand:
        sentences.append(
            f"With demand off by up to {100 * demand.error:g} %, every limit holds in "
            f"{demand.passed} of {counted(demand.draws, 'draw')}."
        )
    if failures := robustness.pump_failures:
        low = [each.pump for each in failures if only_ends_low(each)]
        needed = [each.pump for each in failures if each.violations and each.pump not in low]
        sentences.append(
            f"Every limit holds in {len(failures) - len(needed) - len(low)} of "
            f"{counted(len(failures), 'single pump failure')}."
            + (f" Limits are missed without {some(needed)}." if needed else "")
            + (f" Only final levels are missed without {some(low)}." if low else "")
        )
    return sentences


def weaknesses(draws: DemandDraws, problem: Problem) -> list[MissedLimit]:
    """Return the limits that draws miss: the worst of each kind, and then the commonest."""

    def size(missed: MissedLimit) -> tuple[float, int]:
        found = Violation(missed.kind, missed.element, missed.time, missed.amount, "")
        return round(problem.constraint(missed.kind).severity(found, problem), 3), missed.count

    # A tank that gives water which it does not have is said to run empty under its reserve.
    low = {each.element for each in draws.weaknesses if each.kind == RESERVE.kind}
    missed = [x for x in draws.weaknesses if x.kind != DRY_TANK.kind or x.element not in low]
    leading = {each.kind: each for each in sorted(missed, key=size)}
    kinds = dict.fromkeys((RESERVE.kind, *(each.kind for each in problem.constraints)))
    first = [leading[kind] for kind in kinds if kind in leading]
    return first + [each for each in missed if leading[each.kind] is not each]


def soonest_failure(robustness: Robustness) -> str | None:
    """Say which pump's failure misses a limit first, and which limit."""
    failed = (each for each in robustness.pump_failures if each.violations)
    soonest = min(failed, key=lambda each: each.holds_until or 0, default=None)
    return f"Soonest without {soonest.pump}: {soonest.violations[0].message}" if soonest else None


def only_ends_low(failure: PumpFailure) -> bool:
    """Whether a failure keeps every limit through the horizon, but for some tanks' last levels."""
    return {found.kind for found in failure.violations} == {FINAL_LEVEL.kind}


def trigger_sentence(trigger: LevelTrigger, table: SetPoints) -> str:
    """Say which tank switches a link, in how many bands, and what follows it."""
    bands = counted(len(trigger.bands), "band")
    if trigger.weekend_bands:
        bands += f" on weekdays and {len(trigger.weekend_bands)} at weekends"
    text = f"{trigger.link} goes by the level of {trigger.tank}, in {bands}."
    if bypasses := [link for link, pump in table.bypasses if pump == trigger.link]:
        text += f" While it is off, {some(bypasses)} {'are' if bypasses[1:] else 'is'} open."
    return text
