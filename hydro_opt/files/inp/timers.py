"""Writing timer controls."""

from collections.abc import Iterable

from hydro_opt.files.inp.editing import Edit
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.policies.policy import Timer


def write_timers(edit: Edit, timers: Iterable[Timer]) -> None:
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
