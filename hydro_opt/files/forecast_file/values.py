"""A forecast's numbers, and whether they are of the size that their heading leads one to expect."""

from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file.headings import Headings, Meaning
from hydro_opt.files.forecast_file.layout import Column
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.tariff_file.layout import MISSING
from hydro_opt.study.forecast import Forecast, multipliers
from hydro_opt.study.quantities import to_si

# How many times larger or smaller than expected a mean may be. From L/s to m3/h is 3.6 times.
_CLOSE, _USUAL, _SAME_UNIT, _BELIEVABLE = 1.5, 2.0, 3.0, 5.0
_SAMPLE_STEP = 60


@dataclass(frozen=True)
class Sizes:
    """Means over the time that a forecast covers: its own, and the model's flow and multiplier.

    The flow is what the forecast's demands draw, in the model's unit.
    """

    given: float
    flow: float
    multiplier: float


def read_values(column: Column) -> tuple[list[float | None], bool]:
    """Return each row's number, or None where it is missing, and whether they were percentages."""
    table, meaning = column.table, column.meanings[0]
    cells = table.column(column.place)
    numbers = read_numbers(table, [cell.rstrip("% ") for cell in cells])
    given = []
    for row, cell, number in zip(table.rows, cells, numbers, strict=True):
        if number is not None:
            given.append((row, cell, number))
        elif not MISSING.fullmatch(cell):
            raise column.error(row, f"{cell!r} is not a number.")
    marked = any(cell.endswith("%") for _, cell, _ in given)
    percent = meaning.percent or marked
    signed = all(cell[0] in "+-\u2212" or not number for _, cell, number in given)
    change = meaning.change or (percent and signed and any(number for _, _, number in given))
    for row, cell, number in given:
        if marked and number and not meaning.percent and not cell.endswith("%"):
            raise column.error(row, f"{cell!r} is no percentage, as the other rows are.")
        if change and (not percent or meaning.kind == "multiplier"):
            raise column.error(row, "write a change as +10%, in a column headed 'factor'.")
        if number < (-100 if change else 0):
            raise column.error(row, f"{cell!r} would make the demand negative.")
    scale = 100 if percent else 1
    values = [None if number is None else change + number / scale for number in numbers]
    largest = max((number for _, _, number in given), default=0)
    if percent and not change and 0 < largest < 100 / _USUAL:
        row, cell, _ = next(each for each in given if each[2])
        cause = f"{cell!r} may be a share or a change. Write it like 110%, +10% or 1.1."
        raise column.error(row, cause)
    return values, percent


def measure(forecast: Forecast, headings: Headings, duration: int) -> Sizes:
    """Return the mean of a forecast beside those of the model."""
    times = np.union1d(np.arange(0, duration, _SAMPLE_STEP), forecast.starts)
    lengths, given = np.diff(times, append=duration), forecast.at(times)
    weights = np.where(np.isnan(given), 0, lengths)
    groups = {group: base for group, base in headings.groups.items() if group.follows(forecast)}
    table = multipliers(headings.network, groups, (), times)
    drawn = (np.array([*groups.values()])[:, None] * table).clip(min=0).sum(axis=0)
    rows = (np.nan_to_num(given), drawn / headings.network.units.flow.size, np.abs(table[0]))
    return Sizes(*(float(np.average(row, weights=weights)) for row in rows))


def settle(
    column: Column, laid: Forecast, percent: bool, headings: Headings, duration: int
) -> tuple[Forecast, Sizes]:
    """Return the forecast in SI, under the one meaning of its heading that its size bears out."""
    network, found, doubts = headings.network, [], []
    for meaning in column.meanings:
        if percent and meaning.kind == "flow":
            meaning = replace(meaning, kind="factor")
        forecast = replace(laid, pattern=meaning.pattern, kind=meaning.kind)
        drawing = any(base > 0 for g, base in headings.groups.items() if g.follows(forecast))
        if meaning.kind == "flow" and not drawing:
            raise InputError(f"{column.name}: the model has no positive demand to scale to it.")
        sizes = measure(forecast, headings, duration)
        if doubt := None if percent else _doubt(meaning, sizes, network.units.flow.name):
            doubts.append(doubt)
        elif meaning.kind == "flow":
            size = to_si(f"1 {meaning.unit}", "flow", network)
            given = sizes.given * size / network.units.flow.size
            found.append(
                (replace(forecast, values=laid.values * size), replace(sizes, given=given))
            )
        else:
            found.append((forecast, sizes))
    if not found:
        raise column.error(column.table.rows[0], doubts[0])
    if len(found) > 1:
        pattern = column.meanings[-1].pattern
        raise InputError(
            f"{column.name} may be for the whole network or for the pattern of that name. Head it "
            f"'overall factor', 'total ({network.units.flow.name})' or 'pattern {pattern}'."
        )
    return found[0]


def _within(times: float, one: float, other: float) -> bool:
    return other / times <= one <= other * times


def _doubt(meaning: Meaning, sizes: Sizes, unit: str) -> str | None:
    """Say why values of this size are unlikely to be what the heading says."""
    given, flow = sizes.given, sizes.flow
    values, demand = f"values that average {given:.5g}", f"the model's demand of {flow:.5g} {unit}"
    if meaning.kind == "flow":
        like_factors = _within(_USUAL, given, 1) and not _within(_CLOSE, given, flow)
        if meaning.unit or not flow:
            return None
        if like_factors:
            return (
                f"{values} look like factors beside {demand}. Head the column 'factor', or if they "
                f"are flows 'demand ({unit})'."
            )
        if not _within(_SAME_UNIT, given, flow):
            return f"{values} are far from {demand}. State their unit, as in 'demand ({unit})'."
        return None
    if meaning.kind == "multiplier":
        if given <= _BELIEVABLE * max(1.0, sizes.multiplier):
            return None
        return (
            f"{values} are far above the pattern's multipliers, which average "
            f"{sizes.multiplier:.4g}. For flows, head the column '{meaning.pattern} ({unit})'; for "
            f"percentages '{meaning.pattern} (%)'."
        )
    like_flows = not _within(_USUAL, given, 1) and _within(_CLOSE, given, flow)
    if given > _BELIEVABLE or (given and like_flows and meaning.pattern is None):
        return (
            f"{values} look like flows or percentages, and not like factors. Head the column "
            f"'demand ({unit})' or 'factor (%)', or write such factors like 300% or -60%."
        )
    return None
