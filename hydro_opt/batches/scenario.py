"""One scenario: the settings of one call of `schedule`."""

import datetime
import os
from dataclasses import dataclass, field, fields
from typing import Self


@dataclass(frozen=True)
class InputSource:
    """A file, a catalogue name or an object, with its `label` as the user wrote it."""

    identity: str
    label: str = field(compare=False)
    value: object = field(compare=False)

    @classmethod
    def of_path(cls, label: str, path: str | os.PathLike[str]) -> Self:
        """Name a file or one of the catalogue's networks."""
        return cls(os.path.abspath(path), label, path)

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True)
class ScenarioSettings:
    """The fields are the columns of a table of scenarios. None leaves a setting to the study."""

    name: str
    network: InputSource
    study: InputSource | None = None
    tariff: InputSource | None = None
    date: datetime.date | None = None
    demand_factor: float | None = None
    demand_band: float | None = None
    forecast: InputSource | None = None
    method: str = "auto"
    seed: int = 0
    time_limit: float | None = None
    work_limit: int | None = None


COLUMNS = tuple(each.name for each in fields(ScenarioSettings))
FILE_COLUMNS = ("network", "study", "tariff", "forecast")
