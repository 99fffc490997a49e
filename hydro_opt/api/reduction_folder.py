"""Writing a reduction's files, by the rules of `output_folder`, with a record of their own."""

import hashlib
import json
import os
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

from hydro_opt.api.output_folder import _is_among, _unwritable, _write
from hydro_opt.api.record import GENERATOR
from hydro_opt.errors import InputError

MODEL, ID_MAP, RECORD = "reduced.inp", "id-map.csv", "reduction.json"


def check_reduction_folder(folder: Path, inputs: Collection[Path]) -> None:
    """Raise `InputError` if a reduction might not be saved here. Nothing is created."""
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        tempfile.TemporaryFile(dir=nearest).close()
        for path in (folder / MODEL, folder / ID_MAP, folder / RECORD):
            if _is_among(path, inputs):
                raise InputError(f"{path} is the model to reduce. Choose another output folder.")
            if os.path.lexists(path) and not _is_as_written(path):
                raise InputError(
                    f"{path} is not as hydro-opt wrote it, and would be overwritten. "
                    "Move it, or choose another output folder."
                )
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None


def save_reduction(
    folder: Path, inp: bytes, id_map: str, record: Mapping[str, object], inputs: Collection[Path]
) -> tuple[Path, ...]:
    """Write all three files or none."""
    check_reduction_folder(folder, inputs)
    files = {MODEL: inp, ID_MAP: id_map.encode()}
    digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    text = json.dumps({**record, "files": digests}, indent=2, allow_nan=False)
    files[RECORD] = f"{text}\n".encode()
    try:
        _write(folder, files, ())
    except OSError as error:
        raise _unwritable(folder, error) from None
    return tuple(folder / name for name in files)


def _is_as_written(path: Path) -> bool:
    record_path = path.with_name(RECORD)
    if not (path.is_file() and record_path.is_file()):
        return False
    try:
        record = json.loads(record_path.read_bytes())
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        unchanged = path.name == RECORD or record["files"][path.name] == digest
        return bool(unchanged and record["generator"] == GENERATOR)
    except (ValueError, LookupError, TypeError, RecursionError):
        return False
