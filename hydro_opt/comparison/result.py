"""What a comparison found: each strategy's figures over the draws, as data and as files."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any

from hydro_opt.api.arguments import check_path
from hydro_opt.api.output_folder import REPORT, RESULT, write_files
from hydro_opt.comparison import report
from hydro_opt.comparison.assessment import RunFigures
from hydro_opt.comparison.strategies import Strategy
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import DAY
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.study.clock import show_clock

if TYPE_CHECKING:
    import pandas as pd

# A missed limit lists at most so many of its elements.
_MOST_ELEMENTS = 200
# The keys of a strategy that begin so hold a number, or None.
_FIGURES = "cost_per", "cost_std", "cost_m", "net_", "saving_", "hours_", "starts_per", "peak_"


@dataclass(frozen=True, repr=False, eq=False)
class StrategyComparison:
    """What `compare` returns. Each key of `result.json` is also an attribute.

    Numbers are in the model's own units. `files` are those that `compare` wrote.
    """

    _record: Mapping[str, Any]
    _problem: Problem
    # For each strategy, each tank's lowest level in metres over all draws, hour by hour.
    _lowest_levels: Sequence[Floats | None]
    # The files that were read, which `save` never overwrites.
    _read: tuple[Path, ...]
    files: tuple[Path, ...] = ()

    @property
    def strategies(self) -> "pd.DataFrame":
        """A row for each strategy, today's operation first. A figure that is not given is NaN."""
        import pandas as pd

        rows = self.to_dict()["strategies"]
        table = pd.DataFrame(rows).drop(columns=["runs", "misses"])
        return table.astype({key: float for key in table if key.startswith(_FIGURES)})

    def to_dict(self) -> dict[str, Any]:
        """Return what `result.json` holds."""
        return deepcopy(dict(self._record))

    def save(self, folder: str | os.PathLike[str]) -> tuple[Path, ...]:
        """Write `report.html` and `result.json`, and return their paths."""
        check_path("folder", folder)
        page = report.render(self._record, self._problem, self._lowest_levels)
        files = {REPORT: page.encode(errors="replace")}
        return write_files(Path(folder), files, RESULT, self._record, self._read)

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        if name not in vars(self).get("_record", ()):
            raise AttributeError(f"A comparison has no attribute {name!r}.")
        return deepcopy(self._record[name])

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._record})

    def __repr__(self) -> str:
        return f"<StrategyComparison on {self._record['model']}. {report.verdict(self._record)}>"


def summary(
    strategy: Strategy,
    runs: Mapping[int, RunFigures],
    today: Mapping[int, RunFigures],
    problem: Problem,
) -> dict[str, Any]:
    """Return a strategy's entry in the record, from its run and today's in each draw.

    All costs are means over the same draws: those in which today's run is sound, or else all. A
    strategy that lacks a figure in one of them has none, as its other draws are the easy ones.
    """
    common = [draw for draw in today if not today[draw].flaw] or list(today)
    costs = _all_or_none(runs[draw].cost for draw in common)
    cost, net = _mean(costs), _mean(_all_or_none(runs[draw].net_cost for draw in common))
    todays = _mean(_all_or_none(today[draw].cost for draw in common))
    saving = net_saving = share = net_share = None
    if cost is not None and net is not None and todays is not None:
        saving, net_saving = todays - cost, todays - net
        if todays > 0:
            # As for one day, the share is of what today would pay to store as much water.
            share, net_share = saving / todays, net_saving / (todays + max(0.0, cost - net))
    finished = [run for run in runs.values() if run.hours_under_reserve is not None]
    starts = (
        {p: fmean(run.starts[p] for run in finished) for p in finished[0].starts}
        if finished
        else {}
    )
    peaks = [run.peak_power for run in runs.values() if run.peak_power is not None]
    flaws = (f"In draw {draw}, {runs[draw].flaw}." for draw in common if runs[draw].flaw)
    unserved = (f"in draw {draw}, {run.unserved}" for draw, run in runs.items() if run.unserved)

    return {
        "name": strategy.name,
        "label": strategy.label,
        "kind": strategy.kind,
        "draws": len(runs),
        "passed": sum(run.passed for run in runs.values()),
        "within_limits": sum(run.passed and not run.excused for run in runs.values()),
        "cost_per_day": cost,
        "cost_std": stdev(costs) if len(costs) > 1 else None,
        "cost_min": min(costs, default=None),
        "cost_max": max(costs, default=None),
        "costed_draws": len(costs),
        "cost_caveat": next(flaws, None),
        "net_cost_per_day": net,
        "saving_per_day": saving,
        "saving_share": share,
        "net_saving_per_day": net_saving,
        "net_saving_share": net_share,
        "hours_under_reserve": _mean([run.hours_under_reserve or 0.0 for run in finished]),
        "empty_tanks": _empty_tanks(runs, problem),
        "unserved_demand": next(unserved, None),
        "starts_per_day": sum(starts.values()) if finished else None,
        "starts_by_pump": starts,
        "peak_power": max(peaks, default=None),
        "misses": _misses(runs),
        "runs": [_run(draw, run) for draw, run in runs.items()],
    }


def _all_or_none(values: Iterable[float | None]) -> list[float]:
    given = list(values)
    return [] if None in given else [each for each in given if each is not None]


def _mean(values: Sequence[float]) -> float | None:
    return fmean(values) if values else None


def _runs_empty(tank: str, time: int, problem: Problem) -> str:
    day, clock = divmod(problem.network.times.start_clock + time, DAY)
    return f"{tank} runs empty at {show_clock(clock // 60 * 60)} on day {day + 1}"


def _empty_tanks(runs: Mapping[int, RunFigures], problem: Problem) -> list[dict[str, Any]]:
    """List the tanks that run empty in any draw, with the earliest time of each."""
    events = sorted((t, tank, draw) for draw, run in runs.items() for tank, t in run.empty.items())
    counts, tanks = Counter(tank for _, tank, _ in events), dict[str, dict[str, Any]]()
    for time, tank, draw in events:
        first = {"tank": tank, "draws": counts[tank], "first_draw": draw, "time": time}
        tanks.setdefault(tank, first | {"message": _runs_empty(tank, time, problem)})
    return list(tanks.values())


def _misses(runs: Mapping[int, RunFigures]) -> list[dict[str, Any]]:
    """List each kind of limit that is missed, with its worst miss. Failures come first."""
    groups: dict[tuple[bool, str], list[tuple[int, Violation]]] = {}
    for excused in (False, True):
        for draw, run in runs.items():
            for each in run.excused if excused else run.failures:
                groups.setdefault((excused, each.kind), []).append((draw, each))
    return [
        {
            "kind": kind,
            "excused": excused,
            "draws": len({draw for draw, _ in found}),
            "elements": list(dict.fromkeys(v.element for _, v in found if v.element))[
                :_MOST_ELEMENTS
            ],
            "worst_draw": draw,
            "message": worst.message,
        }
        for (excused, kind), found in groups.items()
        for draw, worst in [max(found, key=lambda pair: pair[1].amount)]
    ]


def _run(draw: int, run: RunFigures) -> dict[str, Any]:
    finished = run.hours_under_reserve is not None
    return {
        "draw": draw,
        "passed": run.passed,
        "cost_per_day": run.cost,
        "net_cost_per_day": run.net_cost,
        "hours_under_reserve": run.hours_under_reserve,
        "empty_tanks": dict(run.empty),
        "starts_per_day": sum(run.starts.values()) if finished else None,
        "peak_power": run.peak_power,
        "solver_option": run.solver_option,
        "failed": list(dict.fromkeys(each.kind for each in run.failures)),
        "excused": list(dict.fromkeys(each.kind for each in run.excused)),
    }
