"""The few lines that close a run."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydro_opt.analysis.design import Design
from hydro_opt.analysis.outcome import Outcome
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
    terminal.labelled("Eased", some([easing.message for easing in outcome.eased]), "bold yellow")
    terminal.labelled("Warnings", some(outcome.warnings), "bold yellow")
    terminal.labelled("Violations", some(wording.missed_limits(outcome)), "bold red")
    if explanation := outcome.explanation:
        reasons = [explanation.summary, *explanation.proofs]
        terminal.labelled("Why", some(reasons))
        terminal.labelled("Passes with", some(explanation.study_lines), wrap=False)
    sides = [
        f"{side.name}{' (binding)' * side.binding}: {wording.side_replay_sentence(side, outcome)}"
        for side in outcome.side_replays
    ]
    terminal.labelled("Side replays", sides)
    if outcome.robustness:
        terminal.labelled("Stress tests", some(_stress_lines(outcome.robustness)))
    terminal.labelled("Written", [str(file) for file in files], wrap=False)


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
    return figures | {"Tariff": tariff}


def _cost_lines(outcome: Outcome) -> list[str]:
    bill, before = outcome.verdict.bill, wording.today(outcome)
    line = f"{wording.money(bill.cost, outcome)} over {wording.horizon(outcome)}"
    if outcome.problem.billing.source != "none" and outcome.problem.network.pumps:
        line += f", for {bill.energy_kwh:.1f} kWh"
    if outcome.verdict.fault:
        line = "none: this run describes no real network"
    if before:
        line += f"; today {wording.money(before.bill.cost, outcome)}"
    lines = [line]
    beyond_pumping = bill.production_cost, bill.delivery_cost, *bill.further_costs.values()
    if any(beyond_pumping) and not outcome.verdict.fault:
        parts = wording.cost_parts(bill, outcome).items()
        lines.append(", ".join(f"{name} {wording.money(x, outcome)}" for name, x in parts if x))
    if model := wording.model_sentence(outcome):
        lines.append(model)
    if caveat := wording.today_sentence(outcome):
        lines.append(caveat)
    return lines


def _saving_lines(outcome: Outcome) -> list[str]:
    saving = wording.proven_saving(outcome)
    if saving is None:
        return []
    gross = wording.money_and_share(saving.amount, saving.share, outcome)
    net = wording.money_and_share(saving.net_amount, saving.net_share, outcome)
    water = wording.stored_water(saving, outcome.problem.network)
    return [
        f"{gross}, ending with {water} of stored water against today",
        f"{net} with that water counted",
    ]
