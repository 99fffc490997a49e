"""What a batch returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydro_opt.api.record import GENERATOR
from hydro_opt.batches.summary import Row, Total
from hydro_opt.study.provenance import versions

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class Batch:
    """What `batch` returns, however it ends. Numbers are in each model's own units.

    `stopped` says why some scenarios were not run, or is None. `reused` counts those that an
    earlier run had finished, and `files` are the batch's own, if it had a folder.
    """

    _rows: tuple[Row, ...]
    _totals: tuple[Total, ...]
    _warnings: Mapping[str, int]
    consecutive: bool
    stopped: str | None
    reused: int
    seconds: float
    files: tuple[Path, ...] = ()

    @property
    def accepted(self) -> bool:
        """Whether every scenario has an accepted schedule."""
        return all(row["accepted"] for row in self._rows)

    @property
    def table(self) -> "pd.DataFrame":
        """What `summary.csv` holds: a row for each scenario."""
        import pandas as pd

        return pd.DataFrame(list(self._rows))

    @property
    def totals(self) -> "pd.DataFrame":
        """The saving against today, in a row for each group of scenarios that add up."""
        import pandas as pd

        return pd.DataFrame(self.to_dict()["totals"])

    def to_dict(self) -> dict[str, Any]:
        """Return what `batch.json` holds."""
        return {
            "format": FORMAT,
            "generator": GENERATOR,
            "command": "batch",
            "accepted": self.accepted,
            "consecutive": self.consecutive,
            "stopped": self.stopped,
            "totals": [asdict(each) | {"left_out": list(each.left_out)} for each in self._totals],
            "scenarios": [dict(row) for row in self._rows],
            "warnings": [
                {"message": message, "scenarios": count}
                for message, count in self._warnings.items()
            ],
            "versions": dict(versions()),
            "reused": self.reused,
            "seconds": round(self.seconds, 3),
        }

    def __repr__(self) -> str:
        accepted = sum(row["accepted"] for row in self._rows)
        return f"<Batch: {accepted} of {len(self._rows)} scenarios accepted>"
