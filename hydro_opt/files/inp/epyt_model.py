"""The model that an EPyT object holds, as text. The object and its files are left as they are."""

import math
import re
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.network_reader import read_entries, reading_timeout, saved_text
from hydro_opt.errors import HydroOptError, InputError
from hydro_opt.files.inp.corrections import correct
from hydro_opt.files.inp.document import (
    FREE_TEXT_SECTIONS,
    LINK_SECTIONS,
    NODE_SECTIONS,
    Document,
    InpLine,
)
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.encoding import decode
from hydro_opt.files.inp.timers import timer_time
from hydro_opt.network.differences import differences
from hydro_opt.network.entries import ModelEntries, PumpEntry
from hydro_opt.network.units import KILOWATTS_PER_HORSEPOWER
from hydro_opt.workers.worker import Worker

EpytObject: TypeAlias = Any

_NAMING_SECTIONS = (*NODE_SECTIONS, *LINK_SECTIONS, "PATTERNS", "CURVES")


def is_epyt_object(source: object) -> bool:
    """Whether something is an `epyt.epanet`. Whoever holds one has imported EPyT."""
    module = sys.modules.get("epyt.epanet")
    return module is not None and isinstance(source, module.epanet)


def write_epyt_model(source: EpytObject) -> tuple[str, bytes]:
    """Return a name for the model, and its text.

    That is the text of its file, unless the object has been changed since. It is then what EPANET
    saves, with the numbers that suffer most from its rounding put right.
    """
    file = Path(getattr(source, "InputFile", ""))
    name = file.name or "the EPyT model"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # EPyT warns of each error code
        saved = _save(source.api, name)
        document = Document(saved, name, decode(saved, name).encoding)
        edit = Edit(Document(_with_quotes(document), name, document.encoding))
        _restore_numbers(edit, source.api)
    timeout = reading_timeout(saved)
    # Without a file that EPANET reads, there is only what it saves.
    with suppress(OSError, HydroOptError), Worker() as worker:
        own = file.read_bytes()
        decoded = decode(own, name)
        inp = correct(Document(decoded.data, name, decoded.encoding))[0]
        loaded = worker.call(read_entries, inp, decoded.encoding, timeout=timeout)
        _restore_power(edit, loaded)
        unchanged = worker.call(saved_text, decoded.data, timeout=timeout)
        if _data_lines(Document(unchanged, name, decoded.encoding)) == _data_lines(document):
            now = correct(Document(edit.apply(), name, edit.document.encoding))[0]
            held = worker.call(read_entries, now, edit.document.encoding, timeout=timeout)
            if not any(differences(held, loaded)):
                return name, own
    return name, edit.apply()


def _data_lines(document: Document) -> list[tuple[bytes, ...]]:
    names = {section.name for section in document.sections} - {*FREE_TEXT_SECTIONS, "REPORT"}
    lines = (line for name in sorted(names) for line in document.lines(name))
    # A curve's kind and a pump's power depend on whether the hydraulics have been opened.
    return [line.tokens[: 3 if line.section in ("CURVES", "PUMPS") else None] for line in lines]


def _save(api: EpytObject, name: str) -> bytes:
    if not api.ENgetcount(codes.NODECOUNT):
        raise InputError(f"{name}: the EPyT object holds no network. It may have been unloaded.")
    with tempfile.TemporaryDirectory(prefix="hydro-opt-") as folder:
        path = Path(folder, "model.inp")
        api.ENsaveinpfile(str(path))
        if not path.exists():  # on Windows, EPyT cannot open a path with a letter such as ü
            with chdir(folder):
                api.ENsaveinpfile(path.name)
        if api.errcode or not path.exists():
            raise InputError(
                f"{name}: EPyT cannot save this model in {folder} (error {api.errcode})."
            )
        return path.read_bytes()


def _with_quotes(saved: Document) -> bytes:
    """Quote the ids that have spaces, as EPANET does not. It ends an id's column with a tab."""
    lines = (line for name in _NAMING_SECTIONS for line in saved.lines(name))
    ids = {line.text.partition(b"\t")[0].strip() for line in lines}
    spaced = sorted((each for each in ids if b" " in each), key=len, reverse=True)
    if not spaced:
        return saved.data
    any_of = b"|".join(map(re.escape, spaced))
    return re.sub(rb"(?<=\s)(%s)(?=\s)" % any_of, rb'"\1"', saved.data)


def _restore_numbers(edit: Edit, api: EpytObject) -> None:
    """Take the prices, patterns, curves, demands and timers from the object itself."""
    document = edit.document

    def by_id(section: str) -> list[list[InpLine]]:
        lines = defaultdict(list)
        for line in document.lines(section):
            lines[line.tokens[0]].append(line)
        return list(lines.values())

    for index, lines in enumerate(by_id("PATTERNS"), 1):
        periods = iter(range(1, api.ENgetpatternlen(index) + 1))
        for line in lines:
            values = [api.ENgetpatternvalue(index, next(periods)) for _ in line.tokens[1:]]
            _restore(edit, line, 1, values)
    for index, lines in enumerate(by_id("CURVES"), 1):
        curve = api.ENgetcurve(index)
        for line, x, y in zip(lines, curve["x"], curve["y"], strict=False):
            _restore(edit, line, 1, [x, y])
    nodes = {line.tokens[0]: index for index, line in enumerate(document.lines("JUNCTIONS"), 1)}
    for lines in by_id("DEMANDS"):
        index = nodes[lines[0].tokens[0]]
        bases = [api.ENgetbasedemand(index, at + 1) for at in range(api.ENgetnumdemands(index))]
        bases = bases if len(bases) == len(lines) else [base for base in bases if base]
        for line, base in zip(lines, bases, strict=False) if len(bases) == len(lines) else ():
            _restore(edit, line, 1, [base])
    options = {(b"GLOBAL", b"PRICE"): codes.GLOBALPRICE, (b"DEMAND", b"CHARGE"): codes.DEMANDCHARGE}
    for line in document.lines("ENERGY"):
        if code := options.get((line.tokens[0], line.tokens[1])):
            _restore(edit, line, 2, [api.ENgetoption(code)])
        elif line.tokens[0] == b"PUMP" and line.tokens[2] == b"PRICE":
            pump = api.ENgetlinkindex(line.tokens[1].decode(errors="replace"))
            _restore(edit, line, 3, [api.ENgetlinkvalue(pump, codes.PUMP_ECOST)] if pump else [])
    for index, line in enumerate(document.lines("CONTROLS"), 1):
        kind, *_, seconds = api.ENgetcontrol(index)
        if kind == codes.TIMER:
            edit.replace(line, (*line.tokens[:5], timer_time(round(seconds))[0], *line.tokens[7:]))

    for line in document.lines("RULES"):
        # EPANET saves these as h:mm:ss, and reads them only as hours.
        if line.tokens[3:4] in ((b"FILLTIME",), (b"DRAINTIME",)) and b":" in line.tokens[-1]:
            parts = enumerate(line.tokens[-1].split(b":"))
            hours = sum(int(part) / 60**place for place, part in parts)
            edit.replace(line, (*line.tokens[:-1], b"%.10g" % hours))


def _restore(edit: Edit, line: InpLine, first: int, values: Sequence[float]) -> None:
    """Put values in a line if it has others. EPyT may give them in single precision only."""
    tokens = list(line.tokens)
    for place, value in enumerate(map(np.float32, values), first):
        if np.float32(float(tokens[place])) != value:
            tokens[place] = str(value).encode()
    if tokens != list(line.tokens):
        edit.replace(line, tokens)


def _restore_power(edit: Edit, loaded: ModelEntries) -> None:
    """Undo what EPANET 2.3.5 adds to the power of a pump in metric units, as it loads a file."""
    powers = {link.id: link.power for link in loaded.links if isinstance(link, PumpEntry)}
    for line in edit.document.lines("PUMPS"):
        if loaded.units.metric and line.tokens[3:4] == (b"POWER",):
            power = powers.get(line.tokens[0].decode(edit.document.encoding), 0.0)
            if math.isclose(float(line.tokens[4]) * KILOWATTS_PER_HORSEPOWER, power, abs_tol=1e-4):
                edit.replace(line, (*line.tokens[:4], b"%.10g" % power, *line.tokens[5:]))
