"""Changes to a model's text that leave every other byte alone.

A line that we add ends in a mark. A line that we take out stays as a comment, unless it bears
that mark, so that patching a patched file does not pile up comments.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import LINK_SECTIONS, MAX_LINE, Document, InpLine, join, matches

_MARK = b"(hydro-opt)"
_REMOVED = b";(hydro-opt removed) "
_MAX_COMMENT = 200
# Pieces of a long comment, none of which ends inside a UTF-8 character.
_PIECE = re.compile(rb".{1,900}[\x80-\xbf]{0,3}", re.DOTALL)
_NAME_LINKS = ("CONTROLS", "ENERGY", "RULES", "STATUS")


def is_ours(line: InpLine) -> bool:
    """Whether an earlier patch added this line."""
    return line.comment.endswith(_MARK)


def remark_of(line: InpLine) -> bytes:
    """Return a line's comment without our mark."""
    return line.comment.removesuffix(_MARK).strip()


class Edit:
    """Changes to one document, collected and then applied in one pass."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._changed: dict[int, list[bytes]] = {}
        self._added: dict[str, list[bytes]] = defaultdict(list)

    def remove(self, line: InpLine) -> None:
        """Take a line out of force."""
        pieces = [] if is_ours(line) else _PIECE.findall(line.text.rstrip(b"\r\n"))
        self._changed[line.index] = [_REMOVED + piece for piece in pieces]

    def replace(self, line: InpLine, *rows: Sequence[bytes], remark: bytes | None = None) -> None:
        """Put rows of tokens in a line's place. They keep its comment, unless given a remark."""
        self.remove(line)
        remark = remark_of(line) if remark is None else remark
        self._changed[line.index] += [self._write(row, remark) for row in rows]

    def add(self, section: str, tokens: Sequence[bytes], remark: bytes = b"") -> None:
        """Add a line that EPANET reads after all others of this section."""
        self._added[section].append(self._write(tokens, remark))

    def set(self, section: str, stems: Sequence[bytes], tokens: Sequence[bytes]) -> None:
        """Put a line in place of all those of a section whose first words begin with the stems."""
        for line in self.document.lines(section):
            if all(map(matches, line.tokens, stems)):
                self.remove(line)
        self.add(section, tokens)

    def apply(self) -> bytes:
        """Return the changed text."""
        document = self.document
        inserted = self._insertions()
        parts: list[bytes] = []
        done = 0
        for index in sorted({*inserted, *self._changed}):
            start = document.offsets[index]
            kept = document.data[done:start]
            unended = kept and not kept.endswith(b"\n")
            lines = [*inserted.get(index, ()), *self._changed.get(index, ())]
            parts += [kept, document.newline if unended else b""]
            parts += [line + document.newline for line in lines]
            done = document.offsets[index + 1] if index in self._changed else start
        return b"".join([*parts, document.data[done:]])

    def _insertions(self) -> dict[int, list[bytes]]:
        """Return the added lines, by the index of the line that they go before."""
        inserted: dict[int, list[bytes]] = defaultdict(list)
        new_sections = []
        for name, lines in self._added.items():
            index = self._end_of(name)
            if index is None:
                new_sections += [b"[%s]" % name.encode(), *lines, b""]
            else:
                inserted[index] += lines
        if new_sections:
            last = self.document.sections[-1]
            index = last.lines.start - 1 if last.name == "END" else last.lines.stop
            inserted[index] += new_sections
        return inserted

    def _end_of(self, name: str) -> int | None:
        """Return where the last section of a name ends, if lines can be added to it."""
        for section in reversed(self.document.sections):
            if section.name == name:
                filled = (at for at in reversed(section.lines) if self.document.text(at).strip())
                return next(filled, section.lines.start - 1) + 1
            if name in _NAME_LINKS and section.name in LINK_SECTIONS:
                break  # EPANET knows a link only below the line that defines it
        return None

    def _write(self, tokens: Sequence[bytes], remark: bytes) -> bytes:
        if len(remark) > _MAX_COMMENT:
            remark = remark[-_MAX_COMMENT:].partition(b" ")[2]
        line = join(tokens, (remark + b" " + _MARK).lstrip())
        if len(line) > MAX_LINE - len(b"\r\n"):
            raise InputError(
                f"{self.document.name}: the line '{self.document.show(line, 60)}' must be "
                f"rewritten, and would then pass EPANET's {MAX_LINE} characters. Shorten it."
            )
        return line
