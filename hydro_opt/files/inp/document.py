"""A model's bytes, cut into sections, lines and words exactly where EPANET cuts them."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

MAX_TOKENS = 40  # EPANET ignores the rest of a line
MAX_LINE = 1023  # and reads a longer line as several

_TOKEN = re.compile(rb'"([^"\r\n]*)"?|([^ \t\r\n]+)')
_WORD = re.compile(rb"[^ \t\r\n\0]*")
_QUOTED = re.compile(rb'[^"\r\n\0]*')


def split(line: bytes) -> tuple[bytes, ...]:
    """Return all the tokens before the comment, without their quotes."""
    return tuple(quoted or plain for quoted, plain in _TOKEN.findall(line.partition(b";")[0]))


def join(tokens: Sequence[bytes], comment: bytes) -> bytes:
    """Write a line that EPANET reads as these tokens.

    After a quoted token EPANET reads on beyond the semicolon, so it must find blanks there.
    """
    words = [token if token and _WORD.fullmatch(token) else b'"%s"' % token for token in tokens]
    blanks = b" " * sum(len(word) for word in words if word.startswith(b'"'))
    before = b" " * (1 + 2 * words.count(b'""'))
    return b" ".join(words) + before + b";" + blanks + comment


def matches(token: bytes, *keywords: bytes) -> bool:
    """Whether a token begins with one of the upper-case keywords, in any letter case."""
    return token.lstrip(b" ").upper().startswith(keywords)


def number_in(token: bytes) -> float:
    """Return the number that a token holds, or NaN."""
    try:
        return float(token)
    except ValueError:
        return math.nan


def is_misread(line: bytes) -> bool:
    """Whether quotes make EPANET read other tokens than were written.

    Its count of the bytes left goes wrong at each quoted token. It then either spoils the last
    token, or takes more from the comment and from what earlier lines left in its buffer.
    """
    left = len(line.partition(b";")[0])
    buffer = line.replace(b";", b"\0", 1) + b"\0"
    seen: list[bytes] = []
    at = 0
    while left > 0 and len(seen) < MAX_TOKENS:
        if at >= len(buffer):
            return True
        length = _span(_WORD, buffer, at)
        if length == left:
            seen.append(buffer[at:].partition(b"\0")[0])
            break
        left -= length + 1
        if length:
            if buffer.startswith(b'"', at):
                at += 1
                length = _span(_QUOTED, buffer, at)
            seen.append(buffer[at : at + length])
        at += length + 1
    return tuple(seen) != split(line)[:MAX_TOKENS]


def _span(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() - start if found else 0


NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")
# Text that EPANET does not interpret. "" is what stands before the first heading.
FREE_TEXT_SECTIONS = ("", "TITLE", "LABELS", "BACKDROP", "END")

_LINE = re.compile(rb"[^\n]{0,%d}\n|[^\n]{1,%d}" % (MAX_LINE - 1, MAX_LINE))
_HEADING = re.compile(rb'[ \t\r]*"?\[([^\]\s]*)(\]?)')
_DATA = re.compile(rb"[ \t\r]*[^;\s]")


@dataclass(frozen=True)
class InpLine:
    """What EPANET reads as one line. `text` includes the line ending."""

    index: int
    section: str
    text: bytes
    tokens: tuple[bytes, ...]

    @property
    def comment(self) -> bytes:
        """The text after the semicolon."""
        return self.text.partition(b";")[2].strip()


@dataclass(frozen=True)
class Section:
    """The indices of the lines under one heading. A name may occur several times."""

    name: str
    lines: range


class Document:
    """The lines and sections of a model. Lines are split into tokens only when asked for."""

    def __init__(self, data: bytes, name: str, encoding: str) -> None:
        self.data = data
        self.name = name
        self.encoding = encoding
        texts = _LINE.findall(data)
        self.offsets = [0, *accumulate(map(len, texts))]
        self.sections = _sections(texts)
        self.newline = b"\r\n" if 2 * data.count(b"\r\n") > data.count(b"\n") else b"\n"
        self._section_starts = [section.lines.start for section in self.sections]
        self._lines: dict[str, tuple[InpLine, ...]] = {}

    def text(self, index: int) -> bytes:
        """Return a line's bytes."""
        return self.data[self.offsets[index] : self.offsets[index + 1]]

    def line(self, index: int) -> InpLine:
        """Return a line. A heading counts as part of the section before it."""
        section = self.sections[bisect_right(self._section_starts, index) - 1]
        text = self.text(index)
        return InpLine(index, section.name, text, split(text)[:MAX_TOKENS])

    def lines(self, name: str) -> tuple[InpLine, ...]:
        """Return the data lines of all sections with this name."""
        if name not in self._lines:
            lines = map(self.line, self._indices(name))
            self._lines[name] = tuple(line for line in lines if line.tokens)
        return self._lines[name]

    def count(self, *names: str) -> int:
        """Count the data lines of these sections, without splitting them."""
        starts = (self.offsets[index] for index in self._indices(*names))
        return sum(1 for start in starts if _DATA.match(self.data, start))

    def search(self, pattern: re.Pattern[bytes]) -> Iterator[InpLine]:
        """Yield the lines of interpreted data in which a match of the pattern begins."""
        for section in self.sections:
            if section.name in FREE_TEXT_SECTIONS:
                continue
            at, end = self.offsets[section.lines.start], self.offsets[section.lines.stop]
            while found := pattern.search(self.data, at, end):
                line = self.line(bisect_right(self.offsets, found.start()) - 1)
                at = self.offsets[line.index + 1]
                if line.tokens:
                    yield line

    def number(self, line: InpLine) -> int:
        """Return the line's number, as an editor shows it."""
        return self.data.count(b"\n", 0, self.offsets[line.index]) + 1

    def show(self, text: bytes, width: int = 120) -> str:
        """Return some of the model's bytes in a form that is safe and short enough to print."""
        words = b" ".join(text.split()).decode(self.encoding, errors="replace")
        shown = "".join(letter if letter.isprintable() else "?" for letter in words[:width])
        return shown + ("..." if len(words) > width else "")

    def _indices(self, *names: str) -> Iterator[int]:
        for section in self.sections:
            if section.name in names:
                yield from section.lines


def _sections(texts: list[bytes]) -> list[Section]:
    sections, name, start = [], "", 0
    for index, text in enumerate(texts):
        if heading := _HEADING.match(text):
            sections.append(Section(name, range(start, index)))
            name = heading[1].upper().decode("latin-1") if heading[2] else "?"
            start = index + 1
            if name == "END":
                break
    return [*sections, Section(name, range(start, len(texts)))]
