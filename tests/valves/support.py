"""Small models, and what live EPANET makes of a placement, with nothing of the search."""

import numpy as np

import hydro_opt as ho
from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.network.graph import Pipe
from tests.hydraulics.support import model, network_of

UNITS = {"LPS": (1, 1, 1), "GPM": (15.85, 3.281, 0.03937), "CMH": (3.6, 1, 1)}
ROUGHNESS = {"H-W": (90, 140), "D-W": (0.05, 1), "C-M": (0.009, 0.014)}

LINE = {
    "junctions": "A 10 10 day;B 20 5 day;C 0 5 day",
    "reservoirs": "R 80",
    "pipes": "1 R A 1000 300 120;2 A B 500 200 120;3 C A 3000 200 120",
    "patterns": "day 0.5 1 2",
    "times": "DURATION 2",
}


def random_town(seed, size=7, law="H-W", units="LPS", **more):
    """Return a looped model with one to three reservoirs, over three hours."""
    random, (flow, length, width) = np.random.default_rng(seed), UNITS[units]
    uniform, sources = random.uniform, [f"R{i}" for i in range(1 + seed % 3)]
    names = [f"J{i}" for i in range(size)]
    pairs = [(names[i], names[random.integers(i)]) for i in range(1, size)]
    pairs += [random.choice(names, 2, replace=False) for _ in range(size // 3)]
    pairs += [(source, random.choice(names)) for source in sources]
    return {
        "junctions": ";".join(
            f"{name} {uniform(0, 25) * length} {max(0, uniform(-1, 6)) * flow} day"
            for name in names
        ),
        "reservoirs": ";".join(f"{name} {uniform(74, 76) * length}" for name in sources),
        "pipes": ";".join(
            f"P{number} {' '.join(random.permutation(pair))} {uniform(200, 1500) * length} "
            f"{uniform(150, 300) * width} {uniform(*ROUGHNESS[law])} {random.choice([0, 2])}"
            for number, pair in enumerate(pairs)
        ),
        "patterns": "day 0.4 1 1.6 0.7",
        "times": "DURATION 3",
        "options": f"UNITS {units};HEADLOSS {law}",
    } | more


def place(folder, sections, count, study=None, **arguments):
    path = folder / "town.inp"
    path.write_text(model(**sections))
    arguments = {"min_pressure": "25 m", "work_limit": 10**7, "workers": 1} | arguments
    return ho.place_valves(path, count, study and ho.Study(**study), **arguments)


def weights_of(network):
    weights = dict.fromkeys((junction.id for junction in network.junctions), 0.0)
    for link in network.links:
        for node in weights.keys() & {link.start, link.end}:
            weights[node] += link.length if isinstance(link, Pipe) else 0
    return np.array(list(weights.values())) / sum(weights.values())


def pressures(inp, network):
    """Return the pressures in the model's unit, by solve and by junction of a network."""
    with Project(inp, Engine.SEARCH) as project:
        indices = [project.integer("getnodeindex", j.id.encode()) for j in network.junctions]
        project.call("initH", codes.KEEP_FLOWS)
        rows = []
        while not rows or project.seconds("nextH"):
            project.seconds("runH")
            rows.append([project.real("getnodevalue", i, codes.PRESSURE) for i in indices])
    return np.array(rows)


def assert_proven(result, sections, least=25.0):
    """Check a result's file in EPANET, against the model that it was made from."""
    assert result.accepted, (result.violations, result.warnings)
    network = network_of(model(**sections))
    found = pressures(result.outcome.inp, network)
    served = [junction.has_demand for junction in network.junctions]
    assert found[:, served].min() >= least / network.units.pressure.size - 0.01
    mean = (found[:-1] if len(found) > 1 else found).mean(axis=0) @ weights_of(network)
    assert abs(result.average_zone_pressure - mean) < 1e-3
    return found
