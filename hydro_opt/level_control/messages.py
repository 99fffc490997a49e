"""What passes between the search for set-points and its workers."""

from dataclasses import dataclass

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.problem.scenario import Scenario


@dataclass(frozen=True)
class SearchTexts:
    """The model with no controls on the decisions: for a day, for training, and for all days."""

    day: bytes
    training: bytes
    whole: bytes
    encoding: str


@dataclass(frozen=True)
class ZoneLayout:
    """Each zone's `links`, as places among the decisions, and which zones a link joins.

    `members` has the ids of each zone's nodes and of those links.
    `highest` is each tank's highest off level, as a share of its range, and `capacities` are the
    tanks' m3. `water_value` is what the dearest m3 might cost.
    """

    links: tuple[tuple[int, ...], ...]
    members: tuple[frozenset[str], ...]
    neighbours: Flags
    highest: dict[str, float]
    water_value: float
    seconds_a_solve: float
    capacities: Floats
    pressure_zones: int


@dataclass(frozen=True)
class EvaluationJob:
    """One run. Tanks are to stay so many m3, and pressures so many metres, inside their limits.

    Each zone's minimum pressure counts as lower by its allowance, in metres.
    """

    set_points: SetPoints
    scenario: Scenario
    training: bool
    tank_buffers: Floats
    pressure_buffers: Floats
    pressure_allowances: Floats | float = 0.0


@dataclass(frozen=True)
class ZoneScores:
    """Each zone's cost for a day, and its infeasibility in m3 with the buffers counted.

    A zone is `feasible` if it keeps the limits themselves. What belongs to no zone is shared. The
    slacks are the least that each tank, in m3, and each zone of pressure has to spare.
    """

    costs: Floats
    infeasibility: Floats
    feasible: Flags
    shared_cost: float
    shared_infeasibility: float
    tank_slack: Floats
    pressure_slack: Floats
    final_levels: Floats
    solves: float

    @property
    def cost(self) -> float:
        """The whole cost of a day."""
        return float(self.costs.sum()) + self.shared_cost

    @property
    def holds(self) -> bool:
        """Whether every limit is kept."""
        return bool(self.feasible.all()) and not self.shared_infeasibility
