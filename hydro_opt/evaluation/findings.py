"""Where the checks put what they find."""

from collections.abc import Callable, Iterable

from hydro_opt.evaluation.verdict import Margin, Violation


class Violations:
    """The worst violation of each kind at each element, each kind's tightest margin, warnings."""

    def __init__(self) -> None:
        self._violations: dict[tuple[str, str | None], Violation] = {}
        self._margins: dict[str, Margin] = {}
        self.warnings: list[str] = []

    def measure(self, margin: Margin, tolerance: float, describe: Callable[[float], str]) -> None:
        """Note a margin. Beyond the tolerance it is a violation, described from its amount."""
        self.note(margin)
        if margin.amount < -tolerance:
            amount = -margin.amount
            self.violate(
                Violation(margin.kind, margin.element, margin.time, amount, describe(amount))
            )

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


def some(names: Iterable[str], most: int = 5) -> str:
    """List names in a sentence, counting those beyond the first few."""
    listed = list(names)
    if len(listed) > most:
        listed[most:] = [f"{len(listed) - most} more"]
    return " and ".join(filter(None, (", ".join(listed[:-1]), *listed[-1:])))


def minutes(seconds: float) -> str:
    """Write a length of time, to the second where that matters."""
    whole, rest = divmod(round(seconds), 60)
    if whole >= 120:
        return f"{whole // 60} h {minutes(seconds % 3600)}".removesuffix(" 0 min")
    if rest == 0:
        return f"{whole} min"
    return f"{whole} min {rest} s" if whole else f"{rest} s"
