"""The sentences that sum up an outcome, the same on the page and in the terminal."""

import unicodedata

from hydro_opt.network.graph import Network, Pump
from hydro_opt.replay.verdict import Bill, Verdict
from hydro_opt.scheduling.outcome import Outcome, Saving, SideReplay
from hydro_opt.study.schedule import Run

_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")


def printable(text: str) -> str:
    """Replace the characters that would steer a terminal or reorder a line, and not be seen."""
    if text.isprintable():
        return text
    return "".join(
        "?" if unicodedata.category(character) in _UNPRINTABLE else character
        for character in text.replace("\t", " ")
    )


def counted(number: int, noun: str) -> str:
    """Write a count with its noun, such as `1 pump` or `3 pumps`."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def as_it_stands(outcome: Outcome) -> bool:
    """Whether the outcome only judges the model's own operation, and so compares nothing."""
    return outcome.command == "validate" and outcome.own_controls


def today(outcome: Outcome) -> Verdict | None:
    """Return today's run, if there is one to set beside the outcome's."""
    return None if as_it_stands(outcome) else outcome.baseline


def proven_saving(outcome: Outcome) -> Saving | None:
    """Return the saving, unless it was bought by missing a limit or compares nothing."""
    return outcome.saving if outcome.accepted and today(outcome) else None


def subject(outcome: Outcome) -> str:
    """Name what was replayed."""
    if outcome.design:
        return "the design" if outcome.accepted else "the closest design"
    if outcome.own_controls:
        return "the model's own controls"
    return (
        "the schedule"
        if outcome.accepted or outcome.command == "validate"
        else "the closest schedule"
    )


def verdict_word(outcome: Outcome) -> str:
    """Return the status as a heading."""
    return outcome.status.capitalize()


def verdict_sentence(outcome: Outcome) -> str:
    """Say what the replay found."""
    if outcome.accepted:
        return f"EPANET's replay of {subject(outcome)} keeps every limit."
    missed = len(outcome.verdict.violations)
    if not missed:
        return f"EPANET's replay of {subject(outcome)} passes, but a binding side replay does not."
    return f"EPANET's replay of {subject(outcome)} misses {counted(missed, 'limit')}."


def money(amount: float, outcome: Outcome) -> str:
    """Write a cost. Models name no currency; where there are no prices, the cost is energy."""
    text = f"{round(amount, 2) + 0.0:.2f}"
    return f"{text} kWh" if outcome.problem.billing.source == "none" else text


def cost_parts(bill: Bill) -> dict[str, float]:
    """Name the parts that add up to the cost."""
    return {
        "energy cost": bill.energy_cost,
        "demand charge": bill.demand_charge,
        "cost of starts": bill.start_cost,
        "production cost": bill.production_cost,
        "water bought less sold": bill.delivery_cost,
    }


def money_and_share(amount: float, share: float | None, outcome: Outcome) -> str:
    """Write a saving with its share of today's cost, if it has one."""
    return money(amount, outcome) + ("" if share is None else f" ({percent(share)})")


def percent(share: float) -> str:
    """Write a share, such as `12.5 %`."""
    return f"{round(100 * share, 1) + 0.0:.1f} %"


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
    """Write the horizon's length in hours."""
    duration = outcome.problem.duration
    return f"{duration / 3600:.4g} h" if duration else "one steady state"


def side_replay_sentence(side: SideReplay, outcome: Outcome) -> str:
    """Say what another replay of the same file found, with its first violation."""
    if side.verdict is None:
        return side.note or "not run."
    fault, violations = side.verdict.fault, side.verdict.violations
    if fault:
        return f"fails. {fault.message}"
    cost = "" if outcome.design else f", at a cost of {money(side.verdict.bill.cost, outcome)}"
    if not violations:
        return f"keeps every limit{cost}."
    missed = counted(len(violations), "limit")
    return f"misses {missed}{cost}. {violations[0].message}"


def today_sentence(outcome: Outcome) -> str | None:
    """Say so if today's cost is that of a run that misses limits."""
    before = today(outcome)
    if before is None or before.accepted:
        return None
    return f"Today's operation misses {counted(len(before.violations), 'limit')}."


def missed_limits(outcome: Outcome) -> list[str]:
    """Return every violation's message, those that the explanation finds worst first."""
    worst = outcome.explanation.obstacles if outcome.explanation else ()
    return list(dict.fromkeys([*worst, *(found.message for found in outcome.verdict.violations)]))


def model_sentence(outcome: Outcome) -> str:
    """Say what the method found and proved of its own model, if it has one."""
    statement, findings = outcome.statement, []
    if statement.objective is not None:
        findings.append(f"the best found costs {money(statement.objective, outcome)}")
    if statement.lower_bound is not None:
        gap = "" if outcome.gap is None else f", a gap of {100 * outcome.gap:.2f} %"
        findings.append(f"nothing costs less than {money(statement.lower_bound, outcome)}{gap}")
    return f"In {statement.model or 'its model'}, {' and '.join(findings)}." if findings else ""
