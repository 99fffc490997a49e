"""What the cells of a schedule say of a link, and the runs that its rows add up to."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from hydro_opt.files.schedule_file.writer import ZERO_SETTING
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.numbers import bare_number, read_numbers
from hydro_opt.files.table.vocabulary import in_english
from hydro_opt.files.time_series.elapsed import spans_in_horizon
from hydro_opt.files.time_series.intervals import RowInterval, first_overlap
from hydro_opt.network.graph import Network, Pump, Valve
from hydro_opt.network.operation import Action
from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.schedule import Run
from hydro_opt.problem.problem import Problem
from hydro_opt.study.clock import show_clock
from hydro_opt.study.quantities import to_si
from hydro_opt.study.tariff import CalendarPeriod
from hydro_opt.study.values import FASTEST

OFF = frozenset({"off", "closed", "close", "shut", "stop", "stopped", "false", "no", "n", "-"})
OFF |= {"aus", "falsch", "faux", "falso", "nein", "non", "não", "nee", "nej", "nei", "nie", "av"}
OFF |= {"zu", "geschlossen", "fermé", "cerrado", "cerrada", "fechado", "fechada", "chiuso", "dicht"}
ON = frozenset({"on", "run", "running", "start", "active", "true", "yes", "y", "x", "✓"})
ON |= {
    "ein",
    "an",
    "wahr",
    "vrai",
    "verdadero",
    "verdadeiro",
    "vero",
    "ja",
    "oui",
    "sí",
    "si",
    "sì",
}
ON |= {"sim", "tak", "på"}
FULLY_OPEN = frozenset({"open", "opened", "auf", "offen", "ouvert", "abierto", "aberto", "aperto"})


def with_percent(heading: str, cells: list[str]) -> list[str]:
    """Move a heading's % to its numbers, unless a spreadsheet has already made 0.85 of 85%."""
    fractions = all(re.fullmatch(r"0?([.,]\d*)?|1([.,]0*)?", c) for c in cells if bare_number(c))
    if fractions or not re.search(r"(?i)%|percent|\bpct\b", heading):
        return cells
    return [f"{cell}%" if bare_number(cell) else cell for cell in cells]


def read_settings(
    table: Table,
    cells: Sequence[str],
    links: Sequence[str],
    problem: Problem,
    zero_closes: bool,
    heading: str = "",
) -> list[Action]:
    """Read one cell of each row as what is done to that row's link. Empty means on.

    0 closes a pump or a pipe, and with `zero_closes` a valve too. The `heading` may give the unit
    of valves' settings.
    """
    decisions = {decision.link: decision for decision in problem.decisions}
    numbers = read_numbers(table, [cell.removesuffix("%").strip() for cell in cells])
    actions = []
    for row, cell, name, number in zip(table.rows, cells, links, numbers, strict=True):
        link, word = problem.network.link(name), cell.lower()
        word = {"end": "off"}.get(english := in_english(word), english)
        full = 1.0 if isinstance(link, Pump) else None
        has_setting = isinstance(link, Valve) and link.kind != "GPV"
        if full is None and cell.endswith("%"):
            if number not in (0, 100):
                cause = f"{cell!r} is no setting for {name}. Give it in the model's units."
                raise table.error(row, cause)
            actions.append(Action(name, number == 100))
        elif word in OFF or (number == 0 and (zero_closes or not has_setting)):
            actions.append(Action(name, False))
        elif word in FULLY_OPEN or (
            full is None and (word == "inf" or (number == 1 and not has_setting))
        ):
            actions.append(Action(name, True, full))
        elif word in ON or not word:
            own = link.setting if isinstance(link, Valve) else full
            actions.append(
                Action(name, True, decisions[name].setting if name in decisions else own)
            )
        elif number is None or number < 0 or (full is None and not has_setting):
            kind = "speed" if full else "setting" if has_setting else "status"
            raise table.error(row, f"{cell!r} is not on, off or a {kind} for {name}.")
        else:
            setting = number * _unit_size(heading, name, problem.network) * (number != ZERO_SETTING)
            if full and cell.endswith("%"):
                setting /= 100
            if full and setting > FASTEST:
                raise table.error(
                    row, f"{cell!r} is no relative speed for {name}: 1 or 100% is full speed."
                )
            actions.append(Action(name, True, _snapped(setting, decisions.get(name))))
    return actions


def _unit_size(heading: str, link: str, network: Network) -> float:
    """Return the size of the unit that a heading gives a link's setting, or else of the model's."""
    own = network.setting_unit(link)
    if own.name and (stated := re.search(r"[(\[](.+)[)\]]", heading)):
        with suppress(ValueError):
            return to_si(
                f"1 {stated[1]}", "flow" if own == network.units.flow else "pressure", network
            )
    return own.size


def _snapped(setting: float, decision: Decision | None) -> float:
    """Undo the rounding by which a setting just misses the study's own value or range."""
    values = (decision.setting, *(decision.setting_range or ())) if decision else ()
    near = (v for v in values if v is not None and math.isclose(setting, v, rel_tol=1e-9))
    return next(near, setting)


def horizon_of(problem: Problem) -> CalendarPeriod:
    """Return the horizon that a schedule's times must fit."""
    return CalendarPeriod(None, problem.network.times.start_clock, problem.duration)


def runs_of(
    table: Table, entries: list[RowInterval[Action]], clock: bool, problem: Problem
) -> list[Run]:
    """Return the runs, link by link in order of time, with equal neighbours joined."""
    period = horizon_of(problem)
    by_link: dict[str, list[RowInterval[Action]]] = {}
    for entry in entries:
        span, action = (entry.start, entry.end), entry.value
        spans = spans_in_horizon(table, entry.row, span, clock, action.opens, period)
        by_link.setdefault(action.link, []).extend(
            RowInterval(*s, action, entry.row) for s in spans
        )
    runs: list[Run] = []
    for link, placed in by_link.items():
        placed.sort(key=lambda entry: (entry.start, entry.end))
        if overlap := first_overlap(placed):
            before, entry = overlap
            at = problem.network.times.clock(entry.start) if clock else show_clock(entry.start)
            raise table.error(entry.row, f"{link} overlaps row {before.row.number} at {at}.")
        for entry in placed:
            if not entry.value.opens:
                continue
            run = Run(link, entry.start, entry.end, entry.value.setting)
            if runs and runs[-1] == replace(run, start=runs[-1].start, end=entry.start):
                run = replace(runs.pop(), end=entry.end)
            runs.append(run)
    return runs
