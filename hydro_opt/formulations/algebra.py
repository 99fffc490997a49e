"""Writing variables and constraints as comprehensions, so that a block reads like its equations."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

import pyomo.environ as pyo

# A model, block, variable, expression or constraint. Pyomo has no type annotations.
Pyomo = Any
Key = TypeVar("Key", bound=Hashable)


def variables(spans: Mapping[Key, tuple[float | None, float | None]]) -> Pyomo:
    """Return a continuous variable for each key, within its span."""
    return pyo.Var(list(spans), bounds=dict(spans)) if spans else pyo.Var([])


def binaries(keys: Iterable[Hashable]) -> Pyomo:
    """Return a binary variable for each key."""
    return pyo.Var(list(keys), domain=pyo.Binary)


def constraints(relations: Mapping[Key, Pyomo]) -> Pyomo:
    """Return a constraint for each key. One that holds between plain numbers is left out."""
    kept = {
        key: pyo.Constraint.Infeasible if relation is False else relation
        for key, relation in relations.items()
        if relation is not True
    }
    return pyo.Constraint(list(kept), rule=kept) if kept else pyo.Constraint([])


def workspace() -> Pyomo:
    """Return a block to which shares from 0 to 1, binary variables and rules can be added."""
    block = pyo.Block(concrete=True)
    block.shares, block.binaries = pyo.VarList(bounds=(0, 1)), pyo.VarList(domain=pyo.Binary)
    block.amounts, block.rules = pyo.VarList(), pyo.ConstraintList()
    return block
