"""The fortnight test: a delivered file is left in charge for 14 days, beside today's controls.

It is written on the bare EPANET toolkit, and shares no replay, scenario or draw with hydro-opt.
`python -m validation.fortnight judge CASE FILE` judges an `optimized.inp`, or its folder.
"""

import argparse
import ctypes
import sys
import tempfile
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from epanet import toolkit as en
from numpy.typing import NDArray

from hydro_opt.errors import HydroOptError
from hydro_opt.files.catalogue import locate
from validation.cases import STUDIES

Floats = NDArray[np.float64]
Handle = Any  # a project of the toolkit

HOUR, DAY = 3600, 86400
DAYS, STEP, DRAWS = 14, 300, 3
DAILY_ERROR, HOURLY_ERROR = 0.10, 0.05
# A study's defaults: the share of a tank's range that is kept, and a pump's starts in a day.
RESERVE, MAX_STARTS = 0.1, 4
LEVEL_TOLERANCE, PRESSURE_TOLERANCE = 0.01, 0.5
# A pump moves no water below this share of its largest flow, or this flow in the model's units.
_LEAST_SHARE, _LEAST_FLOW = 0.01, 1e-3
_SEED = 140_014


@dataclass(frozen=True)
class FortnightCase:
    """A network and its study. `target` is the share to save in `time_limit` seconds.

    The baseline switches links by the tanks of today's level controls, and those of `tanks`.
    Each of `bypasses` is open while its pump is off.
    """

    network: str
    study_name: str
    time_limit: float
    target: float
    tanks: Mapping[str, str] = field(default_factory=dict)
    bypasses: Mapping[str, str] = field(default_factory=dict)

    @property
    def study(self) -> Path:
        """The study file."""
        return STUDIES / f"set_points_{self.study_name}.toml"

    @property
    def model(self) -> Path:
        """The original model."""
        return locate(self.network).path


CASES = {
    case.network: case
    for case in (
        FortnightCase(
            "van_zyl", "own_tariff", 60, 0.205, {"pmp1": "t5", "pmp2": "t5", "pmp6": "t6"}
        ),
        FortnightCase("net3", "net3", 60, 0.58, {"10": "1"}, {"330": "335"}),
        FortnightCase("richmond_skeleton", "own_tariff", 90, 0.18),
        FortnightCase("c_town", "c_town", 120, 0.12),
    )
}


@contextmanager
def opened(path: Path) -> Iterator[Handle]:
    """Open a copy of a model, in a folder that is then removed."""
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as folder:
        copy, project = Path(folder, "model.inp"), en.createproject()
        copy.write_bytes(path.read_bytes())
        try:
            en.open(project, str(copy), str(copy.with_suffix(".rpt")), "")
            en.setstatusreport(project, en.NO_REPORT)
            en.setreport(project, "MESSAGES NO")
            yield project
        finally:
            en.deleteproject(project)


@dataclass(frozen=True)
class Terms:
    """What the original model and its study say is measured, by id, and at what prices.

    `prices` has a row for each minute of the fortnight, and a column for each pump.
    """

    pumps: tuple[str, ...]
    tanks: tuple[str, ...]
    junctions: tuple[str, ...]
    prices: Floats
    min_pressure: float

    @classmethod
    def read(cls, model: Path, study: Path) -> "Terms":
        """Read a study that has at most an hourly tariff and one minimum pressure."""
        keys = tomllib.loads(study.read_text(encoding="utf-8"))
        hourly = keys.get("tariff", {}).get("hourly")
        with opened(model) as project:
            links = range(1, en.getcount(project, en.LINKCOUNT) + 1)
            nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
            pumps = [link for link in links if en.getlinktype(project, link) == en.PUMP]
            tanks = [node for node in nodes if en.getnodetype(project, node) == en.TANK]
            return cls(
                tuple(en.getlinkid(project, pump) for pump in pumps),
                tuple(en.getnodeid(project, tank) for tank in tanks),
                tuple(en.getnodeid(project, node) for node in nodes if _has_demand(project, node)),
                np.column_stack([_prices(project, pump, hourly) for pump in pumps]),
                keys["pressure"]["min"],
            )


def _has_demand(project: Handle, node: int) -> bool:
    count = en.getnumdemands(project, node) if en.getnodetype(project, node) == en.JUNCTION else 0
    return any(en.getbasedemand(project, node, each + 1) > 0 for each in range(count))


def _prices(project: Handle, pump: int, hourly: Sequence[float] | None) -> Floats:
    times = np.arange(0, DAYS * DAY, 60)
    if hourly:
        clock: int = en.gettimeparam(project, en.STARTTIME)
        return np.array(hourly)[(times + clock) // HOUR % 24]
    price = en.getlinkvalue(project, pump, en.PUMP_ECOST) or en.getoption(project, en.GLOBALPRICE)
    pattern = int(
        en.getlinkvalue(project, pump, en.PUMP_EPAT) or en.getoption(project, en.GLOBALPATTERN)
    )
    length = en.getpatternlen(project, pattern) if pattern else 0
    factors = [en.getpatternvalue(project, pattern, each + 1) for each in range(length)] or [1.0]
    times += en.gettimeparam(project, en.PATTERNSTART)
    periods = times // en.gettimeparam(project, en.PATTERNSTEP)
    return np.asarray(price * np.take(factors, periods, mode="wrap"))


def demand_draw(number: int) -> Floats:
    """Return the factor on all demand in each hour of one draw."""
    random = np.random.default_rng([_SEED, number])
    days = 1 + random.uniform(-DAILY_ERROR, DAILY_ERROR, DAYS)
    return days.repeat(24) * (1 + random.uniform(-HOURLY_ERROR, HOURLY_ERROR, 24 * DAYS))


def repeat_timers(project: Handle) -> None:
    """Have the first day's timers act every day. One that only gives a first state stays so."""
    timers: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for index in range(en.getcount(project, en.CONTROLCOUNT), 0, -1):
        kind, link, setting, _, time = en.getcontrol(project, index)
        if kind == en.TIMER:
            timers[link].insert(0, (time, setting))
            en.deletecontrol(project, index)
    clock = en.gettimeparam(project, en.STARTTIME)
    for link, events in timers.items():
        if not any(time for time, _ in events):
            en.addcontrol(project, en.TIMER, link, events[-1][1], 0, 0)
            continue
        if all(time for time, _ in events):
            opens = en.getlinkvalue(project, link, en.INITSTATUS)
            events.insert(0, (0, en.SET_OPEN if opens else en.SET_CLOSED))
        for time, setting in events:
            if time < DAY:
                en.addcontrol(project, en.TIMEOFDAY, link, setting, 0, (clock + time) % DAY)


@dataclass(frozen=True)
class Run:
    """What a run did, in the order of its `Terms`. Levels are shares of the tanks' ranges.

    `costs` is by day, `starts` is the mean of a day, and `idle` is in seconds.
    """

    costs: Floats
    lowest_levels: Floats
    lowest_pressures: Floats
    starts: Floats
    idle: Floats
    stopped_at: int | None


def simulate(project: Handle, terms: Terms, demand: Floats, step: int | None = STEP) -> Run:
    """Run a model for as many hours as `demand` has factors, at its own step or a shorter one.

    Rules are checked as often as the file says, and at the end of each step.
    """
    duration, usual = HOUR * len(demand), en.getoption(project, en.DEMANDMULT)
    step = min(step or HOUR, en.gettimeparam(project, en.HYDSTEP))
    for parameter, value in ((en.DURATION, duration), (en.REPORTSTEP, step), (en.HYDSTEP, step)):
        en.settimeparam(project, parameter, value)
    pumps = [en.getlinkindex(project, pump) for pump in terms.pumps]
    tanks = [en.getnodeindex(project, tank) for tank in terms.tanks]
    junctions = np.array([en.getnodeindex(project, each) - 1 for each in terms.junctions])
    count = en.getcount(project, en.NODECOUNT)
    buffer = en.doubleArray(count)
    pressures = np.ctypeslib.as_array((ctypes.c_double * count).from_address(int(buffer.this)))
    lowest, times, heads, states = np.full(count, np.inf), [], [], []
    read = [(pump, code) for code in (en.PUMP_STATE, en.FLOW, en.ENERGY) for pump in pumps]
    time, length = 0, 1
    en.openH(project)
    en.initH(project, 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while length:
            en.setoption(project, en.DEMANDMULT, usual * demand[min(time, duration - 1) // HOUR])
            try:
                en.runH(project)
            except Exception:  # the toolkit raises no narrower kind when it cannot solve
                break
            en.getnodevalues(project, en.PRESSURE, buffer)
            np.minimum(lowest, pressures, out=lowest)
            times.append(time)
            heads.append([en.getnodevalue(project, tank, en.HEAD) for tank in tanks])
            states.append([en.getlinkvalue(project, pump, code) for pump, code in read])
            length = en.nextH(project)
            time += length
    en.closeH(project)
    en.setoption(project, en.DEMANDMULT, usual)

    bottom, low, high = (
        np.array([en.getnodevalue(project, tank, code) for tank in tanks])
        for code in (en.ELEVATION, en.MINLEVEL, en.MAXLEVEL)
    )
    state, flows, power = np.split(np.array(states)[:-1], 3, axis=1)
    began, steps, on = np.array(times[:-1], int), np.diff(times), state != en.PUMP_CLOSED
    least = np.maximum(_LEAST_FLOW, _LEAST_SHARE * flows.max(axis=0, initial=0))
    costs = (power * terms.prices[began // 60]).sum(axis=1) * steps / HOUR
    return Run(
        costs=np.bincount(began // DAY, costs, duration // DAY).astype(float),
        lowest_levels=(np.min(heads, axis=0) - bottom - low) / (high - low),
        lowest_pressures=lowest[junctions],
        starts=(on[1:] & ~on[:-1]).sum(axis=0) * DAY / duration,
        idle=steps @ (on & (flows < least)),
        stopped_at=times[-1] if times[-1] < duration else None,
    )


def faults(run: Run, today: Run, terms: Terms) -> list[str]:
    """Return each way in which a run is worse than both the limit and today's run."""
    found = []
    if run.stopped_at is not None:
        found.append(f"EPANET stops after {run.stopped_at / HOUR:.1f} h")
    for tank, level, usual in zip(terms.tanks, run.lowest_levels, today.lowest_levels, strict=True):
        if level < min(RESERVE, usual) - LEVEL_TOLERANCE:
            found.append(f"tank {tank} falls to {100 * level:.1f} % (today {100 * usual:.1f} %)")
    short = np.minimum(terms.min_pressure, today.lowest_pressures) - run.lowest_pressures
    if count := int((short > PRESSURE_TOLERANCE).sum()):
        worst = short.argmax()
        found.append(
            f"the pressure at {terms.junctions[worst]} falls to {run.lowest_pressures[worst]:.2f} "
            f"(today {today.lowest_pressures[worst]:.2f}); junctions too low: {count}"
        )
    for place, pump in enumerate(terms.pumps):
        starts, usual = run.starts[place], today.starts[place]
        if starts > max(MAX_STARTS, usual):
            found.append(f"pump {pump} starts {starts:.2f} times a day (today {usual:.2f})")
        idle, usual = run.idle[place] / 60, today.idle[place] / 60
        if idle > usual:
            found.append(f"pump {pump} is on with no flow for {idle:.1f} min (today {usual:.1f})")
    return found


@dataclass(frozen=True)
class Draw:
    """One draw's mean cost of a day, today's under the same demand, and the faults."""

    cost: float
    today: float
    faults: list[str]

    @property
    def saving(self) -> float:
        """The share of today's cost that is saved."""
        return 1 - self.cost / self.today


def judge(
    delivered: Path,
    model: Path,
    study: Path,
    draws: int = DRAWS,
    change: Callable[[Handle], object] | None = None,
) -> list[Draw]:
    """Run a delivered file, after any `change` to it, and the original model in each draw."""
    terms, results = Terms.read(model, study), []
    with opened(delivered) as new, opened(model) as old:
        if change:
            change(new)
        repeat_timers(new)
        repeat_timers(old)
        for demand in map(demand_draw, range(draws)):
            run, today = simulate(new, terms, demand), simulate(old, terms, demand)
            costs = float(run.costs.mean()), float(today.costs.mean())
            results.append(Draw(*costs, faults(run, today, terms)))
    return results


def main(arguments: Sequence[str] | None = None) -> int:
    """Print each draw's saving and faults. Return 1 if any draw has a fault."""
    parser = argparse.ArgumentParser(prog="python -m validation.fortnight", description=__doc__)
    add = parser.add_argument
    add("command", choices=["judge"])
    add("case", choices=CASES)
    add("file", type=Path, help="an optimized.inp, or the folder that holds it")
    add("--draws", type=int, default=DRAWS, metavar="N", help="default: %(default)s")
    options = parser.parse_args(arguments)
    case = CASES[options.case]
    path = options.file / "optimized.inp" if options.file.is_dir() else options.file
    if not path.is_file() or options.draws < 1:
        parser.error("--draws must be 1 or more" if path.is_file() else f"there is no file {path}")
    try:
        draws = judge(path, case.model, case.study, options.draws)
    except HydroOptError as error:
        parser.error(str(error))
    for number, draw in enumerate(draws, 1):
        costs = f"{draw.cost:.2f} a day, today {draw.today:.2f}"
        print(f"Draw {number}: {costs}, saving {100 * draw.saving:.2f} %", *draw.faults, sep="\n  ")
    failed = sum(bool(draw.faults) for draw in draws)
    print(
        f"{case.network}: saving {100 * mean(draw.saving for draw in draws):.2f} % (target "
        f"{100 * case.target:g} %), with faults in {failed} of {len(draws)} draws"
    )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
