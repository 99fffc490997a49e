import csv
import sys
import time

import psutil

import hydro_opt as ho
from validation.year import made_up_prices

WORK = 6000
GAP = "2026-01-03"


def prices(folder, days=5, gap=True):
    """Write made-up prices, with an hour missing on the third day."""
    lines = made_up_prices(days).splitlines(keepends=True)
    path = folder / "prices.csv"
    path.write_text("".join(line for line in lines if not (gap and f"{GAP} 05:00" in line)))
    return path


def days_on_demo(tariff, **keywords):
    return ho.batch("demo", tariff=tariff, **{"work_limit": WORK, "workers": 1} | keywords)


def command(tariff, out, *more):
    program = [sys.executable, "-m", "hydro_opt", "batch", "demo", "--tariff", str(tariff)]
    return [*program, "--work-limit", str(WORK), "--out", str(out), *more]


def interrupt(done, total):
    raise KeyboardInterrupt


def planned(scenarios, **keywords):
    """Return the rows of a batch that is stopped before its first scenario."""
    return ho.batch(scenarios, progress=interrupt, **keywords).to_dict()["scenarios"]


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    raise AssertionError("It never happened.")


def gone(processes):
    def ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))
