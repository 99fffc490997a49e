"""What is changed in every model before the toolkit sees it."""

import re

from hydro_opt.epanet.project import SCALED_POWER
from hydro_opt.files.inp.document import Document, is_misread, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.pumps import convert_old_pumps, write_power
from hydro_opt.files.inp.tanks import give_diameters, remove_shutting_curves
from hydro_opt.problem.messages import RoutineNote

# The keywords that name a file, as far as EPANET compares them.
_FILE_KEYWORDS = {"OPTIONS": (b"HYDR", b"MAP", b"VERI"), "REPORT": (b"FILE",)}
_QUOTE = re.compile(rb'"')


def correct(document: Document) -> tuple[bytes, list[str]]:
    """Return the model as EPANET should run it, and a note on each kind of change."""
    edit = Edit(document)
    # A later change to a line takes the place of an earlier one, so file options go last.
    routine = _repair_quotes(edit)
    remove_shutting_curves(edit)
    notes = [*convert_old_pumps(edit), *give_diameters(edit)]
    routine += _remove_file_options(edit)
    if (inp := edit.apply()) != document.data:  # a converted pump may have a power
        document = Document(inp, document.name, document.encoding)
    notes += write_power(edit := Edit(document))
    return edit.apply(), [*map(RoutineNote, routine), *notes]


def with_true_power(inp: bytes, original: Document) -> bytes:
    """Return a corrected text with the true POWER of any pump that was scaled for EPANET 2.3.5."""
    if SCALED_POWER not in inp:
        return inp
    edit = Edit(Document(inp, original.name, original.encoding))
    write_power(edit, may_scale=False)
    return edit.apply()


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
