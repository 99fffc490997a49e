"""The duration and time steps of a patched model."""

import math
from collections.abc import Iterable
from dataclasses import replace

from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.timers import hours_and_minutes
from hydro_opt.network.operation import HOUR, Times

# Keeping the old report times is not worth a step shorter than this.
_SHORT_STEP = 300


def plan_times(old: Times, duration: int, changes: Iterable[int], strict: bool) -> Times:
    """Return times with which each change starts a pattern period, and a step ends on the duration.

    If `strict`, a step also ends on every pattern boundary. EPANET itself sees to that only with
    a pattern start of zero. It always ends one at a report time, so the report step does the rest.
    """
    pattern_step = math.gcd(old.pattern_step, *(at + old.pattern_start for at in changes))
    cuts = []
    if old.pattern_start or duration % pattern_step:
        cuts.append(duration)
    if strict and old.pattern_start:
        cuts += [pattern_step, old.pattern_start]
    report_step = _dividing_step(old.report_step, math.gcd(*cuts))
    hydraulic_step = min(old.hydraulic_step, pattern_step, report_step)
    return replace(
        old,
        duration=duration,
        pattern_step=pattern_step,
        report_step=report_step,
        hydraulic_step=hydraulic_step,
        rule_step=min(old.rule_step, hydraulic_step),
    )


def write_times(
    edit: Edit, old: Times, new: Times, has_rules: bool, changing: str = "prices"
) -> list[str]:
    """Write the times that differ, or whose defaults would, and return a note on each change."""
    notes = []

    def change(name: str, before: int, after: int) -> str:
        return f"The {name} is {hours_and_minutes(after)} in place of {hours_and_minutes(before)}"

    if new.duration != old.duration:
        _set(edit, b"DURATION", new.duration)
        notes.append(f"{change('duration', old.duration, new.duration)}, to match the horizon.")
    if new.pattern_step != old.pattern_step:
        _set(edit, b"PATTERN TIMESTEP", new.pattern_step)
        notes.append(
            f"{change('pattern step', old.pattern_step, new.pattern_step)}, because {changing} "
            "change in between. Every pattern's values are repeated to match."
        )
    if (new.pattern_step, new.report_step) != (old.pattern_step, old.report_step):
        _set(edit, b"REPORT TIMESTEP", new.report_step)  # it may default to the pattern step
    if new.report_step != old.report_step:
        notes.append(
            f"{change('report step', old.report_step, new.report_step)}, or EPANET would step "
            "over the end of a pattern period or of the horizon."
        )
    if new.hydraulic_step != old.hydraulic_step:
        shorter = change("hydraulic step", old.hydraulic_step, new.hydraulic_step)
        notes.append(f"{shorter}, as EPANET keeps it within the pattern and report steps.")
        if has_rules:
            _set(edit, b"RULE TIMESTEP", new.rule_step)  # it defaults to a tenth of that step
        if has_rules and new.rule_step != old.rule_step:
            shorter = change("rule step", old.rule_step, new.rule_step)
            notes.append(f"{shorter}, as EPANET keeps it within the hydraulic step.")
    return notes


def with_longer_step(inp: bytes, times: Times) -> bytes:
    """Return a model that is solved once in each pattern period, or hour, and when links switch.

    Its rules are checked as often as before, so a run is nearly the same and takes less time.
    """
    document = Document(inp, "the model", "latin-1")
    step, edit = math.gcd(times.pattern_step, times.pattern_start, HOUR), Edit(document)
    if step <= times.hydraulic_step:
        return inp
    for name in (b"HYDRAULIC TIMESTEP", b"REPORT TIMESTEP"):
        _set(edit, name, step)
    _set(edit, b"RULE TIMESTEP", times.rule_step)
    return edit.apply()


def _dividing_step(step: int, span: int) -> int:
    """Return a step no longer than this one that divides the span."""
    common = math.gcd(step, span)
    if common >= min(step, _SHORT_STEP):
        return common
    return next(shorter for shorter in range(min(step, span), 0, -1) if span % shorter == 0)


def _set(edit: Edit, name: bytes, seconds: int) -> None:
    words = name.split()
    # EPANET compares four letters of each word, and ignores what follows RULE.
    stems = [word[:4] for word in (words[:1] if words[0] == b"RULE" else words)]
    edit.set("TIMES", stems, (*words, hours_and_minutes(seconds).encode()))
