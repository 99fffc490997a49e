"""A schedule as EPANET's timer controls."""

from dataclasses import dataclass

from hydro_opt.files.inp.editing import Edit
from hydro_opt.network.graph import Network, Pipe, Pump, Valve
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.policies.schedule import Run, Schedule, join_spans


@dataclass(frozen=True)
class Timer:
    """One control. `setting` is in the model's units, rounded as it is written, or None."""

    link: str
    time: int
    opens: bool
    setting: float | None = None


def timers_of(
    network: Network, schedule: Schedule, duration: int, begins_again: bool = False
) -> list[Timer]:
    """Return the timers in the order in which they are written: by link, then by time."""
    runs: dict[str, list[Run]] = {link: [] for link in schedule.links}
    for run in sorted(schedule.runs, key=lambda run: run.start):
        if run.link in runs and run.start < run.end:
            runs[run.link].append(run)
    timers = []
    for link, own in runs.items():
        stops = [0, *(end for _, end in join_spans([(run.start, run.end) for run in own]))]
        states: dict[int, tuple[bool, float | None]] = dict.fromkeys(stops, (False, None))
        states |= {run.start: _state(network, run) for run in own}
        changes = sorted(change for change in states.items() if change[0] < duration)
        last = None
        for time, state in [*changes, *[(duration, states[0])] * begins_again]:
            if state != last:
                timers.append(Timer(link, int(time), *state))
            last = state
    return timers


def write_timers(edit: Edit, timers: list[Timer]) -> None:
    """Add timers after all other controls."""
    for timer in timers:
        if timer.setting is not None:
            state = b"%.10g" % timer.setting
        else:
            state = b"OPEN" if timer.opens else b"CLOSED"
        time, remark = timer_time(timer.time)
        link = timer.link.encode(edit.document.encoding)
        edit.add("CONTROLS", (b"LINK", link, state, b"AT", b"TIME", time), remark)


def timer_time(seconds: int) -> tuple[bytes, bytes]:
    """Write a time that EPANET reads exactly, and its h:mm if that is another text."""
    plain = hours_and_minutes(seconds).encode()
    # EPANET and WNTR truncate to the second, so aim a little late.
    return (plain, b"") if _reads_exactly(seconds) else (b"%.4f" % ((seconds + 0.25) / HOUR), plain)


def hours_and_minutes(seconds: int) -> str:
    """Write a time as h:mm, or as h:mm:ss if need be."""
    text = f"{seconds // HOUR}:{seconds // 60 % 60:02d}"
    return f"{text}:{seconds % 60:02d}" if seconds % 60 else text


def _reads_exactly(seconds: int) -> bool:
    """Whether h:mm:ss survives EPANET's detour through floating-point hours."""
    hours = seconds // HOUR + (seconds // 60 % 60) / 60 + (seconds % 60) / HOUR
    return int(HOUR * hours) == seconds


def _state(network: Network, run: Run) -> tuple[bool, float | None]:
    link = network.link(run.link)
    has_no_setting = isinstance(link, Pipe) or (isinstance(link, Valve) and link.kind == "GPV")
    if run.setting is None or has_no_setting:
        return True, None
    setting = float(f"{run.setting / network.setting_unit(run.link).size:.10g}")
    if isinstance(link, Pump) and setting in (0, 1):
        return setting == 1, None
    return True, setting
