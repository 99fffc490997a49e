"""What the bare numbers in a column of times count: hours, minutes, or periods of a day."""

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import PERIOD, Table, words
from hydro_opt.network.operation import DAY, HOUR

# The length of a period, by how many there are in a day of 23, 24 or 25 hours.
_PERIODS = {
    hours * HOUR // length: length
    for length in (HOUR, 1800, 900, 600, 300)
    for hours in (23, 24, 25)
}
_HOURS = {"hour", "hours", "hr", "hrs", "h", "he", "stunde", "heure", "hora", "ora", "uur"}


def seconds_in_unit(table: Table, column: int, numbers: list[float], dated: bool) -> int:
    """Return the seconds in a bare number. `dated` says that another column has each row's day."""
    said, largest = words(table.headings[column]), max(numbers, default=0)
    fractions = any(number % 1 for number in numbers)
    if said & {"s", "sec", "seconds"} and largest <= 31 * DAY:
        return 1
    if said & {"min", "minute", "minutes"} and not said & PERIOD:
        return 60
    if largest <= 1 and fractions:
        return DAY
    if not numbers or fractions or largest > max(_PERIODS):
        return 60 if said & {"min", "minute", "minutes"} else HOUR
    in_hours = bool(said & _HOURS) and not said & {"half", "quarter"}
    in_periods = bool(said & PERIOD) and not in_hours
    count = int(largest) + (min(numbers) == 0)
    length = _PERIODS.get(count) or _PERIODS.get(int(largest))
    # A few numbers, such as 0, 7 and 48, do not number the periods of a day.
    if length == HOUR or 2 * len(set(numbers)) < count:
        length = HOUR if largest <= 25 and length else None
    if length and (length == HOUR or in_periods or (dated and not in_hours)):
        return length
    if in_periods or (length and (dated or not in_hours)):
        raise InputError(
            f"{table.source}: the numbers {min(numbers):g} to {largest:g} in column "
            f"{table.headings[column] or column + 1!r} may be hours or shorter periods. Head it "
            "'hour' for hours, or 'period' for all the periods of a day, or write times "
            "such as 07:30."
        )
    return HOUR
