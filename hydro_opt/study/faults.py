"""Faults in a study, gathered so that the user sees them all at once."""

import difflib
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hydro_opt.errors import InputError

Key = tuple[str | int, ...]
_MOST_LISTED = 40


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
        lines = [str(fault) for fault in self.faults[:_MOST_LISTED]]
        if len(self.faults) > _MOST_LISTED:
            lines.append(f"and {len(self.faults) - _MOST_LISTED} more")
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
    """Suggest the known name that is most like this one, or else list the first few."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    if close := difflib.get_close_matches(name.casefold()[:80], folded, n=1, cutoff=0.5):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listed(names, 12)}." if names else "There are none."


def listed(names: Sequence[str], most: int = 6) -> str:
    """Join some names with commas, and count those past the first few."""
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
