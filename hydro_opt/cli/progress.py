"""How far a search or a batch has come: one live line on a terminal, a few in a log."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich.console import RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table

from hydro_opt.cli.terminal import Terminal
from hydro_opt.driver.budget import Budget, Progress

_SECONDS_BETWEEN_IMPROVEMENTS = 5.0
_LONGEST_SILENCE = 30.0
# The time left is judged by so many of the latest counts, as resumed scenarios take no time.
_RECENT_COUNTS = 20

_Wording = Callable[[float | None], str]


def _best(value: float | None, noun: str = "schedule", measure: str = "cost") -> str:
    return f"no accepted {noun} yet" if value is None else f"best {measure} {value:.2f}"


@contextmanager
def shown_progress(
    budget: Budget, noun: str = "schedule", measure: str = "cost"
) -> Iterator[Progress]:
    """Give the function to which a search for a `noun` reports. It writes to standard error."""
    best = partial(_best, noun=noun, measure=measure)
    terminal = Terminal(stderr=True)
    if not terminal.console.is_interactive:
        yield LoggedProgress(terminal, best)
        return
    line = _SearchProgress(budget, best)
    with terminal.live(line):
        yield line


class LoggedProgress:
    """Writes the first accepted cost at once, later ones now and then, and a sign of life."""

    def __init__(self, terminal: Terminal, best: _Wording = _best) -> None:
        self._terminal, self._best = terminal, best
        self._seconds = 0.0
        self._cost: float | None = None

    def __call__(self, seconds: float, cost: float | None) -> None:
        """Take the search's latest state."""
        wait = _LONGEST_SILENCE
        if self._best(cost) != self._best(self._cost):
            wait = -math.inf if self._cost is None else _SECONDS_BETWEEN_IMPROVEMENTS
        if seconds - self._seconds >= wait:
            self._seconds, self._cost = seconds, cost
            self._terminal.say(f"{seconds:6.1f} s  {self._best(cost)}")


class _SearchProgress:
    def __init__(self, budget: Budget, best: _Wording) -> None:
        self._budget, self._best = budget, best
        self._state = "reading the model and replaying today"

    def __call__(self, seconds: float, cost: float | None) -> None:
        self._state = self._best(cost)

    def __rich__(self) -> RenderableType:
        seconds, limit = self._budget.elapsed, self._budget.time_limit
        clock = f"{seconds:.0f} s" if limit is None else f"{seconds:.0f} of {limit:g} s"
        line = Table.grid(padding=(0, 2))
        line.add_row(ProgressBar(limit, seconds, width=16), clock, self._state)
        return line


@contextmanager
def shown_count(noun: str = "scenarios") -> Iterator[Callable[[float, int], None]]:
    """Give the function to which a batch reports how many of its scenarios are done."""
    terminal = Terminal(stderr=True)
    if not terminal.console.is_interactive:
        yield _ScenarioCount(terminal, noun)
        return
    count = _ScenarioCount(None, noun)
    with terminal.live(count):
        yield count


class _ScenarioCount:
    """Draws itself as a live line, or writes to a `log` now and then."""

    def __init__(self, log: Terminal | None, noun: str) -> None:
        self._log, self._noun, self._started = log, noun, time.monotonic()
        self._done, self._total, self._text = 0.0, 0, f"checking the {noun}"
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT_COUNTS)
        self._logged = -math.inf, -1.0

    def __call__(self, done: float, total: int) -> None:
        seconds = time.monotonic() - self._started
        if (done, total) != (self._done, self._total):
            self._recent.append((seconds, done))
            self._done, self._total = done, total
            self._text = f"{done:g} of {total} {self._noun} done{self._time_left()}"
        when, logged = self._logged
        wait = (
            _LONGEST_SILENCE if done == logged else _SECONDS_BETWEEN_IMPROVEMENTS * (done < total)
        )
        if self._log and seconds - when >= wait:
            self._logged = seconds, done
            self._log.say(f"{seconds:6.1f} s  {self._text}")

    def _time_left(self) -> str:
        (first, before), (last, done) = self._recent[0], self._recent[-1]
        if last - first < _SECONDS_BETWEEN_IMPROVEMENTS or not before < done < self._total:
            return ""
        left = (self._total - done) * (last - first) / (done - before)
        return f", about {left:.0f} s left" if left < 90 else f", about {left / 60:.0f} min left"

    def __rich__(self) -> RenderableType:
        line = Table.grid(padding=(0, 2))
        clock = f"{time.monotonic() - self._started:.0f} s"
        line.add_row(ProgressBar(self._total or None, self._done, width=16), clock, self._text)
        return line
