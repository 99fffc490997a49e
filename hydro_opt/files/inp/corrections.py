"""What is changed in every model before the toolkit sees it.

It converts their kW to horsepower twice. We write a smaller number, and the true one in a comment.
"""

import math
import re
from collections.abc import Iterator

from hydro_opt.files.inp.document import Document, InpLine, is_misread, matches
from hydro_opt.files.inp.editing import Edit, remark_of
from hydro_opt.files.inp.tanks import remove_shutting_curves
from hydro_opt.network.units import KILOWATTS_PER_HORSEPOWER, PER_CFS, model_units

_TRUE_POWER = re.compile(rb" ?true power ([\d.e+-]+) kW, scaled for EPANET 2\.3\.5")
_NUMBER = re.compile(rb"\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_METRIC = (b"SI", *(flow.encode() for flow in PER_CFS if model_units(flow, "m").metric))


def correct_power(edit: Edit) -> list[str]:
    """Scale the power of each such pump that is not scaled yet, and return the warning."""
    document, names = edit.document, []
    for line, at in _power_pumps(document):
        names.append(document.show(line.tokens[0]))
        if _true_power(line, at) is None:
            power = float(line.tokens[at])
            remark = _TRUE_POWER.sub(b"", remark_of(line))
            remark += b" true power %.12g kW, scaled for EPANET 2.3.5" % power
            scaled = b"%.12g" % (power * KILOWATTS_PER_HORSEPOWER)
            edit.replace(line, _with(line, at, scaled), remark=remark)
    if not names:
        return []
    listed = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    return [
        f"EPANET 2.3.5 makes constant-power pumps in metric units 34 % too strong ({listed}). "
        f"Their POWER is written times {KILOWATTS_PER_HORSEPOWER}, so that 2.3.5 gives the true "
        "power. EPANET 2.2 reads the written file with those pumps 25 % too weak."
    ]


def with_true_power(inp: bytes, original: Document) -> bytes:
    """Undo the correction in a patched text, for EPANET 2.2, which does not need it."""
    if not any(_power_pumps(original)):
        return inp
    edit = Edit(Document(inp, original.name, original.encoding))
    for line, at in _power_pumps(edit.document):
        if power := _true_power(line, at):
            edit.replace(line, _with(line, at, power), remark=_TRUE_POWER.sub(b"", remark_of(line)))
    return edit.apply()


def _power_pumps(document: Document) -> Iterator[tuple[InpLine, int]]:
    """Yield each metric constant-power pump's line, and the place of its power in it."""
    units = [
        line.tokens[1]
        for line in document.lines("OPTIONS")
        if matches(line.tokens[0], b"UNIT") and len(line.tokens) > 1
    ]
    if not units or not matches(units[-1], *_METRIC):
        return
    for line in document.lines("PUMPS"):
        values = range(4, len(line.tokens), 2)
        powers = [at for at in values if matches(line.tokens[at - 1], b"POWER")]
        has_curve = any(matches(line.tokens[at - 1], b"HEAD") for at in values)
        if powers and not has_curve and _NUMBER.fullmatch(line.tokens[powers[-1]]):
            yield line, powers[-1]


def _true_power(line: InpLine, at: int) -> bytes | None:
    """Return the power in our comment, unless the user has since typed in another."""
    found = _TRUE_POWER.search(line.comment)
    if not found or not _NUMBER.fullmatch(found[1]):
        return None
    scaled = float(found[1]) * KILOWATTS_PER_HORSEPOWER
    return found[1] if math.isclose(scaled, float(line.tokens[at]), rel_tol=1e-3) else None


def _with(line: InpLine, at: int, token: bytes) -> tuple[bytes, ...]:
    return (*line.tokens[:at], token, *line.tokens[at + 1 :])


# The keywords that name a file, as far as EPANET compares them.
_FILE_KEYWORDS = {"OPTIONS": (b"HYDR", b"MAP", b"VERI"), "REPORT": (b"FILE",)}
_QUOTE = re.compile(rb'"')


def correct(document: Document) -> tuple[bytes, list[str]]:
    """Return the model as EPANET should run it, and a note on each kind of change."""
    edit = Edit(document)
    # A later change to a line takes the place of an earlier one, so file options go last.
    notes = [*_repair_quotes(edit), *correct_power(edit), *_remove_file_options(edit)]
    remove_shutting_curves(edit)
    return edit.apply(), notes


def _repair_quotes(edit: Edit) -> list[str]:
    """Rewrite the lines whose meaning to EPANET depends on their spacing or on other lines."""
    lines = [line for line in edit.document.search(_QUOTE) if is_misread(line.text)]
    for line in lines:
        edit.replace(line, line.tokens)
    if not lines:
        return []
    return [
        f"EPANET's parser can misread the quotes on line {edit.document.number(lines[0])}"
        + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")
        + ". The same words are written again with spacing that it reads correctly."
    ]


def _remove_file_options(edit: Edit) -> list[str]:
    document = edit.document
    lines = [
        line
        for section, keywords in _FILE_KEYWORDS.items()
        for line in document.lines(section)
        if matches(line.tokens[0], *keywords)
    ]
    for line in lines:
        edit.remove(line)
    return [
        f"Line {document.number(line)} names a file ({document.show(line.text, 60)}). "
        "It is commented out, so that no run reads or writes other files."
        for line in lines[:10]
    ]
