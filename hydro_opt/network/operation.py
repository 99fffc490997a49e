"""How a model is run today: its clock, patterns, controls and rules."""

from dataclasses import dataclass, replace
from typing import Literal

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY


@dataclass(frozen=True)
class Times:
    """A model's [TIMES] in seconds, as EPANET holds them after reading."""

    duration: int
    hydraulic_step: int
    pattern_step: int
    pattern_start: int
    report_step: int
    rule_step: int
    start_clock: int

    def next_pattern_change(self, elapsed: int) -> int:
        """Return when the pattern step that holds at a time ends."""
        return elapsed + self.pattern_step - (elapsed + self.pattern_start) % self.pattern_step

    def later(self, elapsed: int) -> "Times":
        """Return the times of the same model, begun so many seconds later."""
        start_clock = (self.start_clock + elapsed) % DAY if elapsed else self.start_clock
        return replace(self, start_clock=start_clock, pattern_start=self.pattern_start + elapsed)

    def clock(self, elapsed: int) -> str:
        """Write elapsed seconds as the time of day, with the day once 24 hours have passed."""
        minutes = (self.start_clock + elapsed) // 60
        text = f"{minutes // 60 % 24:02d}:{minutes % 60:02d}"
        return text if elapsed < DAY else f"{text} on day {minutes // (24 * 60) + 1}"


@dataclass(frozen=True)
class Pattern:
    """Multipliers that repeat, one for each pattern step."""

    id: str
    multipliers: tuple[float, ...]

    def at(self, elapsed: int, times: Times) -> float:
        """Return the multiplier in force. The start clock does not shift patterns."""
        period = (elapsed + times.pattern_start) // times.pattern_step
        return self.multipliers[period % len(self.multipliers)]

    def mean(self, start: int, end: int, times: Times) -> float:
        """Return the mean multiplier between two times."""
        mean, time = 0.0, start
        while time < end:
            until = min(times.next_pattern_change(time), end)
            mean += self.at(time, times) * ((until - time) / (end - start))
            time = until
        return mean


@dataclass(frozen=True)
class Action:
    """What a control or rule does to a link.

    `setting` is a pump's relative speed or a valve's setting in SI; None is a plain OPEN or CLOSED.
    """

    link: str
    opens: bool
    setting: float | None = None


@dataclass(frozen=True)
class Control:
    """A line of [CONTROLS]. `value` is seconds, or metres of level or pressure at `node`."""

    action: Action
    trigger: Literal["time", "clock", "above", "below"]
    value: float
    node: str | None = None
    enabled: bool = True


@dataclass(frozen=True)
class Rule:
    """The actions of a rule. Only EPANET ever evaluates the premises."""

    id: str
    then_actions: tuple[Action, ...]
    else_actions: tuple[Action, ...] = ()
    enabled: bool = True
