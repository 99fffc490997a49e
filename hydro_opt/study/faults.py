"""Faults in a study, gathered so that the user sees them all at once."""

import difflib
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from hydro_opt.errors import InputError

Key = tuple[str | int, ...]
MOST_LISTED = 40
_MOST_CHOICES = 16
_LONGEST_NAME = 80
# How far from a name its slips are, where one typing error counts 1.
_WORD_ORDER, _WORD_LEFT_OUT, _OTHER_NUMBER = 0.5, 3, 10
_ALIKE = 0.8


@dataclass(frozen=True)
class StudyFault:
    """What is wrong with one key. `line` is its line in the study file, where that is known."""

    key: Key
    cause: str
    line: int | None = None

    def __str__(self) -> str:
        line = f"line {self.line}, " if self.line else ""
        return f"{line}{dotted(self.key)}: {self.cause}"


class StudyError(InputError):
    """A study has faults. The message lists them, one a line."""

    def __init__(self, faults: Sequence[StudyFault], source: str = "The study") -> None:
        super().__init__(faults, source)
        self.faults = tuple(dict.fromkeys(faults))
        self.source = source

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return f"{self.source}, {self.faults[0]}"
        lines = [str(fault) for fault in self.faults[:MOST_LISTED]]
        if len(self.faults) > MOST_LISTED:
            lines.append(f"and {len(self.faults) - MOST_LISTED} more")
        return "\n  ".join([f"{self.source} has {len(self.faults)} faults:", *lines])


def dotted(key: Key) -> str:
    """Write a key as TOML does, with the entries of a list counted from 1."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            bare = re.fullmatch(r"[A-Za-z0-9_-]+", part)
            quoted = json.dumps(part, ensure_ascii=not part.isprintable())
            text += "." + (part if bare else quoted.replace("\x7f", "\\u007f"))
    return text.removeprefix(".")


def nearest(name: str, known: Iterable[str]) -> str:
    """Suggest the one known name that this is a slip for, or else list the first few."""
    names = list(dict.fromkeys(known))
    close = close_names(name, names)
    if len(close) == 1:
        return f"Did you mean {close[0]!r}?"
    names = list(dict.fromkeys([*close, *names]))
    return f"Choose from {listed(names, _MOST_CHOICES)}." if names else "There are none."


def close_names(name: str, known: Iterable[str]) -> list[str]:
    """Return the known names that a name is most likely a slip for. Every hint comes from here.

    A slip is another case or spacing, a typing error, a shortened word, or a word left out. Names
    that only share letters, as `min_flow` and `max_flow` do, are not close.
    """
    parts = _parts(name)
    slips = {other: _slips(parts, _parts(other)) for other in known} if parts else {}
    fewest = min(slips.values(), default=math.inf)
    close = [other for other, count in slips.items() if count == fewest < math.inf]
    if fewest == _OTHER_NUMBER:
        # T3 may mean T2 only where no other id is a T with a number.
        alone = len(close) == 1 and _one_edit("".join(parts), "".join(_parts(close[0])))
        return close if alone and len(parts) > 1 else []
    return close


@lru_cache(maxsize=65_536)
def _parts(name: str) -> tuple[str, ...]:
    """Split a name into its words and numbers, without case, accents or leading zeros."""
    letters = unicodedata.normalize("NFKD", name[:_LONGEST_NAME])
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return tuple(part.lstrip("0") or "0" for part in re.findall(r"\d+|[^\W\d_]+", text))


def _slips(typed: tuple[str, ...], meant: tuple[str, ...]) -> float:
    """Return how far what was typed is from what may be meant; infinity if it is another name."""
    one, other = "".join(typed), "".join(meant)
    if one == other:
        return 0
    if len(typed) == len(meant):
        if sorted(typed) == sorted(meant):
            return _WORD_ORDER if not any(map(str.isdecimal, typed)) else math.inf
        count = sum(map(_word_slips, typed, meant))
        return count if count <= _WORD_LEFT_OUT or count == _OTHER_NUMBER else math.inf
    if one.isalpha() and other.isalpha() and _one_edit(one, other):
        return 1
    if set(typed) < set(meant) and 2 * len(one) > max(len(other), 6) and not one.isdecimal():
        return _WORD_LEFT_OUT
    # `max_starts_per_day` means `max_starts`, but `export_price` does not mean `price`.
    return _WORD_LEFT_OUT if len(meant) > 1 and typed[: len(meant)] == meant else math.inf


@lru_cache(maxsize=256)
def _word_slips(typed: str, meant: str) -> float:
    if typed == meant:
        return 0
    short, long = sorted((typed, meant), key=len)
    if set(typed) == set(meant):
        doubled = re.sub(r"(.)\1", r"\1", typed) == re.sub(r"(.)\1", r"\1", meant)
        if doubled or (sorted(typed) == sorted(meant) and _one_edit(typed, meant)):
            return 1
    if typed.isdecimal() or meant.isdecimal():
        return _OTHER_NUMBER if typed.isdecimal() and meant.isdecimal() else math.inf
    if len(long) > 2 and _one_edit(typed, meant) and (typed[0] == meant[0] or len(long) > 4):
        return 1
    shortened = len(short) > 2 and long.startswith(short)
    alike = len(long) > 5 and typed[0] == meant[0] and _likeness(typed, meant) >= _ALIKE
    return 2 if shortened or alike else math.inf


def _one_edit(one: str, other: str) -> bool:
    """Whether one letter added, dropped or changed, or two swapped, makes one text the other."""
    while one and one[0] == other[:1]:
        one, other = one[1:], other[1:]
    swapped = one[:2] == other[1::-1] and one[2:] == other[2:]
    return swapped or one[1:] in (other, other[1:]) or one == other[1:]


def _likeness(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()


def listed(names: Sequence[str], most: int = 6) -> str:
    """Join some names with commas, and count those past the first few."""
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
