"""Reading a model: WNTR gives the graph, and EPANET itself says what the text means.

Both read in a child process. Where WNTR cannot read a model, reads it otherwise or would take too
long, the toolkit reads it alone. It always does so for a text that we have changed.
"""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from hydro_opt.epanet.network_reader import reading_timeout
from hydro_opt.epanet.project import RefusedError
from hydro_opt.epanet.wntr_reader import GraphReading, WntrReading, WntrText, read_graph
from hydro_opt.errors import EngineError, InputError
from hydro_opt.files.inp.corrections import correct, with_true_power
from hydro_opt.files.inp.document import Document, matches
from hydro_opt.files.inp.encoding import decode
from hydro_opt.files.inp.epyt_model import is_epyt_object, write_epyt_model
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
from hydro_opt.files.inp.wntr_copy import is_small_enough, wntr_text
from hydro_opt.files.inp.wntr_model import entries_of, is_wntr_model, write_wntr_model
from hydro_opt.network.differences import in_one_sentence
from hydro_opt.network.graph import Network, Valve
from hydro_opt.network.operation import Action
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.provenance import Checksum
from hydro_opt.workers.worker import Worker


def read_model(source: object, worker: Worker) -> InpFile:
    """Read a path, a WNTR model or an EPyT object. Raise `InputError` if it cannot be run.

    A model that crashes or hangs EPANET's parser leaves the worker closed.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        name, saved = str(path), _read_file(path)
    else:
        path = None
        name, saved = write_model(source)
    decoded = decode(saved, name)
    if decoded.data.count(b"\n") > MAX_LINES:
        raise InputError(f"{name} has more lines than the limit of {MAX_LINES:,}.")
    document = Document(decoded.data, name, decoded.encoding)
    check_size(document)
    inp, corrections = correct(document)
    if is_wntr_model(source):
        reading = _describe(document, inp, worker, WntrReading(entries_of(source)))
    else:
        reading = _read_text(document, inp, worker)
    network, reader = _with_gpv_controls(reading.network, document), reading.reader
    notes = (*decoded.notes, *corrections, *find_surprises(document), *_disagreement(reading))
    checksums = (Checksum.of("model", name, saved),)
    return InpFile(
        name, path, decoded.text, decoded.encoding, network, notes, inp, checksums, reader
    )


def write_model(source: object) -> tuple[str, bytes]:
    """Return a name for a WNTR model or an EPyT object, and its text."""
    if is_wntr_model(source):
        return write_wntr_model(source)
    if is_epyt_object(source):
        return write_epyt_model(source)
    raise InputError(
        "A model is a path, an EPyT object or a wntr WaterNetworkModel, "
        f"not a {type(source).__name__}."
    )


def reread(model: InpFile, inp: bytes, notes: Iterable[str], worker: Worker) -> InpFile:
    """Return a model whose text we have changed, with the notes that say how."""
    if inp != model.inp:
        document = Document(inp, model.name, model.encoding)
        network = _with_gpv_controls(
            _describe(document, inp, worker, WntrReading()).network, document
        )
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


def _read_text(document: Document, inp: bytes, worker: Worker) -> GraphReading:
    """Read a model through WNTR, unless it is too large for that."""
    if not is_small_enough(document):
        return _describe(document, inp, worker, WntrReading())
    if known := _wntr_readings(document.data):
        return _describe(document, inp, worker, known[0])
    true = with_true_power(inp, document)  # WNTR's EPANET 2.2 needs no correction of power
    copy = document if true == document.data else Document(true, document.name, document.encoding)
    reading = _describe(document, inp, worker, wntr_text(copy))
    known.append(reading.wntr)
    return reading


@lru_cache(maxsize=16)
def _wntr_readings(data: bytes) -> list[WntrReading]:
    """Return where WNTR's reading of a text is kept. A batch or a script reads one many times."""
    return []


def _disagreement(reading: GraphReading) -> list[str]:
    if not reading.differences:
        return []
    advice = "This result follows EPANET. A WNTR script that uses this model may be misled."
    return [RoutineNote(f"{in_one_sentence(reading.differences)} {advice}")]


def _describe(
    document: Document, inp: bytes, worker: Worker, wntr: WntrText | WntrReading
) -> GraphReading:
    faults = find_faults(document)
    timeout = reading_timeout(inp)
    try:
        reading = worker.call(read_graph, inp, document.encoding, wntr, timeout=timeout)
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
    return reading


def _with_gpv_controls(network: Network, document: Document) -> Network:
    """Take from the text whether a control opens or closes a GPV, as the toolkit does not tell."""
    controls = []
    for control, line in zip(network.controls, document.lines("CONTROLS"), strict=True):
        link = network.link(control.action.link)
        if isinstance(link, Valve) and link.kind == "GPV":
            control = replace(control, action=Action(link.id, matches(line.tokens[2], b"OPEN")))
        controls.append(control)
    return replace(network, controls=tuple(controls))
