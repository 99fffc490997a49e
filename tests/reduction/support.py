"""Small and random models to reduce."""

import numpy as np

from hydro_opt.files.inp.reduced import needed_by_text, write_reduced
from hydro_opt.hydraulics.reduction import reduce_network
from tests.inp.support import run

ROUGHNESS = {"H-W": (90, 140), "D-W": (1.5, 0.05), "C-M": (0.015, 0.01)}


def text_of(junctions, pipes, law="H-W", more="", reservoirs="R 100"):
    return f"""[JUNCTIONS]\n{junctions}\n[RESERVOIRS]\n{reservoirs}\n[PIPES]\n{pipes}
[PATTERNS]\nDAY 0.2 1 1.6 0.7\nNIGHT 1.5 0.1 0.4\n[TIMES]\nDuration 5
[OPTIONS]\nUnits LPS\nHeadloss {law}\nAccuracy 1e-5\nFlowchange 1e-4\n{more}\n[END]\n"""


def random_text(seed, law, size=40):
    """Return a tree with loops and twin pipes, between a reservoir and a tank."""
    random = np.random.default_rng(seed)
    ends = [(f"J{random.integers(max(0, at - 4), at)}", f"J{at}") for at in range(1, size)]
    ends += [tuple(f"J{at}" for at in random.choice(size, 2, replace=False)) for _ in range(7)]
    ends += [ends[at] for at in random.choice(size, 4)]
    ends = [pair[:: random.choice([1, -1])] for pair in [*ends, ("R", "J0"), ("T", f"J{size - 1}")]]
    pipes = [
        f"L{at} {start} {end} {random.choice([5, 50, 400])} {random.choice([150, 200, 300])} "
        f"{random.choice(ROUGHNESS[law])} {random.choice([0, 0, 0, 3])}"
        for at, (start, end) in enumerate(ends)
    ]
    demands = [
        f"J{at} {random.uniform(-0.3, 2):.3f} {kind}"
        for at in range(size)
        for kind in ("DAY ;homes", "NIGHT ;farms", "")
        if random.random() < 0.3
    ]
    junctions = "\n".join(f"J{at} {random.integers(40)}" for at in range(size))
    more = "Demand Multiplier 1.2\n[DEMANDS]\n" + "\n".join(demands)
    return text_of(junctions, "\n".join(pipes), law, more, "R 100\n[TANKS]\nT 92 4 0 9 30 0")


def reduced(model, accuracy, keep=()):
    """Return a reduction and its text."""
    reduction = reduce_network(model.network, accuracy, {*keep, *needed_by_text(model)})
    return reduction, write_reduced(model, reduction.network)


def errors(model, reduction, inp):
    """Return the largest errors in head and flow, over all of the original, in EPANET."""
    full, small = run(model.inp), run(inp)
    units = model.network.units
    times, in_full, in_small = np.intersect1d(full.times, small.times, return_indices=True)
    heads, flows = reduction.expand(
        times.tolist(),
        small.heads[in_small] * units.length.size,
        small.flows[in_small] * units.flow.size,
    )
    return (
        np.abs(heads / units.length.size - full.heads[in_full]).max(),
        np.abs(flows / units.flow.size - full.flows[in_full]).max(),
    )
