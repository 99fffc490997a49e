"""Writing rules on tank levels, and what a model needs to run them for weeks."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import InpLine, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.patterns import fit_patterns, in_lookup_order, pattern_rows, period_starts
from hydro_opt.files.inp.steps import write_times
from hydro_opt.files.inp.timers import hours_and_minutes, timer_time
from hydro_opt.network.graph import Network, Pump, Valve
from hydro_opt.network.operation import DAY, WEEK, Action
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import CALENDAR, LevelRule, written_state
from hydro_opt.study.clock import WEEKDAYS

_LONGEST_ID = 31
_SATURDAY = WEEKDAYS.index("Saturday")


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
        for place, words in enumerate(premises or [["SYSTEM", "CLOCKTIME", ">=", "0:00"]]):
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
    """Return a model in which rules can tell weekends, and notes on that. Monday is 0."""
    network, edit, name = model.network, Edit(model.document), CALENDAR.encode()
    if CALENDAR not in network.node_index:
        _add_calendar_reservoir(edit)
    elif getattr(network.node(CALENDAR), "head_pattern", None) is None:
        raise InputError(f"{model.name}: weekend set-points need the id {CALENDAR}. Rename it.")
    patterns = edit.document.lines("PATTERNS")
    for line in (line for line in patterns if line.tokens[0] == name):
        edit.remove(line)
    # Each midnight must begin a pattern period.
    old = network.times
    step = math.gcd(old.pattern_step, DAY, old.pattern_start - old.start_clock)
    times = replace(old, pattern_step=step, hydraulic_step=min(old.hydraulic_step, step))
    notes = write_times(edit, old, times, has_rules=False, changing="the days of the week")
    others = [line for line in patterns if line.tokens[0] != name]
    fit_patterns(edit, others, 1, old, times, "a table for weekends")
    starts = period_starts(times, WEEK)[: WEEK // step]
    days = ((first_weekday + (times.start_clock + start) // DAY) % 7 for start in starts)
    for row in pattern_rows(name, in_lookup_order([int(day >= _SATURDAY) for day in days], times)):
        edit.add("PATTERNS", row)
    note = (
        f"EPANET's rules know no days of the week, so the reservoir {CALENDAR} is added, whose "
        "head is 1 at weekends. It is apart from the network, and no water flows from it. A run "
        f"of this model begins on a {WEEKDAYS[first_weekday]}."
    )
    return edit.apply(), [note, *notes]


def _add_calendar_reservoir(edit: Edit) -> None:
    name, other, section = CALENDAR.encode(), CALENDAR.encode() + b"_end", "RESERVOIRS"
    if not any(each.name == section for each in edit.document.sections):
        section = "TANKS"  # at the end of the file, the nodes would come after their pipe
        edit.add(section, (b"[RESERVOIRS]",))
    edit.add(section, (name, b"1", name), b"its head is 1 at weekends, or else 0")
    edit.add(section, (other, b"0"), b"EPANET wants each node on a link")
    edit.add("PIPES", (name, name, other, b"1", b"1", b"1", b"0", b"CLOSED"))


@dataclass(frozen=True)
class _TimerLine:
    """A timer, with the word that gives the link's state. One that we add has no `line`."""

    time: int
    action: Action
    state: bytes
    line: InpLine | None = None


def with_repeated_timers(model: InpFile, duration: int) -> tuple[bytes, list[str]]:
    """Return a model whose timers go on beyond its own duration as they began, and notes.

    A link whose timers are the same every day gets them by clock time, and so for any duration.
    The timers of other links are written again for each cycle: the whole days that the model has.
    """
    network, edit = model.network, Edit(model.document)
    timers: dict[str, list[_TimerLine]] = defaultdict(list)
    for control, line in zip(network.controls, edit.document.lines("CONTROLS"), strict=True):
        if control.trigger == "time" and control.enabled:
            timer = _TimerLine(int(control.value), control.action, line.tokens[2], line)
            timers[control.action.link].append(timer)
    end = max(network.times.duration, DAY, *(t.time for own in timers.values() for t in own))
    cycle = math.ceil(end / DAY) * DAY
    if cycle >= duration:
        return model.inp, []
    repeated = defaultdict(list)
    for link, own in timers.items():
        if not any(timer.time for timer in own):
            continue  # they only give the link its first state
        own.sort(key=lambda timer: timer.time)
        period = DAY if _same_every_day(own, end) else cycle
        within = [timer for timer in own if timer.time < period]
        events = [*_return_to_first_state(link, within, network), *within]
        if period == DAY:
            _write_by_clock(edit, own, events, network.times.start_clock)
        else:
            for start, timer in product(range(cycle, duration, cycle), events):
                time, remark = timer_time(start + timer.time)
                edit.add("CONTROLS", (*_control(edit, timer, b"TIME"), time), remark)
        repeated["day" if period == DAY else f"{period // DAY} days"].append(link)
    notes = [
        f"The model's timers are taken to repeat every {every}, for {some(links)}."
        for every, links in repeated.items()
    ]
    premises = (line.tokens[1:3] for line in edit.document.lines("RULES"))
    if any(len(p) > 1 and matches(p[0], b"SYST") and matches(p[1], b"TIME") for p in premises):
        notes.append(
            "Some of the model's rules go by SYSTEM TIME, and so do not repeat after its own "
            "duration. Write them with SYSTEM CLOCKTIME if they should."
        )
    return edit.apply(), notes


def _same_every_day(timers: Sequence[_TimerLine], end: int) -> bool:
    """Whether each day has the first day's timers, until the model's end.

    They are compared to the minute, as EPANET reads some times a second early. A first state need
    not be repeated if the day ends in it.
    """
    events = [(60 * round(timer.time / 60), timer.action) for timer in timers]
    first = [(time, action) for time, action in events if time < DAY]
    daily = {(day + time, action) for day in range(0, end, DAY) for time, action in first}
    differing = daily.symmetric_difference(events)
    last = first[-1][1] if first else None
    return all(time >= end or (time % DAY, action) == (0, last) for time, action in differing)


def _return_to_first_state(
    link_id: str, timers: Sequence[_TimerLine], network: Network
) -> list[_TimerLine]:
    """Return the timer, if one is needed, with which each cycle begins as the first did.

    A link that other controls switch too is left to them.
    """
    actions = [each.action for each in network.controls if each.enabled and each.trigger != "time"]
    actions += [a for rule in network.rules for a in (*rule.then_actions, *rule.else_actions)]
    if not timers or not timers[0].time or any(each.link == link_id for each in actions):
        return []
    link, last = network.link(link_id), timers[-1].action
    own = (
        link.speed if isinstance(link, Pump) else link.setting if isinstance(link, Valve) else None
    )
    opens, setting = written_state(network, link_id, own) if link.initially_open else (False, None)
    ends_in = written_state(network, link_id, last.setting) if last.opens else (False, None)
    state = (b"OPEN" if opens else b"CLOSED") if setting is None else b"%.10g" % setting
    return [] if ends_in == (opens, setting) else [_TimerLine(0, Action(link_id, opens), state)]


def _write_by_clock(
    edit: Edit, timers: Sequence[_TimerLine], events: Sequence[_TimerLine], start_clock: int
) -> None:
    """Put a day's events in their timers' places, since of two controls the later one wins.

    WNTR reads a clock time only as h:mm, which EPANET may take to be a second earlier. So a timer
    at time 0 stays too, lest the first day miss it.
    """
    for timer in timers:
        if timer.line and timer.time:
            edit.remove(timer.line)
    for timer in events:
        time = timer.time + (timer.time % 60 == 59)
        words = _control(edit, timer, b"CLOCKTIME")
        words += (hours_and_minutes((start_clock + time) % DAY).encode(),)
        if timer.line and timer.time:
            edit.replace(timer.line, words)
        else:
            edit.add("CONTROLS", words)


def _control(edit: Edit, timer: _TimerLine, kind: bytes) -> tuple[bytes, ...]:
    """Return the words of a control that does what a timer does, up to its time."""
    return b"LINK", timer.action.link.encode(edit.document.encoding), timer.state, b"AT", kind
