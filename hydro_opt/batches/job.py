"""What a process is sent to run one scenario, and what it sends back. Neither needs a disk."""

import hashlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hydro_opt.study.schema import Study

State = dict[str, Any] | None

# A process has hung after so many silent seconds, and one more for so many bytes of the model.
_TIMEOUT, _BYTES_A_SECOND = 120.0, 1000
# Without a time limit, a scenario may take this long, and a second more for so many solves.
_LONGEST, _SOLVES_A_SECOND = 3600.0, 100


@dataclass(frozen=True)
class Attachment:
    """An input file that travels with a job. `shown` is its name for the user."""

    shown: str
    sha256: str
    size: int
    packed: bytes = field(repr=False)

    @classmethod
    def of(cls, shown: str, data: bytes) -> Self:
        """Pack a file's content."""
        return cls(shown, hashlib.sha256(data).hexdigest(), len(data), zlib.compress(data))

    @property
    def path(self) -> Path:
        """Where it is unpacked, from the working folder of the job's process."""
        return Path(self.sha256[:16], Path(self.shown).name)


@dataclass(frozen=True)
class ChainStates:
    """Where our schedules have left the network, and where today's operation has."""

    ours: State = None
    todays: State = None


@dataclass(frozen=True)
class ScenarioJob:
    """A call of `schedule`. Its `study` and its `conditions` name files among the `attachments`.

    `conditions` hold for today's operation too, and `search` is the rest of the keywords. `states`
    is None unless the scenario is one of consecutive days. `plugin` is a method of the user's own,
    pickled. `name` is the scenario's, for the log.
    """

    model: Attachment
    study: Study | None
    study_file: Attachment | None
    attachments: tuple[Attachment, ...]
    conditions: Mapping[str, Any]
    search: Mapping[str, Any]
    plugin: bytes | None = None
    with_report: bool = False
    states: ChainStates | None = None
    name: str = ""

    @property
    def timeout(self) -> float:
        """The seconds without a sign of life after which its process has hung."""
        return _TIMEOUT + self.model.size / _BYTES_A_SECOND

    @property
    def longest(self) -> float:
        """The seconds after which it is given up, even if it shows signs of life."""
        if self.search["time_limit"] is not None:
            return float(2 * self.search["time_limit"] + self.timeout)
        return float(_LONGEST + self.search["work_limit"] / _SOLVES_A_SECOND)

    @property
    def leaves_no_state(self) -> bool:
        """A plug-in runs in the job's own process, and may leave anything behind."""
        return not self.plugin

    def failure(self, message: str, disturbed: bool = False) -> "JobResult":
        """Return the result that says why it could not be done."""
        return JobResult.failure(message, disturbed)


@dataclass(frozen=True)
class SummaryFigures:
    """What the summary needs of one scenario, in the model's units.

    `stored_water` is what our tanks gain over the horizon beyond what today's do, and `water_price`
    the worth of a unit of it. `ours` and `todays` are the states that a next day begins from.
    """

    status: str
    message: str = ""
    cost: float | None = None
    energy_kwh: float | None = None
    eased: int | None = None
    baseline_cost: float | None = None
    baseline_kwh: float | None = None
    baseline_accepted: bool | None = None
    stored_water: float | None = None
    water_price: float | None = None
    ours: State = None
    todays: State = None
    peak_kw: float | None = None
    baseline_peak_kw: float | None = None
    eased_limits: str = ""
    baseline_misses: str = ""
    unserved_today: str = ""
    # Those of its warnings that the headline stands for, and those that are housekeeping.
    restated: Sequence[str] = ()
    notes: Sequence[str] = ()


FAILED, NOT_RUN = "failed", "not run"


@dataclass(frozen=True)
class JobResult:
    """A scenario's figures, the files of its folder, and the content of its `result.json`.

    It is `disturbed` if a process was lost on the way, so that another try may end otherwise.
    """

    figures: SummaryFigures
    files: Mapping[str, bytes] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)
    disturbed: bool = False

    @classmethod
    def failure(cls, message: str, disturbed: bool = False) -> Self:
        """Return the result of a scenario that has no verdict."""
        return cls(SummaryFigures(FAILED, message), disturbed=disturbed)


@dataclass(frozen=True)
class SummaryEntry:
    """What is kept in memory of a scenario. It is `reused` if an earlier run did the work."""

    figures: SummaryFigures
    warnings: tuple[str, ...] = ()
    reused: bool = False
