"""Limits on a model's size, and faults in it that EPANET would pass over in silence."""

import math
import re

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import LINK_SECTIONS, NODE_SECTIONS, Document, InpLine
from hydro_opt.files.inp.encoding import LONE_RETURN
from hydro_opt.files.inp.faults import InpFault
from hydro_opt.files.inp.tokens import MAX_TOKENS, matches, split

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
    return faults


def find_crash_causes(document: Document) -> list[InpFault]:
    """Return the faults on which EPANET's parser is known to crash before it reports them."""
    return [
        InpFault("PRIORITY needs a number", line)
        for line in document.lines("RULES")
        if len(line.tokens) == 1 and matches(line.tokens[0], b"PRIO")
    ] + [
        InpFault("a curve's point is two numbers", line)
        for line in document.lines("CURVES")
        if [len(_numbers(token)) for token in line.tokens[1:3]] != [1, 1]
    ]


def find_surprises(document: Document) -> list[str]:
    """Return warnings on text that EPANET reads otherwise than its author will have meant."""
    notes = []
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
            "The model is not UTF-8, so its ids are shown as Western European text. "
            "If they look wrong, save the model as UTF-8. The results are the same either way."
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
