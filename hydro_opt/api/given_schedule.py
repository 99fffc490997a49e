"""A schedule that the user gives, which may have been made for another horizon than this one."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from hydro_opt.api.output_folder import SCHEDULE
from hydro_opt.api.result import Result
from hydro_opt.driver.replanning import Previous, check_cover
from hydro_opt.files.schedule_file import read_schedule
from hydro_opt.files.schedule_file.origin import Origin, origin_of
from hydro_opt.files.state_file import GivenState
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY
from hydro_opt.study.clock import show_clock
from hydro_opt.study.horizon import seconds_of_day
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.state import ReportedState

_ITS_STATE = "The state that the schedule was planned from"


@dataclass(frozen=True)
class GivenSchedule:
    """A file or a table that is to be `judged`, or else only to start a search from."""

    source: object
    judged: bool

    @classmethod
    def of(cls, given: object, judged: bool) -> Self | None:
        """Take a file or a table, or the schedule of a result or of a result's folder."""
        if isinstance(given, Result):
            given = given.schedule
        elif isinstance(given, str | os.PathLike) and os.path.isfile(Path(given, SCHEDULE)):
            given = Path(given, SCHEDULE)
        return None if given is None else cls(given, judged)

    @property
    def file(self) -> Path | None:
        """Its path, unless it is a table."""
        return Path(self.source) if isinstance(self.source, str | os.PathLike) else None

    def completing(self, given: GivenState, network: Network) -> GivenState:
        """Return a state, filled in from the schedule's own if that is judged at the same time."""
        own, time = self._own_state(network), given.state.time
        same = time is None or own.time is None or seconds_of_day(time) == own.time
        return replace(given, state=given.state.after(own)) if same and self.judged else given

    def read(self, network: Network, loaded: LoadedStudy) -> tuple[Previous, tuple[str, ...]]:
        """Read it in its own horizon, and return notes on how it was understood."""
        origin, moment, own = self._origin, loaded.moment, self._own_state(network)
        elapsed = 0 if own.time is None else seconds_of_day(own.time) - network.times.start_clock
        elapsed = elapsed if elapsed >= 0 else elapsed + DAY
        times, shifted = network.times.later(elapsed), elapsed or moment.elapsed
        whole = int(loaded.study.horizon.length.total_seconds())
        duration = whole if shifted else moment.duration
        if origin.duration and (shifted or not self.judged):
            duration = origin.duration
        frame = replace(loaded.problem, network=replace(network, times=times), duration=duration)
        schedule, notes = read_schedule(self.source, frame)
        if elapsed and not origin.duration:
            duration = max([whole - elapsed, *(run.end for run in schedule.runs)])
        lag = None
        if own.is_given and origin.date and moment.date and not self.judged:
            lag = (moment.date - origin.date).days * DAY
            lag += network.times.later(moment.elapsed).start_clock - times.start_clock
        previous = Previous(schedule, elapsed, duration, GivenState(own, _ITS_STATE), lag)
        if self.judged:
            check_cover(previous, moment, network, str(self.file or "The schedule"))
        return previous, notes

    @cached_property
    def _origin(self) -> Origin:
        return origin_of(self.source)

    def _own_state(self, network: Network) -> ReportedState:
        keys, clock = dict(self._origin.state), self._origin.start_clock
        if clock is not None and clock // 60 != network.times.start_clock // 60:
            keys.setdefault("time", show_clock(clock))
        return ReportedState.of(keys, _ITS_STATE)
