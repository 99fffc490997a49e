"""From a WNTR model to a model's text, and from a model's text to a WNTR model."""

import copy
import logging
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hydro_opt.epanet.network_reader import read_entries, reading_timeout
from hydro_opt.epanet.wntr_reader import JOULES_PER_KWH, WntrObject, parse, wntr_entries
from hydro_opt.errors import InputError
from hydro_opt.files.inp.corrections import with_true_power
from hydro_opt.files.inp.document import Document, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.encoding import decode
from hydro_opt.files.inp.wntr_copy import (
    ELEMENT_SECTIONS,
    Words,
    as_text,
    sections_of,
    spelled_out,
)
from hydro_opt.network.differences import differences, in_one_sentence, wntr_id
from hydro_opt.network.entries import (
    ActionEntry,
    JunctionEntry,
    ModelEntries,
    PipeEntry,
    PremiseEntry,
    ValveEntry,
)
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.network.units import pressure_unit
from hydro_opt.workers.worker import Worker

logger = logging.getLogger(__name__)

# Sections with no bearing on the hydraulics. One that WNTR refuses is left out.
_OTHER_SECTIONS = ("TITLE", "COORDINATES", "VERTICES", "TAGS")
_QUALITY_SECTIONS = ("QUALITY", "SOURCES", "REACTIONS", "MIXING")
_ENERGY_WORDS = ("GLOBAL", "PUMP", "DEMAND", "PRICE", "PATTERN", "EFFICIENCY")
_PRESSURE_VALVES = ("PRV", "PSV", "PBV")


def is_wntr_model(source: object) -> bool:
    """Whether something is a `WaterNetworkModel`. Whoever holds one has imported WNTR."""
    wntr = sys.modules.get("wntr")
    return wntr is not None and isinstance(source, wntr.network.WaterNetworkModel)


def entries_of(model: WntrObject) -> ModelEntries | None:
    """Return what a user's model holds, or None if that is more than a file can say."""
    try:
        return wntr_entries(model, sys.modules["wntr"])
    except Exception as error:  # a script may have put anything in it
        logger.info("The WNTR model can be read only as WNTR writes it: %r", error)
        return None


def write_wntr_model(source: WntrObject) -> tuple[str, bytes]:
    """Return a name for a WNTR model, and its text with prices at full precision."""
    model = copy.deepcopy(source)  # the writer keeps state in the model
    name = Path(str(model.name)).name if model.name else "the WNTR model"
    with tempfile.TemporaryDirectory(prefix="hydro-opt-") as folder:
        path = Path(folder, "model.inp")
        try:
            sys.modules["wntr"].network.write_inpfile(model, str(path))
        except Exception as error:
            raise InputError(f"{name}: WNTR cannot write this model: {error!r}") from error
        document = Document(path.read_bytes(), name, "utf-8")
    return name, _with_exact_prices(document, model)


def _with_exact_prices(document: Document, model: WntrObject) -> bytes:
    """Undo the rounding of prices to four decimals, and of their patterns to six."""
    edit, energy, patterns = Edit(document), model.options.energy, set()

    def restore(values: list[float]) -> None:
        first = len(line.tokens) - len(values)
        if [float(token) for token in line.tokens[first:]] != values:
            edit.replace(line, (*line.tokens[:first], *(b"%r" % value for value in values)))

    for line in document.lines("ENERGY"):
        if matches(line.tokens[0], b"DEMAN"):
            restore([float(energy.demand_charge)])
        elif matches(line.tokens[-2], b"PATT"):
            patterns.add(line.tokens[-1])
        elif matches(line.tokens[-2], b"PRICE"):
            is_global = matches(line.tokens[0], b"GLOB")
            price = (
                energy.global_price
                if is_global
                else model.get_link(line.tokens[1].decode()).energy_price
            )
            restore([float(f"{price * JOULES_PER_KWH:.15g}")])
    left = {name: iter(model.get_pattern(name).multipliers) for name in model.pattern_name_list}
    for line in document.lines("PATTERNS"):
        if line.tokens[0] in patterns:
            restore([float(next(left[line.tokens[0].decode()])) for _ in line.tokens[1:]])
    return edit.apply()


def to_wntr(inp: bytes, name: str) -> WntrObject:
    """Return a model of our own writing as a `WaterNetworkModel` that runs as EPANET runs it.

    Raise `InputError` if WNTR cannot hold it, and warn of anything that it holds differently.
    """
    encoding = decode(inp, name).encoding
    with Worker() as worker:
        import wntr  # while the worker starts

        data = worker.call(read_entries, inp, encoding, timeout=reading_timeout(inp))
    if lacking := next(_beyond_wntr(data), None):
        raise InputError(f"{name} has {lacking}, which a WNTR model cannot hold.")
    document = Document(with_true_power(inp, Document(inp, name, encoding)), name, encoding)
    restated, lost = _WntrRewriter(document, data), list[str]()
    try:
        model = _parse_most_of(restated.sections(), document, lost)
    except Exception as error:
        raise InputError(f"WNTR cannot read {name}: {error.__cause__ or error!r}.") from error
    model.name = name
    for what in lost:
        warnings.warn(f"WNTR cannot read the {what} of {name}, which are left out.", stacklevel=3)
    if found := tuple(differences(wntr_entries(model, wntr), restated.expected())):
        warnings.warn(in_one_sentence(found), stacklevel=3)
    return model


def _beyond_wntr(data: ModelEntries) -> Iterator[str]:
    if data.units.flow.name == "CMS":
        yield "flows in CMS"
    for link in data.links:
        if isinstance(link, ValveEntry) and link.kind == "PCV":
            yield f"the positional control valve {link.id}"
        if isinstance(link, PipeEntry) and link.leakage:
            yield f"leakage from pipe {link.id}"
    for rule in (rule for rule in data.rules if rule.enabled):
        for _, subject, _, variable, _, _ in rule.premises:
            if variable in ("FILLTIME", "DRAINTIME") or (subject, variable) == ("SYSTEM", "DEMAND"):
                yield f"a condition on {subject} {variable} in rule {rule.id}"


def _parse_most_of(
    sections: dict[str, list[Words]], document: Document, lost: list[str]
) -> WntrObject:
    """Add all the other sections that WNTR takes, and list what is `lost`."""
    wntr, others = sys.modules["wntr"], sections_of(document, _OTHER_SECTIONS)
    others["TITLE"] = [row for row in others["TITLE"] if not row[0].startswith("[")]
    quality = sections_of(document, _QUALITY_SECTIONS)
    for extra, what in ((quality, "water quality data"), (others, "title, map and tags")):
        try:
            return parse(as_text(sections | others | quality), wntr)
        except Exception:  # WNTR refuses a file with errors of any kind
            lost.append(what)
            extra.clear()
    return parse(as_text(sections), wntr)


class _WntrRewriter:
    """A model with what WNTR would misread written again, from what the toolkit has read.

    That is the times, controls and rules, and pressures in any unit but metres or psi.
    """

    def __init__(self, document: Document, data: ModelEntries) -> None:
        self._document, self._data = document, data
        self._valves = {v.id: v.kind for v in data.links if isinstance(v, ValveEntry)}
        self._junctions = {node.id for node in data.nodes if isinstance(node, JunctionEntry)}
        unit = pressure_unit("m" if data.units.metric else "psi", data.options.specific_gravity)
        self._pressure = data.units.pressure.size / unit.size

    def expected(self) -> ModelEntries:
        """Return what WNTR should find in the sections."""
        data = self._data
        links = tuple(
            link._replace(setting=self._setting(link.id, link.setting))
            if isinstance(link, ValveEntry) and link.setting
            else link
            for link in data.links
        )
        controls = tuple(
            each._replace(
                action=self._action(each.action),
                value=each.value * (self._pressure if each.node in self._junctions else 1),
            )
            for each in data.controls
            if each.enabled
        )
        rules = tuple(
            each._replace(
                premises=tuple(map(self._premise, each.premises)),
                then_actions=tuple(map(self._action, each.then_actions)),
                else_actions=tuple(map(self._action, each.else_actions)),
            )
            for each in data.rules
            if each.enabled and each.then_actions
        )
        return replace(data, links=links, controls=controls, rules=rules)

    def sections(self) -> dict[str, list[Words]]:
        """Return all that bears on the hydraulics and the cost."""
        sections, data = sections_of(self._document, (*ELEMENT_SECTIONS, "ENERGY")), self.expected()
        sections["LEAKAGE"] = []  # none of its lines leaks
        sections["OPTIONS"] = [row for row in sections["OPTIONS"] if row[:-1] != ["PRESSURE"]]
        for row in sections["OPTIONS"]:
            if row[0] in ("MINIMUM", "REQUIRED"):
                row[2] = str(float(row[2]) * self._pressure)
        valves = {wntr_id(name) for name, kind in self._valves.items() if kind in _PRESSURE_VALVES}
        for section, place in (("VALVES", 5), ("STATUS", 1)):
            for row in sections[section]:
                if row[0] in valves and not row[place].isalpha():
                    row[place] = str(float(row[place]) * self._pressure)
        for row in sections["ENERGY"]:
            row[0], row[-2] = (spelled_out(word, _ENERGY_WORDS) for word in (row[0], row[-2]))
        operation = {"CONTROLS": self._controls(data), "RULES": _rules(data)}
        return sections | {"TIMES": _times(data), **{k: list(v) for k, v in operation.items()}}

    def _setting(self, link: str, setting: float) -> float:
        return setting * (self._pressure if self._valves.get(link) in _PRESSURE_VALVES else 1)

    def _action(self, action: ActionEntry) -> ActionEntry:
        link, state = action
        if isinstance(state, str):
            return action
        return ActionEntry(link, self._setting(link, state))

    def _premise(self, premise: PremiseEntry) -> PremiseEntry:
        value = premise.value
        if isinstance(value, str) or premise.variable not in ("PRESSURE", "SETTING"):
            return premise
        is_setting = premise.variable == "SETTING"
        value = self._setting(premise.id, value) if is_setting else value * self._pressure
        return premise._replace(value=value)

    def _controls(self, data: ModelEntries) -> Iterator[Words]:
        pairs = zip(self._document.lines("CONTROLS"), self._data.controls, strict=True)
        lines = (line for line, control in pairs if control.enabled)
        for line, ((link, state), trigger, value, node, _) in zip(
            lines, data.controls, strict=True
        ):
            if self._valves.get(link) == "GPV":  # the toolkit does not tell
                state = "OPEN" if matches(line.tokens[2], b"OPEN") else "CLOSED"
            when = ["AT", "TIME" if trigger == "time" else "CLOCKTIME", _time(value)]
            if node is not None:
                when = ["IF", "NODE", wntr_id(node), trigger.upper(), str(value)]
            yield ["LINK", wntr_id(link), str(state), *when]


def _times(data: ModelEntries) -> list[Words]:
    times = data.times
    clock = times.start_clock % DAY
    on_the_dial = clock % (12 * HOUR) + 12 * HOUR * (clock % (12 * HOUR) < HOUR)
    return [
        ["DURATION", _time(times.duration)],
        ["HYDRAULIC TIMESTEP", _time(times.hydraulic_step)],
        ["PATTERN TIMESTEP", _time(times.pattern_step)],
        ["PATTERN START", _time(times.pattern_start)],
        ["REPORT TIMESTEP", _time(times.report_step)],
        ["RULE TIMESTEP", _time(times.rule_step)],
        ["START CLOCKTIME", _time(on_the_dial), "AM" if clock < 12 * HOUR else "PM"],
    ]


def _rules(data: ModelEntries) -> Iterator[Words]:
    named: Counter[str] = Counter()
    for rule in data.rules:
        named[rule.id] += 1  # WNTR wants each name once
        yield ["RULE", wntr_id(rule.id) + f"_{named[rule.id]}" * (named[rule.id] > 1)]
        for conjunction, subject, element, variable, relation, value in rule.premises:
            shown = _time(float(value)) if variable.endswith("TIME") else str(value)
            yield [conjunction, subject, wntr_id(element), variable, relation, shown]
        for first, actions in (("THEN", rule.then_actions), ("ELSE", rule.else_actions)):
            for number, (link, state) in enumerate(actions):
                attribute = "STATUS" if isinstance(state, str) else "SETTING"
                yield [
                    "AND" if number else first,
                    "LINK",
                    wntr_id(link),
                    attribute,
                    "IS",
                    str(state),
                ]
        yield ["PRIORITY", str(rule.priority)]


def _time(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // HOUR}:{whole // 60 % 60:02d}:{whole % 60:02d}"
