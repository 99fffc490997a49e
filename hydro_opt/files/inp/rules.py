"""Writing rules on tank levels, and what a model needs to run them for weeks."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.patterns import in_lookup_order, pattern_rows, period_starts
from hydro_opt.files.inp.timers import hours_and_minutes, timer_time
from hydro_opt.network.graph import Network, Pump, Valve
from hydro_opt.network.operation import DAY, WEEK
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import CALENDAR, LevelRule

_LONGEST_ID = 31
_SATURDAY = 5


def rule_lines(rules: Iterable[LevelRule], network: Network) -> Iterator[list[list[str]]]:
    """Yield each rule as the words of its lines, which EPANET 2.2, 2.3 and WNTR read alike.

    No rule has an OR or spans midnight, and times are on the 24-hour clock.
    """
    names: set[str] = set()
    for rule in rules:
        link = rule.actions[0].link
        premises = []
        if rule.start:
            premises.append(["SYSTEM", "CLOCKTIME", ">=", hours_and_minutes(rule.start)])
        if rule.end < DAY:
            premises.append(["SYSTEM", "CLOCKTIME", "<", hours_and_minutes(rule.end)])
        if rule.days != "all":
            relation = "ABOVE" if rule.days == "weekends" else "BELOW"
            premises.append(["NODE", CALENDAR, "HEAD", relation, "0.5"])
        if rule.level is not None:
            relation = "ABOVE" if rule.above else "BELOW"
            premises.append(["TANK", rule.tank, "LEVEL", relation, f"{rule.level:.10g}"])
        if rule.while_open:
            premises.append([_noun(link, network), link, "STATUS", "NOT", "CLOSED"])
        lines = [["RULE", _unique(rule, names)]]
        for place, words in enumerate(premises or [["SYSTEM", "TIME", ">=", "0"]]):
            lines.append(["AND" if place else "IF", *words])
        for place, action in enumerate(rule.actions):
            state = ["STATUS", "IS", "OPEN" if action.opens else "CLOSED"]
            if action.setting is not None:
                state = ["SETTING", "IS", f"{action.setting:.10g}"]
            noun = _noun(action.link, network)
            lines.append(["AND" if place else "THEN", noun, action.link, *state])
        yield lines


def write_rules(edit: Edit, rules: Iterable[LevelRule], network: Network) -> None:
    """Add rules after all others."""
    for words in chain.from_iterable(rule_lines(rules, network)):
        edit.add("RULES", [word.encode(edit.document.encoding) for word in words])


def _noun(link_id: str, network: Network) -> str:
    link = network.link(link_id)
    return "PUMP" if isinstance(link, Pump) else "VALVE" if isinstance(link, Valve) else "PIPE"


def _unique(rule: LevelRule, names: set[str]) -> str:
    """Name a rule by its link, its band and what it does, as in P1_0700_on."""
    verb = "set" if rule.while_open else "on" if rule.actions[0].opens else "off"
    days = {"all": "", "weekdays": "_wd", "weekends": "_we"}[rule.days]
    tail = f"{days}_{rule.start // 3600:02d}{rule.start // 60 % 60:02d}_{verb}"
    link = re.sub(r"[^A-Za-z0-9.~@#-]", "_", rule.actions[0].link)
    name = link[: _LONGEST_ID - len(tail)] + tail
    if name in names:
        name = f"{len(names)}{tail}"
    names.add(name)
    return name


def with_calendar(model: InpFile, first_weekday: int) -> tuple[bytes, list[str]]:
    """Return a model in which rules can tell weekends, and a note on that. Monday is 0."""
    network, edit, times = model.network, Edit(model.document), model.network.times
    name, other = CALENDAR.encode(), CALENDAR.encode() + b"_end"
    if CALENDAR in network.node_index:
        if getattr(network.node(CALENDAR), "head_pattern", None) is None:
            raise InputError(f"{model.name}: weekend set-points need the id {CALENDAR}. Rename it.")
        for line in edit.document.lines("PATTERNS"):
            if line.tokens[0] == name:
                edit.remove(line)
    else:
        edit.add("RESERVOIRS", (name, b"1", name), b"its head is 1 at weekends, or else 0")
        edit.add("RESERVOIRS", (other, b"0"), b"EPANET wants each node on a link")
        edit.add("PIPES", (name, name, other, b"1", b"1", b"1", b"0", b"CLOSED"))
    if WEEK % times.pattern_step:
        raise InputError(
            f"{model.name}: weekend set-points need a pattern step that divides a week, and "
            f"{hours_and_minutes(times.pattern_step)} does not."
        )
    starts = period_starts(times, WEEK)[: WEEK // times.pattern_step]
    days = ((first_weekday + (times.start_clock + start) // DAY) % 7 for start in starts)
    for row in pattern_rows(name, in_lookup_order([int(day >= _SATURDAY) for day in days], times)):
        edit.add("PATTERNS", row)
    note = (
        f"EPANET's rules know no days of the week, so the reservoir {CALENDAR} is added, whose "
        "head is 1 at weekends. It is apart from the network, and no water flows from it."
    )
    return edit.apply(), [note]


def with_repeated_timers(model: InpFile, duration: int) -> tuple[bytes, list[str]]:
    """Return a model whose timers go on beyond its own duration as they began, and notes.

    A link whose timers are the same every day gets them by clock time, and so for any duration.
    """
    network, edit = model.network, Edit(model.document)
    own = defaultdict(list)
    for control, line in zip(network.controls, edit.document.lines("CONTROLS"), strict=True):
        if control.trigger == "time" and control.enabled:
            own[control.action.link].append((control, line))
    last = max((control.value for timers in own.values() for control, _ in timers), default=0)
    cycle = DAY * max(1, -(-int(max(network.times.duration, last)) // DAY))
    repeated = []
    for link, timers in own.items():
        if cycle >= duration or all(control.value == 0 for control, _ in timers):
            continue
        repeated.append(link)
        timers = [(control, line) for control, line in timers if control.value < cycle]
        first = {(c.value, c.action): line for c, line in timers if c.value < DAY}
        daily = {(time + day, action) for time, action in first for day in range(0, cycle, DAY)}
        events = {(int(control.value), line.tokens[2]) for control, line in timers}
        initially = network.link(link).initially_open
        if (
            timers
            and min(events)[0]
            and max(timers, key=lambda t: t[0].value)[0].action.opens != initially
        ):
            events.add((0, b"OPEN" if initially else b"CLOSED"))
        token = link.encode(edit.document.encoding)
        alike = daily == {(c.value, c.action) for c, _ in timers} and len(events) == len(timers)
        if cycle == DAY or alike:
            for _, line in own[link]:
                edit.remove(line)
            for time, state in sorted(each for each in events if each[0] < DAY):
                clock, remark = timer_time((network.times.start_clock + time) % DAY)
                edit.add("CONTROLS", (b"LINK", token, state, b"AT", b"CLOCKTIME", clock), remark)
            continue
        for start in range(cycle, duration, cycle):
            for time, state in sorted(events):
                later, remark = timer_time(start + time)
                edit.add("CONTROLS", (b"LINK", token, state, b"AT", b"TIME", later), remark)
    notes = []
    if repeated:
        every = "every day" if cycle == DAY else f"every {cycle // DAY} days"
        notes.append(f"The model's timers are taken to repeat {every}, for {some(repeated)}.")
    premises = (line.tokens[1:3] for line in edit.document.lines("RULES"))
    timed = (len(p) > 1 and matches(p[0], b"SYST") and matches(p[1], b"TIME") for p in premises)
    if cycle < duration and any(timed):
        notes.append(
            "Some of the model's rules go by SYSTEM TIME, and so do not repeat after its own "
            "duration. Write them with SYSTEM CLOCKTIME if they should."
        )
    return edit.apply(), notes
