"""The few lines that close a run."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar

from hydro_opt.analysis.design import Design
from hydro_opt.analysis.outcome import Outcome, SideReplay
from hydro_opt.cli.terminal import Terminal
from hydro_opt.driver.case import EARLY_WARNINGS
from hydro_opt.evaluation.stress import Robustness
from hydro_opt.problem.phrases import first_sentence
from hydro_opt.report import wording

_MOST_LINES = 7
# Warnings say different things, where a long list of violations repeats itself.
_MOST_WARNINGS = 20


class _EarlyWarnings(logging.Handler):
    """Writes to standard error what is found before a search. `shown` need not be said again."""

    shown: ClassVar[set[str]] = set()

    def __init__(self) -> None:
        super().__init__()
        self._written: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() in self._written:
            return  # a search may begin again
        self._written.add(record.getMessage())
        Terminal(stderr=True).labelled("Warning", [record.getMessage()], "bold yellow")
        with suppress(OSError, ValueError):
            if os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()):
                self.shown.add(record.getMessage())


@contextmanager
def early_warnings() -> Iterator[None]:
    """Show what looks wrong with a model as soon as it is found, and not only after the search."""
    handler = _EarlyWarnings()
    handler.shown.clear()
    EARLY_WARNINGS.addHandler(handler)
    try:
        yield
    finally:
        EARLY_WARNINGS.removeHandler(handler)


def not_yet_shown(warnings: Sequence[str]) -> list[str]:
    """Refer to those warnings that stand above the summary, in place of repeating them."""
    lines = [line for line in warnings if line not in _EarlyWarnings.shown]
    _EarlyWarnings.shown.clear()
    if above := len(warnings) - len(lines):
        lines.insert(0, f"See the {'warning' if above == 1 else f'{above} warnings'} above.")
    return lines


def headline_style(outcome: Outcome) -> str:
    """Return the colour of a verdict. Only an acceptance that needs no more said is green."""
    if not outcome.accepted:
        return "bold red"
    return "bold yellow" if wording.is_qualified(outcome) else "bold green"


def print_summary(outcome: Outcome, files: Sequence[Path]) -> None:
    """Write the verdict, then each thing once from the most serious down, and the files written."""
    terminal = Terminal()

    def show(label: str, lines: Sequence[str], style: str = "", most: int = _MOST_LINES) -> None:
        if len(lines) > most:
            where = "see the report" if files else "--out writes a report with them all"
            lines = [*lines[: most - 1], f"... and {len(lines) - most + 1} more: {where}."]
        terminal.labelled(label, list(lines), style, wrap=label != "Passes with")

    terminal.say(wording.headline(outcome), headline_style(outcome))
    terminal.say()
    show("Violations", wording.missed_limits(outcome), "bold red")
    if explanation := outcome.explanation:
        show("Why", [explanation.summary, *explanation.proofs])
        show("Passes with", explanation.study_lines)
    if outcome.robustness:
        show("Stress tests", _stress_lines(outcome.robustness, outcome))
    figures = _design_lines(outcome.design) if outcome.design else _schedule_lines(outcome)
    for label, lines in figures.items():
        show(label, lines)
    if peak := wording.peak_rise(outcome):
        show("Peak power", [peak], "bold yellow")
    if outcome.safety:
        show("Demand band", [wording.safety_sentence(outcome.safety, outcome)])
    show("Today", wording.today_sentences(outcome), "bold yellow")
    show("Eased", wording.eased_sentences(outcome), "bold yellow")
    show("Warnings", not_yet_shown(wording.warnings(outcome)), "bold yellow", _MOST_WARNINGS)
    if table := outcome.set_points:
        show("Set-points", [wording.trigger_sentence(each, table) for each in table.triggers])
    sides = outcome.side_replays
    if outcome.is_per_day:
        terminal.labelled("Scenarios", _replay_lines(wording.scenarios(outcome), outcome))
        sides = tuple(side for side in sides if not side.binding)
    terminal.labelled("Side replays", _replay_lines(sides, outcome))
    if not outcome.design:
        show("Tariff", [re.sub(r"^Tariff,? ", "", x) for x in outcome.tariff_echo.splitlines()])
    show("Notes", wording.notes(outcome), "dim", _MOST_WARNINGS)
    terminal.labelled("Written", [str(file) for file in files], wrap=False)


def _replay_lines(sides: Sequence[SideReplay], outcome: Outcome) -> list[str]:
    binding = "" if outcome.is_per_day else " (binding)"
    return [
        f"{side.name}{binding * side.binding}: {wording.side_replay_sentence(side, outcome)}"
        for side in sides
    ]


def _stress_lines(robustness: Robustness, outcome: Outcome) -> list[str]:
    lines, draws = wording.stress_sentences(robustness), robustness.demand
    if soonest := wording.soonest_failure(robustness):
        lines.append(soonest)
    for weakness in wording.weaknesses(draws, outcome.problem) if draws else ():
        count, worst = wording.counted(weakness.count, "draw"), first_sentence(weakness.message)
        lines.append(f"In {count}, at worst: {worst}")
    return lines


def _design_lines(design: Design) -> dict[str, list[str]]:
    lines = {each.label: [f"{each.value} {each.note}".strip()] for each in design.figures}
    return lines | {"Design": list(design.remarks)}


def _schedule_lines(outcome: Outcome) -> dict[str, list[str]]:
    figures = {"Cost": _cost_lines(outcome), "Saving": _saving_lines(outcome)}
    for measure in wording.measures(outcome) if not outcome.verdict.fault else ():
        figures[measure.title] = [wording.amount_sentence(measure, outcome)]
    return figures


def _cost_lines(outcome: Outcome) -> list[str]:
    bill, before = outcome.verdict.bill, wording.today(outcome)
    daily = wording.per_day(outcome)
    line = wording.money(bill.cost, outcome) + (daily or f" over {wording.horizon(outcome)}")
    if outcome.problem.billing.source != "none" and outcome.problem.network.pumps:
        line += f", for {bill.energy_kwh:.1f} kWh{daily}"
    if outcome.verdict.fault:
        line = wording.no_cost_sentence(outcome)
        line += f" Today costs {wording.money(before.bill.cost, outcome)}{daily}." if before else ""
    elif before:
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
    return lines


def _saving_lines(outcome: Outcome) -> list[str]:
    saving = wording.proven_saving(outcome)
    if saving is None:
        return []
    gross = wording.saving_phrase(saving.amount, saving.share, outcome)
    net = wording.saving_phrase(saving.net_amount, saving.net_share, outcome)
    if outcome.is_per_day:
        return [gross, f"{net} with the water left in the tanks counted"]
    water = wording.stored_water(saving, outcome.problem.network)
    return [
        f"{gross}, ending with {water} of stored water against today",
        f"{net} with that water counted",
    ]
