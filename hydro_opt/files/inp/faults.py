"""Why a model is refused, by file, line and cause: what EPANET finds, and what it passes over."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from unicodedata import normalize

from hydro_opt.errors import InputError
from hydro_opt.files.inp.curves import (
    curve_lines,
    first_out_of_order,
    head_curve_fault,
    points_of,
    volume_curve_fault,
)
from hydro_opt.files.inp.document import (
    LINK_SECTIONS,
    MAX_LINE,
    MAX_TOKENS,
    NODE_SECTIONS,
    Document,
    InpLine,
    matches,
    number_in,
    split,
)
from hydro_opt.files.inp.encoding import LONE_RETURN
from hydro_opt.files.inp.pumps import old_pump_fault, pump_surprises
from hydro_opt.files.inp.rule_faults import (
    first_misplaced,
    rule_advice,
    rule_name,
    rule_surprises,
    rule_up_to,
)
from hydro_opt.files.inp.tanks import tank_lines
from hydro_opt.problem.messages import RoutineNote, SeriousWarning
from hydro_opt.study.faults import close_names

MAX_SHOWN = 20

_ERROR = re.compile(rb"\s*(Input )?Error (\d+): +(.*?)\s*")
_IN_SECTION = re.compile(rb"(.*?) *in \[(\w+)\] section:")
_IN_RULE = re.compile(rb"(.*?) in following line of (?:Rule (.*)|.*):")
_PAGE_HEADING = re.compile(rb"\s*Page \d+\b.*")
_OTHER_UNIT = re.compile(rb"[\d.]+(k?W|hp)", re.IGNORECASE)
_MAX_ID = 31
_MAX_COMPARED = 5000  # ids, in the search for one like an unknown id
_DUPLICATE_ID, _INVALID_ID, _UNKNOWN_SECTION = 215, 252, 299
_MISPLACED, _TANK_LEVELS, _HEAD_CURVE, _CURVE_ORDER = 221, 225, 227, 230
# Errors that only sum up others.
_SUMMARIES = (110, 200, 233)
# Errors found after reading: EPANET's words before the id, and where that id is defined.
_ELEMENT_ERRORS = {
    225: (b"tank node ", ("TANKS", "RESERVOIRS")),
    226: (b"for pump ", ("PUMPS",)),
    227: (b"for pump ", ("PUMPS",)),
    230: (b"for curve ", ("CURVES",)),
    231: (b"for curve ", ("CURVES",)),
    232: (b"for pattern ", ("PATTERNS",)),
    234: (b"ID: ", ("JUNCTIONS",)),
}
# Errors of an unknown id: how many words precede it, and where such ids are defined.
_UNDEFINED = {
    203: (2, NODE_SECTIONS),
    204: (2, LINK_SECTIONS),
    205: (3, ("PATTERNS",)),
    206: (2, ("CURVES",)),
    216: (4, ("PUMPS",)),
}
_ADVICE = {
    207: "A pipe with a check valve cannot be switched",
    225: "The initial level must lie between the minimum and the maximum",
    226: "Give it HEAD and a curve, or POWER and a number",
    227: "The head must fall as the flow rises",
    230: "The points of a curve must be in the order of their first numbers, with none twice",
    _INVALID_ID: f"An id has at most {_MAX_ID} bytes",
}


@dataclass(frozen=True)
class InpFault:
    """One thing that is wrong with a model."""

    cause: str
    line: InpLine | None = None


def refusal(document: Document, faults: Sequence[InpFault], unlisted: int = 0) -> InputError:
    """Return the error that lists a model's faults."""
    entries = []
    for fault in sorted(faults, key=lambda f: f.line.index if f.line else -1)[:MAX_SHOWN]:
        if fault.line is None:
            entries.append(f"{document.name}: {fault.cause}.")
        else:
            place, cause = f"{document.name}, line {document.number(fault.line)}", fault.cause
            if fault.line.section == "RULES" and _is_data(document, fault.line):
                name = rule_name(document, rule_up_to(document, fault.line))
                cause = f"in {name}, {cause}" if name else cause
            entries.append(f"{place}: {cause}.\n    {document.show(fault.line.text)}")
    if more := len(faults) - len(entries) + unlisted:
        entries.append(f"... and {more} more.")
    return InputError("\n".join(entries))


def _is_data(document: Document, line: InpLine) -> bool:
    """Whether a line is no heading, which counts as part of the section before it."""
    return line in document.lines(line.section)


def read_report(document: Document, report: bytes, code: int) -> tuple[list[InpFault], int]:
    """Return the first faults in EPANET's report, with their lines, and how many follow."""
    errors = list(_errors(report))
    places = _Places(document)
    faults = [places.fault(*error) for error in errors[:MAX_SHOWN]]
    return faults or [InpFault(f"EPANET refuses it with error {code}")], len(errors) - len(faults)


def _errors(report: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each error's code, its message, and the next line, which may echo the input."""
    lines = [line for line in report.split(b"\n") if line.strip()]
    lines = [line for line in lines if not _PAGE_HEADING.fullmatch(line)]
    for at, line in enumerate(lines):
        if (error := _ERROR.fullmatch(line)) and int(error[2]) not in _SUMMARIES:
            # A rule's line is echoed word by word, and then again as it is written.
            again = _IN_RULE.fullmatch(error[3]) and b"[RULES]" in b"".join(lines[at + 2 : at + 3])
            echo = at + (3 if again else 1)
            yield int(error[2]), error[3], b"".join(lines[echo : echo + 1])


class _Places:
    """Finds the lines that EPANET's errors refer to. It reports them in the order of the file."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._last = -1
        self._curves = curve_lines(document)

    def fault(self, code: int, message: bytes, echo: bytes) -> InpFault:
        line = None
        if found := _IN_SECTION.fullmatch(message):
            message = found[1]
            line = self._echoed(found[2].decode(), split(echo), code == _DUPLICATE_ID)
        elif found := _IN_RULE.fullmatch(message):
            message = found[1]
            self._enter_rule(found[2])
            line = first_misplaced(self.document) if code == _MISPLACED else None
            line = line or self._echoed("RULES", split(echo), repeats_id=False)
        elif code == _UNKNOWN_SECTION:
            message = message.removesuffix(b": section contents ignored.")
            headings = (self.document.line(s.lines.start - 1) for s in self.document.sections[1:])
            line = self._next([head for head in headings if head.tokens == split(echo)])
        elif code in _ELEMENT_ERRORS:
            words, sections = _ELEMENT_ERRORS[code]
            line = self._definitions(sections).get(message.partition(words)[2].strip())
            if line and code == _CURVE_ORDER:
                lines = self._curves.get(line.tokens[0], [line])
                line = lines[first_out_of_order(points_of(lines)) or 0]
        elif code == _INVALID_ID:
            named = self._definitions(("PATTERNS", "CURVES"))
            line = next((at for name, at in named.items() if len(name) > _MAX_ID), None)
        cause = f"{self.document.show(message)} (EPANET error {code})"
        advice = self._advice(code, message, line)
        return InpFault(f"{cause}. {advice}" if advice else cause, line)

    def _echoed(self, section: str, tokens: tuple[bytes, ...], repeats_id: bool) -> InpLine | None:
        lines = self.document.lines(section)
        if repeats_id and tokens:
            group = NODE_SECTIONS if section in NODE_SECTIONS else LINK_SECTIONS
            first = self._definitions(group).get(tokens[0])
            self._last = max(self._last, first.index if first else -1)
        words = b" ".join(tokens)  # a rule's line is echoed without its quotes
        same = [line for line in lines if b" ".join(line.tokens) == words]
        # A line that we corrected still begins as the user's does.
        return self._next(same or [line for line in lines if line.tokens[:3] == tokens[:3]])

    def _enter_rule(self, label: bytes | None) -> None:
        rules = self.document.lines("RULES")
        self._next([at for at in rules if matches(at.tokens[0], b"RULE") and label in at.tokens])

    def _next(self, lines: list[InpLine]) -> InpLine | None:
        line = next((line for line in lines if line.index > self._last), None)
        self._last = line.index if line else self._last
        return line

    def _definitions(self, sections: Sequence[str]) -> dict[bytes, InpLine]:
        """Return the first line of each id."""
        lines = [line for section in sections for line in self.document.lines(section)]
        return {line.tokens[0]: line for line in sorted(lines, key=lambda line: -line.index)}

    def _advice(self, code: int, message: bytes, line: InpLine | None) -> str | None:
        if line is None:
            return _ADVICE.get(code)
        document = self.document
        if line.index and not document.text(line.index - 1).endswith(b"\n"):
            return f"EPANET reads what follows character {MAX_LINE} of a line as a new line"
        if "\N{NO-BREAK SPACE}" in b"".join(line.tokens).decode(document.encoding, "ignore"):
            return "The line holds a no-break space, shown as ?. Type a plain one"
        if re.fullmatch(rb"illegal numeric value -?\d+,\d+", message):
            return "Write decimals with a point"
        if code not in _UNDEFINED:
            return self._particular_advice(code, line) or _ADVICE.get(code)
        words, sections = _UNDEFINED[code]
        unknown = b" ".join(
            line.tokens[2:3] if line.section == "RULES" else message.split()[words:]
        )
        suggestion = self._suggestion(unknown, self._definitions(sections), line)
        if line.section == "RULES" and not suggestion:
            return f"The model has no {message.split()[-1].decode()} {document.show(unknown)}"
        if line.section == "ENERGY" and sections == ("CURVES",) and number_in(unknown) > 0:
            return "A pump's own efficiency is a curve, of one point if it is constant"
        return suggestion

    def _particular_advice(self, code: int, line: InpLine) -> str | None:
        """Say what is wrong with a rule, a pump or the curve of a pump or tank."""
        document, words = self.document, line.tokens
        if line.section == "RULES" and code not in _ADVICE and _is_data(document, line):
            return rule_advice(document, rule_up_to(document, line))
        if code == _HEAD_CURVE:
            names = [name for key, name in pairwise(words[3:]) if matches(key, b"HEAD")]
            lines = self._curves.get(b"".join(names[-1:]))
            fault = lines and head_curve_fault(points_of(lines))
            return f"In curve {document.show(names[-1])}, {fault}" if fault else None
        if line.section == "PUMPS":
            if any(_OTHER_UNIT.fullmatch(word) for word in words[4:]):
                return "POWER is a plain number: kW in a metric model, and else horsepower"
            return old_pump_fault(line)
        if line.section == "CURVES" and len(words) < 3:
            return "A curve's line is its id and two numbers"
        tanks = (tank for tank in tank_lines(document) if tank.line.index == line.index)
        for tank in tanks if code == _TANK_LEVELS else ():
            points = points_of(self._curves.get(tank.curve or b"", []))
            if len(points) == 1 or first_out_of_order(points):
                return f"The cause is its volume curve {document.show(tank.curve or b'')}"
            if points and not points[0][0] <= tank.min_level <= tank.max_level <= points[-1][0]:
                return (
                    f"Its levels go from {tank.min_level:g} to {tank.max_level:g}, but those of "
                    f"volume curve {document.show(tank.curve or b'')} from {points[0][0]:g} to "
                    f"{points[-1][0]:g}. A point is a level above the tank's floor, then a volume"
                )
        return None

    def _suggestion(self, unknown: bytes, known: dict[bytes, InpLine], line: InpLine) -> str | None:
        if unknown in known:
            below = known[unknown].index > line.index
            return "EPANET needs it to be defined above this line" if below else None
        wanted = normalize("NFC", self.document.show(unknown))
        names = (
            normalize("NFC", self.document.show(name)) for name in islice(known, _MAX_COMPARED)
        )
        close = close_names(wanted, names)
        if wanted in close:
            return "The id looks like one that is defined, but its accents are encoded otherwise"
        return f"The nearest id is {close[0]}" if len(close) == 1 else None


MAX_BYTES = 100_000_000
MAX_LINES = 3_000_000
MAX_ELEMENTS = 500_000

_DEFINING_SECTIONS = (*NODE_SECTIONS, *LINK_SECTIONS, "PATTERNS", "CURVES")
_HYDRAULIC_SECTIONS = (
    *_DEFINING_SECTIONS,
    *("DEMANDS", "EMITTERS", "LEAKAGE", "STATUS", "CONTROLS", "RULES", "ENERGY"),
    *("TIMES", "OPTIONS"),
)
_MAYBE_NOT_FINITE = re.compile(rb"nan|inf|e\+?\d{3}", re.IGNORECASE)
_OVERLONG_WORD = re.compile(rb"(?<!\S)\S{200}")  # it overflows the buffer of EPANET's message
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
# EPANET stops reading a number at a non-ASCII character and keeps what it has, even nothing.
_SPOILED_NUMBER = re.compile(rb"[-+.\d]*[\x80-\xff]+[\d.]+")
_LONGEST_TIME = 100 * 366 * 24  # hours


def check_size(document: Document) -> None:
    """Refuse a text that is no model at all, or has too many elements."""
    count = document.count(*NODE_SECTIONS, *LINK_SECTIONS)
    if not count:
        raise InputError(
            f"{document.name} is not an EPANET model: it lists nothing under [JUNCTIONS], "
            "[RESERVOIRS], [TANKS] or [PIPES]."
        )
    if count > MAX_ELEMENTS:
        raise InputError(
            f"{document.name} has {count:,} nodes and links. The limit is {MAX_ELEMENTS:,}."
        )


def find_faults(document: Document) -> list[InpFault]:
    """Return the lines that EPANET would compute nonsense from, or fail to report."""
    faults = [
        InpFault(f"'{document.show(token)}' is not a finite number", line)
        for line, token in _values(document, _MAYBE_NOT_FINITE)
        if not all(math.isfinite(part) for part in _numbers(token))
    ]
    faults += [
        InpFault(f"a word of {len(token)} characters is neither an id nor a number", line)
        for line, token in _values(document, _OVERLONG_WORD)
    ]
    for line in document.lines("TIMES"):
        numbers = [part for token in line.tokens[1:] for part in _numbers(token)]
        in_hours = not matches(line.tokens[-1], b"SEC", b"MIN")
        longest = _LONGEST_TIME * (1 if in_hours else 3600)
        if any(math.isfinite(part) and not 0 <= part <= longest for part in numbers):
            faults.append(InpFault("a time must lie between zero and a century", line))
    return faults + list(_curve_faults(document))


def _curve_faults(document: Document) -> Iterator[InpFault]:
    """Yield the faults in curves that EPANET does not look for. It does check their order."""
    curves = curve_lines(document)
    for tank in tank_lines(document):
        lines = curves.get(tank.curve or b"", [])
        points = points_of(lines)
        readable = points and all(math.isfinite(x + y) for x, y in points)
        if not readable or first_out_of_order(points) or tank.max_level <= tank.min_level:
            continue
        if found := volume_curve_fault(points, tank.min_level, tank.max_level):
            curve, owner = (document.show(line.tokens[0]) for line in (lines[0], tank.line))
            cause = f"curve {curve} is the volume curve of tank {owner}, so {found[1]}"
            yield InpFault(cause, lines[found[0]])
    for line in document.lines("VALVES"):
        kind, name = (b"".join(line.tokens[at : at + 1]) for at in (4, 5))
        if matches(kind, b"GPV") and len(curves.get(name, ())) == 1:
            yield InpFault(
                f"curve {document.show(name)} gives the head loss of valve "
                f"{document.show(line.tokens[0])}, so it needs at least two points",
                curves[name][0],
            )


def find_crash_causes(document: Document) -> list[InpFault]:
    """Return the faults on which EPANET's parser is known to crash before it reports them."""
    return [
        InpFault("PRIORITY needs a number", line)
        for line in document.lines("RULES")
        if len(line.tokens) == 1 and matches(line.tokens[0], b"PRIO")
    ] + [
        InpFault(f"in curve {document.show(line.tokens[0])}, a point is two numbers", line)
        for line in document.lines("CURVES")
        if [len(_numbers(token)) for token in line.tokens[1:3]] != [1, 1]
    ]


def find_surprises(document: Document) -> list[str]:
    """Return warnings on text that EPANET reads otherwise than its author will have meant."""
    notes = [*pump_surprises(document), *rule_surprises(document)]
    if crowded := [
        line
        for line in document.lines("CURVES")
        if len(line.tokens) > 4 and all(math.isfinite(number_in(x)) for x in line.tokens[3:5])
    ]:
        notes.append(
            SeriousWarning(
                "EPANET reads only one point from a line, and so ignores the rest of curve "
                f"{document.show(crowded[0].tokens[0])} on {_places(document, crowded)}."
            )
        )
    if cut := [line for line in document.lines("PATTERNS") if len(split(line.text)) > MAX_TOKENS]:
        notes.append(
            f"EPANET reads only {MAX_TOKENS - 1} multipliers from a line, and so ignores the rest "
            f"of pattern {document.show(cut[0].tokens[0])} on {_places(document, cut)}."
        )
    spoiled = [
        line for line, token in _values(document, _NOT_ASCII) if _SPOILED_NUMBER.fullmatch(token)
    ]
    if spoiled:
        notes.append(
            f"A number on {_places(document, spoiled)} holds a typographic sign or space. EPANET "
            f"ignores that sign and the digits after it: {document.show(spoiled[0].text, 60)}"
        )
    if stray := LONE_RETURN.search(document.data):
        number = document.data.count(b"\n", 0, stray.start()) + 1
        notes.append(
            f"Line {number} holds a lone carriage return. An editor may show a new line there, "
            "but EPANET reads on as if it were a space."
        )
    if document.encoding != "utf-8" and any(
        line.section in _DEFINING_SECTIONS and not line.tokens[0].isascii()
        for line in document.search(_NOT_ASCII)
    ):
        notes.append(
            RoutineNote(
                "The model is not UTF-8, so its ids are shown as Western European text. "
                "If they look wrong, save the model as UTF-8. The results are the same either way."
            )
        )
    return notes


def _values(document: Document, pattern: re.Pattern[bytes]) -> list[tuple[InpLine, bytes]]:
    """Return the tokens that bear on the hydraulics, match the pattern and are not ids."""
    found = [
        (line, token)
        for line in document.search(pattern)
        if line.section in _HYDRAULIC_SECTIONS and not _names_something_new(line)
        for token in line.tokens[1:]
        if pattern.search(token)
    ]
    if not found:
        return []
    ids = {
        line.tokens[0] for line in document.search(pattern) if line.section in _DEFINING_SECTIONS
    }
    return [
        (line, token)
        for line, token in found
        if token not in ids or line.section in ("PATTERNS", "CURVES", "TIMES")
    ]


def _names_something_new(line: InpLine) -> bool:
    if line.section == "OPTIONS":
        return matches(line.tokens[0], b"QUAL", b"PATT", b"HYDR", b"MAP", b"VERI")
    return line.section == "RULES" and matches(line.tokens[0], b"RULE")


def _numbers(token: bytes) -> list[float]:
    """Return a number, or the parts of a time such as 1:30. A word has none."""
    try:
        return [float(part.partition(b"(")[0]) for part in token.split(b":") if part]
    except ValueError:
        return []


def _places(document: Document, lines: list[InpLine]) -> str:
    more = f" and {len(lines) - 1} more" if len(lines) > 1 else ""
    return f"line {document.number(lines[0])}{more}"
