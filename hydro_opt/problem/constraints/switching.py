"""What the scheduled links are told to do: their starts, runs, rests, settings and switch times.

These limits need no hydraulics, so a search keeps them by the form of its candidates. Pumps have
them under [pumps] in a study, and other links under [links].
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from hydro_opt.network.graph import Network, Pump
from hydro_opt.network.operation import DAY
from hydro_opt.network.units import MINUTE, Unit
from hydro_opt.problem.components import Decision
from hydro_opt.problem.measures import open_spans
from hydro_opt.problem.phrases import minutes, toml_duration, toml_range
from hydro_opt.problem.problem import Constraint, NumericLimit, Problem, StudyValue
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import (
    LONG_AGO,
    day_of,
    start_times,
    starts_left,
    stretches,
)
from hydro_opt.problem.violations import Margin, Violation, Violations

# Settings pass through the text of a file, and so are rounded: this share of one is allowed.
_SETTING_TOLERANCE = 1e-4


class SwitchingConstraint(Constraint):
    """A limit on each scheduled pump, or on each other scheduled link."""

    on_commands = True

    def __init__(self, noun: str, key: str, title: str) -> None:
        self.noun, self.kind, self.title = noun, f"{noun}s.{key}", title

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        if run.ending == "finished":
            for decision in self.decisions(problem):
                self.check_link(decision, run, problem, decision.link in timed, found)

    def check_link(
        self,
        decision: Decision,
        run: SimulationResult,
        problem: Problem,
        timed: bool,
        found: Violations,
    ) -> None:
        """Check one link in a run that reached its end."""
        raise NotImplementedError

    def decisions(self, problem: Problem) -> list[Decision]:
        """Return the decisions to which a limit of this kind could apply."""
        return [each for each in problem.decisions if _noun(each, problem) == self.noun]

    def tightened_by(self, violation: Violation, problem: Problem) -> Problem:
        return problem  # what a link is told is the same in the search as in the replay


class SwitchingLimit(SwitchingConstraint, NumericLimit):
    """A whole number that a `Decision` holds under the limit's own key."""

    def limits(self, problem: Problem) -> Mapping[str, float]:
        values = {each.link: getattr(each, self.key) for each in self.decisions(problem)}
        unlimited = None if self.is_upper else 0
        return {link: value for link, value in values.items() if value != unlimited}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        changes: dict[str, Any] = {link: {self.key: round(x)} for link, x in values.items()}
        decisions = (replace(each, **changes.get(each.link, {})) for each in problem.decisions)
        return replace(problem, decisions=tuple(decisions))


class MaxStarts(SwitchingLimit):
    """The most starts in each 24 hours.

    In a `long_run` a default limit is on the daily mean, and only a stated one on each day.
    """

    default_name = "limit on starts"
    is_upper = True
    counts = "start"

    def __init__(self, noun: str, title: str, long_run: bool = False) -> None:
        super().__init__(noun, "max_starts", title)
        self._long_run = long_run

    def is_on_the_mean(self, link: str, problem: Problem) -> bool:
        """Whether a link's limit is on its mean number of starts in a day."""
        return self._long_run and self.noun == "pump" and (self.kind, link) not in problem.stated

    def check_link(
        self,
        decision: Decision,
        run: SimulationResult,
        problem: Problem,
        timed: bool,
        found: Violations,
    ) -> None:
        allowed, past = decision.max_starts, decision.past
        if allowed is None:
            return
        times = start_times(open_spans(run, problem, decision.link), problem.duration, past)
        if self.is_on_the_mean(decision.link, problem):
            mean = len(times) * DAY / problem.duration
            found.require(
                Margin(self.kind, decision.link, problem.duration, allowed - math.ceil(mean)),
                0,
                f"{_name(decision, problem)} starts {mean:.1f} times a day on average, and may "
                f"start {allowed} times. Set its levels further apart, or raise {self.kind}.",
            )
            return
        days = [day_of(time, past) for time in times]
        day = min(days or [0], key=lambda day: starts_left(allowed, day, past) - days.count(day))
        starts = [time for time in times if day_of(time, past) == day]
        left, before = starts_left(allowed, day, past), past.starts if past and day == 0 else 0
        time = starts[min(left, len(starts) - 1)] if starts else 0
        count = f"{before + len(starts)} times in a day"
        count += f", {before} of them before {problem.clock(0)}" if before else ""
        found.require(
            Margin(self.kind, decision.link, time, left - len(starts)),
            0,
            f"{_name(decision, problem)} starts {count}, and passes its limit of {allowed} at "
            f"{problem.clock(time)}. Join two of its runs, or raise {self.kind}.",
        )

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        if self.is_on_the_mean(violation.element or "", problem):
            return ""
        allowed = round(self.limits(problem)[violation.element or ""])
        return (
            f"starts {self.noun} {violation.element} {allowed + round(violation.amount)} times in "
            f"a day, where the limit is {allowed}"
        )

    def in_toml(self, value: float, element: str, problem: Problem) -> str:
        return str(round(value))


class MinDuration(SwitchingLimit):
    """The shortest run, or the shortest rest. In a `long_run`, the first one is not counted."""

    def __init__(self, noun: str, title: str, on: bool, long_run: bool = False) -> None:
        super().__init__(noun, "min_on" if on else "min_off", title)
        self._earliest = 1 if long_run else -LONG_AGO
        self._on, self.default_name = on, "shortest run" if on else "shortest rest"

    def unit(self, element: str | None, network: Network) -> Unit:
        return MINUTE

    def check_link(
        self,
        decision: Decision,
        run: SimulationResult,
        problem: Problem,
        timed: bool,
        found: Violations,
    ) -> None:
        if not (limit := decision.min_on if self._on else decision.min_off):
            return
        runs = open_spans(run, problem, decision.link)
        spans = stretches(runs, problem.duration, decision.past, self._on)
        spans = [(a, b) for a, b in spans if a >= self._earliest and b - a < LONG_AGO]
        if spans:
            start, end = min(spans, key=lambda span: span[1] - span[0])
            found.require(
                Margin(self.kind, decision.link, start if start >= 0 else end, end - start - limit),
                0,
                f"{_name(decision, problem)} {'runs' if self._on else 'rests'} for only "
                f"{minutes(end - start)} from {problem.clock(start)}, and needs {minutes(limit)}. "
                f"Lengthen or drop that stretch, or lower {self.kind}.",
            )

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        return (
            f"{'runs' if self._on else 'rests'} {self.noun} {violation.element} for only "
            f"{minutes(self.kept(violation, problem))}, where the least is "
            f"{minutes(self.limits(problem)[violation.element or ''])}"
        )

    def in_toml(self, value: float, element: str, problem: Problem) -> str:
        return toml_duration(round(value))


class Unavailable(SwitchingConstraint):
    """A link is closed while it is unavailable."""

    def __init__(self, noun: str, title: str) -> None:
        super().__init__(noun, "unavailable", title)

    def applies(self, problem: Problem) -> bool:
        return any(each.unavailable for each in self.decisions(problem))

    def unit(self, element: str | None, network: Network) -> Unit:
        return MINUTE

    def check_link(
        self,
        decision: Decision,
        run: SimulationResult,
        problem: Problem,
        timed: bool,
        found: Violations,
    ) -> None:
        overlaps = sorted(
            (max(start, closed), min(end, reopened))
            for closed, reopened in decision.unavailable
            for start, end in open_spans(run, problem, decision.link)
            if max(start, closed) < min(end, reopened)
        )
        if overlaps:
            time, total = overlaps[0][0], sum(end - start for start, end in overlaps)
            message = (
                f"{_name(decision, problem)} runs for {minutes(total)} while it is unavailable, "
                f"first at {problem.clock(time)}. Move that run, or shorten {self.kind}."
            )
            found.violate(Violation(self.kind, decision.link, time, total, message))

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        yield self.study_key(violation), "[]"


class SettingRange(SwitchingConstraint):
    """A pump's speed, or a valve's setting, stays in its range."""

    def applies(self, problem: Problem) -> bool:
        return any(self._allowed(each, problem) for each in self.decisions(problem))

    def unit(self, element: str | None, network: Network) -> Unit:
        return super().unit(element, network) if element is None else network.setting_unit(element)

    def check_link(
        self,
        decision: Decision,
        run: SimulationResult,
        problem: Problem,
        timed: bool,
        found: Violations,
    ) -> None:
        name, settings = _name(decision, problem), self._settings(decision.link, run)
        if allowed := self._allowed(decision, problem):
            (low, high), size = allowed, problem.network.setting_unit(decision.link).size
            for time, setting in settings:
                found.require(
                    Margin(self.kind, decision.link, time, min(setting - low, high - setting)),
                    _SETTING_TOLERANCE * max(high, size),
                    f"{name} is set to {setting / size:g} at {problem.clock(time)}, outside its "
                    f"range of {low / size:g} to {high / size:g}. Change that run, or widen "
                    f"{self.kind}.",
                )
        elif timed and self.noun == "pump":
            own = decision.setting or 1.0
            if others := [x for _, x in settings if abs(x - own) > _SETTING_TOLERANCE]:
                found.warnings.append(
                    f"{name} runs at speed {others[0]:g}, not its own {own:g}. The study gives it "
                    f"no {self.kind}, so no range is checked."
                )

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        decision = next(each for each in problem.decisions if each.link == violation.element)
        settings = [setting for _, setting in self._settings(decision.link, run)]
        settings += decision.setting_range or ()
        unit = problem.network.setting_unit(decision.link)
        yield self.study_key(violation), toml_range(min(settings), max(settings), unit)

    @property
    def _fully_open(self) -> float | None:
        return 1.0 if self.noun == "pump" else None

    def _settings(self, link: str, run: SimulationResult) -> list[tuple[int, float]]:
        runs = run.runs_of(link)
        given = ((r.start, self._fully_open if r.setting is None else r.setting) for r in runs)
        return [(time, setting) for time, setting in given if setting is not None]

    def _allowed(self, decision: Decision, problem: Problem) -> tuple[float, float] | None:
        stated = (self.kind, decision.link) in problem.stated
        if decision.link in problem.throttles and not stated:
            return None  # what the study limits is its flow, which may be far below its setting
        fixed = decision.setting or self._fully_open
        return decision.setting_range or ((fixed, fixed) if fixed and stated else None)


class SwitchTimes(Constraint):
    """The times at which a link on timers may switch."""

    noun = "link"
    on_commands = True
    for_timers_only = True

    def unit(self, element: str | None, network: Network) -> Unit:
        return MINUTE

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        if run.ending != "finished" or not self.applies(problem):
            return
        for decision in (each for each in problem.decisions if each.link in timed):
            for each in run.runs_of(decision.link):
                for time in (each.start, each.end):
                    if miss := self.distance(time, problem):
                        message = (
                            f"{_name(decision, problem)} switches at {problem.clock(time)}, "
                            f"{minutes(miss)} {self.complaint(problem)} {self.kind}."
                        )
                        found.violate(Violation(self.kind, decision.link, time, miss, message))

    def distance(self, time: int, problem: Problem) -> int:
        """Return how far a switch is from the nearest time that is allowed."""
        raise NotImplementedError

    def complaint(self, problem: Problem) -> str:
        """Say what a switch is so far from, and what to do, up to the key."""
        raise NotImplementedError


class SwitchGrid(SwitchTimes):
    """Switches fall on the grid, if the study states one."""

    kind = "horizon.switch_every"
    title = "Switches fall on the time grid"

    def applies(self, problem: Problem) -> bool:
        return (self.kind, "") in problem.stated

    def distance(self, time: int, problem: Problem) -> int:
        grid = problem.switch_every
        return min(time % grid, -time % grid) if time < problem.duration else 0

    def complaint(self, problem: Problem) -> str:
        return f"off the grid of {minutes(problem.switch_every)}. Move that switch, or shorten"

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        grid = math.gcd(problem.switch_every, *divided_periods(run, problem))
        yield (self.table, self.key), toml_duration(grid)


class PeriodEdges(SwitchTimes):
    """Switches fall between the study's periods."""

    kind = "horizon.periods"
    title = "Switches fall between periods"

    def applies(self, problem: Problem) -> bool:
        return bool(problem.periods)

    def distance(self, time: int, problem: Problem) -> int:
        return min(abs(time - edge) for edge in (*problem.periods, problem.duration))

    def complaint(self, problem: Problem) -> str:
        return "from the edge of a period. Move that switch, or divide that period in"

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        edges = (*divided_periods(run, problem), problem.duration)
        lengths = (toml_duration(end - start) for start, end in pairwise(edges))
        yield (self.table, self.key), f"[{', '.join(lengths)}]"


PUMP_STARTS = MaxStarts("pump", "Pumps do not start too often")
PUMP_MIN_ON = MinDuration("pump", "Pump runs are long enough", on=True)
PUMP_MIN_OFF = MinDuration("pump", "Pump rests are long enough", on=False)
PUMP_SPEED = SettingRange("pump", "speed", "Pump speeds stay in their range")
LINK_SETTING = SettingRange("link", "setting", "Valve settings stay in their range")
ON_PUMPS = (
    PUMP_STARTS,
    PUMP_MIN_ON,
    PUMP_MIN_OFF,
    Unavailable("pump", "Pumps are off while unavailable"),
    PUMP_SPEED,
)
ON_LINKS = (
    MaxStarts("link", "Valves and pipes do not open too often"),
    MinDuration("link", "Valves and pipes stay open long enough", on=True),
    MinDuration("link", "Valves and pipes stay shut long enough", on=False),
    Unavailable("link", "Valves and pipes are shut while unavailable"),
    LINK_SETTING,
)
# These take the place of the above where links go by levels, for weeks.
LONG_RUN = (
    MaxStarts("pump", PUMP_STARTS.title, long_run=True),
    MinDuration("pump", PUMP_MIN_ON.title, on=True, long_run=True),
    MinDuration("pump", PUMP_MIN_OFF.title, on=False, long_run=True),
    MinDuration("link", ON_LINKS[1].title, on=True, long_run=True),
    MinDuration("link", ON_LINKS[2].title, on=False, long_run=True),
)
SWITCH_GRID, PERIODS = SwitchGrid(), PeriodEdges()


def divided_periods(run: SimulationResult, problem: Problem) -> tuple[int, ...]:
    """Return the times at which a period begins or a scheduled link switches."""
    runs = run.schedule_of(problem.scheduled_links).runs
    switches = {edge for each in runs for edge in (each.start, each.end)} - {problem.duration}
    return tuple(sorted({*problem.periods, *switches}))


def _noun(decision: Decision, problem: Problem) -> str:
    return "pump" if isinstance(problem.network.link(decision.link), Pump) else "link"


def _name(decision: Decision, problem: Problem) -> str:
    return f"{_noun(decision, problem).capitalize()} {decision.link}"
