"""Reading delimited text, .xlsx workbooks and pandas tables into tables of text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table, close_up_halves, make_table
from hydro_opt.files.table.text import decode, read_bytes

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
_MOST_BYTES = 20_000_000
_HEAD = 1_000_000
_MOST_UNPACKED_BYTES = 100_000_000


def read_one(path: Path, read: Callable[[Table], T]) -> T:
    """Apply a reader to a file's table. Of several sheets, exactly one must be readable."""
    return read_one_of(path, read_tables(path), read)


def read_one_of(path: Path, tables: Sequence[Table], read: Callable[[Table], T]) -> T:
    """Apply a reader to the tables that a file has, of which exactly one must be readable."""
    found, errors = {}, []
    for table in tables:
        try:
            found[table.source] = read(table)
        except InputError as error:
            errors.append(str(error))
    if not found:
        raise InputError("\n".join(errors))
    if len(found) > 1:
        sheets = " and ".join(source.removeprefix(f"{path}, ") for source in found)
        raise InputError(f"{path}: {sheets} could each be meant. Hide or delete all but one.")
    return next(iter(found.values()))


def frame_table(frame: "pd.DataFrame", source: str, index: Sequence[object]) -> Table:
    """Return a frame's rows under its headings. `index` heads its index, or is empty to drop it."""
    import pandas as pd

    if isinstance(frame.index, pd.DatetimeIndex) and not frame.index.hasnans:
        # Python's own times are written several times faster.
        frame = frame.set_axis(pd.Index(frame.index.to_pydatetime(), dtype=object))
    cells = frame.astype(object).where(frame.notna(), None).itertuples(name=None)
    labelled = (
        (*(label if isinstance(label, tuple) else (label,))[: len(index)], *values)
        for label, *values in cells
    )
    return make_table(source, enumerate([(*index, *frame.columns), *labelled]))


def read_tables(path: Path) -> list[Table]:
    """Return a text file's table, or one for each visible sheet that has cells."""
    content = read_bytes(path, _MOST_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        tables = _sheets(content, str(path))
    else:
        tables = [_delimited(decode(content, str(path)), str(path))]
    if not any(table.rows for table in tables):
        raise InputError(f"{path} is empty.")
    return [table for table in tables if table.rows]


def _delimited(text: str, source: str) -> Table:
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    head = text[:_HEAD].split("\n")[:200]
    if declared := re.match(r'"?sep=([^"\w])"?\W*$', head[0], re.IGNORECASE):
        delimiter, text = declared[1], text[len(head[0]) :]
    else:
        delimiter = _delimiter(head)
    if delimiter == " ":
        text = close_up_halves(text)
        if any(re.search(r"\S  +\S", close_up_halves(line)) for line in head):
            delimiter, text = (
                "\t",
                re.sub(r"  +", "\t", "\n".join(map(str.strip, text.split("\n")))),
            )
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")

    def numbered() -> Iterator[tuple[int, list[str]]]:
        number = 0
        for row in reader:
            number += 1
            if reader.line_num > number:
                number = reader.line_num
                _check_unbroken(row)
            yield number, row

    try:
        return make_table(source, numbered(), delimiter)
    except csv.Error as error:
        raise InputError(f"{source}, row {reader.line_num}: {error}.") from None


def _check_unbroken(row: list[str]) -> None:
    """Refuse a cell that has swallowed the rows below it."""
    if any(re.search(r"\n.*\d.*[,;\t]|\n.*[,;\t].*\d", cell[:1000]) for cell in row):
        raise csv.Error("a quotation mark in this row or above it is never closed")


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that most lines have. Commas may be decimal, so they come late."""
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines[:200] if line.strip()]
    counts = {mark: sum(mark in line.strip() for line in sample) for mark in "\t;,|"}
    most = max(counts.values())
    if most <= len(sample) // 4:
        return " "
    if 2 * max(counts["\t"], counts[";"]) > most:
        return "\t" if counts["\t"] > counts[";"] else ";"
    return "," if counts[","] >= counts["|"] else "|"


def _sheets(content: bytes, source: str) -> list[Table]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > _MOST_UNPACKED_BYTES:
            limit = _MOST_UNPACKED_BYTES // 1_000_000
            raise InputError(f"{source} unpacks to more than the limit of {limit} MB.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            tables = []
            for sheet in sheets:
                # Many programs that export workbooks state a sheet's size wrongly.
                sheet.reset_dimensions()
                name = f"{source}, sheet {sheet.title!r}" if len(sheets) > 1 else source
                tables.append(make_table(name, enumerate(sheet.values, start=1)))
            return tables
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook can fail anywhere in the zip, XML and openpyxl layers.
        raise InputError(f"{source} is not a readable .xlsx workbook: {error}") from None
