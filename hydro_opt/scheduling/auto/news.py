"""The messages that pass between the search's processes."""

from dataclasses import dataclass

from hydro_opt.scheduling.auto.plan import Plan


@dataclass(frozen=True)
class Find:
    """A peer's best plan, with the shortfall and cost of its whole run."""

    shortfall: float
    cost: float
    plan: Plan

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: the limits come first, then the cost."""
        return self.shortfall, self.cost


@dataclass(frozen=True)
class News:
    """The best that any peer has found, and the plans that the replay has refused."""

    best: Find | None
    refused: tuple[Plan, ...]
