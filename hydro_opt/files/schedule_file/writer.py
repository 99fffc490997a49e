"""A schedule as schedule.csv, and as a table of time by link."""

import csv
import datetime
import io
import math
import sys
from typing import TYPE_CHECKING

from hydro_opt.files.schedule_file.link_names import guarded
from hydro_opt.files.table.grid import cell_text
from hydro_opt.network.graph import Network, Pump, Valve
from hydro_opt.problem.policies.schedule import Run, Schedule

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("start", "end", "link", "setting", "start_clock", "end_clock")
# In a table 0 means closed, so a valve that is active at a setting of 0 needs another value.
ZERO_SETTING = sys.float_info.min


def schedule_rows(schedule: Schedule, network: Network) -> list[dict[str, str | float]]:
    """Return the rows of schedule.csv, link by link and in order of time.

    `start` and `end` are elapsed time as H:MM:SS. `setting` is a number in the model's units,
    "open" for a pipe or a fully open valve, or "closed" in the one row of a link that never runs.
    """
    rows: list[dict[str, str | float]] = []
    for link in schedule.links:
        runs = schedule.runs_of(link)
        for run in runs:
            setting = _setting(run, network)
            edges = (run.start, run.end)
            elapsed = (cell_text(datetime.timedelta(seconds=int(edge))) for edge in edges)
            clocks = (network.times.clock(int(edge)) for edge in edges)
            shown = "open" if setting is None else setting
            cells: list[str | float] = [*elapsed, link, shown, *clocks]
            rows.append(dict(zip(COLUMNS, cells, strict=True)))
        if not runs:
            idle = ("0:00:00", "0:00:00", link, "closed", "", "")
            rows.append(dict(zip(COLUMNS, idle, strict=True)))
    return rows


def write_schedule(schedule: Schedule, network: Network) -> str:
    """Return the text of schedule.csv."""
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    writer.writeheader()
    for row in schedule_rows(schedule, network):
        cells = {
            "link": guarded(str(row["link"])),
            "setting": str(row["setting"]).removesuffix(".0"),
        }
        writer.writerow(row | cells)
    return text.getvalue()


def schedule_table(schedule: Schedule, network: Network, duration: int) -> "pd.DataFrame":
    """Return each link's setting at 0 and at each change, indexed by elapsed seconds.

    0 is closed. Otherwise a pump has its speed, a pipe 1, and a valve its setting in the model's
    units, or infinity while it is fully open.
    """
    import numpy as np
    import pandas as pd

    edges = {int(edge) for run in schedule.runs for edge in (run.start, run.end)}
    times = np.array(sorted(edge for edge in edges | {0} if edge < duration))
    values = np.zeros((len(times), len(schedule.links)))
    columns = {link: column for column, link in enumerate(schedule.links)}
    for run in schedule.runs:
        setting = _setting(run, network)
        if setting is None:
            setting = math.inf if isinstance(network.link(run.link), Valve) else 1.0
        values[(times >= run.start) & (times < run.end), columns[run.link]] = (
            setting or ZERO_SETTING
        )
    table = pd.DataFrame(values, pd.Index(times, name="time"), list(schedule.links))
    table.attrs["time_unit"] = "s"
    return table


def _setting(run: Run, network: Network) -> float | None:
    """Return a run's setting in the model's units, in the fewest digits that lose nothing."""
    if run.setting is None:
        return 1.0 if isinstance(network.link(run.link), Pump) else None
    size = network.setting_unit(run.link).size
    rounded = (float(f"{run.setting / size:.{digits}g}") for digits in range(1, 18))
    return next((value for value in rounded if value * size == run.setting), run.setting / size)
