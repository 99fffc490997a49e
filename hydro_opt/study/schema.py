"""The study: all that the user asks of a network, checked as far as it can be without one."""

from collections.abc import Iterator, Mapping
from typing import Any, Self, get_args

from pydantic import Field, ValidationError
from pydantic_core import ErrorDetails

from hydro_opt.study import tables
from hydro_opt.study.carbon import CarbonKeys
from hydro_opt.study.faults import Key, StudyError, StudyFault, close_names, dotted, nearest
from hydro_opt.study.horizon import horizon_faults
from hydro_opt.study.tariff import SOURCES, band_faults

_WATER_TABLES = ("sources", "deliveries", "towers")
# Keys whose meaning comes from their table. Under [tanks], `min` is no misplaced limit on pressure.
_COMMON_WORDS = {"min", "max", "price", "cost", "rates", "flow", "head", "file", "unit", "area"}
_COMMON_WORDS |= {"band", "bands", "factor", "duration", "date", "periods", "exclude", "sequence"}
_COMMON_WORDS |= {"pumps", "pipes", "tank", "hourly", "max_inflow", "max_outflow", "max_flow"}


class Study(tables.Keys):
    """A horizon, prices and limits, with the keys of the study file. All are optional.

    `Study(pumps={"max_starts": 3}, pressure={"min": "30 m"})`. Faults raise `InputError`.
    """

    horizon: tables.Horizon = Field(default_factory=tables.Horizon)
    """The stretch of time to schedule."""
    tariff: tables.Tariff = Field(default_factory=tables.Tariff)
    """Prices and charges. By default, those of the model's [ENERGY] section."""
    carbon: CarbonKeys = Field(default_factory=CarbonKeys)
    """The carbon intensity of electricity, and its price."""
    pumps: tables.Pumps = Field(default_factory=tables.Pumps)
    """What pumps may do."""
    links: tables.Links = Field(default_factory=tables.Links)
    """Scheduled valves and pipes, and bypasses."""
    stations: tables.Stations = Field(default_factory=tables.Stations)
    """Groups of pumps whose summed power is charged for or capped."""
    tanks: tables.Tanks = Field(default_factory=tables.Tanks)
    """Limits on tank levels."""
    pressure: tables.Pressure = Field(default_factory=tables.Pressure)
    """Limits on pressure."""
    demand: tables.DemandKeys = Field(default_factory=tables.DemandKeys)
    """The demand to plan for."""
    sources: tables.Sources = Field(default_factory=tables.Sources)
    """Reservoirs whose water is paid for or limited."""
    deliveries: tables.Deliveries = Field(default_factory=tables.Deliveries)
    """Borders where water is bought or sold."""
    towers: tables.Towers = Field(default_factory=tables.Towers)
    """Tanks that are filled from above and drained from below."""
    velocity: tables.Velocity = Field(default_factory=tables.Velocity)
    """Limits on the velocity in pipes and valves."""
    sizing: tables.Sizing = Field(default_factory=tables.Sizing)
    """Which pipes are open to sizing."""
    valves: tables.Valves = Field(default_factory=tables.Valves)
    """Where pressure-reducing valves may be placed."""
    set_points: tables.SetPointKeys = Field(default_factory=tables.SetPointKeys)
    """The tables of levels that `set-points` may write."""
    replay: tables.ReplayKeys = Field(default_factory=tables.ReplayKeys)
    """How a schedule is proven."""

    def __init__(self, /, **keys: object) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise StudyError([_fault(details) for details in error.errors()]) from None
        if faults := list(_contradictions(self)):
            raise StudyError(faults)

    @classmethod
    def model_validate(cls, obj: Any, **_options: object) -> Self:  # noqa: ANN401
        """Build a study from a mapping, raising `InputError` as the constructor does."""
        return cls(**dict(obj))


def sift(keys: Mapping[str, object]) -> tuple[Study, list[StudyFault]]:
    """Return the study that the sound keys make, and the faults of the others.

    What is sound can then be checked against the network, so that one message lists everything.
    """
    faults: list[StudyFault] = []
    while True:
        try:
            return Study(**keys), faults
        except StudyError as error:
            faults += error.faults
            for fault in error.faults:
                keys = _without(keys, fault.key)


def _without(keys: Mapping[str, object], key: Key) -> dict[str, object]:
    """Drop a key. A fault inside a list drops the whole list."""
    name, rest = str(key[0]), key[1:]
    kept = {other: value for other, value in keys.items() if other != name}
    if rest and isinstance(inner := keys.get(name), Mapping) and isinstance(rest[0], str):
        kept[name] = _without(inner, rest)
    return kept


def _fault(details: ErrorDetails) -> StudyFault:
    key = details["loc"]
    if details["type"] == "extra_forbidden":
        return StudyFault(key, f"unknown key. {_advice(key, details['input'])}")
    if details["type"] == "value_error":
        return StudyFault(key, str(details["ctx"]["error"]))
    causes = {"missing": "is missing.", "model_type": "must be a table of keys."}
    return StudyFault(key, causes.get(details["type"], f"{details['msg']}."))


def _advice(key: Key, value: object) -> str:
    """Say what an unknown key was probably meant to be."""
    name, known = str(key[-1]), _table_at(key[:-1]).model_fields
    if isinstance(value, Mapping) and len(key) == 4 and key[1] == "id":
        return f"An id with a dot needs quotes: [{dotted((*key[:2], f'{key[2]}.{name}'))}]."
    if isinstance(value, Mapping) and "id" in known and not close_names(name, known):
        element = (*key[:-1], "id", name)
        if all(close_names(str(inner), _table_at(element).model_fields) for inner in value):
            return f"The table of one element is written [{dotted(element)}]."
    homes = [(table,) for table in Study.model_fields] + [
        (table, "id", "ID") for table in ("links", "stations", *_WATER_TABLES)
    ]
    homes = [home for home in homes if name in _table_at(home).model_fields and name != "id"]
    if own := [home for home in homes if home[0] == key[0]]:
        homes = own
    elif len(key) > 1 and (name in _COMMON_WORDS or close_names(name, known)):
        homes = []
    if homes:
        return f"It belongs under {' or '.join(f'[{dotted(home)}]' for home in homes)}."
    return nearest(name, known)


def _table_at(key: Key) -> type[tables.Keys]:
    """Return the kind of table that stands at a key."""
    table: type[tables.Keys] = Study
    parts = iter(key)
    for part in parts:
        kind: Any = table.model_fields[str(part)].annotation
        if part in ("id", "bands"):
            next(parts)
            kind = tables.Band if part == "bands" else get_args(kind)[1]
        table = kind
    return table


def _contradictions(study: Study) -> Iterator[StudyFault]:
    tariffs: dict[Key, tables.PumpTariff] = {("tariff",): study.tariff}
    tariffs |= {("tariff", "id", pump): keys for pump, keys in study.tariff.id.items()}
    for table, keys in tariffs.items():
        sources = [source for source in SOURCES if getattr(keys, source) is not None]
        for extra in sources[1:]:
            yield StudyFault((*table, extra), f"{sources[0]} already gives the prices. Keep one.")
        if keys.bands is not None:
            yield from (StudyFault((*table, "bands"), cause) for cause in band_faults(keys.bands))
    yield from horizon_faults(study.horizon)
