"""Each kind of limit that a replay can find missed tightens the system that the models take."""

from dataclasses import replace

import pytest

from hydro_opt.problem.billing import Meter
from hydro_opt.problem.components import Delivery, Source, Tower
from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.constraints.supply import RATES
from hydro_opt.problem.constraints.switching import ON_LINKS, ON_PUMPS, PERIODS, SWITCH_GRID
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.period_methods.margins import Margins
from hydro_opt.scheduling.registry import METHODS
from tests.methods.support import load, write

MISS = 0.001
MARGIN = 1.1 * MISS


def of(elements, name):
    return next(each for each in elements if each.id == name)


# The element that misses, the number that must move, and by how much it must rise.
TIGHTENED = {
    "run.chatter": (None, lambda s: s.tanks[0].highest, -0.02),
    "run.halted": (None, lambda s: s.tanks[0].lowest, 0.02),
    "run.overran": (None, lambda s: s.tanks[0].lowest, 0.02),
    "run.unbalanced": (None, lambda s: s.tanks[0].lowest, 0.02),
    "tanks.dry": ("T", lambda s: s.tanks[0].lowest, 0.02),
    "demand.cut_off": ("B", lambda s: s.tanks[0].lowest, 0.02),
    "demand.shortfall": ("B", lambda s: of(s.junctions, "B").lowest, 0.5),
    "tanks.reserve": ("T", lambda s: s.tanks[0].lowest, MARGIN),
    "tanks.may_fill": ("T", lambda s: s.tanks[0].highest, -MARGIN),
    "tanks.final": ("T", lambda s: s.tanks[0].final, MARGIN),
    "pressure.min": ("B", lambda s: of(s.junctions, "B").lowest, MARGIN),
    "pressure.max": ("B", lambda s: of(s.junctions, "B").highest, -MARGIN),
    "sources.capacity": ("R", lambda s: s.sources[0].capacity, -MARGIN),
    "sources.daily_limit": ("R", lambda s: s.sources[0].daily_limit, -MARGIN),
    "sources.max_change": ("R", lambda s: s.sources[0].max_change, -MARGIN),
    "deliveries.flow": ("C", lambda s: s.deliveries[0].min_flow, MARGIN),
    "towers.max_inflow": ("T", lambda s: of(s.valves, "In").span[1], -MARGIN),
    "towers.max_outflow": ("T", lambda s: of(s.valves, "Out").span[1], -MARGIN),
    "velocity.max": ("AB", lambda s: (p := of(s.pipes, "AB")).span[1] / p.area, -MARGIN),
    "pumps.max_power": ("P", lambda s: s.meters[0].max_power, -MARGIN),
    "stations.max_power": ("Works", lambda s: s.meters[1].max_power, -MARGIN),
}
# The models keep these exactly. A listed rate is missed only by a throttle that lacks head.
EXACT = {each.kind for each in (*ON_PUMPS, *ON_LINKS, SWITCH_GRID, PERIODS, RATES)}


@pytest.fixture(scope="module")
def system(tmp_path_factory, worker):
    """The loop, with one limit of every kind."""
    path = write(tmp_path_factory.mktemp("loop"), VALVES="In A B 200 FCV 9\nOut C D 200 FCV 9")
    valves = {name: {"scheduled": True, "setting": [0, 30]} for name in ("In", "Out")}
    limits = {"pressure": {"max": 90}, "velocity": {"max": 3}, "links": {"id": valves}}
    return replace(
        load(path, worker, **limits)[1],
        sources=(Source("R", capacity=0.1, daily_limit=5000, max_change=0.05),),
        deliveries=(Delivery("C", min_flow=0.005, max_flow=0.05),),
        meters=(Meter("P", ("P",), max_power=50), Meter("Works", ("P",), max_power=60)),
        towers=(Tower("T", "In", "Sill", 55, "Out", 0.03, 0.03),),
    )


def test_no_kind_of_limit_is_left_out():
    always = {constraint.kind for constraint in CONSTRAINTS if not constraint.in_study}
    for method in ("minlp", "hybrid", "benders", "convex"):
        assert always | METHODS[method].support.constraints == TIGHTENED.keys() | EXACT


@pytest.mark.parametrize("kind", TIGHTENED)
def test_a_miss_tightens_its_own_limit(system, kind):
    element, read, rise = TIGHTENED[kind]
    tighter = Margins().widened([Violation(kind, element, 0, MISS, "")]).applied(system)
    assert read(tighter) - read(system) == pytest.approx(rise)


def test_a_throttle_that_fell_short_keeps_twice_the_head_to_spare_each_time(system):
    once = Margins().widened([], [("In", 2)])
    twice = once.widened([], [("In", 2)])
    assert of(twice.applied(system).valves, "In").headroom == (0, 0, 0.5, 0, 0, 0)
    assert Margins().applied(system) == system
