"""A pandas Series or DataFrame of values over time, as the table that a file would have held."""

import csv
import io
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import TIME, Table, words
from hydro_opt.files.table.reader import frame_table
from hydro_opt.files.table.stamps import parse_times

if TYPE_CHECKING:
    import pandas as pd

# The numbers of rows that make one day in hours, half hours, quarters and five minutes.
_DAY_ROWS = (24, 48, 96, 288)
# Whole numbers that go beyond the first, in steps that reach the second, are no minutes or hours.
_MOST_MINUTES, _LEAST_STEP = 1440, 300


def is_pandas(given: object) -> bool:
    """Whether something is a Series or a DataFrame. Whoever holds one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.Series | pandas.DataFrame)


def tariff_table(prices: "pd.Series | pd.DataFrame") -> Table:
    """Return prices as a table."""
    return series_table(prices, "the tariff table", "price")


def series_table(
    given: "pd.Series | pd.DataFrame",
    source: str,
    heading: str,
    is_key: Callable[[str], bool] = lambda name: False,
) -> Table:
    """Return the rows under their headings, after the index if that holds their times.

    A Series with no name gets the `heading`. `is_key` knows further columns that label the rows.
    """
    import pandas as pd

    frame = given
    if isinstance(given, pd.Series):
        frame = given.to_frame(heading if given.name is None else given.name)
    if frame.empty:
        raise InputError(f"{source[0].upper()}{source[1:]} is empty.")
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, parts)) for parts in frame.columns], axis=1)
    elif isinstance(frame.columns, pd.RangeIndex) and len(frame.columns) == 1:
        frame = frame.set_axis([heading], axis=1)
    index = _as_stamps(frame.index)
    names = [str(name or "") for name in index.names]
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        names = [names[0] or "time"]
    elif pd.api.types.is_integer_dtype(index):
        if names == [""] and _has_key(frame, is_key):
            names = []
        elif frame.attrs.get("time_unit") == "s" or _counts_seconds(index):
            names = ["elapsed seconds"]
        elif names == [""] and list(index) == list(range(len(index))):
            names = _heading_of_rows(frame, source)
    return frame_table(frame.set_axis(index), source, names)


def _as_stamps(index: "pd.Index") -> "pd.Index":
    """Return an index whose labels are written as a file writes times."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().rename("start")
    if isinstance(index, pd.IntervalIndex):
        return pd.MultiIndex.from_arrays([index.left, index.right], names=["start", "end"])
    return index


def _counts_seconds(index: "pd.Index") -> bool:
    """Whether whole numbers are the seconds of a run, as in the tables of WNTR and of a result."""
    if index.name not in (None, "time") or len(index) < 2 or index[0] != 0:
        return False
    return bool(index.max() > _MOST_MINUTES and (index[1:] - index[:-1]).max() >= _LEAST_STEP)


def _heading_of_rows(frame: "pd.DataFrame", source: str) -> list[str]:
    """Return what rows that are merely counted stand for: equal parts of one day."""
    if len(frame) in _DAY_ROWS:
        return ["hour" if len(frame) == _DAY_ROWS[0] else "period"]
    if len(frame) > 1 and len(frame.columns) == 1:
        raise InputError(
            f"{source[0].upper()}{source[1:]} has {len(frame)} values and no times. Give it an "
            "index of dates or times, or give 24, 48, 96 or 288 values for one day."
        )
    return []


def _has_key(frame: "pd.DataFrame", is_key: Callable[[str], bool]) -> bool:
    """Whether a column labels the rows, so that an index of whole numbers only counts them."""
    return any(
        is_key(str(name)) or _names_times(str(name)) or parse_times(str(first))
        for name, first in zip(frame.columns, frame.iloc[0], strict=True)
    )


def _names_times(heading: str) -> bool:
    return bool(said := words(heading)) and said <= TIME


def as_csv(table: Table) -> bytes:
    """Return a file that reads as the table does."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(row.cells for row in table.rows)
    return text.getvalue().encode()
