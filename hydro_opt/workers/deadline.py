"""The end of a search: a time to stop at, and the exception that unwinds the search."""

import time
from dataclasses import dataclass


class BudgetExhausted(Exception):  # noqa: N818 - it is how a search ends, and no error
    """The time or the work is spent. The search that catches this keeps its best result."""


@dataclass(frozen=True)
class Deadline:
    """A time on `time.monotonic`'s clock, which all processes share, or None for no limit."""

    until: float | None = None

    @property
    def seconds_left(self) -> float | None:
        """The time that remains, which is never negative, or None if there is no limit."""
        return None if self.until is None else max(0.0, self.until - time.monotonic())

    @property
    def over(self) -> bool:
        """Whether the time has come."""
        return self.seconds_left == 0

    def check(self) -> None:
        """Raise `BudgetExhausted` if the time has come."""
        if self.over:
            raise BudgetExhausted

    def extended(self, seconds: float) -> "Deadline":
        """Return the deadline so many seconds later."""
        return self if self.until is None else Deadline(self.until + seconds)

    def share(self, share: float) -> "Deadline":
        """Return the deadline by which a share of the time left will have passed."""
        return self.extended((share - 1) * (self.seconds_left or 0.0))
