"""Child processes that hold the EPANET library, so that its crashes and hangs spare the caller.

They also keep our builds of the library apart from any that the caller has loaded, and keep the
scratch files that EPANET drops in its working directory out of the user's.
"""

import gc
import logging
import pickle
import queue
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import IO, Any, ClassVar, Self, TypeVar, cast

from hydro_opt.errors import EngineError, HydroOptError
from hydro_opt.workers import log, processes
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.temporary_folder import lacks_room, temporary_folder_error

T = TypeVar("T")
Message = tuple[str, Any]

logger = logging.getLogger(__name__)

# On Windows, Ctrl-C does not break a wait. It is noticed between waits of so many seconds.
_LONGEST_WAIT = 0.2
# Starting and importing can be slow, as under a virus scanner. Up to so many seconds do not count
# towards a call's timeout, unless that is so short that it must be a time limit's.
_START_UP, _SHORT_TIMEOUT = 120.0, 10.0
# Seconds in which the last log records of a process that has ended are delivered.
_LAST_RECORDS = 1.0


class Channel:
    """One end of a two-way line of messages, each a kind and a value.

    Log records share the line, but go to their loggers and never to the `inbox`. If `arrivals` is
    set, it gets an item for each message, so that several channels can be awaited at once. `ready`
    is set once the other end has loaded what a request needs, or has ended.
    """

    def __init__(
        self, incoming: IO[bytes], outgoing: IO[bytes], on_end: Callable[[], None] | None = None
    ) -> None:
        self._outgoing = outgoing
        self.inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self.arrivals: queue.SimpleQueue[None] | None = None
        self.ready = threading.Event()
        self.listener = threading.Thread(target=self._listen, args=(incoming, on_end), daemon=True)
        self.listener.start()

    def send(self, kind: str, value: object = None) -> None:
        """Send a message. If the other end is gone, the inbox says so."""
        data = pickle.dumps((kind, value))
        with suppress(OSError):
            self._outgoing.write(data)
            self._outgoing.flush()

    def receive(self, timeout: float | None) -> Message | None:
        """Return the next message, or None if none comes in time."""
        limit = Deadline(None if timeout is None else time.monotonic() + timeout)
        while True:
            left = limit.seconds_left
            wait = _LONGEST_WAIT if left is None else min(left, _LONGEST_WAIT)
            with suppress(queue.Empty):
                return self.inbox.get(timeout=wait)
            if wait == left:
                return None

    def _listen(self, incoming: IO[bytes], on_end: Callable[[], None] | None) -> None:
        # Unpickling can raise anything, and the line is then of no more use.
        with incoming, suppress(Exception):
            while True:
                kind, value = pickle.load(incoming)
                if kind == "log":
                    log.deliver(value)
                elif kind == "ready":
                    self.ready.set()
                else:
                    self._put(kind, value)
        if on_end:
            on_end()
        self._put("died", None)
        self.ready.set()

    def _put(self, kind: str, value: object) -> None:
        self.inbox.put((kind, value))
        if (arrivals := self.arrivals) is not None:
            arrivals.put(None)


class _Child:
    """The process behind a worker, with its scratch folder."""

    def __init__(self) -> None:
        self.name = log.next_worker_name()
        self.process, self.folder = processes.start(f"from {__name__} import serve; serve()")
        self._requests = cast(IO[bytes], self.process.stdin)
        self.channel = Channel(cast(IO[bytes], self.process.stdout), self._requests)

    def end(self) -> None:
        processes.end(self.process)
        with suppress(OSError):
            self._requests.close()
        processes.remove(self.folder)
        self.channel.listener.join(_LAST_RECORDS)
        logger.debug("%s ended.", self.name)


# While `kept_warm` lasts, the idle process of each purpose.
_spares: dict[str, _Child] | None = None


@contextmanager
def kept_warm() -> Iterator[None]:
    """Hand a closed worker's process to the next worker, which saves its start and its imports.

    Only a process whose last request returned is kept. This is for a process with one task.
    """
    global _spares
    spares: dict[str, _Child] = {}
    _spares = spares
    try:
        yield
    finally:
        _spares = None
        for child in spares.values():
            child.end()


class Worker:
    """A child process that runs module-level functions, one at a time.

    A `purpose` names functions that leave no state behind, so that one process may run
    several. `failures` counts the children of this process that have crashed or hung.
    """

    failures: ClassVar[int] = 0

    def __init__(self, purpose: str = "") -> None:
        spare = _spares.pop(purpose, None) if _spares else None
        if spare and spare.process.poll() is not None:
            spare.end()
            spare = None
        self._child, self._purpose = spare or _Child(), purpose
        self._process = self._child.process
        self._idle, self._reusable, self._closed = True, True, False
        self.name = self._child.name
        self._child.channel.arrivals = None
        self.send("configure", (self.name, log.levels()))
        if spare:
            logger.debug("%s is used again.", self.name)
        else:
            logger.info("%s started, as process %d.", self.name, self._process.pid)

    def call(self, function: Callable[..., T], *arguments: object, timeout: float) -> T:
        """Return `function(*arguments)`. A worker that times out or dies is closed."""
        self._idle, channel = False, self._child.channel
        channel.ready.clear()
        self.send("call", (function, arguments))
        try:
            start_up = Deadline(time.monotonic() + _START_UP * (timeout >= _SHORT_TIMEOUT))
            while channel.listener.is_alive() and not start_up.over:
                if channel.ready.wait(_LONGEST_WAIT):
                    break
            message = self.receive(timeout)
        except KeyboardInterrupt:
            self.close()
            raise
        if message is None:
            raise self.hung(timeout)
        return cast(T, message[1])

    def start(self, function: Callable[..., object], *arguments: object) -> None:
        """Start `function(channel, *arguments)`. Its last message is of the kind "return"."""
        self._idle, self._reusable = False, bool(self._purpose)
        logger.debug("%s runs %s.", self.name, getattr(function, "__name__", function))
        self.send("start", (function, arguments))

    def send(self, kind: str, value: object = None) -> None:
        """Send a message to the function that `start` started."""
        if self._closed:
            raise EngineError("The process running the EPANET library has been ended.")
        self._child.channel.send(kind, value)

    def announce_to(self, arrivals: queue.SimpleQueue[None]) -> None:
        """Have an item put in a queue whenever a message of the child comes."""
        self._child.channel.arrivals = arrivals

    def receive(self, timeout: float | None) -> Message | None:
        """Return the child's next message, or None if none comes in time. Raise its errors."""
        message = self._child.channel.receive(timeout)
        if message and message[0] == "raise":
            raise message[1]
        if message and message[0] == "died":
            self._give_up()
            cause = processes.cause_of_death(self._process.returncode)
            logger.warning("%s crashed (%s).", self.name, cause)
            raise EngineError(f"The process running the EPANET library crashed ({cause}).")
        if message and message[0] == "return":
            self._idle = True
        return message

    def hung(self, seconds: float) -> EngineError:
        """End a child that has been silent for so long, and return the error to raise."""
        logger.warning("%s hung: it was silent for %.0f s.", self.name, seconds)
        self._give_up()
        return EngineError(f"The EPANET library gave no answer in {seconds:.0f} s.")

    @property
    def closed(self) -> bool:
        """Whether this worker has let its child go."""
        return self._closed

    def close(self) -> None:
        """End the child and remove its files, unless it is kept warm."""
        if self._closed:
            return
        if _spares is not None and self._purpose not in _spares and self._idle and self._reusable:
            _spares[self._purpose] = self._child
        else:
            self._child.end()
        self._closed = True

    def _give_up(self) -> None:
        Worker.failures += 1
        self._reusable = False
        self.close()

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
    gc.set_threshold(50_000)  # a large network is many objects, and few of them are garbage
    folder = processes.enter()
    channel = Channel(*processes.take_pipes(), lambda: processes.leave(folder))
    log.forward(lambda fields: channel.send("log", fields))
    while True:
        kind, request = channel.inbox.get()
        if kind == "configure":
            log.adopt(*request)
        if kind not in ("call", "start"):
            continue  # meant for a function that has ended
        function, arguments = request
        channel.send("ready")
        try:
            value = function(*arguments) if kind == "call" else function(channel, *arguments)
        except HydroOptError as error:
            channel.send("raise", error)
        except Exception as error:
            processes.die_if_crashed(error)
            if isinstance(error, OSError) and lacks_room(error):
                channel.send("raise", temporary_folder_error(error))
                continue
            logger.exception("An unexpected error was raised.")
            channel.send("raise", RuntimeError(f"In a worker:\n{traceback.format_exc()}"))
        else:
            channel.send("return", value)
