"""Where a run leaves the network at some time, for a later horizon to begin from."""

from collections.abc import Collection, Mapping

import numpy as np

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Tank
from hydro_opt.network.operation import DAY
from hydro_opt.problem.measures import drawn
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import Seconds, SimulationResult
from hydro_opt.problem.switching_history import LONG_AGO, SwitchingHistory
from hydro_opt.study.initial_conditions import InitialConditions


def conditions_at(
    trace: SimulationResult,
    problem: Problem,
    time: int,
    began: InitialConditions | None,
    timed: Collection[str],
) -> InitialConditions:
    """Return the situation at a time of a run, which `began` in another if that is given.

    What a schedule has its `timed` links do at that very time is left to the next. What the
    model's own rules do then is not, as EPANET checks none at a run's start.
    """
    elapsed = (began.elapsed if began else 0) + time
    midnight = time - elapsed % DAY  # when the 24 hours began in which starts are counted
    levels = {
        tank.id: _level(tank, time, trace.times, column)
        for tank, column in zip(problem.network.tanks, trace.tank_levels.T, strict=True)
    }
    before: Mapping[str, SwitchingHistory] = began.links if began and began.has_past else {}
    # A link that nothing switches stays as it was reported.
    links = {link: past for link, past in before.items() if link not in trace.commands}
    settings = {link: x for link, x in began.settings.items() if link in links} if began else {}
    for link, (is_open, setting) in trace.commands.items():
        held = max(1, int(trace.times.searchsorted(time, "left" if link in timed else "right")))
        links[link] = _past(trace.times[:held], is_open[:held], time, midnight, before.get(link))
        if links[link].on and not np.isnan(setting[held - 1]):
            settings[link] = float(setting[held - 1])
    today = np.diff(np.append(trace.times, time).clip(max(0, midnight), time))
    earlier = began.drawn if began and midnight <= 0 else {}
    volumes = {
        each.reservoir: earlier.get(each.reservoir, 0.0) + float(drawn(trace, each) @ today)
        for each in problem.sources
        if each.daily_limit is not None
    }
    out = began.out_of_service if began else ()
    return InitialConditions(
        elapsed, levels, links, settings, out_of_service=out, drawn=volumes, has_past=True
    )


def _level(tank: Tank, time: int, times: Seconds, levels: Floats) -> float:
    """Between two solves it is the volume that changes evenly."""
    level = np.interp(time, times, levels)
    if tank.volume_curve is not None:
        depths, volumes = zip(*tank.volume_curve, strict=True)
        volume = np.interp(time, times, np.interp(levels, depths, volumes))
        level = np.interp(volume, volumes, depths)
    return float(level.clip(tank.min_level, tank.max_level))


def _past(
    times: Seconds, is_open: Flags, time: int, midnight: int, before: SwitchingHistory | None
) -> SwitchingHistory:
    before = before or SwitchingHistory(bool(is_open[0]))
    switches = np.flatnonzero(np.diff(is_open, prepend=before.on))
    starts = int((is_open[switches] & (times[switches] >= midnight)).sum())
    seconds = time - int(times[switches[-1]]) if len(switches) else time + before.seconds
    starts += before.starts if midnight <= 0 else 0
    return SwitchingHistory(bool(is_open[-1]), min(seconds, LONG_AGO), starts, time - midnight)
