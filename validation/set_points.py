"""`hydro-opt set-points` beside a plain CMA-ES, both judged by the fortnight test."""

import json
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import mean, median

from validation.baseline import levels
from validation.figures import Solver
from validation.fortnight import CASES, Draw, FortnightCase, judge
from validation.jobs import Runner
from validation.measure import installed_command, measure
from validation.table import markdown

_ACCEPTED_OR_NOT = (0, 3)
_HEADINGS = (
    *("Network", "Limit", "Today, a day", "CMA-ES", "With a fault", "Target"),
    *("Ours, median", "Worst", "With a fault", "Met", "Wall time"),
)
_LEGEND = """
A saving is the mean of three draws. CMA-ES: the median of its seeds, on the same cores.
With a fault: the seeds that fail in any draw. Met: the seeds at or over the target, with no fault.
"""


@dataclass(frozen=True)
class Judged:
    """One seed of one solver. `saving` and `today` are None if it delivered no file."""

    time_limit: float
    seconds: float
    saving: float | None
    today: float | None
    faults: list[str]

    @classmethod
    def of(cls, time_limit: float, seconds: float, draws: Sequence[Draw]) -> "Judged":
        """Sum up the draws of a delivered file."""
        faults = [f"draw {n}: {each}" for n, draw in enumerate(draws, 1) for each in draw.faults]
        saving, today = mean(each.saving for each in draws), mean(each.today for each in draws)
        return cls(time_limit, seconds, saving, today, faults)


def run(runner: Runner, seeds: Mapping[Solver, int], time_limit: float | None, workers: int) -> str:
    """Run each solver's seeds, one at a time, and return the table of all the runs that are kept.

    A job is named as in "fortnight van_zyl ours 0".
    """
    for case in CASES.values():
        for solver, count in seeds.items():
            for seed in range(count):
                if runner.runs(name := f"fortnight {case.network} {solver} {seed}"):
                    solve = _ours if solver == "ours" else _baseline
                    done = solve(case, seed, time_limit or case.time_limit, workers)
                    runner.path(name).write_text(json.dumps(asdict(done)), encoding="utf-8")
                    said = f"{name}: {_percent(done.saving)} in {done.seconds:.1f} s"
                    print(said, *done.faults, sep="\n  ", flush=True)
    rows = [
        _row(case, _kept(runner, case, "ours"), _kept(runner, case, "baseline"))
        for case in CASES.values()
    ]
    return markdown(_HEADINGS, rows) + _LEGEND


def _ours(case: FortnightCase, seed: int, time_limit: float, workers: int) -> Judged:
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as folder:
        command = [installed_command(), "set-points", str(case.model), f"--study={case.study}"]
        command += [f"--time-limit={time_limit}", f"--seed={seed}", f"--workers={workers}"]
        record, delivered = Path(folder, "result.json"), Path(folder, "optimized.inp")
        seconds = measure([*command, f"--out={folder}"], _ACCEPTED_OR_NOT, record).seconds
        if not json.loads(record.read_bytes())["accepted"]:
            return Judged(time_limit, seconds, None, None, ["no set-points were accepted"])
        return Judged.of(time_limit, seconds, judge(delivered, case.model, case.study))


def _baseline(case: FortnightCase, seed: int, time_limit: float, workers: int) -> Judged:
    started, coding = time.monotonic(), levels.LevelCoding.of(case)
    genes = levels.search(coding, seed, time_limit, workers)
    seconds = time.monotonic() - started
    draws = judge(case.model, case.model, case.study, change=lambda p: coding.write(p, genes))
    return Judged.of(time_limit, seconds, draws)


def _kept(runner: Runner, case: FortnightCase, solver: Solver) -> list[Judged]:
    pattern = runner.path(f"fortnight {case.network} {solver} *")
    paths = sorted(pattern.parent.glob(pattern.name))
    return [Judged(**json.loads(path.read_bytes())) for path in paths]


def _row(case: FortnightCase, ours: Sequence[Judged], baseline: Sequence[Judged]) -> list[str]:
    """Sum up one case. A run that delivered nothing saves nothing."""

    def savings(runs: Sequence[Judged]) -> list[float]:
        return [each.saving or 0.0 for each in runs]

    def failed(runs: Sequence[Judged]) -> str:
        return f"{sum(bool(each.faults) for each in runs)} of {len(runs)}"

    both = (*ours, *baseline)
    limits = ", ".join(f"{limit:g} s" for limit in sorted({each.time_limit for each in both}))
    cells = [case.network, limits, next((f"{x.today:.2f}" for x in both if x.today), "")]
    cells += [_percent(median(savings(baseline))), failed(baseline)] if baseline else ["", ""]
    cells.append(_percent(case.target))
    if ours:
        met = sum(not each.faults and (each.saving or 0.0) >= case.target for each in ours)
        cells += [_percent(median(savings(ours))), _percent(min(savings(ours))), failed(ours)]
        cells += [f"{met} of {len(ours)}", f"{max(each.seconds for each in ours):.1f} s"]
    return cells + [""] * (len(_HEADINGS) - len(cells))


def _percent(share: float | None) -> str:
    return "none" if share is None else f"{100 * share:.1f} %"
