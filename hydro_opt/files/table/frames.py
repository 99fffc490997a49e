"""A pandas table as rows of text, so that it is read as its file would be."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hydro_opt.files.table.grid import Table, make_table

if TYPE_CHECKING:
    import pandas as pd


def frame_table(frame: "pd.DataFrame", source: str, index: Sequence[object]) -> Table:
    """Return a frame's rows under its headings. `index` heads its index, or is empty to drop it."""
    cells = frame.astype(object).where(frame.notna(), None).itertuples(name=None)
    labelled = (
        (*(label if isinstance(label, tuple) else (label,))[: len(index)], *values)
        for label, *values in cells
    )
    return make_table(source, enumerate([(*index, *frame.columns), *labelled]))
