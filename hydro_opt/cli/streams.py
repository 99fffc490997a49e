"""Standard output and error that may be closed, full or of any encoding, and never end a run."""

import errno
import io
import os
import sys
from contextlib import suppress
from typing import TextIO, cast

# A reader that has gone, as `head` does, wanted no more. Windows reports that as EINVAL.
_READER_GONE = (errno.EPIPE, errno.EINVAL)


def forgive_failures() -> None:
    """Make it so that writing to the process's standard streams never raises."""
    # A descriptor that was closed at the start would be given to the next file that is opened.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    sys.stdout = cast(TextIO, _ForgivingStream(sys.stdout, "Standard output"))
    sys.stderr = cast(TextIO, _ForgivingStream(sys.stderr, "Standard error"))


class _ForgivingStream:
    """Passes text on. From its first failure it drops the text, and says so on the other stream."""

    def __init__(self, stream: TextIO | None, title: str) -> None:
        self._stream, self._title, self._failed = stream or io.StringIO(), title, False
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._give_up(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def __getattr__(self, name: str) -> object:
        if name == "buffer":  # Typer would write there, past this class, if the encoding is ASCII
            raise AttributeError(name)
        return getattr(self._stream, name)

    def _give_up(self, error: OSError) -> None:
        if self._failed:
            return
        self._failed = True
        # What is left in the buffer must have somewhere to go when Python ends.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())
        if error.errno not in _READER_GONE:
            other = sys.stderr if self is cast(object, sys.stdout) else sys.stdout
            other.write(f"{self._title} cannot be written ({error.strerror}). The run goes on.\n")
            other.flush()
