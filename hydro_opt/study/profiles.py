"""A quantity over time that a study gives as one number, as 24 values by the hour, or as a file."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.problem import CostTerm
from hydro_opt.study import values
from hydro_opt.study.faults import Key, listed
from hydro_opt.study.tables import Keys
from hydro_opt.study.tariff import CalendarPeriod, ResolvedTariff, repeated


@dataclass(frozen=True)
class SeriesQuantity:
    """What to look for in a file, and what to call it.

    - `noun` names one value in messages.
    - `words` mark the heading of its column, in any case. So does one of its units.
    - `units` gives each unit's factor to the base unit, which is the first with a factor of 1. A
      file may write `g/kWh` as `g per kWh` or `g_kwh`, or with one of the words, as `gCO2eq/kWh`.
    - `largest` is the largest likely size in the base unit. Larger values are refused if no unit
      is stated, and get a warning if one is.
    - `signed` allows negative values.
    - `settings` says how the user can give each keyword argument of `read_quantity`, as in
      {"unit": "carbon.unit in the study"}. Messages advise only those that are listed.
    """

    noun: str
    words: tuple[str, ...]
    units: Mapping[str, float] = field(hash=False)
    largest: float
    signed: bool = False
    settings: Mapping[str, str] = field(default_factory=dict, hash=False)

    @property
    def base_unit(self) -> str:
        """The unit of the values that are returned."""
        return next(unit for unit, factor in self.units.items() if factor == 1)

    def find_unit(self, text: str) -> str | None:
        """Return the one of `units` that a text states, if any."""
        plain = plain_words(text)
        word = "|".join(map(_spelled, self.words))
        per = rf"s? ?(?:(?:of )?(?:{word})[\w .]{{0,12}}?)? ?(?:/|per| ) ?"
        for unit in sorted(self.units, key=len, reverse=True):
            pattern = per.join(map(_spelled, unit.split("/")))
            if re.search(rf"(?<![a-z]){pattern}(?![a-z])", plain):
                return unit
        return None

    def is_named_in(self, text: str) -> bool:
        """Whether a text has one of the words."""
        return any(
            re.search(rf"(?<![a-z]){_spelled(word)}", plain_words(text)) for word in self.words
        )


def plain_words(text: str) -> str:
    """Write a text in lower case, with its words apart, and its subscripts as digits."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    return re.sub(r"[\s_-]+", " ", text).lower()


def _spelled(word: str) -> str:
    """Return a pattern for a word, which `plain_words` may have split as it does `kWh`."""
    return " ?".join(map(re.escape, plain_words(word).replace(" ", "")))


@dataclass(frozen=True)
class ResolvedTerm:
    """A cost term, the line that says how the study was understood, and whether it has a price."""

    term: CostTerm
    description: str
    is_priced: bool


class ProfileKeys(Keys):
    """How to read a quantity that changes over time."""

    unit: values.Name = None
    """The unit of the values. By default that which the file states, or else the usual one."""
    column: values.Name = None
    """The heading of the file's column, or a part of it."""
    area: values.Name = None
    """The area to take from a file with several, in rows or in columns."""
    day_first: values.OptionalFlag = None
    """Whether 01/02/2026 in the file is 1 February."""


# Reads a file that a study names. It raises InputError if it cannot.
ProfileReader = Callable[[Path, SeriesQuantity, ProfileKeys], ResolvedTariff]


@dataclass(frozen=True)
class Profiles:
    """Lays a study's profiles over a horizon. `refuse` is told of each fault."""

    period: CalendarPeriod
    read: ProfileReader
    refuse: Callable[[Key, str], None]

    def of(
        self, key: Key, given: values.ProfileValue, quantity: SeriesQuantity, keys: ProfileKeys
    ) -> ResolvedTariff | None:
        """Return the values of a key in the quantity's base unit, or None if they are refused."""
        try:
            if isinstance(given, Path):
                return self.read(given, quantity, keys)
            return self._written(given if isinstance(given, tuple) else (given,), quantity, keys)
        except ValueError as error:
            self.refuse(key, str(error))
            return None

    def _written(
        self, numbers: tuple[float, ...], quantity: SeriesQuantity, keys: ProfileKeys
    ) -> ResolvedTariff:
        units = listed(list(quantity.units), 12)
        unit = quantity.base_unit if keys.unit is None else quantity.find_unit(keys.unit)
        if unit is None:
            raise ValueError(f"{keys.unit!r} is not a unit of {quantity.noun}. Use one of {units}.")
        if min(numbers) < 0 and not quantity.signed:
            raise ValueError(f"a {quantity.noun} cannot be negative.")
        if (size := max(map(abs, numbers))) * quantity.units[unit] > quantity.largest:
            raise ValueError(
                f"{size:g} is too large for a {quantity.noun} in {unit}. If it is in another unit, "
                f"give {quantity.settings['unit']} as one of {units}."
            )
        steps = [(hour * HOUR, value * quantity.units[unit]) for hour, value in enumerate(numbers)]
        return ResolvedTariff(repeated(steps, DAY, self.period), "the study")
