"""Strategies that write a table in the ways that people and programs do, and that damage a file."""

import csv
import datetime
import io
from dataclasses import dataclass
from itertools import pairwise

import openpyxl
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from hydro_opt.network.operation import DAY, HOUR

seeded = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
NEWLINES = ["\n", "\r\n", "\r"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%Hh%M"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"]
SCRAPS = [
    *b', ; " \n \t : - . [ ] = \0 \xff 0 99 24:00 1e999 nan PM 29/03/2026 1900-01-01'.split(b" "),
    *(b"", b" ", b"9" * 30, b"P1", b"time", b"true", b"+01:00", b"{}", "²".encode()),
    *(b"%", b"/", b"(", b"-1", b"date", b"end", b"period", b"46037", b"2026-10-25 02:00", b"1e308"),
]

# Days in months when no clocks change. Past the 12th, day and month cannot be confused.
days = st.builds(datetime.date, st.just(2026), st.sampled_from([1, 6, 12]), st.integers(13, 28))


@dataclass(frozen=True)
class Dialect:
    """How a table is saved. A workbook takes only the title and the empty rows from it."""

    workbook: bool
    encoding: str
    delimiter: str
    mark: str
    newline: str
    quoting: int
    title: bool
    empty_rows: bool

    def content(self, rows):
        """Return the file for some rows, whose floats get the decimal mark."""
        rows = [["Übersicht"], []] * self.title + rows
        if self.empty_rows:
            rows = [*rows[:-1], [], rows[-1], []]
        if self.workbook:
            book, saved = openpyxl.Workbook(), io.BytesIO()
            for row in rows:
                book.active.append(row)
            book.save(saved)
            return saved.getvalue()
        text = io.StringIO(newline="")
        writer = csv.writer(
            text, delimiter=self.delimiter, lineterminator=self.newline, quoting=self.quoting
        )
        writer.writerows([self._text(cell) for cell in row] for row in rows)
        return text.getvalue().encode(self.encoding)

    def _text(self, cell):
        # With three decimals, the mark could be one that groups thousands.
        return f"{cell:.4f}".replace(".", self.mark) if isinstance(cell, float) else cell


dialects = st.builds(
    Dialect,
    workbook=st.sampled_from([False] * 5 + [True]),
    encoding=st.sampled_from(ENCODINGS),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    newline=st.sampled_from(NEWLINES),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.booleans(),
    empty_rows=st.booleans(),
)


def decimals(low, high):
    """Return a strategy for numbers with two decimals."""
    return st.integers(round(low * 100), round(high * 100)).map(lambda number: number / 100)


@dataclass(frozen=True)
class Day:
    """A day cut into rows: their starts in seconds, and the headings and cells of their times."""

    date: datetime.date
    starts: list[int]
    headings: list[str]
    cells: list[list[str]]
    order: list[int]

    def rows(self, headings, values):
        """Return the table, given the other columns' headings and each row's other cells."""
        return [self.headings + headings, *(self.cells[row] + values[row] for row in self.order)]


@st.composite
def cut_days(draw):
    """Draw a day of even or uneven rows, in some layout of times and in some order."""
    step = draw(st.sampled_from([HOUR, HOUR // 2, None]))
    if step:
        starts = list(range(0, DAY, step))
    else:
        quarters = draw(st.sets(st.integers(1, 95), min_size=1, max_size=4))
        starts = [0, *sorted(900 * quarter for quarter in quarters)]
    date, clock, day = draw(days), draw(st.sampled_from(CLOCKS)), draw(st.sampled_from(DATES))
    dating = draw(st.sampled_from(["none", "cell", "column"]))
    midnight = datetime.datetime.combine(date, datetime.time())

    def time(seconds):
        moment = midnight + datetime.timedelta(seconds=seconds)
        return moment.strftime(f"{day} {clock}" if dating == "cell" else clock)

    layouts = {
        "start": (["start"], lambda start, end: [time(start)]),
        "both": (["from", "to"], lambda start, end: [time(start), time(end)]),
        "interval": (["time"], lambda start, end: [f"{time(start)} - {time(end)}"]),
    }
    if step and dating != "cell":
        layouts["periods"] = (["period"], lambda start, end: [str(end // step)])
    if step == HOUR and dating != "cell":
        layouts["hours"] = (["hour"], lambda start, end: [str(start // HOUR)])
        layouts["ending"] = (["hour ending"], lambda start, end: [str(end // HOUR)])
    headings, write = layouts[draw(st.sampled_from(list(layouts)))]
    cells = [write(*span) for span in pairwise([*starts, DAY])]
    if dating == "column":
        headings, cells = ["date", *headings], [[date.strftime(day), *own] for own in cells]
    order = list(range(len(starts)))
    if draw(st.booleans()):
        draw(st.randoms(use_true_random=True)).shuffle(order)
    return Day(date, starts, headings, cells, order)


@st.composite
def damaged(draw, contents):
    """Draw a file with some bytes replaced, its end cut off, or a line lost or repeated."""
    content = draw(contents)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, min(len(content), draw(st.sampled_from([120, 9000])))))
        scrap, skipped = draw(st.sampled_from(SCRAPS)), draw(st.sampled_from([0, 1, 2, 9]))
        lines = content.splitlines(keepends=True) or [b""]
        line = at % len(lines)
        changes = [
            content[:at] + scrap + content[at + skipped :],
            content.replace(content[at : at + 2] or b",", scrap),
            b"".join(lines[:line] + lines[line + 1 :]),
            content + lines[line],
            content[:at],
        ]
        content = changes[draw(st.sampled_from([0, 0, 1, 2, 3, 4]))]
    return content
