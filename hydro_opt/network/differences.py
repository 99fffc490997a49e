"""Where WNTR and the toolkit read one model differently, and their joint data where they do not."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from hydro_opt.network.entries import (
    ActionEntry,
    ControlEntry,
    JunctionEntry,
    LinkEntry,
    ModelEntries,
    NodeEntry,
    PremiseEntry,
    RuleEntry,
    ValveEntry,
)
from hydro_opt.network.operation import DAY, HOUR

Entry = TypeVar("Entry", NodeEntry, LinkEntry)
# What is said of each thing, such as "the duration".
_Facts = Mapping[str, object]

# WNTR writes some numbers with six digits, and others with six decimals.
_RELATIVE, _ABSOLUTE = 1e-5, 1e-6
_SETTINGS = {"OPEN": 1.0, "CLOSED": 0.0}
_LONGEST_SHOWN = 160


class _Time(NamedTuple):
    """Either reader may cut a time down to the second before."""

    seconds: float

    def __str__(self) -> str:
        whole = round(self.seconds)
        text = f"{whole // HOUR}:{whole // 60 % 60:02d}"
        return f"{text}:{whole % 60:02d}" if whole % 60 else text


def wntr_id(name: str) -> str:
    """Return an id as WNTR can hold it, which is without spaces."""
    return name.replace(" ", "_")


def differences(
    wntr: ModelEntries, toolkit: ModelEntries, with_operation: bool = True
) -> Iterator[str]:
    """Yield each difference, as words that can follow "WNTR reads"."""
    yield from _compare(_options(wntr), _options(toolkit))
    yield from _in_elements("node", wntr.nodes, toolkit.nodes, wntr, toolkit)
    yield from _in_elements("link", wntr.links, toolkit.links, wntr, toolkit)
    theirs = {wntr_id(name): values for name, values in wntr.patterns.items()}
    for name, ours in toolkit.patterns.items():
        yield from _in_pattern(name, theirs.get(wntr_id(name), ours), ours)
    if with_operation:
        yield from _compare(_operation(wntr), _operation(toolkit))


def in_one_sentence(found: Sequence[str]) -> str:
    """Tell the first difference, and how many more there are."""
    more = {1: "", 2: " They differ in one more place."}
    return f"WNTR reads {found[0]}." + more.get(
        len(found), f" They differ in {len(found) - 1} more places."
    )


def merged(wntr: ModelEntries, toolkit: ModelEntries) -> ModelEntries:
    """Return WNTR's elements in the toolkit's order, with all else from the toolkit.

    The two must have no `differences`. Their numbers may still part in the last digits, and there
    the toolkit's hold: it computes with those, and no result then depends on the reader.
    """

    def elements(theirs: tuple[Entry, ...], ours: tuple[Entry, ...]) -> tuple[Entry, ...]:
        by_id = {wntr_id(entry.id): entry for entry in theirs}
        return tuple(_with_digits_of(by_id[wntr_id(entry.id)], entry) for entry in ours)

    nodes, links = elements(wntr.nodes, toolkit.nodes), elements(wntr.links, toolkit.links)
    return replace(toolkit, nodes=nodes, links=links)


def _with_digits_of(entry: Entry, exact: Entry) -> Entry:
    pairs = zip(entry._fields, entry, exact, strict=True)
    return entry._replace(**{name: ours for name, theirs, ours in pairs if theirs != ours})  # type: ignore[arg-type]


def _in_elements(
    noun: str,
    theirs: tuple[Entry, ...],
    ours: tuple[Entry, ...],
    wntr: ModelEntries,
    toolkit: ModelEntries,
) -> Iterator[str]:
    left = {wntr_id(entry.id): entry for entry in theirs}
    for entry in ours:
        other = left.pop(wntr_id(entry.id), None)
        if type(other) is not type(entry):
            yield _difference(f"{noun} {entry.id}", _kind(other), _kind(entry))
        elif other is not None and not _same(other, entry):
            yield from _compare(_element(other, wntr), _element(entry, toolkit))
    for other in left.values():
        yield _difference(f"{noun} {other.id}", _kind(other), None)


def _in_pattern(name: str, theirs: tuple[float, ...], ours: tuple[float, ...]) -> Iterator[str]:
    if len(theirs) != len(ours):
        yield _difference(f"the length of pattern {name}", len(theirs), len(ours))
    elif theirs != ours:
        for number, pair in enumerate(zip(theirs, ours, strict=True), 1):
            if not _same(*pair):
                yield _difference(f"multiplier {number} of pattern {name}", *pair)


def _kind(entry: NodeEntry | LinkEntry | None) -> str | None:
    return entry and f"a {type(entry).__name__.removesuffix('Entry').lower()}"


def _element(entry: NodeEntry | LinkEntry, data: ModelEntries) -> _Facts:
    """Return an element's fields, less the demands, patterns and diameters with no effect."""
    facts = entry._asdict()
    if isinstance(entry, JunctionEntry):
        demands = (demand for demand in entry.demands if demand.base)
        facts["demands"] = tuple((base, *_pattern(name, data)) for base, name, _ in demands)
    if facts.get("volume_curve"):
        del facts["diameter"]
    if "pattern" in facts:
        facts["pattern"] = _pattern(facts["pattern"], data)
    owner = f"{str(_kind(entry)).removeprefix('a ')} {wntr_id(entry.id)}"
    return {f"the {name.replace('_', ' ')} of {owner}": value for name, value in facts.items()}


def _pattern(name: str | None, data: ModelEntries) -> tuple[str, ...]:
    return () if name is None or data.patterns[name] == (1.0,) else ("pattern", name)


def _options(data: ModelEntries) -> _Facts:
    options = data.options
    return {
        "the flow unit": data.units.flow.name,
        "the head loss formula": options.head_loss,
        "the specific gravity": options.specific_gravity,
        "the demand multiplier": options.demand_multiplier,
        "the emitter exponent": options.emitter_exponent,
        "the demand model": "PDA" if options.pressure_driven else "DDA",
    }


def _operation(data: ModelEntries) -> _Facts:
    times = data.times
    lengths = {"duration": times.duration, "start clock time": times.start_clock % DAY}
    lengths |= {"pattern start": times.pattern_start}
    if times.duration:
        lengths |= {"hydraulic step": times.hydraulic_step, "pattern step": times.pattern_step}
        lengths |= {"report step": times.report_step}
        lengths |= {"rule step": times.rule_step} if data.rules else {}
    facts: dict[str, object] = {f"the {name}": _Time(time) for name, time in lengths.items()}
    facts["the demand charge"] = data.options.demand_charge
    for pump, (efficiency, price, pattern) in data.energy.items():
        facts[f"the efficiency of pump {wntr_id(pump)}"] = efficiency
        facts[f"the energy price of pump {wntr_id(pump)}"] = price, *_pattern(pattern, data)
    # The toolkit does not tell whether a control opens or closes a GPV.
    untold = {v.id for v in data.links if isinstance(v, ValveEntry) and v.kind == "GPV"}
    facts |= {f"control {n}": _control(each, untold) for n, each in enumerate(data.controls, 1)}
    return facts | {f"rule number {n}": _rule(each) for n, each in enumerate(data.rules, 1)}


def _control(control: ControlEntry, untold: set[str]) -> object:
    if not control.enabled:
        return "disabled"
    action = control.action[:1] if control.action.link in untold else control.action
    if control.node is not None:
        return "LINK", *action, "IF NODE", control.node, control.trigger.upper(), control.value
    kind = "AT TIME" if control.trigger == "time" else "AT CLOCKTIME"
    return "LINK", *action, kind, _Time(control.value)


def _rule(rule: RuleEntry) -> object:
    def premise(each: PremiseEntry) -> tuple[object, ...]:
        is_time = each.variable.endswith("TIME")
        return *filter(None, each[:-1]), _Time(float(each.value)) if is_time else each.value

    def actions(first: str, entries: tuple[ActionEntry, ...]) -> Iterator[object]:
        return (("AND" if n else first, "LINK", *each) for n, each in enumerate(entries))

    if not rule.enabled:
        return "disabled"
    priority = [("PRIORITY", rule.priority)] if rule.priority > 0 else []
    thens, elses = actions("THEN", rule.then_actions), actions("ELSE", rule.else_actions)
    return *map(premise, rule.premises), *thens, *elses, *priority


def _compare(theirs: _Facts, ours: _Facts) -> Iterator[str]:
    for subject in {**ours, **theirs}:
        if not _same(theirs.get(subject), ours.get(subject)):
            yield _difference(subject, theirs.get(subject), ours.get(subject))


def _same(one: object, other: object) -> bool:
    if one == other:
        return True
    if isinstance(one, _Time) and isinstance(other, _Time):
        return abs(one.seconds - other.seconds) <= 1 + _RELATIVE * other.seconds
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, str) and isinstance(other, str):
        return wntr_id(one) == wntr_id(other)
    one, other = (_SETTINGS.get(each) if isinstance(each, str) else each for each in (one, other))
    if isinstance(one, int | float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
    return False


def _difference(subject: str, theirs: object, ours: object) -> str:
    def shown(value: object) -> str:
        text = _words(value) or "none"
        text = text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
        return f"'{text}'" if isinstance(value, tuple) and " " in text else text

    return f"{subject} as {shown(theirs)}, and EPANET as {shown(ours)}"


def _words(value: object) -> str:
    if isinstance(value, tuple) and not isinstance(value, _Time):
        return " ".join(map(_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
