"""Did the scheduled links keep their limits on starts, run times, settings and power?"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from hydro_opt.evaluation.costing import metered_power
from hydro_opt.evaluation.findings import Violations, minutes
from hydro_opt.evaluation.verdict import Margin, Violation
from hydro_opt.network.graph import Network, Pump
from hydro_opt.problem.billing import Meter
from hydro_opt.problem.policies.schedule import Run, Span, join_spans
from hydro_opt.problem.problem import Decision, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import (
    LONG_AGO,
    day_of,
    start_times,
    starts_left,
    stretches,
)

# Settings pass through the text of a file, and so are rounded: this share of one is allowed.
_SETTING_TOLERANCE = 1e-4
_POWER_TOLERANCE = 0.001


def study_table(link: str, network: Network) -> str:
    """Return the table of the study that holds a link's limits."""
    return "pumps" if isinstance(network.link(link), Pump) else "links"


def check_links(
    trace: SimulationResult, problem: Problem, timed: Collection[str], findings: Violations
) -> None:
    """Check what each decision's link was told to do. `timed` links follow a schedule."""
    if trace.ending != "finished":
        return
    for decision in problem.decisions:
        runs = trace.runs_of(decision.link)
        spans = join_spans([(run.start, min(run.end, problem.duration)) for run in runs])
        link = _LinkCheck(decision, runs, spans, problem, findings)
        link.check_starts()
        link.check_length("min_on", decision.min_on, on=True)
        link.check_length("min_off", decision.min_off, on=False)
        link.check_availability()
        link.check_settings(decision.link in timed)
        if decision.link in timed and ("horizon.switch_every", "") in problem.stated:
            link.check_grid()
        if decision.link in timed and problem.periods:
            link.check_periods()


def check_power(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """Hold each meter's peak against its cap."""

    def describe(meter: Meter, time: int, amount: float) -> str:
        who = "Pump" if meter.pumps == (meter.name,) else "Station"
        return (
            f"{who} {meter.name} draws {amount:.2f} kW more than its cap of "
            f"{meter.max_power:g} kW at {problem.network.times.clock(time)}. Run fewer pumps at "
            "once or more slowly, or raise max_power."
        )

    for meter in problem.billing.meters:
        if meter.max_power is not None:
            power = metered_power(trace, problem, meter.pumps)
            time, slack = int(trace.times[power.argmax()]), meter.max_power - float(power.max())
            table = "pumps" if meter.pumps == (meter.name,) else "stations"
            margin = Margin(f"{table}.max_power", meter.name, time, slack)
            findings.measure(margin, _POWER_TOLERANCE, partial(describe, meter, time))


@dataclass(frozen=True)
class _LinkCheck:
    decision: Decision
    runs: tuple[Run, ...]
    spans: list[Span]
    problem: Problem
    findings: Violations

    @property
    def table(self) -> str:
        return study_table(self.decision.link, self.problem.network)

    @property
    def name(self) -> str:
        return f"{'Pump' if self.table == 'pumps' else 'Link'} {self.decision.link}"

    def clock(self, time: int) -> str:
        return self.problem.network.times.clock(time)

    def check_starts(self) -> None:
        allowed, key = self.decision.max_starts, f"{self.table}.max_starts"
        if allowed is None:
            return
        past = self.decision.past
        times = start_times(self.spans, self.problem.duration, past)
        days = [day_of(time, past) for time in times]
        day = min(days or [0], key=lambda day: starts_left(allowed, day, past) - days.count(day))
        starts = [time for time in times if day_of(time, past) == day]
        left, before = starts_left(allowed, day, past), past.starts if past and day == 0 else 0
        time = starts[min(left, len(starts) - 1)] if starts else 0
        count = f"{before + len(starts)} times in a day"
        count += f", {before} of them before {self.clock(0)}" if before else ""
        self.findings.measure(
            Margin(key, self.decision.link, time, left - len(starts)),
            0,
            lambda _: (
                f"{self.name} starts {count}, and passes its limit of "
                f"{allowed} at {self.clock(time)}. Join two of its runs, or raise {key}."
            ),
        )

    def check_length(self, limit_name: str, limit: int, on: bool) -> None:
        spans = stretches(self.spans, self.problem.duration, self.decision.past, on)
        key = f"{self.table}.{limit_name}"
        spans = [(start, end) for start, end in spans if end - start < LONG_AGO]
        if not limit or not spans:
            return
        start, end = min(spans, key=lambda span: span[1] - span[0])
        verb = "runs" if on else "rests"
        self.findings.measure(
            Margin(key, self.decision.link, start if start >= 0 else end, end - start - limit),
            0,
            lambda _: (
                f"{self.name} {verb} for only {minutes(end - start)} from {self.clock(start)}, "
                f"and needs {minutes(limit)}. Lengthen or drop that stretch, or lower {key}."
            ),
        )

    def check_availability(self) -> None:
        overlaps = [
            (max(start, closed), min(end, reopened))
            for start, end in self.spans
            for closed, reopened in self.decision.unavailable
            if max(start, closed) < min(end, reopened)
        ]
        if overlaps:
            key, time = f"{self.table}.unavailable", overlaps[0][0]
            total = sum(end - start for start, end in overlaps)
            message = (
                f"{self.name} runs for {minutes(total)} while it is unavailable, first at "
                f"{self.clock(time)}. Move that run, or shorten {key}."
            )
            self.findings.violate(Violation(key, self.decision.link, time, total, message))

    def check_settings(self, timed: bool) -> None:
        decision, is_pump = self.decision, self.table == "pumps"
        key, usual = ("pumps.speed", 1.0) if is_pump else ("links.setting", None)
        stated = (key, decision.link) in self.problem.stated
        if decision.link in self.problem.throttles and not stated:
            return  # what the study limits is its flow, which may be far below its setting
        fixed = decision.setting or usual
        given = ((run.start, usual if run.setting is None else run.setting) for run in self.runs)
        runs = [(time, setting) for time, setting in given if setting is not None]
        allowed = decision.setting_range
        if allowed is None and fixed and stated:
            allowed = (fixed, fixed)
        if allowed is not None:
            for time, setting in runs:
                self._check_setting(key, time, setting, *allowed)
        elif timed and is_pump and fixed:
            others = [speed for _, speed in runs if abs(speed - fixed) > _SETTING_TOLERANCE]
            if others:
                self.findings.warnings.append(
                    f"{self.name} runs at speed {others[0]:g}, not its own {fixed:g}. The study "
                    "gives it no pumps.speed, so no range is checked."
                )

    def _check_setting(self, key: str, time: int, setting: float, low: float, high: float) -> None:
        size = self.problem.network.setting_unit(self.decision.link).size
        self.findings.measure(
            Margin(key, self.decision.link, time, min(setting - low, high - setting)),
            _SETTING_TOLERANCE * max(high, size),
            lambda _: (
                f"{self.name} is set to {setting / size:g} at {self.clock(time)}, outside its "
                f"range of {low / size:g} to {high / size:g}. Change that run, or widen {key}."
            ),
        )

    def check_grid(self) -> None:
        grid, key = self.problem.switch_every, "horizon.switch_every"
        for time in (edge for run in self.runs for edge in (run.start, run.end)):
            miss = min(time % grid, -time % grid)
            if miss and time < self.problem.duration:
                message = (
                    f"{self.name} switches at {self.clock(time)}, {minutes(miss)} off the grid of "
                    f"{minutes(grid)}. Move that switch, or shorten {key}."
                )
                self.findings.violate(Violation(key, self.decision.link, time, miss, message))

    def check_periods(self) -> None:
        edges, key = (*self.problem.periods, self.problem.duration), "horizon.periods"
        for time in (edge for run in self.runs for edge in (run.start, run.end)):
            if miss := min(abs(time - edge) for edge in edges):
                message = (
                    f"{self.name} switches at {self.clock(time)}, {minutes(miss)} from the edge "
                    f"of a period. Move that switch, or divide that period in {key}."
                )
                self.findings.violate(Violation(key, self.decision.link, time, miss, message))
