"""Writing a forecast into a model's patterns, so that stock EPANET runs with its demands.

A demand pattern keeps its id and gets new multipliers. Whatever else used it moves to a copy.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hydro_opt.files.inp.document import Document, InpLine, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.patterns import (
    fit_patterns,
    free_names,
    in_lookup_order,
    pattern_rows,
    period_starts,
    repeated_values,
)
from hydro_opt.files.inp.steps import plan_times, write_times
from hydro_opt.files.inp.timers import hours_and_minutes
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import Times
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.faults import listed
from hydro_opt.study.forecast import DemandGroup, Forecast, demand_groups, multipliers

_SHORTEST_STEP = 300
_REMARK = b"forecast"


def write_demands(
    model: InpFile, forecasts: Sequence[Forecast], duration: int
) -> tuple[bytes, list[str]]:
    """Return the model's text with the forecasts in force over a horizon, and what that changed."""
    network, old, edit = model.network, model.network.times, Edit(model.document)
    changes = {time for forecast in forecasts for time in forecast.changes(duration)}
    step = _step_for(changes, old)
    # A change one step after the pattern start makes that the pattern step.
    times = plan_times(old, duration, [step - old.pattern_start], strict=True)
    new = _new_multipliers(network, forecasts, changes, times)
    if not new:
        return model.inp, ["The forecast is the model's own demand, so nothing is changed."]
    notes = write_times(
        edit, old, replace(times, duration=old.duration), bool(network.rules), "demands"
    )
    if any((time + old.pattern_start) % step for time in changes):
        notes.append(f"The forecast is averaged over steps of {hours_and_minutes(step)}.")
    notes += write_multipliers(edit, new, old, times)
    return edit.apply(), list(map(RoutineNote, notes))


def _step_for(changes: set[int], old: Times) -> int:
    """Return the longest pattern step that has every change on it, within reason."""
    step = math.gcd(old.pattern_step, *(time + old.pattern_start for time in changes))
    longer = range(_SHORTEST_STEP, old.pattern_step)
    fitting = (each for each in longer if old.pattern_step % each == 0)
    return step if step >= _SHORTEST_STEP else next(fitting, old.pattern_step)


def _new_multipliers(
    network: Network, forecasts: Sequence[Forecast], changes: set[int], times: Times
) -> dict[DemandGroup, list[bytes]]:
    """Return the multipliers of all the demands on each pattern that changes."""
    groups = demand_groups(network)
    starts = period_starts(times, times.duration + 1)  # EPANET solves at the very end as well
    pieces = np.array(sorted({*starts, *changes}))
    lengths = np.diff(pieces, append=times.duration).clip(min=1)
    firsts = np.searchsorted(pieces, starts)
    before, after = (multipliers(network, groups, given, pieces) for given in ((), forecasts))
    changed = {
        group.pattern
        for group, old, new in zip(groups, before, after, strict=True)
        if not np.allclose(old, new, rtol=1e-12, atol=0)
    }
    means = np.add.reduceat(after * lengths, firsts, axis=1) / np.add.reduceat(lengths, firsts)
    written = {}
    for group, row in zip(groups, means, strict=True):
        if group.pattern in changed:
            values = [float(f"{value:.12g}") for value in row]
            repeats = len(values) > 1 and values[-1] == values[0]
            written[group] = in_lookup_order(values[:-1] if repeats else values, times)
    return written


def write_multipliers(
    edit: Edit, new: Mapping[DemandGroup, list[bytes]], old: Times, times: Times
) -> list[str]:
    """Give demands new multipliers at the step of `times`. List both signs of each pattern."""
    document = edit.document
    lines = document.lines("PATTERNS")
    by_id: dict[bytes | None, dict[bool, list[bytes]]] = defaultdict(dict)
    for group, values in new.items():
        name = group.pattern.id.encode(document.encoding) if group.pattern else None
        by_id[name][group.inflow] = values
    kept = [line for line in lines if line.tokens[0] not in by_id]
    fit_patterns(edit, kept, len(new), old, times, "the forecast")
    repeats = old.pattern_step // times.pattern_step
    notes = _move_other_uses(edit, [name for name in by_id if name], repeats)
    names, inflows = free_names(_REMARK, lines, document), {}
    for name, signs in by_id.items():
        values = signs.get(False) or signs[True]
        if name is None:
            notes.append(_set_default(edit, _add(edit, next(names), values)))
        else:
            first, *others = (line for line in lines if line.tokens[0] == name)
            edit.replace(first, *pattern_rows(name, values), remark=_REMARK)
            for line in others:
                edit.remove(line)
        if signs.get(True, values) != values:
            inflows[name] = _add(edit, next(names), signs[True])
    if rewritten := sorted(document.show(name) for name in by_id if name):
        notes.insert(0, f"The forecast is written into [PATTERNS], for {listed(rewritten)}.")
    return notes + _move_inflows(edit, inflows)


def scale_bases(edit: Edit, factors: Mapping[str, float]) -> None:
    """Multiply the base of each junction's demands by that junction's factor."""
    document = edit.document
    for line, at in _bases(document):
        factor = factors.get(line.tokens[0].decode(document.encoding, errors="replace"))
        if factor is not None and (base := float(line.tokens[at])):
            edit.replace(line, (*line.tokens[:at], b"%r" % (base * factor), *line.tokens[at + 1 :]))


def _bases(document: Document) -> Iterator[tuple[InpLine, int]]:
    """Yield each line that gives a demand, and the place of its base. Its pattern comes next."""
    for section, at in (("JUNCTIONS", 2), ("DEMANDS", 1)):
        yield from ((line, at) for line in document.lines(section) if len(line.tokens) > at)


def _add(edit: Edit, name: bytes, values: Sequence[bytes], remark: bytes = _REMARK) -> bytes:
    for row in pattern_rows(name, values):
        edit.add("PATTERNS", row, remark)
    return name


def _default_lines(document: Document) -> list[InpLine]:
    lines = document.lines("OPTIONS")
    return [line for line in lines if matches(line.tokens[0], b"PATT") and len(line.tokens) > 1]


def _set_default(edit: Edit, name: bytes) -> str:
    for line in _default_lines(edit.document):
        edit.remove(line)
    edit.add("OPTIONS", (b"PATTERN", name))
    return f"Demands with no pattern follow the new default pattern {name.decode()}."


def _move_inflows(edit: Edit, moves: Mapping[bytes | None, bytes]) -> list[str]:
    """Give the negative demands on these patterns one of their own."""
    if not moves:
        return []
    document = edit.document
    default = [b"1", *(line.tokens[1] for line in _default_lines(document))][-1]
    defined = {line.tokens[0] for line in document.lines("PATTERNS")}
    for line, at in _bases(document):
        name = (*line.tokens[at + 1 :], default)[0]
        moved = moves.get(name if name in defined else None)
        if moved and line.tokens[at].startswith(b"-"):
            edit.replace(line, (*line.tokens[: at + 1], moved))
    names = listed([name.decode() for name in moves.values()])
    return [f"Negative demands that shared a pattern with others now follow {names}."]


def _move_other_uses(edit: Edit, changing: Sequence[bytes], repeats: int) -> list[str]:
    """Point the prices, heads, speeds and quality sources on these patterns at copies of them."""
    document = edit.document
    lines = document.lines("PATTERNS")
    names, copies = free_names(b"original", lines, document), {}
    for line, places in _other_uses(document):
        tokens = list(line.tokens)
        for at in places:
            if (name := tokens[at]) in changing:
                if name not in copies:
                    own = (each for each in lines if each.tokens[0] == name)
                    values = [value for each in own for value in repeated_values(each, repeats)]
                    copies[name] = _add(edit, next(names), values, b"copy of " + name)
                tokens[at] = copies[name]
        if tuple(tokens) != line.tokens:
            edit.replace(line, tokens)
    return [
        f"Pattern {document.show(name)} also sets a price, head, speed or source. That keeps its "
        f"old multipliers, as the pattern {copy.decode()}."
        for name, copy in copies.items()
    ]


def _other_uses(document: Document) -> Iterator[tuple[InpLine, list[int]]]:
    """Yield the lines that name a pattern other than for a demand, and the places of the names."""
    for line in (*document.lines("RESERVOIRS"), *document.lines("TANKS")):
        if len(line.tokens) == 3:  # in either section, that is a reservoir with a pattern
            yield line, [2]
    for line in document.lines("PUMPS"):
        values = range(4, len(line.tokens), 2)
        yield line, [at for at in values if matches(line.tokens[at - 1], b"PATT")]
    for line in document.lines("ENERGY"):
        if matches(line.tokens[-2], b"PATT"):
            yield line, [-1]
    for line in document.lines("SOURCES"):
        typed = matches(line.tokens[1], b"CONCEN", b"MASS", b"SETPOINT", b"FLOWPACED")
        if len(line.tokens) > 2 + typed:
            yield line, [2 + typed]
