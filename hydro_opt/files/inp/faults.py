"""Telling the user why a model is refused: the file, the line and the cause of each fault."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from unicodedata import normalize

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import LINK_SECTIONS, NODE_SECTIONS, Document, InpLine
from hydro_opt.files.inp.tokens import MAX_LINE, matches, split

MAX_SHOWN = 20

_ERROR = re.compile(rb"\s*(Input )?Error (\d+): +(.*?)\s*")
_IN_SECTION = re.compile(rb"(.*?) *in \[(\w+)\] section:")
_IN_RULE = re.compile(rb"(.*?) in following line of (?:Rule (.*)|.*):")
_PAGE_HEADING = re.compile(rb"\s*Page \d+\b.*")
_MAX_ID = 31
_MAX_COMPARED = 5000  # ids, in the search for one like an unknown id
_DUPLICATE_ID, _INVALID_ID, _UNKNOWN_SECTION = 215, 252, 299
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
    225: "The initial level must lie between the minimum and the maximum, and all on the curve",
    226: "Give it HEAD and a curve, or POWER and a number",
    227: "The head must fall as the flow rises",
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
            place = f"{document.name}, line {document.number(fault.line)}"
            entries.append(f"{place}: {fault.cause}.\n    {document.show(fault.line.text)}")
    if more := len(faults) - len(entries) + unlisted:
        entries.append(f"... and {more} more.")
    return InputError("\n".join(entries))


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
    for line, following in zip(lines, [*lines[1:], b""], strict=False):
        if (error := _ERROR.fullmatch(line)) and int(error[2]) not in _SUMMARIES:
            yield int(error[2]), error[3], following


class _Places:
    """Finds the lines that EPANET's errors refer to. It reports them in the order of the file."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._last = -1

    def fault(self, code: int, message: bytes, echo: bytes) -> InpFault:
        line = None
        if found := _IN_SECTION.fullmatch(message):
            message = found[1]
            line = self._echoed(found[2].decode(), split(echo), code == _DUPLICATE_ID)
        elif found := _IN_RULE.fullmatch(message):
            message = found[1]
            self._enter_rule(found[2])
            line = self._echoed("RULES", split(echo), repeats_id=False)
        elif code == _UNKNOWN_SECTION:
            message = message.removesuffix(b": section contents ignored.")
            headings = (self.document.line(s.lines.start - 1) for s in self.document.sections[1:])
            line = self._next([head for head in headings if head.tokens == split(echo)])
        elif code in _ELEMENT_ERRORS:
            words, sections = _ELEMENT_ERRORS[code]
            line = self._definitions(sections).get(message.partition(words)[2].strip())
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
        if line.section == "RULES" and matches(line.tokens[0], b"RULE"):
            return "A rule's name is one word"
        if line.section == "RULES" and line is document.lines("RULES")[0]:
            return "A rule must begin with RULE and a name"
        if code not in _UNDEFINED:
            return _ADVICE.get(code)
        words, sections = _UNDEFINED[code]
        unknown = b" ".join(
            line.tokens[2:3] if line.section == "RULES" else message.split()[words:]
        )
        return self._suggestion(unknown, self._definitions(sections), line)

    def _suggestion(self, unknown: bytes, known: dict[bytes, InpLine], line: InpLine) -> str | None:
        if unknown in known:
            below = known[unknown].index > line.index
            return "EPANET needs it to be defined above this line" if below else None
        wanted = normalize("NFC", self.document.show(unknown))
        names = (
            normalize("NFC", self.document.show(name)) for name in islice(known, _MAX_COMPARED)
        )
        by_lower_case = {name.lower(): name for name in names}
        for match in get_close_matches(wanted.lower(), by_lower_case, n=1, cutoff=0.75):
            if by_lower_case[match] == wanted:
                return (
                    "The id looks like one that is defined, but its accents are encoded otherwise"
                )
            return f"The nearest id is {by_lower_case[match]}"
        return None
