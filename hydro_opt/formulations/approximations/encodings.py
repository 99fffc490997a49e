"""Three ways to choose a point on a polyline with binary variables (Verleye 2015, 4.1.1).

Each takes the number of segments K and the state `on`, and returns weights on the K + 1 vertices.
They sum to `on`, and at most two are above zero, which are neighbours.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Literal

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import Pyomo

Encoding = Callable[[Pyomo, int, Pyomo], list[Pyomo]]
EncodingName = Literal["convex-combination", "incremental", "logarithmic", "logarithmic-cuts"]


def workspace() -> Pyomo:
    """Return a block to which shares from 0 to 1, binary variables and rules can be added."""
    block = pyo.Block(concrete=True)
    block.shares, block.binaries = pyo.VarList(bounds=(0, 1)), pyo.VarList(domain=pyo.Binary)
    block.amounts, block.rules = pyo.VarList(), pyo.ConstraintList()
    return block


def convex_combination(block: Pyomo, segments: int, on: Pyomo) -> list[Pyomo]:
    """Choose a segment, with one binary variable b for each.

    sum of w = sum of b = on,  w[k] <= b[k - 1] + b[k]
    """
    weights = convex_hull(block, segments, on)
    if segments > 1:
        chosen = [block.binaries.add() for _ in range(segments)]
        block.rules.add(sum(chosen) == on)
        for k, weight in enumerate(weights):
            block.rules.add(weight <= sum(chosen[max(0, k - 1) : k + 1]))
    return weights


def incremental(block: Pyomo, segments: int, on: Pyomo) -> list[Pyomo]:
    """Fill the segments in order. d is the share filled, and b says that the next one is begun.

    on >= d[1],  d[k] >= b[k] >= d[k + 1],  w[k] = d[k] - d[k + 1]
    """
    filled = [block.shares.add() for _ in range(segments)]
    block.rules.add(filled[0] <= on)
    for earlier, later in pairwise(filled):
        begun = block.binaries.add()
        block.rules.add(earlier >= begun)
        block.rules.add(begun >= later)
    return [earlier - later for earlier, later in pairwise([on, *filled, 0])]


def logarithmic(block: Pyomo, segments: int, on: Pyomo, cuts: bool = False) -> list[Pyomo]:
    """Name the segment by the log2(K) bits b of a Gray code (Vielma and Nemhauser 2011).

        sum of w[k] over the vertices whose segments all have bit l set <= b[l]
        sum of w[k] over the vertices whose segments all have bit l clear <= on - b[l]

    `cuts` adds the like inequalities for every set of bits (Verleye's 4.18 and 4.19).
    """
    weights = convex_hull(block, segments, on)
    codes = [k ^ (k >> 1) for k in range(segments)]
    bits = [block.binaries.add() for _ in range((segments - 1).bit_length())]
    beside = [codes[max(0, k - 1) : k + 1] for k in range(segments + 1)]
    for size in range(1, len(bits) + 1 if cuts else 2):
        for group in combinations(range(len(bits)), size):
            mask, raised = sum(1 << place for place in group), sum(bits[place] for place in group)
            counts = [[(code & mask).bit_count() for code in pair] for pair in beside]
            weighted = list(zip(weights, counts, strict=True))
            block.rules.add(sum(min(n) * w for w, n in weighted if min(n)) <= raised)
            clear = sum((size - max(n)) * w for w, n in weighted if max(n) < size)
            block.rules.add(clear <= size * on - raised)
    return weights


def convex_hull(block: Pyomo, segments: int, on: Pyomo) -> list[Pyomo]:
    """Allow any weights. That is the linear relaxation of all three."""
    weights = [block.shares.add() for _ in range(segments + 1)]
    block.rules.add(sum(weights) == on)
    return weights


ENCODINGS: dict[EncodingName, Encoding] = {
    "convex-combination": convex_combination,
    "incremental": incremental,
    "logarithmic": logarithmic,
    "logarithmic-cuts": lambda block, segments, on: logarithmic(block, segments, on, cuts=True),
}
