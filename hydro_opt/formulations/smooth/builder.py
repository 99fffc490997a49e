"""The smooth model while it is built: a graph, and the nonlinear parts that its blocks list."""

from dataclasses import dataclass, field

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.smooth.model_data import ModelData

# Missing a limit by a cubic metre costs this many times the price of one.
PENALTY = 10.0
# In a condition on signs, a head counts in units of this many metres.
HEAD_UNIT = 10.0


@dataclass(frozen=True, eq=False)
class Sign:
    """effect cause + slack >= 0: two linear terms of about unit size have no opposite signs.

    A unit of slack costs `price`.
    """

    effect: Pyomo
    cause: Pyomo
    slack: Pyomo
    price: float


@dataclass(frozen=True, eq=False)
class Either:
    """Neither `amount` nor the largest of `reasons` is below zero, and one of the two is zero.

    That is a valve which sets its own state. The linear start pays `price` for a unit of miss.
    """

    amount: Pyomo
    reasons: tuple[Pyomo, ...]
    price: float


@dataclass(frozen=True, eq=False)
class Rest:
    """flow >= share min(before, after), with the minimum rounded over a `corner`."""

    flow: Pyomo
    before: Pyomo
    after: Pyomo
    share: float
    corner: float


@dataclass
class ModelBuilder:
    """`penalties` are the terms of the objective that are no part of the bill."""

    outline: ModelData
    graph: NetworkVariables
    signs: list[Sign] = field(default_factory=list)
    eithers: list[Either] = field(default_factory=list)
    rests: list[Rest] = field(default_factory=list)
    penalties: list[Pyomo] = field(default_factory=list)

    def slack(self, price: float) -> Pyomo:
        """Return a new variable from zero up, of which a unit costs a price."""
        slack = self.graph.model.slacks.add()
        slack.value = 0.0
        self.penalties.append(price * slack)
        return slack

    def flow_penalty(self, flow: float, t: int) -> float:
        """Return the penalty for missing this flow throughout a period."""
        return PENALTY * self.outline.water_price * flow * self.graph.system.length(t)

    def agree(self, effect: Pyomo, cause: Pyomo, price: float) -> None:
        """Keep two terms from having opposite signs."""
        self.signs.append(Sign(effect, cause, self.slack(price), price))
