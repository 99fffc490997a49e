"""Small models, hand-made set-points, and a controller that knows nothing of EPANET's rules."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hydro_opt import Study
from hydro_opt.api.inputs import read_inputs
from hydro_opt.driver.budget import Budget
from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.files.inp import patch
from hydro_opt.level_control.long_run import DAYS, LongRun
from hydro_opt.level_control.optimisation import SetPointSettings, check_set_points, find_set_points
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints, TriggerBand
from hydro_opt.workers.worker import Worker
from tests.inp.support import BASE, OLD_CONTROLS, changed

FOOT = 0.3048
LEVEL_CONTROLS = "LINK P1 OPEN IF NODE T1 BELOW 3\nLINK P1 CLOSED IF NODE T1 ABOVE 5\n"
ON_LEVELS = changed((OLD_CONTROLS, LEVEL_CONTROLS))
IN_FEET = changed(
    ("J1 10 0\nJ2 20 20", "J1 33 0\nJ2 66 317"),
    ("R1 10", "R1 33"),
    ("T1 50 3 0.5 6 20 0", "T1 164 10 1.6 19.7 66 0"),
    ("500 300", "1640 12"),
    ("500 250", "1640 10"),
    ("HC 40 45", "HC 634 148"),
    ("LPS", "GPM"),
)
# The source is high enough to fill the tank through a valve. The pump only serves a hill.
BY_GRAVITY = changed(
    ("J1 10 0", "J0 10 0\nJ1 10 0\nJ3 70 2"),
    ("R1 10", "R1 70"),
    (
        "[PUMPS]\nP1 R1 J1",
        "L0 R1 J0 100 300 120 0 Open\n[VALVES]\nV1 J0 J1 200 FCV 40 0\n[PUMPS]\nP1 R1 J3",
    ),
    ("HC 40 45", "HC 3 40"),
    (OLD_CONTROLS, "LINK V1 40 IF NODE T1 BELOW 3\nLINK V1 CLOSED IF NODE T1 ABOVE 5\n"),
)
# While the pump is off, a little water comes from a high source through the pipe B1.
WITH_BYPASS = changed(
    ("R1 10", "R1 10\nR2 60"),
    ("[PUMPS]", "B1 R2 J1 900 80 120 0 Open\n[PUMPS]"),
    ("[TIMES]", "LINK B1 CLOSED IF NODE T1 BELOW 3\nLINK B1 OPEN IF NODE T1 ABOVE 5\n[TIMES]"),
    text=ON_LEVELS,
)
CHEAP_WEEKENDS = {
    "bands": [
        {"price": 0.08, "days": "weekdays", "hours": "00:00-07:00"},
        {"price": 0.25, "days": "weekdays", "hours": "07:00-24:00"},
        {"price": 0.08, "days": "weekends"},
    ]
}


def with_times(lines, text=BASE):
    return changed(("[OPTIONS]", f"{lines}\n[OPTIONS]"), text=text)


def bands(*rows):
    """Return a table from rows of (hour, on, off[, setting])."""
    return tuple(TriggerBand(round(hour * HOUR), *rest) for hour, *rest in rows)


def table(*rows, link="P1", tank="T1", weekend=()):
    return SetPoints((LevelTrigger(link, tank, bands(*rows), bands(*weekend)),))


NIGHTS = table((0.5, 5.0, 5.7), (7, 1.5, 2.5), (12, 3.0, 4.0), (12.5, 2.0, 3.0), (22, 4.0, 5.5))


@dataclass
class Fortnights:
    """Reads models for a long run, and writes, judges or seeks set-points for them."""

    folder: Path
    worker: Worker

    def inputs(self, text=BASE, prices=None, days=DAYS, **study):
        path = self.folder / "model.inp"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_inputs(path, Study(**study), prices, {}, self.worker, days=days)

    def read(self, text=BASE, prices=None, **study):
        inputs = self.inputs(text, prices, **study)
        return LongRun.of(inputs.model, inputs.study, self.worker)

    def deliver(self, set_points, text=BASE, **study):
        run = self.read(text, **study)
        return written(
            run.with_calendar(self.worker) if set_points.has_weekends else run, set_points
        )

    def check(self, set_points, text=BASE, **study):
        budget = Budget(time.monotonic())
        with Worker() as worker:
            return check_set_points(self.read(text, **study), set_points, worker, budget, 1)

    def find(self, text=BASE, work=15_000, workers=1, progress=None, **study):
        budget, settings = (
            Budget(time.monotonic(), None, work),
            SetPointSettings(0, workers, progress),
        )
        with Worker() as worker:
            return find_set_points(self.read(text, **study), worker, budget, settings)


def written(run, set_points):
    return patch(run.model, run.problem, run.problem.with_bypasses(set_points))


def kinds(outcome):
    return {(each.kind, each.element) for each in outcome.verdict.violations}


@dataclass
class Record:
    """One tank's level, and each link's state, at each solve. A closed link's state is None."""

    times: np.ndarray
    levels: np.ndarray
    states: dict
    start_clock: int
    rule_step: int

    def switches(self, link="P1"):
        """Return the time and the new state of each change, and the first state."""
        states = self.states[link]
        pairs = zip(self.times.tolist(), states, ["", *states], strict=False)
        return [(time, state) for time, state, before in pairs if state != before]


def record(inp, days=None, engine=Engine.SEARCH, links=("P1",), tank="T1"):
    """Run a file in plain EPANET, for its own duration or for so many days."""
    with Project(inp.encode() if isinstance(inp, str) else inp, engine) as project:
        if days:
            project.set_time(codes.DURATION, days * DAY)
        node = project.integer("getnodeindex", tank.encode())
        places = {link: project.integer("getlinkindex", link.encode()) for link in links}
        bottom, rows, states = project.real("getnodevalue", node, codes.ELEVATION), [], {}
        project.call("initH", codes.RESET_FLOWS)
        while not rows or project.seconds("nextH"):
            rows.append((project.seconds("runH"), project.real("getnodevalue", node, codes.HEAD)))
            for link, place in places.items():
                state, setting = project.values("link", [place], codes.PUMP_STATE)[0], None
                if state != codes.STATE_CLOSED:
                    setting = round(project.real("getlinkvalue", place, codes.SETTING), 2)
                states.setdefault(link, []).append(setting)
        times, heads = map(np.array, zip(*rows, strict=True))
        clock, step = (
            project.seconds("gettimeparam", x) for x in (codes.STARTTIME, codes.RULESTEP)
        )
        return Record(times, heads - bottom, states, clock, step)


def controlled(trigger, run, first_weekday=0, unit=1.0, fully_open=1.0):
    """Return the switches of a plain controller that reads a run's levels whenever EPANET does.

    It takes the run's first state. Where weekends differ, it waits a minute at midnight.
    """

    def in_force(rows, clock):
        return ([band for band in rows if band.start <= clock] or rows)[-1]

    tables = trigger.bands, trigger.weekend_bands or trigger.bands
    at_midnight = {(b.on, b.off, b.setting) for b in (in_force(rows, 0) for rows in tables)}
    switches = run.switches(trigger.link)[:1]
    times = np.union1d(run.times, np.arange(0, run.times[-1], run.rule_step))[1:]
    for now, level in zip(times.tolist(), np.interp(times, run.times, run.levels), strict=True):
        day, clock = divmod(run.start_clock + now, DAY)
        band, state = in_force(tables[(first_weekday + day) % 7 >= 5], clock), switches[-1][1]
        if clock < 60 and len(at_midnight) > 1:
            continue
        # EPANET takes a level within 0.001 of a trigger to have reached it.
        if band.on is None or level >= band.off / unit - 0.001:
            state = None
        elif state is not None or level <= band.on / unit + 0.001:
            state = fully_open if band.setting is None else band.setting
        if state != switches[-1][1]:
            switches.append((now, state))
    return switches
