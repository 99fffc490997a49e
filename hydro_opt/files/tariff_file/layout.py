"""Finding a tariff table's body, its columns of times, and the one column of prices to take."""

import re
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import END, PERIOD, START, TIME, Row, Table, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.study.faults import listed, nearest
from hydro_opt.study.price_units import PriceUnit, find_price_unit
from hydro_opt.study.tables import PriceKeys

MISSING = re.compile(r"|n/?[ea]|#n/a|nan|null|none|[-\u2013\u2014?]+", re.IGNORECASE)
_AREA = {"area", "zone", "bzn", "region", "country", "node", "location"}
_PRICE = re.compile(r"price|rate|tarif|cost|preis|prix|precio|prezzo|prijs|pris|cena|lmp|rrp", re.I)
_OTHER = {"export", "outgoing", "sell", "feed", "intraday", "volume", "exc", "excl", "consumption"}
_COUNTERS = {"id", "no", "nr", "number", "index", "row", "unnamed", "sequence", "year", "month"}
_QUANTITY = re.compile(
    r"demand|load\b|usage|quantity|temperature|carbon|co2|duration|length|\b[km]w\b", re.I
)
_SAMPLE = 400


@dataclass(frozen=True)
class Layout:
    """The rows to use, and which of their columns hold what. One of `start` and `end` may lack."""

    table: Table
    date: int | None
    start: int | None
    end: int | None
    price: int
    choices: tuple[str, ...]


def find_layout(whole: Table, keys: PriceKeys) -> Layout:
    """Work out a table's layout. `choices` says what was picked where there was a choice."""
    table = _body(whole)
    columns = range(len(table.headings))
    step = len(table.rows) // _SAMPLE + 1
    samples = [
        [cell for row in table.rows[::step] if not MISSING.fullmatch(cell := row.cell(column))]
        for column in columns
    ]
    stamped = [c for c in columns if _mostly([bool(parse_times(cell)) for cell in samples[c]])]
    numeric = [c for c in columns if _mostly([bool(bare_number(cell)) for cell in samples[c]])]
    date, times = _time_columns(table, samples, stamped, numeric)
    start, end = _start_and_end(table, times)
    prices = [c for c in numeric if c not in times and c not in stamped and c != date]
    table, area, choices = _rows_of_area(table, keys, prices)
    price = _price_column(table, prices, keys.column or area)
    if len(prices) > 1 or keys.column or area:
        choices.append(f"column {_label(table, price)!r}")
    table = _rows_of_sequence(table, keys, choices)
    return Layout(table, date, start, end, price, tuple(choices))


def _mostly(flags: list[bool]) -> bool:
    return bool(flags) and 2 * sum(flags) >= len(flags)


def _is_data(row: Row) -> bool:
    times = [cell for cell in row.cells if parse_times(cell)]
    numbers = sum(bare_number(cell) is not None for cell in row.cells)
    unpriced = len(times) == 1 and row.filled[0] == times[0] and ":" in times[0]
    return numbers + bool(times) >= 2 or len(times) >= 2 or unpriced


def _body(table: Table) -> Table:
    """Return the rows under the headings. A row of units just above the body is joined to them."""
    rows = table.rows[:60]
    data = [_is_data(row) for row in rows]
    named = [
        number
        for number, row in enumerate(rows[:-1])
        if not data[number] and data[number + 1] and _names_times(row)
    ]
    if not any(data):
        raise InputError(
            f"{table.source} has no rows with a time and a price, such as 07:00,0.14. "
            "A bare list of 24 prices goes in the study, as tariff.hourly."
        )
    first = data.index(True)
    if named and sum(data[: named[0]]) <= 2:
        first = named[0] + 1
    above = [row for row in rows[:first] if len(row.cells) > 1][-2:]
    if not above:
        return table.below(first, None)
    headings = above[-1].cells
    units = len(above) == 2 and _names_times(above[0]) and not _names_times(above[1])
    numbers = [cell for cell in headings if bare_number(cell) and (units or not cell.isdecimal())]
    if numbers or re.match(r"\d+:\d", headings[0]):
        raise table.error(above[-1], "it is neither a heading nor a time with a price.")
    if units:
        width = max(len(row.cells) for row in above)
        headings = tuple(f"{above[0].cell(c)} {above[1].cell(c)}".strip() for c in range(width))
    return table.below(first, headings)


def _names_times(row: Row) -> bool:
    return len(row.filled) > 1 and any(words(cell) & (TIME | START | END) for cell in row.cells)


def _time_columns(
    table: Table, samples: list[list[str]], stamped: list[int], numeric: list[int]
) -> tuple[int | None, list[int]]:
    """Return the column that holds only the day, if any, and those that hold times."""
    days = [c for c in stamped if _days_only(samples[c])]
    times = [c for c in stamped if c not in days]
    counted = [
        c
        for c in numeric
        if words(table.headings[c]) & (TIME | START | END) and not _priced(table.headings[c])
    ]
    for column in counted[:]:
        if words(table.headings[column]) == {"date"} and len(counted) + len(times) > 1:
            days.append(column)
            counted.remove(column)
    if len(counted) == len(numeric):
        counted = counted[:-1]
    times = times or counted
    if not times and len(numeric) > 1 and not _priced(table.headings[numeric[0]]):
        times = numeric[:1] if any(table.headings) else numeric[:-1][:2]
    if not times and days:
        return None, days[:1]
    if not times:
        raise InputError(f"{table.source} has no column of times. Head one 'time' or 'from'.")
    return (days[0] if days else None), times


def _days_only(cells: list[str]) -> bool:
    stamps = [stamp for cell in cells for stamp in parse_times(cell)]
    return all(stamp.dates and not stamp.seconds for stamp in stamps)


def _priced(heading: str) -> bool:
    return _PRICE.search(heading) is not None or find_price_unit(heading) != PriceUnit()


def _start_and_end(table: Table, times: list[int]) -> tuple[int | None, int | None]:
    """Pick the columns of starts and ends. Local times beat UTC times beside them."""
    times = [c for c in times if not words(table.headings[c]) & {"utc", "gmt"}] or times
    times = [c for c in times if "intraday" not in words(table.headings[c])] or times
    first = table.rows[0]
    for column in times:
        if len(parse_times(first.cell(column))) == 2:
            return column, None
    ends = [c for c in times if (said := words(table.headings[c])) & END and not said & START]
    starts = [c for c in times if c not in ends]
    if not ends and len(starts) > 1 and not words(table.headings[starts[1]]) & (TIME | START):
        ends = starts[1:]
    return (starts[0] if starts else None), (ends[0] if ends else None)


def _rows_of_area(
    table: Table, keys: PriceKeys, prices: list[int]
) -> tuple[Table, str | None, list[str]]:
    """Keep the rows of one area. Hand the area back if it is left to name a column."""
    for column, heading in enumerate(table.headings):
        said = words(heading)
        if column in prices or not said & _AREA or "time" in said:
            continue
        areas = [area for area in dict.fromkeys(table.column(column)) if area]
        if len(areas) > 1 or (areas and keys.area):
            area = areas[_pick(table, areas, keys.area, "areas")]
            rows = tuple(row for row in table.rows if row.cell(column) == area)
            return replace(table, rows=rows), None, [f"area {area!r}"]
    named = keys.area and len(prices) == 1 and _matches(list(table.headings), keys.area)
    return table, None if named else keys.area, []


def _rows_of_sequence(table: Table, keys: PriceKeys, choices: list[str]) -> Table:
    """Keep the rows of one auction: by default the first, which is the main one."""
    for column, heading in enumerate(table.headings):
        if "sequence" in words(heading):
            numbers = [re.sub(r"\D", "", cell) for cell in table.column(column)]
            if not (found := sorted(set(numbers) - {""})):
                break
            wanted = found[0] if keys.sequence is None else str(keys.sequence)
            if wanted not in found:
                raise InputError(f"{table.source} has no sequence {wanted}, only {listed(found)}.")
            if len(found) > 1:
                choices.append(f"sequence {wanted} of {len(found)}, as tariff.sequence chooses")
            pairs = zip(table.rows, numbers, strict=True)
            return replace(table, rows=tuple(row for row, one in pairs if one in ("", wanted)))
    return table


def _price_column(table: Table, prices: list[int], wanted: str | None) -> int:
    if not prices:
        raise InputError(f"{table.source} has no column of prices.")
    if wanted is not None:
        labels = [_label(table, column) for column in prices]
        matching = _matches(labels, wanted) or [_pick(table, labels, wanted, "price columns")]
        prices = [prices[index] for index in matching]
    said = [words(heading) for heading in table.headings]
    prices = [c for c in prices if not said[c] & _OTHER] or prices
    if wanted is None and said[prices[0]] & _OTHER:
        for column, heading in enumerate(table.headings):
            if _PRICE.search(heading) and not said[column] & _OTHER:
                raise InputError(
                    f"{table.source} has no prices under {heading!r}. To take "
                    f"{table.headings[prices[0]]!r} instead, name it with tariff.column."
                )
    counters = (
        _COUNTERS | TIME | PERIOD | {"settlement"} | ({"day"} if {"month"} in said else set())
    )
    prices = [c for c in prices if not said[c] or said[c] - counters] or prices
    prices = [c for c in prices if table.headings[c].strip("#")] or prices
    prices = [c for c in prices if not _measures(table.headings[c])] or prices
    if len(prices) > 1:
        _pick(table, [_label(table, column) for column in prices], None, "price columns")
    return prices[0]


def _measures(heading: str) -> bool:
    """Whether a heading plainly names something other than money."""
    money = _priced(heading) or re.search(r"fee|charge", heading, re.IGNORECASE)
    return not money and _QUANTITY.search(heading) is not None


def _label(table: Table, column: int) -> str:
    return table.headings[column] or str(column + 1)


def _matches(names: list[str], wanted: str) -> list[int]:
    """Return the names that equal the wanted one, or else those that have it as a whole word."""
    word = re.compile(rf"(?<![^\W_]){re.escape(wanted.strip())}(?![^\W_])", re.IGNORECASE)
    equal = [index for index, name in enumerate(names) if word.fullmatch(name)]
    return equal or [index for index, name in enumerate(names) if word.search(name)]


def _pick(table: Table, names: list[str], wanted: str | None, kind: str) -> int:
    matching = list(range(len(names))) if wanted is None else _matches(names, wanted)
    if not matching and wanted is not None:
        advice = nearest(wanted, names)
        raise InputError(f"{table.source} has no {wanted!r} among its {kind}. {advice}")
    if len(matching) > 1:
        raise InputError(
            f"{table.source} has several {kind}: {listed([repr(names[i]) for i in matching], 12)}. "
            "Name one with --tariff-area, or with tariff.area or tariff.column in the study."
        )
    return matching[0]
