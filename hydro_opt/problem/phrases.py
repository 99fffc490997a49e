"""Writing names and amounts: in the sentences of a message, and as values in a study."""

import math
import re
from collections.abc import Iterable

import numpy as np

from hydro_opt.network.units import Unit

NO_LIMIT = '"none"'
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


def first_sentence(message: str) -> str:
    """Return what a message finds, without the advice that follows it."""
    return _SENTENCE_END.split(message, maxsplit=1)[0]


def counted(number: int, noun: str) -> str:
    """Write a count with its noun, such as `1 pump` or `3 pumps`."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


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


def five_digits(value: float, unit: Unit) -> str:
    """Write a flow, a volume or a velocity with its unit, and without the solver's noise."""
    number = round(value / unit.size, max(0, round(math.log10(unit.size)) + 5))
    digits = np.format_float_positional(number + 0.0, 5, fractional=False, trim="-")
    return f"{digits} {unit.name}"


def rounded_down(value: float) -> float:
    """Round a lower limit to three decimals, so that it is still kept."""
    return math.floor(round(value * 1000, 6)) / 1000


def rounded_up(value: float) -> float:
    """Round an upper limit to three decimals, so that it is still kept."""
    return 0.0 - rounded_down(-value)


def toml_range(low: float | None, high: float | None, unit: Unit) -> str:
    """Write a range for a study, rounded outwards."""
    ends = (
        NO_LIMIT if low is None else rounded_down(low / unit.size),
        NO_LIMIT if high is None else rounded_up(high / unit.size),
    )
    return f"[{ends[0]}, {ends[1]}]"


def toml_duration(seconds: int) -> str:
    """Write a length of time for a study."""
    return f'"{seconds} s"' if seconds % 60 else f'"{seconds // 60} min"'


def first_of(solves: int) -> str:
    """Say, after the time at which something first happens, how often it does."""
    return f" (first of {solves} solves)" if solves > 1 else ""
