"""A year of made-up prices on `demo`: its time and memory, and whether it repeats exactly.

python -m validation.year [--days N] [--consecutive] [--resumed] [--dask]
"""

import argparse
import datetime
import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from validation.measure import BenchmarkError, installed_command

_FIRST_DAY = datetime.date(2026, 1, 1)
_SAMPLE_EVERY = 0.5
_START_UP = 60.0


@dataclass(frozen=True)
class Run:
    """A run's seconds, and samples of the share of scenarios done and of its megabytes."""

    seconds: float
    samples: Sequence[tuple[float, float]]

    def peak(self, low: float, high: float) -> float:
        """Return the most memory while the share of scenarios done was within a range."""
        return max((size for done, size in self.samples if low <= done <= high), default=math.nan)


def made_up_prices(days: int, seed: int = 0, minutes: int = 60) -> str:
    """Return a price file with two daily peaks, a summer dip at noon, weekends and noise."""
    chance, lines, level = random.Random(seed), ["time,price (EUR/MWh)"], 0.0
    for number in range(days):
        date = _FIRST_DAY + datetime.timedelta(number)
        summer = (1 - math.cos(2 * math.pi * (number + 10) / 365)) / 2
        level = 0.7 * level + chance.gauss(0, 12)
        base = 100 - 25 * summer - 15 * (date.weekday() >= 5) + level
        for minute in range(0, 24 * 60, minutes):
            peaks = ((8, 2.0, 35), (18.5, 2.2, 60), (13, 2.5, -80 * summer), (3, 2.5, -25))
            shape = sum(size * math.exp(-(((minute / 60 - at) / w) ** 2)) for at, w, size in peaks)
            price = base + shape + chance.gauss(0, 5)
            lines.append(f"{date} {minute // 60:02d}:{minute % 60:02d},{price:.2f}")
    return "\n".join(lines) + "\n"


def run(command: Sequence[str], out: Path, days: int, kill_at: float | None = None) -> Run:
    """Run a batch and sample its process tree. With `kill_at`, SIGKILL it at that share."""
    started, samples = time.monotonic(), []
    with tempfile.TemporaryFile() as said:
        process = psutil.Popen([*command, "--out", str(out)], stdout=said, stderr=said)
        while process.poll() is None:
            done = len(list(out.glob("scenarios/*/result.json"))) / days
            samples.append((done, _megabytes(process)))
            if kill_at is not None and done >= kill_at:
                process.kill()
            with suppress(psutil.TimeoutExpired):
                process.wait(_SAMPLE_EVERY)
        if kill_at is None and not (out / "summary.csv").exists():
            said.seek(0)
            raise BenchmarkError(said.read().decode(errors="replace")[-2000:])
    return Run(time.monotonic() - started, samples)


def _megabytes(root: psutil.Process) -> float:
    total = 0
    with suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_info().rss
    return total / 1e6


@contextmanager
def dask_cluster(folder: Path, workers: int = 2) -> Iterator[tuple[str, list[psutil.Process]]]:
    """Start a scheduler and workers on loopback alone. Give its address, and their processes."""
    folder.mkdir()
    contact = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", str(contact)]
    with ExitStack() as stack:

        def start(*arguments: str) -> psutil.Process:
            process = psutil.Popen(
                [sys.executable, "-m", "dask", *arguments, *local],
                cwd=folder,
                env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(_end, process)
            return process

        processes = [start("scheduler", "--port", "0")]
        processes += [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(workers)]
        yield _address(contact, workers), processes


def _address(contact: Path, workers: int) -> str:
    from distributed import Client

    until = time.monotonic() + _START_UP
    while time.monotonic() < until:
        with suppress(OSError, ValueError):
            address: str = json.loads(contact.read_text())["address"]
            with Client(address, set_as_default=False) as client:  # type: ignore[no-untyped-call]
                client.wait_for_workers(workers, _START_UP)
            return address
        time.sleep(0.1)
    raise BenchmarkError("The Dask scheduler did not start.")


def _end(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        process.kill()
        process.wait()


def main() -> int:
    """Run the year, and then the runs that must give the same table."""
    parser = argparse.ArgumentParser(prog="python -m validation.year", description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--minutes", type=int, default=60, choices=(15, 60), help="between prices")
    parser.add_argument("--seed", type=int, default=0, help="of the prices")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--work-limit", type=int, help="default: the batch's own")
    parser.add_argument("--consecutive", action="store_true")
    parser.add_argument(
        "--resumed", action="store_true", help="also kill a run halfway, and resume"
    )
    parser.add_argument("--dask", action="store_true", help="also run on a cluster on loopback")
    parser.add_argument("--out", type=Path, help="a new folder in which to keep the runs")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hydro-opt-year-") as scratch:
        folder = asked.out.absolute() if asked.out else Path(scratch)
        folder.mkdir(parents=True, exist_ok=asked.out is None)
        prices = folder / "prices.csv"
        prices.write_text(made_up_prices(asked.days, asked.seed, asked.minutes))
        command = [installed_command(), "batch", "demo", "--tariff", str(prices)]
        command += ["--workers", str(asked.workers), *["--consecutive"] * asked.consecutive]
        command += ["--work-limit", str(asked.work_limit)] if asked.work_limit else []
        _print_run(run(command, folder / "unbroken", asked.days), folder / "unbroken")
        others = []
        if asked.resumed:
            run(command, folder / "resumed", asked.days, kill_at=0.5)
            run(command, folder / "resumed", asked.days)
            others.append("resumed")
        if asked.dask:
            with dask_cluster(folder / "cluster") as (address, _):
                run([*command, "--scheduler", address], folder / "dask", asked.days)
            others.append("dask")
        differing = [name for name in others if not _same(folder, name)]
    return int(bool(differing))


def _print_run(measured: Run, out: Path) -> None:
    record = json.loads((out / "batch.json").read_text())
    (total,), accepted = record["totals"], sum(row["accepted"] for row in record["scenarios"])
    print(f"{accepted} of {total['scenarios']} days accepted in {measured.seconds:.0f} s")
    peaks = (f"{measured.peak(quarter / 4, (quarter + 1) / 4):.0f}" for quarter in range(4))
    print(f"Peak resident MB of all processes, in each quarter of the days: {', '.join(peaks)}")
    if total["net_share"] is not None:
        print(
            f"Today {total['baseline_cost']:.2f}, saving {total['saving']:.2f} "
            f"({total['saving_share']:.1%}), with stored water counted {total['net_share']:.1%}"
        )


def _same(folder: Path, name: str) -> bool:
    ours, theirs = ((folder / each / "summary.csv").read_bytes() for each in ("unbroken", name))
    reused = json.loads((folder / name / "batch.json").read_text())["reused"]
    print(f"{name}: summary.csv {'is the same' if ours == theirs else 'DIFFERS'}, {reused} reused")
    return ours == theirs


if __name__ == "__main__":
    sys.exit(main())
