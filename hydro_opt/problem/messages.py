"""How serious a sentence for the user is.

Warnings travel as plain text, from the readers to the result. One that is more or less serious
than most says so by its type, which it keeps in any list and from one process to another.
"""

from collections.abc import Iterable


class Restatement(str):
    """What the headline or the eased limits say already. It is for those who read only warnings."""


class SeriousWarning(str):
    """A warning that the figures may be wrong, or that supply is at risk."""


class RoutineNote(str):
    """Housekeeping: how a file was read or written. It asks nothing of the user."""


_RANKS: dict[type[str], int] = {Restatement: 0, SeriousWarning: 1, str: 2, RoutineNote: 3}


def most_serious_first(sentences: Iterable[str]) -> tuple[str, ...]:
    """Return each sentence once. Those that are equally serious keep their order."""
    return tuple(sorted(dict.fromkeys(sentences), key=lambda sentence: _RANKS[type(sentence)]))


def real_warnings(sentences: Iterable[str]) -> list[str]:
    """Return the sentences that are neither housekeeping nor shown in another place."""
    return [each for each in sentences if not isinstance(each, Restatement | RoutineNote)]


def routine_notes(sentences: Iterable[str]) -> list[str]:
    """Return the sentences that are housekeeping, as plain text."""
    return [str(each) for each in sentences if isinstance(each, RoutineNote)]
