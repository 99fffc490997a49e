"""Ctrl-C and its like: they end a search, but never cost the result that it has found.

Within `stop_requests`, a request raises `KeyboardInterrupt` as usual until `hold` is called. From
then on it is only noted, except inside a `Stoppable` block. Signals reach the main thread alone,
so in any other all this does nothing.
"""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from types import FrameType
from typing import ParamSpec, Self, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# A signal sent to both a process and its group, or a key held down, is still one request.
_ONE_REQUEST_SECONDS = 2.0


@dataclass
class _Requests:
    error: type[KeyboardInterrupt]
    held: bool = False
    made: bool = False
    last_raised: float = -math.inf

    def receive(self, number: int, frame: FrameType | None) -> None:
        self.made = True
        # On the way into a block or out of it, nothing would catch the exception.
        at_an_edge = frame is not None and frame.f_globals is globals()
        if not at_an_edge and time.monotonic() - self.last_raised > _ONE_REQUEST_SECONDS:
            self.deliver()

    def deliver(self) -> None:
        if self.made and not self.held:
            self.last_raised = time.monotonic()
            raise self.error


class _OfThisThread(threading.local):
    requests: _Requests | None = None


_current = _OfThisThread()


@contextmanager
def stop_requests(
    signals: Collection[int] = (),
    error: type[KeyboardInterrupt] = KeyboardInterrupt,
    *,
    then_ignored: bool = False,
) -> Iterator[None]:
    """Take some signals as requests to stop. By default that is Ctrl-C, if Python handles it."""
    if not signals and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signals = [signal.SIGINT]
    if not signals or threading.current_thread() is not threading.main_thread():
        yield
        return
    outer, requests = _current.requests, _Requests(error)
    earlier = {n: signal.SIG_IGN if then_ignored else signal.getsignal(n) for n in signals}
    usual_hook = sys.unraisablehook

    def unraisable(event: "sys.UnraisableHookArgs") -> None:
        """Keep quiet about a request that was raised in a finaliser. It stays noted."""
        if not isinstance(event.exc_value, KeyboardInterrupt):
            usual_hook(event)

    try:
        _current.requests, sys.unraisablehook = requests, unraisable
        for number in signals:
            signal.signal(number, requests.receive)
        yield
    finally:
        requests.held, _current.requests, sys.unraisablehook = True, outer, usual_hook
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def keeps_its_best(function: Callable[P, T]) -> Callable[P, T]:
    """Have a function that searches return its result, however late Ctrl-C comes."""

    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        with stop_requests():
            return function(*arguments, **keywords)

    return run


def hold() -> None:
    """There is a result in hand, so from now on a request is only noted."""
    if _current.requests:
        _current.requests.held = True


def stop_requested() -> bool:
    """Whether a request has come."""
    return bool(_current.requests and _current.requests.made)


def stop_if_requested() -> None:
    """Raise a request that was only noted, or that a library has swallowed, unless it is held."""
    if _current.requests:
        _current.requests.deliver()


@contextmanager
def postponed() -> Iterator[None]:
    """Let a block finish. A request that comes meanwhile acts after it, if it would have acted."""
    with stop_requests():
        requests = _current.requests or _Requests(KeyboardInterrupt)
        held, made, requests.held = requests.held, requests.made, True
        try:
            yield
        finally:
            requests.held = held
        if not made:
            requests.deliver()


class Stoppable:
    """A block that a request ends quietly, and after which requests are held.

    `stopped` says whether one did, and `then` is called if so. A block that is not `always`
    stoppable lets `KeyboardInterrupt` through outside `stop_requests`.
    """

    def __init__(self, then: Callable[[], object] | None = None, *, always: bool = True) -> None:
        self._then, self._always = then, always
        self.stopped = False

    def __enter__(self) -> Self:
        if _current.requests:
            _current.requests.held = False
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        hold()
        # A request can come out of a library as another error, or end our workers before us.
        caused = isinstance(error, Exception) and stop_requested()
        quiet = self._always or _current.requests is not None
        self.stopped = caused or (quiet and isinstance(error, KeyboardInterrupt))
        if self.stopped and self._then:
            self._then()
        return self.stopped
