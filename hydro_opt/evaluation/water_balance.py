"""Running a model so that EPANET neither loses water nor makes it up.

It can lose water at a full tank, and make it up at an empty one or at an emitter whose pressure is
negative. A text is run as it is, and only changed and run again if it shows one of these faults.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

import numpy as np

from hydro_opt.files.inp.options import without_backflow
from hydro_opt.files.inp.tanks import with_rounded_tops, with_shutting_curves
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.problem.constraints.hydraulics import VOLUME_NOISE, at_limit, unaccounted_water
from hydro_opt.problem.simulation_result import SimulationResult

K = TypeVar("K")
Cause = Literal["full tank", "empty tank", "emitter"]

_FULL, _EMPTY = -1, 1
_MOST_ROUNDS = 4
# The share of all water supplied that emitters may draw in unnoticed.
_TRIFLE = 1e-4
# A tank is safe if its tolerance holds this many seconds of its flow. EPANET needs half of one.
_SAFE_SECONDS = 0.75


@dataclass(frozen=True)
class Imbalance:
    """The m3 that EPANET lost or made up at a node, from `time` on."""

    node: str
    kind: Cause
    time: int
    volume: float


@dataclass(frozen=True)
class BalancedRuns(Generic[K]):
    """The texts that were run in the end, their runs, and what the first texts got wrong."""

    texts: Mapping[K, bytes]
    runs: Mapping[K, SimulationResult]
    mended: Mapping[K, tuple[Imbalance, ...]]


def imbalances(run: SimulationResult, network: Network) -> tuple[Imbalance, ...]:
    """Return the water that a run loses or makes up at tanks, but for what overflows."""
    found = []
    for sign in (_FULL, _EMPTY):
        sums = _unaccounted(run, network, sign).cumsum(axis=0)
        for place in np.flatnonzero((sums[-1:] > VOLUME_NOISE).any(axis=0)):
            time = int(run.times[(sums[:, place] > VOLUME_NOISE).argmax()])
            volume = float(sums[-1, place])
            kind: Cause = "full tank" if sign == _FULL else "empty tank"
            found.append(Imbalance(network.tanks[place].id, kind, time, volume))
    return tuple(found)


def _backflow(run: SimulationResult, network: Network) -> list[Imbalance]:
    """Return what emitters draw in, the most first, unless it is a trifle in all."""
    if (inflow := run.emitter_inflow) is None:
        return []
    supplied = (run.supply.clip(min=0.0) - run.tank_inflows.clip(max=0.0).sum(axis=1)) @ run.steps
    if inflow.values.sum() <= max(VOLUME_NOISE, _TRIFLE * supplied):
        return []
    places = np.argsort(-inflow.values, kind="stable")[: np.count_nonzero(inflow.values)]
    return [
        Imbalance(network.nodes[at].id, "emitter", int(inflow.times[at]), float(inflow.values[at]))
        for at in places
    ]


def run_balanced(
    texts: Mapping[K, bytes],
    network: Network,
    run: Callable[[Mapping[K, bytes]], Mapping[K, SimulationResult]],
) -> BalancedRuns[K]:
    """Run variants of one model, and if need be again, with the same changes to all.

    A change to the tanks under which a sound run halts or cuts demand off is not kept. The first
    run then names the tank, which is the cause.
    """
    metric = network.units.metric
    runs = run(texts)
    drawn = {key: _backflow(each, network) for key, each in runs.items()}
    if any(drawn.values()):
        runs = run(texts := {key: without_backflow(text) for key, text in texts.items()})
    first = runs

    def faulty(sign: int) -> list[SimulationResult]:
        return [
            each
            for each in runs.values()
            if (sign == _FULL or _is_sound(each))
            and (_unaccounted(each, network, sign).sum(axis=0) > VOLUME_NOISE).any()
        ]

    def adopt(changed: Mapping[K, bytes]) -> bool:
        nonlocal texts, runs
        if changed == texts:
            return False
        again = run(changed)
        if any(_is_sound(runs[key]) and not _is_sound(again[key]) for key in runs.keys() & again):
            return False
        texts, runs = changed, again
        return True

    if faulty(_FULL):
        adopt({key: with_rounded_tops(text, metric) for key, text in texts.items()})
    rounded, signs = texts, [_FULL, _EMPTY]
    bands: dict[int, dict[int, float]] = {_FULL: {}, _EMPTY: {}}
    for _ in range(_MOST_ROUNDS):
        wrong = {sign: found for sign in signs if (found := faulty(sign))}
        if not wrong:
            break
        # The tops go first, since a run that no longer spills may no longer reach a floor.
        sign = next(iter(wrong))
        trial = {**bands, sign: _widened(bands[sign], wrong[sign], network, sign)}
        tops, floors = trial[_FULL], trial[_EMPTY]
        if adopt({k: with_shutting_curves(t, metric, tops, floors) for k, t in rounded.items()}):
            bands = trial
        else:
            signs.remove(sign)
    mended = {key: tuple(drawn.get(key, ())) for key in runs}
    for key in runs.keys() & first if runs is not first else ():
        left = {(each.node, each.kind) for each in imbalances(runs[key], network)}
        before = imbalances(first[key], network)
        mended[key] += tuple(each for each in before if (each.node, each.kind) not in left)
    return BalancedRuns(texts, runs, mended)


def balanced_run(
    inp: bytes, network: Network, run: Callable[[bytes], SimulationResult]
) -> tuple[bytes, SimulationResult]:
    """Do the same for one text, and return the text that was run in the end with its run."""
    done = run_balanced({0: inp}, network, lambda texts: {0: run(texts[0])})
    return done.texts[0], done.runs[0]


def _widened(
    bands: Mapping[int, float], runs: list[SimulationResult], network: Network, sign: int
) -> dict[int, float]:
    """Give a tolerance to each tank that reaches a limit, and a wider one where that was too small.

    One tank that shuts changes when the others do, so all that come to the limit get one.
    """
    wider = dict(bands)
    for run in runs:
        wrong = _unaccounted(run, network, sign) > 0
        flows = np.abs(run.tank_inflows[:-1] * wrong).max(axis=0) / network.units.volume.size
        for place in np.flatnonzero(at_limit(run, network, sign).any(axis=0)).tolist():
            if sign == _EMPTY or not network.tanks[place].can_overflow:
                needed = _SAFE_SECONDS * float(flows[place]) if place in bands else 0.0
                wider[place] = max(wider.get(place, 0.0), needed)
    return wider


def _unaccounted(run: SimulationResult, network: Network, sign: int) -> Floats:
    counts = [sign == _EMPTY or not tank.can_overflow for tank in network.tanks]
    return unaccounted_water(run, network, sign) * np.array(counts, dtype=np.float64)


def _is_sound(run: SimulationResult) -> bool:
    served = not (run.cut_off.values > 0).any()
    return run.ending == "finished" and bool(run.converged.all()) and served
