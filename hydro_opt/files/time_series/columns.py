"""Which rows of a table are its body, and which columns hold starts, ends, dates and lengths.

`find_time_columns` looks at the cells first, for a table that may have any headings or none.
`sort_time_columns` looks at the headings first, for columns that are known to speak of time.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import END, LENGTH, PERIOD, START, TIME, Row, Table, words
from hydro_opt.files.table.numbers import bare_number, read_numbers
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.units_row import gives_units, with_units
from hydro_opt.files.table.vocabulary import with_pairs_named
from hydro_opt.files.time_series.bare_numbers import COUNTER, named_unit
from hydro_opt.files.time_series.calendar_columns import calendar_kind, with_ranges_joined
from hydro_opt.files.time_series.windows import names_windows, one_window_a_row
from hydro_opt.network.operation import HOUR
from hydro_opt.study.faults import listed
from hydro_opt.study.quantities import PriceUnit, find_price_unit

MISSING = re.compile(r"|n/?[ea]|#n/a|nan|null|none|[-\u2013\u2014?]+", re.IGNORECASE)
PRICE = re.compile(
    r"price|rate|tarif|cost|preis|prix|precio|pre[zç]+o|prijs|pris|cena|lmp|rrp", re.I
)
BAND = frozenset({"band", "zone", "zona", "tier", "block", "tou", "level", "class", "category"})
_LIKE_HOURS = re.compile(r"\d(?::\d\d|h\d*| ?[ap]m) ?\D{1,7} ?\d\d?(?::\d\d|h| ?[ap]m)", re.I)
_SAMPLE = 400
# So many different numbers are a day's hours or periods, whatever heads them.
_FEWEST_HOURS = 23
_MOST_BANDS = 6
_HOURS_IN_ALL = (24, 168, 8760)
_DATE = frozenset({"date", "day", "datum", "fecha", "jour", "tag"})
_LASTS = LENGTH | {"runtime"}
_TIME_HEADS = TIME | START | END | {"minute", "mins", "secs"}
TIMING = TIME | START | END | COUNTER | _DATE | _LASTS


@dataclass(frozen=True)
class TimeColumns:
    """The columns that say when each row holds. One of `start` and `end` may be absent.

    `date` has the days of the first of `times`, and `end_date` those of the second.
    """

    start: int | None
    end: int | None = None
    date: int | None = None
    end_date: int | None = None
    length: int | None = None

    @property
    def times(self) -> list[int]:
        """The columns of starts and of ends, or the one that there is."""
        return [column for column in (self.start, self.end) if column is not None]


def heads_starts(heading: str) -> bool:
    """Whether a heading says that its times begin their rows."""
    return bool(words(heading) & START)


def heads_ends(heading: str) -> bool:
    """Whether a heading says that its times end their rows."""
    return bool(words(heading) & END) and not heads_starts(heading)


def is_length(heading: str) -> bool:
    """Whether a heading, beside one of starts, says how long: `duration`, `hours`, `run time`."""
    said = words(heading)
    counts = bool(named_unit(said)) and not said & (START | END | {"elapsed"})
    return bool(said & _LASTS) or said == {"run", "time"} or counts


def heads_prices(heading: str) -> bool:
    """Whether a heading speaks of a price, of money or of an amount per kWh or MWh."""
    return PRICE.search(heading) is not None or find_price_unit(heading) != PriceUnit()


def find_body(table: Table, value: str, advice: str) -> Table:
    """Return the rows under the headings. A row of units just above the body is joined to them.

    `value` is what a row holds, such as "a price". `advice` ends the error for a table of no rows.
    """
    rows = table.rows[:60]
    data = [_is_data(row) for row in rows]
    named = [
        number
        for number, row in enumerate(rows[:-1])
        if not data[number] and data[number + 1] and _names_times(row)
    ]
    if not any(data):
        named_values = [row for row in rows if _names_a_value(row)]
        if named_values:
            raise _no_hours(table, named_values, value)
        raise InputError(f"{table.source} has no rows with a time and {value}{advice}")
    first = data.index(True)
    if named and sum(data[: named[0]]) <= 2:
        first = named[0] + 1
    above = [row for row in rows[:first] if len(row.cells) > 1][-2:]
    if not above:
        return _in_plain_rows(table.below(first, None))
    last = rows[first - 1]
    if len(last.cells) == 1 and gives_units(last) and _names_times(above[-1]):
        above = [above[-1], last]
    headings = above[-1].cells
    units = len(above) == 2 and _is_units_row(*above)
    numbers = [cell for cell in headings if bare_number(cell) and (units or not cell.isdecimal())]
    if numbers or re.match(r"\d+:\d", headings[0]):
        _check_hours(table, above[-1])
        raise table.error(above[-1], f"it is neither a heading nor a time with {value}.")
    for row in rows[first:] if table.delimiter == "," else ():
        if len(row.cells) > len(headings) and sum(map(names_windows, row.cells)) > 1:
            raise table.error(row, "it has more cells than the heading. Put its hours in quotes.")
    body = table.below(first, with_units(*above) if units else headings)
    return _in_plain_rows(replace(body, headings=with_pairs_named(body.headings)))


def _in_plain_rows(body: Table) -> Table:
    return one_window_a_row(with_ranges_joined(with_whole_times(body)))


def _is_units_row(headings: Row, row: Row) -> bool:
    """Whether a row gives the units of the one above. `hour,EUR/MWh` may stand under a title."""
    if not _names_times(headings) or not _names_times(row):
        return _names_times(headings)
    fits = len(headings.cells) >= len(row.cells) and not any(map(_is_value, headings.cells))
    return fits and gives_units(row) and any(map(heads_prices, headings.cells[1:]))


def _is_value(cell: str) -> bool:
    return bool(parse_times(cell) or bare_number(cell))


def _names_a_value(row: Row) -> bool:
    return len(row.filled) > 1 and not _is_value(row.filled[0]) and any(map(bare_number, row.cells))


def _check_hours(table: Table, row: Row) -> None:
    """Refuse a row with a cell that has hours among other text."""
    for cell in row.cells:
        if _LIKE_HOURS.search(cell) and not parse_times(cell) and not names_windows(cell):
            raise table.error(
                row,
                f"{cell!r} cannot be read as hours. Write them such as 07:00-10:00, 18:00-21:00, "
                "and give days or months a column of their own.",
            )


def _no_hours(table: Table, rows: Sequence[Row], value: str) -> InputError:
    """Return the error for a table that gives values to named bands, but not their hours."""
    for row in rows[:_SAMPLE]:
        _check_hours(table, row)
    across = len(rows) == 1 and any(table.headings) and _is_value(rows[0].filled[0])
    names = listed(table.headings if across else [row.filled[0] for row in rows])
    return InputError(
        f"{table.source} has no column of times: it gives {value} for {names}, but these bands "
        "have no hours. Add a column headed 'hours', with windows such as 07:00-23:00."
    )


def _is_data(row: Row) -> bool:
    times = [cell for cell in row.cells if parse_times(cell) or names_windows(cell)]
    numbers = sum(bare_number(cell) is not None for cell in row.cells)
    time_only = len(times) == 1 and row.filled[0] == times[0] and ":" in times[0]
    # A band whose value is faulty must not pass for a row of headings.
    band = len(row.cells) > 2 and any(re.match(r"\d\d?:\d", cell) for cell in times)
    return numbers + bool(times) >= 2 or band or len(times) >= 2 or time_only


def _names_times(row: Row) -> bool:
    return len(row.filled) > 1 and any(words(cell) & (TIME | START | END) for cell in row.cells)


def find_time_columns(table: Table, values: Collection[int] = ()) -> tuple[TimeColumns, list[int]]:
    """Return the columns of times, and the other columns of numbers, of which `values` are some."""
    columns = list(range(len(table.headings)))
    rows = table.rows[:: len(table.rows) // _SAMPLE + 1]
    samples = [
        [cell for row in rows if not MISSING.fullmatch(cell := row.cell(column))]
        for column in columns
    ]
    kinds = [calendar_kind(table, column) for column in columns]
    # `Day` and `Weekday` may head prices too.
    columns = [column for column in columns if kinds[column] in ("", "days")]
    stamped = [c for c in columns if _mostly([bool(parse_times(cell)) for cell in samples[c]])]
    numeric = [c for c in columns if _mostly([bool(bare_number(cell)) for cell in samples[c]])]
    stamped = [column for column in stamped if not kinds[column]]
    days = [column for column in stamped if _days_only(samples[column])]
    amounts = {*values, *(column for column in numeric if heads_prices(table.headings[column]))}
    unsure = [c for c in numeric if not kinds[c] or c == numeric[-1]]
    date, times = _date_and_times(table, days, stamped, unsure, amounts)
    others = [c for c in numeric if c not in times and c not in stamped and c != date]
    others = [c for c in others if not _numbers_bands(table.headings[c], samples[c])] or others
    return TimeColumns(*_start_and_end(table, times), date), others


def _numbers_bands(heading: str, cells: list[str]) -> bool:
    """Whether a column holds the numbers of bands. One headed `Zone 1` holds that zone's values."""
    said = words(heading)
    named = bool(said & BAND) and said <= BAND | TIME | {"tariff", "no", "nr", "number", "id"}
    return named and not re.search(r"\d", heading) and all(len(cell) == 1 for cell in cells)


def _mostly(flags: list[bool]) -> bool:
    return bool(flags) and 2 * sum(flags) >= len(flags)


def _days_only(cells: Iterable[str]) -> bool:
    stamps = [stamp for cell in cells for stamp in parse_times(cell)]
    return all(stamp.dates and not stamp.seconds for stamp in stamps)


def _date_and_times(
    table: Table, days: list[int], stamped: list[int], numeric: list[int], amounts: set[int]
) -> tuple[int | None, list[int]]:
    """Return the column that holds only the day, if any, and those that hold times."""
    times = [c for c in stamped if c not in days]
    counted = [c for c in numeric if words(table.headings[c]) & _TIME_HEADS and c not in amounts]
    for column in counted[:]:
        if words(table.headings[column]) == {"date"} and len(counted) + len(times) > 1:
            days.append(column)
            counted.remove(column)
    if counted == numeric and not (counted and _bounds_hours(table.headings[counted[-1]])):
        counted = counted[:-1]
    if any(_bounds_hours(table.headings[c]) and heads_starts(table.headings[c]) for c in counted):
        # Beside starts, a column of periods only numbers the rows.
        counted = [c for c in counted if not _numbers_periods(table.headings[c])]
    times = times or counted
    if not times and len(numeric) > 1 and numeric[0] not in amounts:
        times = numeric[:1] if any(table.headings) else numeric[:-1][:2]
    if not days and times and times[0] not in stamped and not _counts_time(table, times):
        raise _no_hours(table, table.rows[:_SAMPLE], "values")
    if not times and days:
        return None, days[:1]
    if not times:
        if len(table.rows) < _FEWEST_HOURS and all(map(_names_a_value, table.rows)):
            raise _no_hours(table, table.rows, "values")
        for row in table.rows[:_SAMPLE]:
            _check_hours(table, row)
        raise InputError(f"{table.source} has no column of times. Head one 'time' or 'from'.")
    return (days[0] if days else None), times


def _bounds_hours(heading: str) -> bool:
    """Whether a heading is just `to` or such as `hour_end`, and so cannot be that of values."""
    said = words(heading)
    return bool(said & (START | END)) and said <= _TIME_HEADS - {"date"}


def _numbers_periods(heading: str) -> bool:
    said = words(heading)
    return bool(said & (PERIOD | BAND)) and not said & (START | END)


def _counts_time(table: Table, times: list[int]) -> bool:
    """Whether bare numbers are times, and not the numbers of bands, their lengths or amounts."""
    said, first = words(table.headings[times[0]]), times[0]
    cells = table.column(first)
    if any(map(parse_times, cells[:_SAMPLE])) or any(heads_ends(table.headings[c]) for c in times):
        return True
    if len(set(cells[:_SAMPLE])) >= _FEWEST_HOURS or len(set(cells)) >= _FEWEST_HOURS:
        return True
    written = read_numbers(table, cells)
    numbers = {number for number in written if number is not None}
    ranks = numbers in ({*range(len(numbers))}, {*range(1, len(numbers) + 1)}) and numbers != {0}
    if said & START or (named_unit(said) or HOUR) != HOUR:
        return True
    if said & TIME and not said & (BAND | PERIOD):
        lengths = (
            len(cells) > 1 and sum(filter(None, written)) in _HOURS_IN_ALL and 0 not in numbers
        )
        return not (lengths and (said & {"hours", "hrs"} or _names_a_value(table.rows[0])))
    if ranks or (said & BAND and not said & TIME):
        return False
    labelled = _names_a_value(table.rows[0]) and not said & TIME
    return 0 in numbers or (max(numbers, default=0) > _MOST_BANDS and not labelled)


def _start_and_end(table: Table, times: list[int]) -> tuple[int | None, int | None]:
    """Pick the columns of starts and ends. Local times beat UTC times beside them."""
    times = [c for c in times if not words(table.headings[c]) & {"utc", "gmt"}] or times
    times = [c for c in times if "intraday" not in words(table.headings[c])] or times
    # Beside `hour_from`, `kwh_from` bounds something else.
    said = [words(table.headings[column]) for column in times]
    edges = any(own & (START | END) and (own & TIME or own <= START | END) for own in said)
    if edges:
        times = [c for c in times if words(table.headings[c]) & TIME or _has_clocks(table, c)]
    first = table.rows[0]
    for column in times:
        if len(parse_times(first.cell(column))) == 2:
            return column, None
    ends = [c for c in times if heads_ends(table.headings[c])]
    starts = [c for c in times if c not in ends]
    if not ends and len(starts) > 1 and not words(table.headings[starts[1]]) & (TIME | START):
        ends = starts[1:]
    return (starts[0] if starts else None), (ends[0] if ends else None)


def _has_clocks(table: Table, column: int) -> bool:
    said = words(table.headings[column])
    return said <= START | END or ":" in table.rows[0].cell(column)


def sort_time_columns(table: Table, columns: list[int]) -> tuple[TimeColumns, list[int]]:
    """Return what some columns say of when each row holds, and those that only restate it."""
    said = [words(heading) for heading in table.headings]
    dates = date_columns(table, columns)
    times = [column for column in columns if column not in dates]
    # Names of periods, a count of them or an unnamed index may stand beside the times.
    times = [c for c in times if not _names_rows(table, c)] or times
    times = [c for c in times if not _counts_rows(table, c)] or times[-1:]
    ends = [column for column in times if heads_ends(table.headings[column])]
    starts = [column for column in times if column not in ends and not said[column] & _LASTS]
    starts.sort(key=lambda column: not said[column] & START)
    if not starts and (not ends or len(ends) < len(times)):
        raise InputError(f"{table.source} does not say when its rows start. Add a column 'start'.")
    first, last = split_dates(table, [column for column in dates if tells_days(table, column)])
    chosen = [*starts[:1], *ends[:1]]
    days = [*first[:1], *last[:1]] if first or len(chosen) == 1 else []
    date, end_date = [*days, None, None][:2]
    others = [column for column in times if column not in chosen]
    lengths = [
        column
        for column in others
        if said[column] & _LASTS or (said[chosen[0]] & START and is_length(table.headings[column]))
    ]
    length = lengths[0] if lengths and not ends else None
    found = TimeColumns(next(iter(starts), None), next(iter(ends), None), date, end_date, length)
    return found, [column for column in others if column not in lengths]


def date_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Return those columns that hold days without times, beside another that holds the times."""

    def side(column: int) -> tuple[bool, bool]:
        said = words(table.headings[column])
        return bool(said & START), bool(said & END)

    def holds_days(column: int) -> bool:
        said, cells = words(table.headings[column]), set(table.column(column)) - {""}
        if not _days_only(cells):
            return False
        if said & _DATE:
            return not said & (TIME - _DATE)
        return any(map(parse_times, cells)) and not any(":" in cell for cell in cells)

    days = [column for column in columns if holds_days(column)]
    timed = {side(column) for column in columns if column not in days}
    return [day for day in days if side(day) in timed or (timed and not any(side(day)))]


def split_dates(table: Table, dates: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the columns that date starts, and those that date ends."""
    ends = [column for column in dates if words(table.headings[column]) & END]
    return [column for column in dates if column not in ends], ends


def tells_days(table: Table, column: int) -> bool:
    """Whether a column of days tells anything: one word such as `Monday` throughout does not."""
    cells = set(table.column(column)) - {""}
    return len(cells) > 1 or any(map(parse_times, cells))


def _names_rows(table: Table, column: int) -> bool:
    timed = any(parse_times(cell) or cell[:1].isdecimal() for cell in table.column(column))
    return not timed and not words(table.headings[column]) & (START | END | _LASTS)


def _counts_rows(table: Table, column: int) -> bool:
    said = words(table.headings[column])
    return (not said or bool(said & COUNTER)) and all(map(str.isdecimal, table.column(column)))


def with_whole_times(table: Table) -> Table:
    """Join each column of minutes to the column of whole hours on its left."""
    for column in range(1, len(table.headings)):
        units = [named_unit(words(heading)) for heading in table.headings[column - 1 : column + 1]]
        if units != [HOUR, 60] or any("max" in words(heading) for heading in table.headings):
            continue
        pairs = zip(table.column(column - 1), table.column(column), strict=True)
        times = [f"{hour}:{minute:0>2}" for hour, minute in pairs]
        if all(re.fullmatch(r"\d+:[0-5]\d", time) for time in set(times)):
            table = table.joined(column - 1, column, times)
    return table


def note_unused(table: Table, used: set[int | None], notes: list[str]) -> None:
    """Name each filled column that was not read, but for a bare count of the rows."""
    for column, heading in enumerate(table.headings):
        index = column == 0 and not heading and _counts_rows(table, column)
        if column not in used and not index and any(table.column(column)):
            notes.append(f"Column {heading or column + 1!r} of {table.source} is ignored.")
