"""The one reader of tables whose rows hold for stretches of time.

Tariffs, forecasts and schedules are read through it, and `read_quantity` reads any other number
that changes over time. Each module imports only from those above it:

- `bare_numbers`: what a number such as 7, 630 or 0.25 means as a time.
- `calendar_columns`: the months and the days of the week in which a row holds.
- `windows`: rows that hold for several windows of the day.
- `columns`: which columns hold starts, ends, dates and lengths.
- `times`: the cells of those columns as seconds, with their dates and time zones.
- `intervals`: how long each row holds, clock changes and overlaps.
- `many_days`: reading, of a table of many days, only those that a horizon needs.
- `horizon`: laying rows on the clock or the calendar over a horizon.
- `elapsed`: the same for rows whose times may count from the model's start.
- `reader`: reading a file, and choosing its area and its column of values.
- `quantity`: reading one quantity, given a description of its headings and units.
"""

from hydro_opt.files.time_series.quantity import read_quantity
from hydro_opt.study.profiles import SeriesQuantity

__all__ = ["SeriesQuantity", "read_quantity"]
