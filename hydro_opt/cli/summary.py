"""The few lines that close a run."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydro_opt.analysis.design import Design
from hydro_opt.analysis.outcome import Outcome, Saving, SideReplay
from hydro_opt.cli.terminal import Terminal
from hydro_opt.evaluation.stress import Robustness
from hydro_opt.report import wording

_MOST_LINES = 7


def print_summary(outcome: Outcome, files: Sequence[Path]) -> None:
    """Write the verdict, the figures, what the user should know, and the files written."""
    terminal = Terminal()

    def some(lines: Sequence[str]) -> list[str]:
        if len(lines) <= _MOST_LINES:
            return list(lines)
        where = "see the report" if files else "--out writes a report with them all"
        return [*lines[: _MOST_LINES - 1], f"... and {len(lines) - _MOST_LINES + 1} more: {where}."]

    headline = f"{wording.verdict_word(outcome)}. {wording.verdict_sentence(outcome)}"
    terminal.say(headline, "bold green" if outcome.accepted else "bold red")
    terminal.say()
    figures = _design_lines(outcome.design) if outcome.design else _schedule_lines(outcome)
    for label, lines in figures.items():
        terminal.labelled(label, some(lines))
    if outcome.safety:
        terminal.labelled("Demand band", [wording.safety_sentence(outcome.safety, outcome)])
    eased = [easing.message for easing in outcome.eased]
    warnings = [line for line in outcome.warnings if not (outcome.is_per_day and line in eased)]
    terminal.labelled("Eased", some(eased), "bold yellow")
    terminal.labelled("Warnings", some(warnings), "bold yellow")
    terminal.labelled("Violations", some(wording.missed_limits(outcome)), "bold red")
    if explanation := outcome.explanation:
        reasons = [explanation.summary, *explanation.proofs]
        terminal.labelled("Why", some(reasons))
        terminal.labelled("Passes with", some(explanation.study_lines), wrap=False)
    sides = outcome.side_replays
    if outcome.is_per_day:
        terminal.labelled("Scenarios", _replay_lines(wording.scenarios(outcome), outcome))
        sides = tuple(side for side in sides if not side.binding)
    terminal.labelled("Side replays", _replay_lines(sides, outcome))
    if outcome.robustness:
        terminal.labelled("Stress tests", some(_stress_lines(outcome.robustness)))
    terminal.labelled("Written", [str(file) for file in files], wrap=False)


def _replay_lines(sides: Sequence[SideReplay], outcome: Outcome) -> list[str]:
    binding = "" if outcome.is_per_day else " (binding)"
    return [
        f"{side.name}{binding * side.binding}: {wording.side_replay_sentence(side, outcome)}"
        for side in sides
    ]


def _stress_lines(robustness: Robustness) -> list[str]:
    lines, draws = wording.stress_sentences(robustness), robustness.demand
    for weakness in draws.weaknesses if draws else ():
        lines.append(f"In {wording.counted(weakness.count, 'draw')}, at worst: {weakness.message}")
    return lines


def _design_lines(design: Design) -> dict[str, list[str]]:
    lines = {each.label: [f"{each.value} {each.note}".strip()] for each in design.figures}
    return lines | {"Notes": list(design.remarks)}


def _schedule_lines(outcome: Outcome) -> dict[str, list[str]]:
    tariff = [re.sub(r"^Tariff,? ", "", line) for line in outcome.tariff_echo.splitlines()]
    figures = {"Cost": _cost_lines(outcome), "Saving": _saving_lines(outcome)}
    for measure in wording.measures(outcome) if not outcome.verdict.fault else ():
        figures[measure.title] = [wording.amount_sentence(measure, outcome)]
    if table := outcome.set_points:
        figures["Set-points"] = [wording.trigger_sentence(each, table) for each in table.triggers]
    return figures | {"Tariff": tariff}


def _cost_lines(outcome: Outcome) -> list[str]:
    bill, before = outcome.verdict.bill, wording.today(outcome)
    daily = wording.per_day(outcome)
    line = wording.money(bill.cost, outcome) + (daily or f" over {wording.horizon(outcome)}")
    if outcome.problem.billing.source != "none" and outcome.problem.network.pumps:
        line += f", for {bill.energy_kwh:.1f} kWh{daily}"
    if outcome.verdict.fault:
        line = "none: this run describes no real network"
    if before:
        line += f"; today {wording.money(before.bill.cost, outcome)}{daily}"
    lines = [line]
    beyond_pumping = bill.production_cost, bill.delivery_cost, *bill.further_costs.values()
    if any(beyond_pumping) and not outcome.verdict.fault:
        parts = wording.cost_parts(bill, outcome).items()
        lines.append(
            ", ".join(f"{name} {wording.money(x, outcome)}{daily}" for name, x in parts if x)
        )
    if model := wording.model_sentence(outcome):
        lines.append(model)
    if caveat := wording.today_sentence(outcome):
        lines.append(caveat)
    return lines


def _saving_lines(outcome: Outcome) -> list[str]:
    saving = wording.proven_saving(outcome)
    if saving is None:
        return []
    if outcome.is_per_day:
        return _daily_saving_lines(saving, outcome)
    gross = wording.money_and_share(saving.amount, saving.share, outcome)
    net = wording.money_and_share(saving.net_amount, saving.net_share, outcome)
    water = wording.stored_water(saving, outcome.problem.network)
    return [
        f"{gross}, ending with {water} of stored water against today",
        f"{net} with that water counted",
    ]


def _daily_saving_lines(saving: Saving, outcome: Outcome) -> list[str]:
    def said(amount: float, share: float | None) -> str:
        text = f"{wording.money(abs(amount), outcome)} per day"
        text = f"none: costs {text} more" if round(amount, 2) < 0 else text
        return text + ("" if share is None else f" ({wording.percent(abs(share))})")

    net = said(saving.net_amount, saving.net_share)
    return [said(saving.amount, saving.share), f"{net} with the water left in the tanks counted"]
