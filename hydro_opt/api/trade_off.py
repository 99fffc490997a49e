"""The public function `trade_off`, its result, and the folder that it writes."""

import csv
import io
import re
import threading
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Unpack

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.api.arguments import Conditions, budget_of, check_path, settings_of
from hydro_opt.api.inputs import PathLike, Prices, read_inputs
from hydro_opt.api.output_folder import (
    RESULT,
    OutputFolder,
    check_files,
    check_folder,
    files_of,
    set_aside,
    write_files,
    writing_to,
)
from hydro_opt.api.record import GENERATOR, record
from hydro_opt.api.result import Result
from hydro_opt.api.running import check_decisions
from hydro_opt.api.strict import with_strict
from hydro_opt.driver.budget import Progress
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.report import wording
from hydro_opt.scheduling.front import total_starts, trace_front
from hydro_opt.study.schema import Study
from hydro_opt.workers.interrupts import keeps_its_best, postponed
from hydro_opt.workers.worker import Worker

if TYPE_CHECKING:
    import pandas as pd


FORMAT = 1
_COLUMNS = ("starts", "cost", "extra_cost", "energy_kwh", "peak_kw", "folder")


@dataclass(frozen=True, repr=False, eq=False)
class Front:
    """What `trade_off` returns. `points` has accepted results by their starts, the fewest first.

    Each costs less than all before it. `first` is the result of the search under the study as it
    is. If there are no points, that says why.
    """

    points: Mapping[int, Result]
    first: Result

    @property
    def accepted(self) -> bool:
        """Whether there is any point."""
        return bool(self.points)

    @property
    def table(self) -> "pd.DataFrame":
        """What `front.csv` holds, by the number of starts."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=_COLUMNS).set_index("starts")

    def to_dict(self) -> dict[str, Any]:
        """Return what `front.json` holds."""
        outcome = self.first.outcome
        baseline = outcome.baseline
        return {
            "format": FORMAT,
            "generator": GENERATOR,
            "command": "trade-off",
            "model": outcome.model_name,
            "reader": outcome.reader,
            "accepted": self.accepted,
            "headline": self._headline(),
            "strict": outcome.problem.strict,
            "method": outcome.method,
            "points": self._rows(),
            "baseline": baseline
            and {
                "starts": total_starts(baseline, outcome.problem),
                "cost": baseline.bill.cost,
                "peak_kw": baseline.bill.peak_power,
                "accepted": baseline.accepted,
            },
            "interrupted": outcome.interrupted,
        }

    def save(self, folder: PathLike) -> tuple[Path, ...]:
        """Write the table, the plot and each point's folder, and return their paths."""
        from hydro_opt.report.front_plot import front_plot  # brings in matplotlib

        check_path("folder", folder)
        text = io.StringIO()
        writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows())
        files = {TABLE: text.getvalue().encode()}
        outcomes = {starts: point.outcome for starts, point in self.points.items()}
        if outcomes:
            files[PLOT] = front_plot(outcomes)
        check_front_folder(Path(folder), self.first.inputs)
        with postponed(), writing_to(Path(folder)):
            return save_front(Path(folder), files, self.to_dict(), outcomes, self.first.inputs)

    def _headline(self) -> str:
        if not self.points:
            return wording.headline(self.first.outcome)
        return wording.front_headline(self.points[max(self.points)].outcome, len(self.points))

    def _rows(self) -> list[dict[str, object]]:
        least = min((point.cost for point in self.points.values()), default=0.0)
        rows = (
            (n, p.cost, p.cost - least, p.energy_kwh, p.outcome.verdict.bill.peak_power)
            for n, p in self.points.items()
        )
        return [dict(zip(_COLUMNS, (*row, point_folder(row[0])), strict=True)) for row in rows]

    def __repr__(self) -> str:
        return f"<Front for {self.first.outcome.model_name}: starts {list(self.points)}>"


@keeps_its_best
def trade_off(
    network: PathLike | object,
    study: PathLike | Study | None = None,
    *,
    tariff: Prices = None,
    method: str = "auto",
    solver: str | None = None,
    options: Mapping[str, object] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    work_limit: int | None = None,
    progress: Progress | None = None,
    started: float | None = None,
    out: PathLike | None = None,
    strict: bool = False,
    **conditions: Unpack[Conditions],
) -> Front:
    """Find what fewer pump starts cost: the cheapest accepted schedule found for each number.

    The arguments are those of `schedule`, but for `warm_start`. `time_limit` is for all the
    searches together, and `work_limit` for each. Ctrl-C returns the front so far.
    """
    budget = budget_of(time_limit, work_limit, started)
    check_path("out", out)
    with Worker() as worker:
        settings = settings_of(method, solver, options, seed, workers, progress)
        inputs = with_strict(read_inputs(network, study, tariff, conditions, worker), strict)
        check_decisions(inputs, settings.choice)
        folder = None if out is None else check_front_folder(Path(out), inputs.paths)
        if out is not None or started is not None:  # matplotlib is slow to load, so not at the end
            threading.Thread(target=import_module, args=("hydro_opt.report.front_plot",)).start()
        with closing(Replayer(inputs.study.problem, worker)) as replayer:
            first, outcomes = trace_front(inputs.model, inputs.study, replayer, budget, settings)
    points = {total_starts(o.verdict, o.problem): Result(o, inputs.paths) for o in outcomes}
    front = Front(MappingProxyType(points), Result(first, inputs.paths))
    if folder:
        folder.save(front.save)
    return front


TABLE, PLOT, RECORD = "front.csv", "front.png", "front.json"


def point_folder(starts: int) -> str:
    """Return the name of a point's folder."""
    return f"starts-{starts:02d}"


def check_front_folder(folder: Path, inputs: Collection[Path]) -> OutputFolder:
    """Raise `InputError` if a front might not be saved here. Nothing is created."""
    checked = check_files(folder, (TABLE, PLOT), RECORD, inputs)
    for point in _point_folders(folder):
        check_folder(point, inputs)
    return checked


def save_front(
    folder: Path,
    files: Mapping[str, bytes],
    summary: Mapping[str, object],
    points: Mapping[int, Outcome],
    inputs: Collection[Path],
) -> tuple[Path, ...]:
    """Write the points and then the front's own files, and set aside ours that they make stale."""
    written = [folder / point_folder(starts) for starts in points]
    for point, outcome in zip(written, points.values(), strict=True):
        write_files(point, files_of(outcome), RESULT, record(outcome), inputs)
    for point in _point_folders(folder):
        if point not in written:
            set_aside(point, RESULT, inputs)
    return (*write_files(folder, files, RECORD, summary, inputs), *written)


def _point_folders(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.glob("starts-*") if re.fullmatch(r"starts-\d+", path.name)
    )
