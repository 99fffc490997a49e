"""Random models, and a check of a state that uses nothing of the solver."""

import numpy as np

from hydro_opt.network.graph import Pipe, Pump
from hydro_opt.network.laws import head_loss, minor_loss, pump_head, shutoff_head
from tests.hydraulics.support import model

ROUGHNESS = {"H-W": (80, 140), "D-W": (0.01, 2), "C-M": (0.009, 0.015)}
SETTINGS = {"PRV": (10, 70), "PSV": (10, 70), "FCV": (1, 20), "TCV": (1, 200)}


def looped(seed, valve_share=0.0):
    """Return a looped model with a pump and a tank. Some links may be valves or check valves."""
    random = np.random.default_rng(seed)
    uniform, size = random.uniform, int(random.integers(4, 130 if seed % 10 == 0 else 25))
    law = list(ROUGHNESS)[seed % 3]
    junctions = [f"J{i} {uniform(0, 20)} {max(uniform(-1, 4), 0)}" for i in range(size)]
    pairs = [(f"J{i}", f"J{random.integers(i)}") for i in range(1, size)]
    pairs += [[f"J{i}" for i in random.choice(size, 2, replace=False)] for _ in range(size // 2)]
    pipes, valves = [], []

    def pipe(start, end, status="OPEN"):
        sizes = f"{uniform(10, 900)} {uniform(100, 400)} {uniform(*ROUGHNESS[law])} {uniform(0, 3)}"
        pipes.append(f"P{len(pipes)} {start} {end} {sizes} {status}")

    for number, pair in enumerate(pairs):
        start, end = random.permutation(pair)
        kind = random.choice([*SETTINGS, "CV", "CLOSED"]) if uniform() < valve_share else "OPEN"
        if kind not in SETTINGS:
            pipe(start, end, kind)
            continue
        junctions += [f"A{number} 0 0", f"B{number} 0 0"]
        setting = f"{uniform(*SETTINGS[kind])} {random.choice([0, 5])}"
        valves.append(f"V{number} A{number} B{number} 200 {kind} {setting}")
        pipe(start, f"A{number}")
        pipe(f"B{number}", end)
    pipe("T", f"J{size - 1}")
    return model(
        junctions=";".join(junctions),
        reservoirs="R 10",
        tanks=f"T {uniform(40, 80)} 3 0 6 15 0",
        pipes=";".join(pipes),
        pumps=f"PUMP R J0 HEAD C SPEED {uniform(0.7, 1.2)}",
        valves=";".join(valves),
        curves="C 40 55",
        options=f"HEADLOSS {law}",
    )


def towers(seed, margin):
    """Return a main that fills towers, which alone feed a zone, by FCVs set `margin` too high."""
    random = np.random.default_rng(seed)
    uniform, count = random.uniform, int(random.integers(1, 9))
    draws = uniform(1, 10, count)
    settings = random.permutation(draws) * (1 + margin)
    sections = {name: [] for name in ("junctions", "tanks", "pipes", "valves", "status")}
    for i in range(count):
        bottom, short = uniform(30, 60), "0.1 1000 140 0"
        sections["junctions"] += [f"{name}{i} 0 0" for name in "Mabcd"] + [f"Z{i} 0 {draws[i]}"]
        sections["tanks"].append(f"T{i} {bottom} 3 0 6 12 0")
        sections["pipes"] += [
            f"main{i} {f'M{i - 1}' if i else 'S'} M{i} {uniform(100, 2000)} 250 120",
            f"into{i} b{i} T{i} {short}",
            f"from{i} T{i} c{i} {short}",
            f"check{i} d{i} Z{i} {short} CV",
            *([f"zone{i} Z{i - 1} Z{i} {uniform(100, 900)} 200 120"] if i else []),
        ]
        sections["junctions"].append(f"e{i} 0 0")
        sections["pipes"].append(f"short{i} a{i} e{i} {short}")
        sections["valves"] += [
            f"top{i} M{i} a{i} 300 PSV {bottom + 6} 0",
            f"fill{i} e{i} b{i} 300 FCV {uniform(0, 40)} 0",
            f"drain{i} c{i} d{i} 300 FCV {settings[i]} 0",
        ]
        sections["status"] += [f"{name}{i} CLOSED" for name in ("top", "fill") if uniform() < 0.2]
    sections["junctions"].append("S 0 0")
    return model(
        **{name: ";".join(lines) for name, lines in sections.items()},
        reservoirs="R 0",
        pumps="PUMP R S HEAD C",
        curves="C 60 60",
    )


def assert_obeys_the_laws(network, conditions, state):
    """Check the balance at each junction and each link's law, as the model starts."""
    balance = state.cut_off - conditions.demands
    for link, flow in zip(network.links, state.flows, strict=True):
        start, end = network.node_index[link.start], network.node_index[link.end]
        balance[start] -= flow
        balance[end] += flow
        if link.initially_open:
            least, most, drive = _limits_and_drive(network, link, flow, *state.heads[[start, end]])
            assert least - 1e-8 <= flow <= most + 1e-8, link.id
            assert drive < 1e-4 or flow == most, link.id
            assert drive > -1e-4 or flow == least, link.id
        else:
            assert flow == 0
    assert np.abs(balance[: len(network.junctions)]).max() < 1e-8


def _limits_and_drive(network, link, flow, start, end):
    """Return the bounds of a link's flow, and the head that is left to raise that flow."""
    if isinstance(link, Pump):
        curve, speed = link.curve, link.speed
        lift = pump_head(curve, flow, speed) if flow > 0 else shutoff_head(curve, speed)
        return 0, np.inf, start + lift - end
    if isinstance(link, Pipe):
        least = 0 if link.check_valve else -np.inf
        return least, np.inf, start - end - head_loss(link, flow, network.options)
    coefficient = link.setting if link.kind == "TCV" else link.minor_loss
    drive = start - end - minor_loss(coefficient, link.diameter, flow)
    if link.kind in ("PRV", "PSV"):
        spare = link.setting - end if link.kind == "PRV" else start - link.setting
        return 0, np.inf, min(drive, spare)
    return -np.inf, link.setting if link.kind == "FCV" else np.inf, drive
