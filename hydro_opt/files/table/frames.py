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
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp().rename("start")
    if isinstance(index, pd.IntervalIndex):
        index = pd.MultiIndex.from_arrays([index.left, index.right], names=["start", "end"])
    names = [str(name or "") for name in index.names]
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        names = [names[0] or "time"]
    elif pd.api.types.is_integer_dtype(index):
        if names == [""] and _has_key(frame, is_key):
            names = []
        elif frame.attrs.get("time_unit") == "s":
            names = ["elapsed seconds"]
        elif names == [""] and list(index) == list(range(len(index))):
            names = (
                [] if len(index) not in _DAY_ROWS else ["hour" if len(index) == 24 else "period"]
            )
    return frame_table(frame.set_axis(index), source, names)


def _has_key(frame: "pd.DataFrame", is_key: Callable[[str], bool]) -> bool:
    """Whether a column labels the rows, so that an index of whole numbers only counts them."""
    return any(
        is_key(str(name)) or words(str(name)) <= TIME > set() or parse_times(str(first))
        for name, first in zip(frame.columns, frame.iloc[0], strict=True)
    )


def as_csv(table: Table) -> bytes:
    """Return a file that reads as the table does."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(row.cells for row in table.rows)
    return text.getvalue().encode()
