"""What a replay found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Violation:
    """A limit that a run does not keep, at its worst. `amount` is in SI, `time` in seconds."""

    kind: str
    element: str | None
    time: int
    amount: float
    message: str
