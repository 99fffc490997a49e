"""Writing patterns, and fitting those that a model has to a shorter step."""

from collections.abc import Iterator, Sequence
from itertools import count

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import Document, InpLine
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.timers import hours_and_minutes
from hydro_opt.network.operation import Times

MAX_PATTERN_VALUES = 5_000_000

_VALUES_PER_LINE = 8


def period_starts(times: Times, end: int) -> list[int]:
    """Return 0, and each later second before `end` at which a pattern period begins."""
    step = times.pattern_step
    return [0, *range(step - times.pattern_start % step, end, step)]


def in_lookup_order(values: Sequence[float], times: Times) -> list[bytes]:
    """Write the values of `period_starts` so that EPANET finds them after the pattern start."""
    if len(set(values)) == 1:
        values = values[:1]
    first = times.pattern_start // times.pattern_step
    return [b"%r" % values[(index - first) % len(values)] for index in range(len(values))]


def pattern_rows(name: bytes, values: Sequence[bytes]) -> Iterator[tuple[bytes, ...]]:
    """Yield the tokens of each line of a pattern."""
    for start in range(0, len(values), _VALUES_PER_LINE):
        yield (name, *values[start : start + _VALUES_PER_LINE])


def repeated_values(line: InpLine, repeats: int) -> list[bytes]:
    """Return a line's multipliers at a step that is so many times shorter."""
    return [value for value in line.tokens[1:] for _ in range(repeats)]


def fit_patterns(
    edit: Edit, lines: Sequence[InpLine], added: int, old: Times, new: Times, cause: str
) -> None:
    """Fit these lines to the new step, if they and `added` patterns for `cause` stay in bounds."""
    repeats = old.pattern_step // new.pattern_step
    repeated = sum(len(line.tokens) - 1 for line in lines) * repeats if repeats > 1 else 0
    if repeated + added * new.duration // new.pattern_step > MAX_PATTERN_VALUES:
        raise InputError(
            f"{edit.document.name}: {cause} needs a pattern step of "
            f"{hours_and_minutes(new.pattern_step)}, at which the patterns would hold more than "
            f"{MAX_PATTERN_VALUES:,} values. Let it change on the model's step of "
            f"{hours_and_minutes(old.pattern_step)}."
        )
    for line in lines if repeats > 1 else ():
        edit.replace(line, *pattern_rows(line.tokens[0], repeated_values(line, repeats)))


def free_names(stem: bytes, patterns: Sequence[InpLine], document: Document) -> Iterator[bytes]:
    """Yield ids that no pattern has, and that [OPTIONS] does not give as the default pattern."""
    lines = (*patterns, *document.lines("OPTIONS"))
    taken = {token.lower() for line in lines for token in line.tokens[:2]}
    names = (b"%s_%d" % (stem, number) if number > 1 else stem for number in count(1))
    return (name for name in names if name not in taken)
