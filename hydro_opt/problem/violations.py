"""How close a run comes to its limits, and which of them it misses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Violation:
    """A limit that a run does not keep, at its worst. `amount` is in SI, `time` in seconds."""

    kind: str
    element: str | None
    time: int
    amount: float
    message: str


@dataclass(frozen=True)
class Margin:
    """How close a kind of limit came to being missed, in SI. Negative if it was missed."""

    kind: str
    element: str | None
    time: int
    amount: float


class Violations:
    """The worst violation of each kind at each element, each kind's tightest margin, warnings."""

    def __init__(self, violations: Iterable[Violation] = ()) -> None:
        self._violations: dict[tuple[str, str | None], Violation] = {}
        self._margins: dict[str, Margin] = {}
        self.warnings: list[str] = []
        for violation in violations:
            self.violate(violation)

    def measure(self, margin: Margin, tolerance: float, describe: Callable[[float], str]) -> None:
        """Note a margin. Beyond the tolerance it is a violation, described from its amount."""
        self.note(margin)
        if margin.amount < -tolerance:
            amount = -margin.amount
            self.violate(
                Violation(margin.kind, margin.element, margin.time, amount, describe(amount))
            )

    def require(self, margin: Margin, tolerance: float, message: str) -> None:
        """Note a margin. Beyond the tolerance it is a violation, with this message."""
        self.measure(margin, tolerance, lambda _: message)

    def note(self, margin: Margin) -> None:
        """Keep a margin if it is the tightest of its kind."""
        tightest = self._margins.get(margin.kind)
        if tightest is None or margin.amount < tightest.amount:
            self._margins[margin.kind] = margin

    def violate(self, violation: Violation) -> None:
        """Keep a violation if it is the worst of its kind at its element."""
        worst = self._violations.get((violation.kind, violation.element))
        if worst is None or violation.amount > worst.amount:
            self._violations[violation.kind, violation.element] = violation

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The violations, in the order of the checks."""
        return tuple(self._violations.values())

    @property
    def margins(self) -> tuple[Margin, ...]:
        """The margins, in the order of the checks."""
        return tuple(self._margins.values())
