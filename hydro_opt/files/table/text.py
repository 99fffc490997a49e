"""From a user's file to text, whatever its encoding."""

import codecs
import hashlib
import stat
import time
from functools import lru_cache
from pathlib import Path

from hydro_opt.errors import InputError

_SETTLED = 3_000_000_000  # nanoseconds
_WORTH_REMEMBERING = 1_000_000
WIDE_MARKS = {  # UTF-32 first: its little-endian mark begins like UTF-16's
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
}


def read_bytes(path: Path, most: int) -> bytes:
    """Return a file's content, unless it has more than `most` bytes."""
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path} is a folder, not a file.")
        with path.open("rb") as file:
            content = file.read(most + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}.") from None
    if len(content) > most:
        raise InputError(f"{path} is larger than the limit of {most // 1_000_000} MB.")
    return content


def file_digest(path: Path) -> str:
    """Return a file's SHA-256, or nothing if it cannot be read, or only once as a pipe can."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return ""
        changed = max(status.st_mtime_ns, status.st_ctime_ns)
        # A file that has only just been written may change again within one tick of its clock.
        settled = time.time_ns() - changed > _SETTLED and status.st_size > _WORTH_REMEMBERING
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return (_digest if settled else _digest.__wrapped__)(path.absolute(), version)
    except (OSError, ValueError):
        return ""


@lru_cache(maxsize=16)
def _digest(path: Path, version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def marked_encoding(content: bytes) -> str | None:
    """Return the form of UTF-16 or UTF-32 that a byte-order mark declares, if any."""
    return next((name for name, mark in WIDE_MARKS.items() if content.startswith(mark)), None)


def decode(content: bytes, source: str) -> str:
    """Decode UTF-8, -16 or -32, and take anything else as the Western Windows code page."""
    encoding = marked_encoding(content)
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(content[:400]) // 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{source} is damaged: it is not valid {encoding} text.") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{source} is not a text file.")
    return text
