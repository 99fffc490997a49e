"""Tariffs with no dates, whose rows may hold on some days of the week only."""

import re
from dataclasses import replace
from functools import lru_cache

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import words
from hydro_opt.files.tariff_file.intervals import read_intervals
from hydro_opt.files.tariff_file.layout import Layout
from hydro_opt.files.tariff_file.timeline import undated_steps
from hydro_opt.network.operation import DAY
from hydro_opt.problem.billing import Prices
from hydro_opt.study.clock import WEEKDAYS
from hydro_opt.study.tables import Band, PriceKeys
from hydro_opt.study.tariff import CalendarPeriod, Steps, repeated

_DAYS = {"day", "days", "weekday", "weekdays", "dow", "daytype", "tage", "wochentag", "jours"}


def column_of_days(layout: Layout) -> int | None:
    """Return the column that says on which days of the week each row holds, if there is one."""
    table = layout.table
    for column, heading in enumerate(table.headings):
        cells = set(table.column(column)) - {""}
        if column in (layout.start, layout.end, layout.price) or not cells:
            continue
        said = words(heading) - {"of", "the", "week", "type"}
        headed = said and said <= _DAYS and not (len(cells) == 1 and min(cells)[0].isdecimal())
        if headed or any(0 < len(_days(cell)) < len(WEEKDAYS) for cell in cells):
            return column
    return None


def weekly_prices(
    layout: Layout,
    column: int,
    prices: list[float | None],
    keys: PriceKeys,
    period: CalendarPeriod,
    notes: list[str],
) -> Prices:
    """Return the horizon's prices, each day's from the rows that name it."""
    table = layout.table
    for row in table.rows:
        if not _days(cell := row.cell(column)):
            cause = f"{cell!r} is not days of the week, such as Mon-Fri, weekends or all."
            raise table.error(row, cause)

    def steps_on(day: str) -> Steps:
        own = [index for index, row in enumerate(table.rows) if day in _days(row.cell(column))]
        if not own:
            raise InputError(
                f"{table.source} has no prices for {day}. Add rows for it, or begin the horizon "
                "on another day with --date or with horizon.date in the study."
            )
        part = replace(table, rows=tuple(table.rows[index] for index in own))
        own_prices = [prices[index] for index in own]
        intervals, _ = read_intervals(replace(layout, table=part), own_prices, keys, None, notes)
        steps, cycle = undated_steps(replace(part, source=f"{table.source} ({day})"), intervals)
        if cycle > DAY:
            raise table.error(intervals[-1].row, "its time is not a time of day.")
        return steps

    if period.date is None:
        if any(_days(cell) != WEEKDAYS for cell in table.column(column)):
            raise InputError(
                f"{table.source} has prices by day of the week, in column "
                f"{table.headings[column] or column + 1!r}. Say on which day the horizon begins, "
                "with --date or with horizon.date in the study."
            )
        return repeated(steps_on(WEEKDAYS[0]), DAY, period)
    count = min(len(WEEKDAYS), -(-(period.start_clock + period.duration) // DAY))
    days = (WEEKDAYS * 2)[period.date.weekday() :][:count]
    steps = [
        (n * DAY + start, price) for n, day in enumerate(days) for start, price in steps_on(day)
    ]
    return repeated(steps, count * DAY, period)


@lru_cache(maxsize=256)
def _days(cell: str) -> tuple[str, ...]:
    """Return the days that a cell names, as a band of the study would; none if it is not days."""
    text = re.sub(r"^(all ?(days|week)|every ?day|daily)$", "all", cell.lower())
    if not re.match(r"[a-z]{3}", text):
        return ()
    try:
        return Band.model_validate({"price": 0, "days": re.split(r"[,;/&+]| and ", text)}).days
    except ValueError:
        return ()
