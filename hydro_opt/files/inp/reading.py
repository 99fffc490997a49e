"""Reading a model: EPANET itself, in a child process, says what the text means."""

import copy
import os
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydro_opt.epanet.network_reader import read_network
from hydro_opt.epanet.project import RefusedError
from hydro_opt.errors import EngineError, InputError
from hydro_opt.files.inp.corrections import correct
from hydro_opt.files.inp.document import Document, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.encoding import decode
from hydro_opt.files.inp.faults import (
    MAX_BYTES,
    MAX_LINES,
    InpFault,
    check_size,
    find_crash_causes,
    find_faults,
    find_surprises,
    read_report,
    refusal,
)
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.network.graph import Network, Valve
from hydro_opt.network.operation import Action
from hydro_opt.study.provenance import Checksum
from hydro_opt.workers.worker import Worker

# How long EPANET may take to read a model before it counts as hung.
_PATIENCE = 30.0
_PATIENCE_PER_MEGABYTE = 10.0


def read_model(source: object, worker: Worker) -> InpFile:
    """Read a path or a `wntr.network.WaterNetworkModel`. Raise `InputError` if it cannot be run.

    A model that crashes or hangs EPANET's parser leaves the worker closed.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        name, saved = str(path), _read_file(path)
    else:
        path = None
        name, saved = write_wntr_model(source)
    decoded = decode(saved, name)
    if decoded.data.count(b"\n") > MAX_LINES:
        raise InputError(f"{name} has more lines than the limit of {MAX_LINES:,}.")
    document = Document(decoded.data, name, decoded.encoding)
    check_size(document)
    inp, corrections = correct(document)
    network = _with_gpv_controls(_describe(document, inp, worker), document)
    notes = (*decoded.notes, *corrections, *find_surprises(document))
    checksum = Checksum.of("model", name, saved)
    return InpFile(name, path, decoded.text, decoded.encoding, network, notes, inp, (checksum,))


def reread(model: InpFile, inp: bytes, notes: Iterable[str], worker: Worker) -> InpFile:
    """Return a model whose text we have changed, with the notes that say how."""
    if inp != model.inp:
        document = Document(inp, model.name, model.encoding)
        network = _with_gpv_controls(_describe(document, inp, worker), document)
        model = replace(model, inp=inp, network=network)
    return replace(model, notes=(*model.notes, *notes))


def _read_file(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the .inp file in it.")
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _describe(document: Document, inp: bytes, worker: Worker) -> Network:
    faults = find_faults(document)
    timeout = _PATIENCE + _PATIENCE_PER_MEGABYTE * len(inp) / 1e6
    try:
        network = worker.call(read_network, inp, document.encoding, timeout=timeout)
    except RefusedError as error:
        reported, unlisted = read_report(document, error.report, error.code)
        raise refusal(document, [*faults, *reported], unlisted) from None
    except InputError as error:
        raise refusal(document, faults or [InpFault(str(error))]) from None
    except EngineError as error:
        if not worker.closed:
            raise  # the library is missing or does not load: no fault of the model's
        faults += find_crash_causes(document)
        cause = f"EPANET's parser fails on this file. {str(error).rstrip('.')}"
        raise refusal(document, faults or [InpFault(cause)]) from None
    if faults:
        raise refusal(document, faults)
    return network


def _with_gpv_controls(network: Network, document: Document) -> Network:
    """Take from the text whether a control opens or closes a GPV, as the toolkit does not tell."""
    controls = []
    for control, line in zip(network.controls, document.lines("CONTROLS"), strict=True):
        link = network.link(control.action.link)
        if isinstance(link, Valve) and link.kind == "GPV":
            control = replace(control, action=Action(link.id, matches(line.tokens[2], b"OPEN")))
        controls.append(control)
    return replace(network, controls=tuple(controls))


_JOULES_PER_KWH = 3.6e6


def write_wntr_model(source: object) -> tuple[str, bytes]:
    """Return a name for a WNTR model, and its text with prices at full precision."""
    wntr = sys.modules.get("wntr")  # whoever holds such a model has imported it
    if wntr is None or not isinstance(source, wntr.network.WaterNetworkModel):
        raise InputError(
            f"A model is a path or a wntr WaterNetworkModel, not a {type(source).__name__}."
        )
    model = copy.deepcopy(source)  # the writer keeps state in the model
    name = Path(str(model.name)).name if model.name else "the WNTR model"
    with tempfile.TemporaryDirectory(prefix="hydro-opt-") as folder:
        path = Path(folder, "model.inp")
        try:
            wntr.network.write_inpfile(model, str(path))
        except Exception as error:
            raise InputError(f"{name}: WNTR cannot write this model: {error!r}") from error
        document = Document(path.read_bytes(), name, "utf-8")
    return name, _with_exact_prices(document, model)


def _with_exact_prices(document: Document, model: Any) -> bytes:  # noqa: ANN401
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
            restore([float(f"{price * _JOULES_PER_KWH:.15g}")])
    left = {name: iter(model.get_pattern(name).multipliers) for name in model.pattern_name_list}
    for line in document.lines("PATTERNS"):
        if line.tokens[0] in patterns:
            restore([float(next(left[line.tokens[0].decode()])) for _ in line.tokens[1:]])
    return edit.apply()
