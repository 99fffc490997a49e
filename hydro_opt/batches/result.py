"""What a batch returns: a row for each scenario, and the totals of its groups.

Neither the rows nor the totals hold a timing, so they repeat exactly under a work limit.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from math import fsum
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from hydro_opt.api.record import GENERATOR
from hydro_opt.batches.headline import headline
from hydro_opt.batches.job import NOT_RUN, SummaryEntry
from hydro_opt.batches.planning import BatchPlan, PlannedScenario
from hydro_opt.batches.table import COLUMNS, FILE_COLUMNS
from hydro_opt.files.schedule_file.link_names import guarded
from hydro_opt.study.provenance import versions

if TYPE_CHECKING:
    import pandas as pd


Row = dict[str, Any]

FORMAT = 1
_DECIMALS = 6
_MOST_WARNINGS = 20
_EXAMPLE = "For example: "
_TIME_OR_AMOUNT = re.compile(r"(?<= )\d+[:.]\d+")


@dataclass(frozen=True)
class GroupTotal:
    """The sums over those scenarios of a group that have both a schedule and a baseline.

    `left_out` names the others. With none to compare, the sums are None. Without prices, every
    cost is in kWh.
    """

    group: str
    scenarios: int
    compared: int
    left_out: tuple[str, ...]
    priced: bool
    volume_unit: str
    cost: float | None = None
    baseline_cost: float | None = None
    saving: float | None = None
    saving_share: float | None = None
    stored_water: float | None = None
    net_saving: float | None = None
    net_share: float | None = None
    energy_kwh: float | None = None
    baseline_kwh: float | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Batch:
    """What `batch` returns, however it ends. Numbers are in each model's own units.

    `stopped` says why some scenarios were not run, or is None. `reused` counts those that an
    earlier run had finished, and `files` are the batch's own, if it had a folder.
    """

    _rows: tuple[Row, ...]
    _totals: tuple[GroupTotal, ...]
    _warnings: Mapping[str, int]
    consecutive: bool
    stopped: str | None
    reused: int
    seconds: float
    files: tuple[Path, ...] = ()
    _notes: frozenset[str] = frozenset()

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
        record = {
            "format": FORMAT,
            "generator": GENERATOR,
            "command": "batch",
            "accepted": self.accepted,
            "consecutive": self.consecutive,
            "stopped": self.stopped,
            "totals": [asdict(each) | {"left_out": list(each.left_out)} for each in self._totals],
            "scenarios": [dict(row) for row in self._rows],
            "warnings": [
                {
                    "message": message,
                    "scenarios": count,
                    "note": message.removeprefix(_EXAMPLE) in self._notes,
                }
                for message, count in self._warnings.items()
            ],
            "versions": dict(versions()),
            "reused": self.reused,
            "seconds": round(self.seconds, 3),
        }
        return record | {"headline": headline(record)}

    def __repr__(self) -> str:
        accepted = sum(row["accepted"] for row in self._rows)
        return f"<Batch: {accepted} of {len(self._rows)} scenarios accepted>"


def summarise(
    plan: BatchPlan, entries: Sequence[SummaryEntry], folder: Callable[[str], str] | None
) -> tuple[tuple[Row, ...], tuple[GroupTotal, ...]]:
    """Return a row for each scenario and a total for each group.

    `folder` gives the path of a scenario's files from its folder's name, if they were saved.
    """
    rows: dict[int, Row] = {}
    totals = []
    for group, places in plan.groups.items():
        prices = [entries[place].figures.water_price for place in places]
        if plan.consecutive:
            # At one price, the days' gains add up to the worth of what is in the tanks at the end.
            known = [price for price in prices if price is not None]
            prices = [fmean(known or [0.0])] * len(places)
        for place, price in zip(places, prices, strict=True):
            rows[place] = _row(plan.scenarios[place], group, entries[place], price or 0.0, folder)
        planned = [plan.scenarios[place] for place in places]
        totals.append(_total(group, planned, [rows[place] for place in places]))
    return tuple(rows[place] for place in sorted(rows)), tuple(totals)


def summary_csv(rows: Sequence[Row]) -> bytes:
    """Return `summary.csv`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return guarded(" ".join(value.split())) if isinstance(value, str) else value


def _row(
    planned: PlannedScenario,
    group: str,
    entry: SummaryEntry,
    water_price: float,
    folder: Callable[[str], str] | None,
) -> Row:
    scenario, figures = planned.scenario, entry.figures
    row: Row = {"name": scenario.name, "group": group}
    for column in COLUMNS:
        value = getattr(scenario, column)
        row[column] = str(value) if value and column in (*FILE_COLUMNS, "date") else value
    row |= planned.job.search if planned.job else {}  # with the default limits
    row.pop("strict", None)
    saving = net_saving = None
    if figures.cost is not None and figures.baseline_cost is not None:
        saving = figures.baseline_cost - figures.cost
        net_saving = saving + water_price * (figures.stored_water or 0.0)
    numbers = {
        "cost": figures.cost,
        "baseline_cost": figures.baseline_cost,
        "saving": saving,
        "stored_water": figures.stored_water,
        "net_saving": net_saving,
        "energy_kwh": figures.energy_kwh,
        "baseline_kwh": figures.baseline_kwh,
    }
    return {
        **row,
        "status": figures.status,
        "accepted": figures.status == "accepted",
        **{name: None if value is None else _rounded(value) for name, value in numbers.items()},
        "baseline_accepted": figures.baseline_accepted,
        "eased": figures.eased,
        "folder": folder(planned.folder) if folder and figures.status != NOT_RUN else None,
        "message": figures.message,
        "peak_kw": figures.peak_kw and _rounded(figures.peak_kw),
        "baseline_peak_kw": figures.baseline_peak_kw and _rounded(figures.baseline_peak_kw),
        "eased_limits": figures.eased_limits,
        "baseline_misses": figures.baseline_misses,
        "unserved_today": figures.unserved_today,
    }


def _total(group: str, planned: Sequence[PlannedScenario], rows: Sequence[Row]) -> GroupTotal:
    compared = [row for row in rows if row["saving"] is not None]
    left_out = tuple(row["name"] for row in rows if row["saving"] is None)
    priced = all(each.priced for each in planned)
    sums: Row = {}
    if compared:
        names = "cost baseline_cost saving stored_water net_saving energy_kwh baseline_kwh"
        sums = {name: _rounded(fsum(row[name] for row in compared)) for name in names.split()}
        if (today := sums["baseline_cost"]) > 0:
            water_gained = max(0.0, sums["net_saving"] - sums["saving"])
            sums |= {
                "saving_share": sums["saving"] / today,
                "net_share": sums["net_saving"] / (today + water_gained),
            }
    return GroupTotal(
        group, len(rows), len(compared), left_out, priced, planned[0].volume_unit, **sums
    )


def _rounded(value: float) -> float:
    return round(value, _DECIMALS) + 0.0


def commonest_warnings(entries: Sequence[SummaryEntry]) -> dict[str, int]:
    """Count the scenarios with each warning. Those that differ only in their figures are one.

    Notes are counted too, and come after the warnings.
    """
    warnings = _commonest([entry.warnings for entry in entries])
    return warnings | _commonest([entry.figures.notes for entry in entries])


def _commonest(lists: Sequence[Sequence[str]]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    shown: dict[str, str] = {}
    for warnings in lists:
        kinds = {_TIME_OR_AMOUNT.sub("#", warning): warning for warning in warnings}
        counts.update(kinds.keys())
        for kind, warning in kinds.items():
            first = shown.setdefault(kind, warning)
            if first != warning and not first.startswith(_EXAMPLE):
                shown[kind] = _EXAMPLE + first
    return {shown[kind]: count for kind, count in counts.most_common(_MOST_WARNINGS)}
