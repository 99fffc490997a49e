"""Tiny networks, their planning models, and brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from hydro_opt.api.inputs import read_inputs
from hydro_opt.formulations.bounds import first_bounds
from hydro_opt.formulations.derivation import system_of
from hydro_opt.formulations.planning import planning_model, tightened
from hydro_opt.formulations.system import period_edges
from hydro_opt.problem.policies.schedule import Run, Schedule, join_spans
from hydro_opt.problem.switching_history import excess_starts, start_times, stretches
from hydro_opt.scheduling.period_methods.repair import Repairer
from hydro_opt.study.schema import Study

# A pump lifts from R into a loop of three pipes with a tank on it. Each period lasts four hours.
LOOP = {
    "JUNCTIONS": "A 0 0\nB 5 8 DAY\nC 8 10 DAY\nD 0 0",
    "RESERVOIRS": "R 5",
    "TANKS": "T 45 3 0.5 8 20 0",
    "PIPES": "AB A B 900 250 110 2\nAC A C 1400 200 110\nBC B C 700 150 110\nDT D T 300 250 110\n"
    "CD C D 10 250 110",
    "PUMPS": "P R A HEAD H",
    "CURVES": "H 45 50",
    "PATTERNS": "DAY 0.5 1.3 1.2 1.0 1.4 0.6\nPRICE 1 2.1 1.9 1.4 3 1.2",
    "ENERGY": "Global Price 0.1\nGlobal Pattern PRICE",
    "TIMES": "Duration 24:00\nHydraulic Timestep 1:00\nPattern Timestep 4:00",
    "OPTIONS": "Units LPS\nAccuracy 0.00001",
}
STUDY = {"horizon": {"periods": ["4h"] * 6}, "tanks": {"may_fill": False}}


def write(folder, changes=None, **more):
    """Write the loop, with some text replaced and some lines added to its sections."""
    sections = {name: f"{LOOP.get(name, '')}\n{more.get(name, '')}" for name in LOOP | more}
    text = "".join(f"[{name}]\n{lines}\n" for name, lines in sections.items())
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    (path := folder / "loop.inp").write_text(text)
    return path


def load(network, worker, **study):
    keys = Study(**(STUDY | study)) if study or network != "verleye" else None
    problem = read_inputs(network, keys, None, {}, worker).study.problem
    return problem, system_of(problem, period_edges(problem), "test")


def model_of(system, tighten=False):
    bounds = first_bounds(system)
    return planning_model(system, tightened(system, bounds, None) if tighten else bounds)


def schedule_from(system, states):
    """Return the schedule in which each link has a setting, or None or False, in each period."""
    runs = (
        Run(link, system.edges[t], system.edges[t + 1], setting)
        for link, settings in states.items()
        for t, setting in enumerate(settings)
        if setting is not False
    )
    return Schedule(tuple(states), tuple(runs))


def starts_if_kept(spans, duration, decision):
    """Return the number of starts, or None if a limit on starts, runs or rests is missed."""
    past, times = decision.past, start_times(spans, duration, decision.past)
    short = any(
        end - start < least
        for on, least in ((True, decision.min_on), (False, decision.min_off))
        for start, end in stretches(spans, duration, past, on)
    )
    return None if short or excess_starts(times, decision.max_starts, past) else len(times)


def spans_of(states, edges):
    return join_spans(
        [span for span, on in zip(itertools.pairwise(edges), states, strict=True) if on]
    )


def assert_predicted(prediction, verdict, cost, metres):
    """The model's cost and levels are near the replay's, and are not the replay's own."""
    assert prediction.cost == pytest.approx(verdict.bill.cost, rel=cost)
    assert prediction.cost != pytest.approx(verdict.bill.cost, rel=1e-9)
    run = verdict.trace
    assert (prediction.times[0], prediction.times[-1]) == (0, run.times[-1])
    for levels, true in zip(prediction.levels.values(), run.tank_levels.T, strict=True):
        assert levels == pytest.approx(np.interp(prediction.times, run.times, true), abs=metres)


def brute_force(problem, system, settings=(False, 1.0)):
    """Return the lowest cost of all schedules of one pump, by the gradient solver."""
    (decision,), (tank,), costs = problem.decisions, system.tanks, []
    repairer = Repairer(problem, replace(system, tanks=(replace(tank, spills=False),)))
    for states in itertools.product(settings, repeat=len(system.periods)):
        schedule = schedule_from(system, {decision.link: states})
        if starts_if_kept(schedule.spans_of(decision.link), problem.duration, decision) is None:
            continue
        run = repairer.repair(schedule)
        levels = run.levels[1:, 0]
        pressed = all(
            state.heads[place] >= junction.lowest
            for state in run.states
            for place, junction in enumerate(system.junctions)
        )
        if (
            pressed
            and tank.lowest <= min(levels)
            and tank.final <= levels[-1] <= max(levels) <= tank.highest
        ):
            costs.append(repairer.energy_cost(schedule, run))
    return min(costs)
