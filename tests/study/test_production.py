"""Periods, sources, deliveries, towers and velocities, resolved against a network."""

import math
import re
from dataclasses import replace

import pytest

from hydro_opt.errors import InputError
from hydro_opt.files.study_file import load_problem
from hydro_opt.files.study_template import study_template
from hydro_opt.network.graph import Demand, Junction, Pipe, Reservoir, Tank, Valve
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.components import Tower
from hydro_opt.study.schema import Study

from .support import saved, town

LITRE = pytest.approx(0.001, rel=1e-4)
INLET, OUTLET = "J PSV> FCV> - T", "T - FCV> CV> J"
SOURCE, BORDER = "R - FCV> - J", "J CV> FCV> - N"


def built(*lines, **changes):
    """Join nodes by links in series. Line 1's second link is `1.2`, and ends at junction `1:2`."""
    nodes = [Junction("J", 10.0, (Demand(0.01),))]
    links = []
    for number, line in enumerate(lines, start=1):
        first, *parts, last = line.split()
        inner = [f"{number}:{place}" for place in range(1, len(parts))]
        nodes += [Junction(name, 5.0) for name in inner]
        ends = [first, *inner, last]
        for place, part in enumerate(parts):
            way = ends[place : place + 2][:: -1 if "<" in part else 1]
            name, kind = f"{number}.{place + 1}", part.strip("<>")
            if kind in ("-", "CV"):
                links.append(Pipe(name, *way, 1.0, 0.3, 120.0, check_valve=kind == "CV"))
            else:
                links.append(Valve(name, *way, kind, 0.3, 0.05 if kind == "FCV" else 40.0))
    nodes += [Reservoir("R", 90.0), Reservoir("N", 20.0), Tank("T", 40.0, 2.0, 1.0, 5.0, 10.0)]
    return town(nodes=tuple(nodes), links=tuple(links), **changes)


def resolved(network=None, **tables):
    network = network or built(SOURCE, BORDER, INLET, OUTLET)
    by_id = ("sources", "deliveries", "towers", "links")
    keys = {name: {"id": table} if name in by_id else table for name, table in tables.items()}
    return load_problem(network, Study(**keys)).problem


def ranges(problem):
    return {decision.link: decision.setting_range for decision in problem.decisions}


@pytest.mark.parametrize(
    ("horizon", "hours", "starts", "grid"),
    [
        ({"periods": ["4h", "6h"]}, 10, [0, 4], 2),
        ({"periods": ["4h", "6h"], "duration": "10h", "switch_every": "1h"}, 10, [0, 4], 1),
        ({"periods": ["9h", "15h"], "duration": "40h"}, 40, [0, 9, 24, 33], 3),
        ({"periods": "1d"}, 24, [0], 24),
    ],
)
def test_periods_set_the_duration_and_the_grid(horizon, hours, starts, grid):
    problem = resolved(horizon=horizon)
    assert (problem.duration, problem.switch_every) == (hours * HOUR, grid * HOUR)
    assert problem.periods == tuple(start * HOUR for start in starts)


def test_a_source_schedules_its_valve_without_limits_on_runs():
    keys = {"cost": 0.2, "capacity": 80, "daily_limit": "2 ML/d", "max_change": 0, "rates": [1, 0]}
    problem = resolved(sources={"R": keys})
    (source,), (decision,) = problem.sources, problem.decisions
    assert (source.cost, source.daily_limit, source.max_change) == (0.2, 2000, 0)
    assert (source.rates, source.valve) == ((0, LITRE), "1.2")
    assert decision.setting_range == pytest.approx((0, source.capacity))
    assert (decision.max_starts, decision.min_on, decision.min_off) == (None, 0, 0)


@pytest.mark.parametrize(
    ("lines", "keys", "links", "most"),
    [
        ([SOURCE], {}, {}, 0.05),
        ([SOURCE], {"rates": [70]}, {}, 0.07),
        ([SOURCE], {}, {"1.2": {"setting": [0, 10]}}, 0.01),
        ([SOURCE], {}, {"1.2": {"scheduled": False}}, None),
        (["R - <FCV - J"], {}, {}, None),
        (["R - PRV> FCV> J"], {}, {}, None),
        ([SOURCE, "R - J"], {}, {}, None),
        (["R - J", "J FCV> - N"], {}, {}, None),
    ],
)
def test_only_a_valve_that_all_the_water_passes_is_scheduled(lines, keys, links, most):
    problem = resolved(built(*lines), sources={"R": keys}, links=links)
    assert ranges(problem) == ({"1.2": pytest.approx((0, most), rel=1e-4)} if most else {})
    assert problem.sources[0].valve == ("1.2" if most else None)


@pytest.mark.parametrize(
    ("line", "flow", "most"),
    [
        ("J FCV> - N", [5, 30], 0.03),
        ("J <FCV - N", [-20, 0], 0.02),
        ("J <FCV - N", ["none", 0], 0.05),
        ("J FCV> - N", [-20, -5], None),
    ],
)
def test_a_delivery_valve_opens_to_the_bound_that_it_faces(line, flow, most):
    problem = resolved(built(line), deliveries={"N": {"flow": flow}})
    assert ranges(problem) == ({"1.1": pytest.approx((0, most), rel=1e-4)} if most else {})


@pytest.mark.parametrize(
    ("line", "node", "border", "elevation"),
    [
        ("J - FCV> - N", "N", "1:1", 5),
        ("J <CV <FCV - N", "N", "J", 10),
        ("J - N", "N", "J", 10),
        ("J - N", "J", "J", 10),
    ],
)
def test_bounds_on_head_are_stated_pressures_at_the_border(line, node, border, elevation):
    problem = resolved(built(line), deliveries={node: {"head": [15, "100 ft"]}})
    assert problem.min_pressure[border] == 15 - elevation
    assert problem.max_pressure == {border: pytest.approx(30.48 - elevation)}
    assert {("pressure.min", border), ("pressure.max", border)} <= problem.stated


def test_a_default_minimum_gives_way_to_a_highest_head():
    assert resolved(deliveries={"J": {"head": ["none", 25]}}).min_pressure == {}


@pytest.mark.parametrize(
    ("lines", "tower"),
    [
        ([INLET, OUTLET], Tower("T", "1.2", "1.1", 50, "2.2")),
        (["J - PSV> - FCV> - - T", "T CV> - FCV> - J"], Tower("T", "1.4", "1.2", 45, "2.3")),
        ([INLET, "T - J"], Tower("T", "1.2", "1.1", 50)),
    ],
)
def test_a_tower_is_recognised(lines, tower):
    problem = resolved(built(*lines), towers={"T": {}})
    whole_tank = pytest.approx((0, math.pi * 25 * 5 / HOUR))
    assert problem.towers == (tower,)
    assert ranges(problem) == dict.fromkeys(filter(None, (tower.inlet, tower.outlet)), whole_tank)


@pytest.mark.parametrize(
    ("lines", "lack"),
    [
        (["J - T"], "no inlet"),
        (["J FCV> - T"], "no PSV"),
        (["J <PSV FCV> - T"], "no PSV"),
        ([INLET, INLET], "several inlets"),
        ([INLET, "T - FCV> - J"], "no check-valve pipe"),
        ([INLET, "T - FCV> <CV J"], "no check-valve pipe"),
        ([INLET], "no outlet"),
    ],
)
def test_what_a_tower_lacks_is_named(lines, lack):
    with pytest.raises(InputError, match=f"{lack}.*docs/production.md"):
        resolved(built(*lines), towers={"T": {"max_outflow": 5}})


@pytest.mark.parametrize(
    ("price", "us", "per_m3"),
    [
        (0.2, True, 7.0629),
        ("0.2 /m3", True, 0.2),
        ("0,2 EUR/m³", False, 0.2),
        ("20 ct per m3", False, 0.2),
        ("20p/m3", False, 0.2),
        ("3 $/1000 gal", False, 0.79252),
        ("200/ML", False, 0.2),
    ],
)
def test_prices_of_water(price, us, per_m3):
    problem = resolved(town(us=us), sources={"R": {"cost": price}})
    assert problem.sources[0].cost == pytest.approx(per_m3, rel=1e-4)


def test_velocities_are_for_pipes_and_valves():
    table = {"max": 5, "id": {"CV": {"max": "none"}, "PRV": {"max": "2 m/s"}, "L1": {}}}
    limits = resolved(town(us=True), velocity=table).max_velocity
    assert limits == pytest.approx({"L1": 1.524, "PRV": 2, "FCV": 1.524})


def test_with_only_water_priced_a_kwh_does_not_count_as_money():
    free = town([replace(town().pumps[0], price=0.0)])
    loaded = load_problem(free, Study(sources={"id": {"R": {"cost": 0.2}}}))
    assert loaded.problem.billing.prices["P1"].values == (0,)
    assert "energy costs nothing" in loaded.notes[0]
    assert "Production, per m3: 0.2 at R." in loaded.tariff_echo
    assert resolved(free, sources={"R": {"capacity": 9}}).billing.source == "none"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('horizon = {periods = ["4h"], duration = "24h"}', "add up to 4 h"),
        ('horizon = {periods = ["4h", "6h"], switch_every = "3h"}', "misses the period"),
        ('horizon.periods = ["20d", "20d"]', "over 31 days"),
        ("horizon.periods = [4, 20]", "with its unit"),
        ("horizon.periods = []", "a list of lengths"),
        ("[sources.id.r]", "Did you mean 'R'"),
        ("[sources.id.T]", "only a tank"),
        ("sources.cost = 1", r"belongs under \[sources.id.ID\]"),
        ("sources.id.R.price = 1", "Choose from cost"),
        ("sources.id.R.cost = -1", "cannot be negative"),
        ('sources.id.R.cost = "1 m3"', "not a unit of water price"),
        ('sources.id.R.cost = "1 EUR/kWh"', "not a unit of volume"),
        ('sources.id.R.daily_limit = "1 m3/h"', "not a unit of volume"),
        ("sources.id.R = {capacity = 5, rates = [6]}", "above the capacity"),
        ("[sources.id.R]\n[deliveries.id.R]", "a source too"),
        ("deliveries.id.N.flow = [5, 1]", "low end is above"),
        ("deliveries.id.J.head = [30, 50]\npressure.id.J.min = 3", "already sets"),
        ('deliveries.id.J.head = [60, "none"]\npressure.max = 30', "at least 50.00 m"),
        ('[towers.id.T]\n[links.id."3.2"]\nscheduled = false', "always scheduled"),
        ('[towers.id.T]\n[links.id."3.1"]\nscheduled = true', "sets the inflow point"),
        ('velocity.max = "2 m"', "not a unit of velocity"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"line .*{cause}"):
        load_problem(built(SOURCE, BORDER, INLET, OUTLET), saved(tmp_path, text))


def test_a_source_in_another_code_page():
    read_as = "Źródło".encode("cp1250").decode("latin-1")
    network = replace(town(), nodes=(*town().nodes, Reservoir(read_as, 0.0)))
    assert resolved(network, sources={"Źródło": {}}).sources[0].reservoir == read_as


@pytest.mark.parametrize("us", [False, True])
def test_the_template_shows_every_table(tmp_path, us):
    network = built(SOURCE, BORDER, INLET, OUTLET, us=us)
    text = study_template(network, "town.inp")
    assert load_problem(network, saved(tmp_path, text)).problem == load_problem(network).problem
    problem = load_problem(network, saved(tmp_path, re.sub(r"(?m)^#(?=\S)", "", text))).problem
    assert all((problem.periods, problem.sources, problem.deliveries, problem.towers))
    assert (problem.duration, len(problem.max_velocity)) == (DAY, len(network.links))
