"""Pipe sizes for Hanoi and Balerma, beside the best known designs."""

import json
import statistics
from dataclasses import dataclass
from pathlib import Path

from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import read_model
from hydro_opt.files.inp.diameters import with_sizes
from hydro_opt.files.pipe_catalogue import Size
from hydro_opt.network.graph import Pipe
from hydro_opt.workers.worker import Worker
from validation.cases import STUDIES
from validation.measure import installed_command, measure
from validation.table import markdown

_PLACEHOLDER = Size(1e-7, 0.0)
_TIME_LIMIT = 45.0
_HEADINGS = (
    "Network",
    "Target",
    "Best",
    "Worst",
    "Seeds at the target",
    "Seconds to it, median",
    "Longest run, s",
    "Peak MB",
)


@dataclass(frozen=True)
class Benchmark:
    """A network by name, its minimum pressure in metres, and the cost to reach."""

    name: str
    min_pressure: float
    target: float


# Balerma's file holds a design that costs its target.
BENCHMARKS = (Benchmark("hanoi", 30, 6_081_151), Benchmark("balerma", 20, 1_923_426))


def run(out: Path, seeds: int, workers: int | None) -> str:
    """Run each benchmark with seeds 0 to `seeds` - 1, and return a table in Markdown."""
    rows = [_row(each, out / f"sizing-{each.name}", seeds, workers) for each in BENCHMARKS]
    return markdown(_HEADINGS, rows)


def _row(benchmark: Benchmark, folder: Path, seeds: int, workers: int | None) -> list[str]:
    command = [
        installed_command(),
        "size-pipes",
        str(_without_sizes(benchmark.name, folder)),
        f"--catalogue={STUDIES / f'{benchmark.name}_pipes.csv'}",
        f"--min-pressure={benchmark.min_pressure}",
        f"--time-limit={_TIME_LIMIT}",
        *([f"--workers={workers}"] if workers else []),
    ]
    costs, reached, usages = [], [], []
    for seed in range(seeds):
        record = folder / f"seed-{seed}" / "result.json"
        usages.append(measure([*command, f"--seed={seed}", f"--out={record.parent}"], (0,), record))
        result = json.loads(record.read_text(encoding="utf-8"))
        costs.append(result["cost"])
        reached += [at for at, cost in result["history"] if round(cost) <= benchmark.target][:1]
    return [
        benchmark.name,
        *(f"{cost:,.0f}" for cost in (benchmark.target, min(costs), max(costs))),
        f"{len(reached)} of {seeds}",
        f"{statistics.median(reached):.1f}" if reached else "",
        f"{max(usage.seconds for usage in usages):.1f}",
        f"{max(usage.peak_megabytes for usage in usages):.0f}",
    ]


def _without_sizes(name: str, folder: Path) -> Path:
    """Write the network with placeholders, so that the search cannot start from a known design."""
    with Worker() as worker:
        model = read_model(locate(name).path, worker)
    sizes = {link.id: _PLACEHOLDER for link in model.network.links if isinstance(link, Pipe)}
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.inp"
    path.write_bytes(with_sizes(model.document, model.network, sizes))
    return path
