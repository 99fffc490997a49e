"""Turning a file as it was saved into bytes that EPANET can read."""

import codecs
import re
from dataclasses import dataclass

from hydro_opt.errors import InputError
from hydro_opt.files.table.text import WIDE_MARKS, marked_encoding
from hydro_opt.problem.messages import RoutineNote

LONE_RETURN = re.compile(rb"\r(?=[ \t]*[^\s;])")

_PROJECT_FILE_SIGN = b"<EPANET2>"


@dataclass(frozen=True)
class Decoded:
    """A file's text, the bytes of it that EPANET can read, their encoding, and what was changed."""

    text: str
    data: bytes
    encoding: str
    notes: tuple[str, ...]


def decode(saved: bytes, name: str) -> Decoded:
    """Decode a model, keeping its bytes wherever EPANET can read them."""
    if _PROJECT_FILE_SIGN in saved[:32]:
        raise InputError(
            f"{name} is an EPANET project file (.net), not a text model. "
            "Open it in EPANET and choose File > Export > Network."
        )
    data, notes = saved, []
    if wide := _wide_encoding(saved):
        try:
            data = saved.decode(wide).lstrip("\ufeff").encode()
        except UnicodeError as error:
            raise InputError(f"{name} begins as {wide.upper()} text but is not: {error}.") from None
        notes.append(
            f"The model is saved as {wide[:6].upper()}, which EPANET cannot read. "
            "It is run and written as UTF-8."
        )
    elif data.startswith(codecs.BOM_UTF8):
        data = data.lstrip(codecs.BOM_UTF8)  # some editors add a second mark
        notes.append("The model begins with a byte-order mark, which EPANET cannot read: removed.")
    data = data.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of DOS
    if b"\0" in data:
        raise InputError(f"{name} is a binary file, not an EPANET .inp model.")
    if not data.strip():
        raise InputError(f"{name} is empty.")
    if len(LONE_RETURN.findall(data)) > data.count(b"\n"):
        data = re.sub(rb"\r\n?", b"\n", data)
        notes.append(
            "The model's lines end in a lone carriage return, which EPANET cannot read. "
            "They are written with a line feed."
        )
    encoding = next(codec for codec in ("utf-8", "cp1252", "latin-1") if _decodes(data, codec))
    return Decoded(data.decode(encoding), data, encoding, tuple(map(RoutineNote, notes)))


def _wide_encoding(saved: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by the mark, or else by a heading spelled in them."""
    if marked := marked_encoding(saved):
        return marked
    if b"\0" in saved[:4096]:
        for encoding in WIDE_MARKS:
            if re.search(r"\[[A-Za-z]+\]", saved[:65536].decode(encoding, errors="ignore")):
                return encoding
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
