"""Making a model begin later in its day, from other levels and link states."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from hydro_opt.files.inp.document import matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.steps import plan_times, write_times
from hydro_opt.files.inp.tanks import INITIAL_LEVEL, MAX_LEVEL, MIN_LEVEL, tank_lines
from hydro_opt.files.inp.timers import hours_and_minutes, timer_time
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.baseline_controls import initial_setting
from hydro_opt.study.initial_conditions import InitialConditions

_ROUNDING = 1e-9
_CONTROL_TIME, _RULE_TIME = 5, 4  # LINK id OPEN AT TIME t, and IF SYSTEM TIME >= t
_UNIT_SECONDS = {b"SEC": 1, b"MIN": 60, b"DAY": DAY}


def restarted(
    model: InpFile, situation: InitialConditions, duration: int, idle: Collection[str]
) -> tuple[bytes, list[str]]:
    """Return the model's text as it begins in a situation, and notes on its steps.

    The `idle` links keep their states throughout.
    """
    network, edit, notes = model.network, Edit(model.document), []
    if situation.elapsed:
        notes = _write_start(edit, network, situation.elapsed, duration)
        _shift_timers(edit, network, situation.elapsed)
        _shift_rules(edit, situation.elapsed)
    write_levels(edit, network, situation.levels)
    _write_statuses(edit, network, situation)
    if idle:  # only now, as one rule may be both shifted and trimmed
        edit = Edit(replace(model, inp=edit.apply()).document)
        take_over(edit, list(idle))
    return edit.apply(), notes


def _write_start(edit: Edit, network: Network, elapsed: int, duration: int) -> list[str]:
    times = replace(network.times.later(elapsed), duration=duration)
    # With AM or PM, as WNTR reads a bare 12:30 as half past midnight.
    half, seconds = divmod(times.start_clock, DAY // 2)
    clock = hours_and_minutes(seconds if seconds >= HOUR else seconds + DAY // 2).encode()
    edit.set("TIMES", [b"STAR"], (b"START", b"CLOCKTIME", clock, b"PM" if half else b"AM"))
    pattern_start = hours_and_minutes(times.pattern_start).encode()
    edit.set("TIMES", [b"PATT", b"STAR"], (b"PATTERN", b"START", pattern_start))
    edit.set("TIMES", [b"DURA"], (b"DURATION", hours_and_minutes(duration).encode()))
    return write_times(edit, times, plan_times(times, duration, (), True), bool(network.rules))


def _shift_timers(edit: Edit, network: Network, elapsed: int) -> None:
    """Drop the timers that have fired, whose effect the statuses hold, and move the others."""
    for control, line in zip(network.controls, edit.document.lines("CONTROLS"), strict=True):
        if control.trigger != "time" or not control.enabled:
            continue
        if control.value < elapsed:
            edit.remove(line)
        else:
            time, _ = timer_time(int(control.value) - elapsed)
            edit.replace(line, (*line.tokens[:_CONTROL_TIME], time))


def _shift_rules(edit: Edit, elapsed: int) -> None:
    for line in edit.document.lines("RULES"):
        words = line.tokens
        if len(words) > _RULE_TIME and matches(words[1], b"SYST") and matches(words[2], b"TIME"):
            relation, time = words[3], _rule_seconds(words[_RULE_TIME:]) - elapsed
            if time < 0:  # then it is true from now on, or never again
                holds = matches(relation, b">", b"<>", b"ABOVE", b"NOT")
                relation, time = b">=" if holds else b"<", 0
            edit.replace(line, (*words[:3], relation, timer_time(time)[0]))


def _rule_seconds(words: Sequence[bytes]) -> int:
    """Read a premise's time as EPANET does."""
    parts, unit = [float(part) for part in words[0].split(b":") if part], b"".join(words[1:2])
    hours = sum(part / 60**place for place, part in enumerate(parts[:3]))
    if matches(unit, b"AM", b"PM"):
        hours = hours % 12 + 12 * matches(unit, b"PM")
    return int(hours * _UNIT_SECONDS.get(unit[:3].upper(), HOUR))


def write_levels(edit: Edit, network: Network, levels: Mapping[str, float]) -> None:
    """Have each tank begin at a level, in metres."""
    document, size = edit.document, network.units.length.size
    changed = {
        tank.id.encode(document.encoding): level
        for tank in network.tanks
        if abs((level := levels[tank.id]) - tank.initial_level) > 1e-9
    }
    for tank in tank_lines(document):
        if (name := tank.line.tokens[0]) in changed:
            level = changed[name] / size
            text = b"%.10g" % level
            # Rounding must leave a full or an empty tank neither outside its limits nor just short.
            if max(level, float(text)) > tank.max_level - _ROUNDING:
                text = tank.line.tokens[MAX_LEVEL]
            elif min(level, float(text)) < tank.min_level + _ROUNDING:
                text = tank.line.tokens[MIN_LEVEL]
            edit.replace(tank.line, tank.with_tokens({INITIAL_LEVEL: text}))


def _write_statuses(edit: Edit, network: Network, situation: InitialConditions) -> None:
    for name, past in situation.links.items():
        link, size = network.link(name), network.setting_unit(name).size
        status = _status(past.on, situation.settings.get(name), size)
        if status != _status(link.initially_open, initial_setting(link), size):
            token = name.encode(edit.document.encoding)
            for line in edit.document.lines("STATUS"):
                if line.tokens[:-1] == (token,):
                    edit.remove(line)
            edit.add("STATUS", (token, status))


def _status(on: bool, setting: float | None, size: float) -> bytes:
    if not on:
        return b"CLOSED"
    return b"OPEN" if setting is None else b"%.10g" % (setting / size)
