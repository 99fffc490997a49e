"""Telling a temporary folder that cannot be written from a fault in the model or in hydro-opt."""

import errno
import os
import re
import tempfile
from pathlib import Path

from hydro_opt.errors import EngineError

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}
_OF_A_WORKER = re.compile(r"hydro-opt-\w{8}")


class TemporaryFolderError(EngineError):
    """EPANET's working files cannot be written."""


def lacks_room(error: BaseException) -> bool:
    """Whether an error says that a disk is full, or that no temporary folder takes a file."""
    unusable = isinstance(error, FileNotFoundError) and "usable temporary" in str(error)
    return unusable or (isinstance(error, OSError) and error.errno in _NO_ROOM)


def temporary_folder_error(error: OSError) -> TemporaryFolderError:
    """Return the error for a failure to write in the temporary folder. It names the user's own."""
    variable = "TEMP" if os.name == "nt" and "TMPDIR" not in os.environ else "TMPDIR"
    folder = Path(os.fsdecode(tempfile.tempdir or os.environ.get(variable) or "/tmp"))
    while _OF_A_WORKER.fullmatch(folder.name):
        folder = folder.parent
    state = f"is full ({error.strerror})" if error.errno in _NO_ROOM else "is full or read-only"
    return TemporaryFolderError(
        f"The temporary folder {folder} {state}. Make room there, or name another folder in the "
        f"environment variable {variable}."
    )
