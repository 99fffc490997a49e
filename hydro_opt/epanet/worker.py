"""Child processes that hold the EPANET library, so that its crashes and hangs spare the caller.

They also keep our builds of the library apart from any that the caller has loaded, and keep the
scratch files that EPANET drops in its working directory out of the user's.
"""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import IO, Any, Self, TypeVar, cast

from hydro_opt.errors import EngineError, HydroOptError

T = TypeVar("T")
Message = tuple[str, Any]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Channel:
    """One end of a two-way line of messages, each a kind and a value."""

    def __init__(
        self, incoming: IO[bytes], outgoing: IO[bytes], on_end: Callable[[], None]
    ) -> None:
        self._outgoing = outgoing
        self.inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(incoming, on_end), daemon=True).start()

    def send(self, kind: str, value: object = None) -> None:
        """Send a message. If the other end is gone, the inbox says so."""
        data = pickle.dumps((kind, value))
        with suppress(OSError):
            self._outgoing.write(data)
            self._outgoing.flush()

    def receive(self, timeout: float | None) -> Message | None:
        """Return the next message, or None if none comes in time."""
        try:
            return self.inbox.get(timeout=timeout)
        except queue.Empty:
            return None

    def _listen(self, incoming: IO[bytes], on_end: Callable[[], None]) -> None:
        with incoming, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self.inbox.put(pickle.load(incoming))
        on_end()


class Worker:
    """A child process that runs module-level functions, one at a time."""

    def __init__(self) -> None:
        self._folder = tempfile.mkdtemp(prefix="hydro-opt-")
        scratch = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), self._folder)
        search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=self._folder,
            env=os.environ | scratch | _ONE_THREAD | {"PYTHONPATH": search_path},
            start_new_session=True,  # Ctrl-C is for the parent alone
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._channel: Channel = Channel(
            cast(IO[bytes], self._process.stdout),
            self._requests,
            lambda: self._channel.inbox.put(("died", None)),
        )

    def call(self, function: Callable[..., T], *arguments: object, timeout: float) -> T:
        """Return `function(*arguments)`. A worker that times out or dies is closed."""
        self._channel.send("call", (function, arguments))
        try:
            message = self.receive(timeout)
        except KeyboardInterrupt:
            self.close()
            raise
        if message is None:
            self.close()
            raise EngineError(f"The EPANET library gave no answer in {timeout:.0f} s.")
        return cast(T, message[1])

    def converse(self, function: Callable[..., object], *arguments: object) -> None:
        """Start `function(channel, *arguments)`. Its last message is of the kind "return"."""
        self._channel.send("converse", (function, arguments))

    def send(self, kind: str, value: object = None) -> None:
        """Send a message to the function that `converse` started."""
        self._channel.send(kind, value)

    def receive(self, timeout: float) -> Message | None:
        """Return the child's next message, or None if none comes in time. Raise its errors."""
        message = self._channel.receive(timeout)
        if message and message[0] == "raise":
            raise message[1]
        if message and message[0] == "died":
            self.close()
            status = self._process.returncode
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise EngineError(f"The process running the EPANET library crashed ({cause}).")
        return message

    @property
    def closed(self) -> bool:
        """Whether the child has been ended."""
        return self._requests.closed

    def close(self) -> None:
        """End the child and remove its files."""
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._requests.close()
        shutil.rmtree(self._folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.close()


def serve() -> None:
    """Answer the parent until it goes away, even if it is killed, and then leave nothing behind."""
    folder = os.getcwd()

    def leave() -> None:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not reach the parent as a message
    channel = Channel(sys.stdin.buffer, replies, leave)
    while True:
        kind, request = channel.inbox.get()
        if kind not in ("call", "converse"):
            continue  # meant for a conversation that has ended
        function, arguments = request
        try:
            value = function(*arguments) if kind == "call" else function(channel, *arguments)
        except HydroOptError as error:
            channel.send("raise", error)
        except Exception:
            channel.send("raise", RuntimeError(f"In a worker:\n{traceback.format_exc()}"))
        else:
            channel.send("return", value)
