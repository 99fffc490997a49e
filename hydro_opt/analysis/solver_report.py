"""What a method says of its own model, beside what EPANET says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self


@dataclass(frozen=True)
class Prediction:
    """What a method's own model expects: a cost, and tanks' levels at `times`, in metres.

    It is the model's solution from which a schedule was made, before any correction in EPANET.
    """

    cost: float
    times: tuple[int, ...]
    levels: Mapping[str, tuple[float, ...]]


@dataclass(frozen=True)
class SolverReport:
    """What a method has learnt of its model of the problem, with the limits as the user set them.

    `objective` is the model's optimum, or the best found, and `lower_bound` is proven of the model
    that `model` names in a few words. `details` are plain data for `result.json`, and `warnings`
    are sentences for the user.
    """

    objective: float | None = None
    lower_bound: float | None = None
    model: str | None = None
    details: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def then(self, later: Self) -> Self:
        """Return what is known after a later statement: its news, and the higher bound."""
        bounds = [bound for bound in (self.lower_bound, later.lower_bound) if bound is not None]
        return type(self)(
            self.objective if later.objective is None else later.objective,
            max(bounds, default=None),
            later.model or self.model,
            {**self.details, **later.details},
            (*self.warnings, *later.warnings),
        )
