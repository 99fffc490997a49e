"""Everything that is known once a schedule or a design has been sought or validated, in SI."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from hydro_opt.analysis.design import Design
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.stress import Robustness
from hydro_opt.network.graph import Reader
from hydro_opt.network.operation import DAY
from hydro_opt.problem.messages import most_serious_first
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.problem.problem import Problem
from hydro_opt.study.initial_conditions import InitialConditions
from hydro_opt.study.provenance import Checksum, versions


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


Command = Literal["schedule", "set-points", "validate", "place-valves", "size-pipes"]
Status = Literal["accepted", "rejected", "impossible", "none found in time"]


@dataclass(frozen=True)
class LimitRelaxation:
    """A default limit that was eased for one element. `key` is its key in the study.

    Tank limits are levels. `message` gives both values in the model's units, and the `reason`.
    """

    key: str
    element: str
    default: float
    eased: float
    message: str
    reason: str = ""


@dataclass(frozen=True)
class SideReplay:
    """Another replay of the file, such as "1-minute step". With no verdict, `note` says why.

    At an end of a demand band, every demand is `demand_factor` times the file's.
    """

    name: str
    binding: bool
    verdict: Verdict | None
    note: str = ""
    demand_factor: float = 1.0


@dataclass(frozen=True)
class Factor:
    """One factor of the energy cost, today and in our run, and what its change saves."""

    today: float
    ours: float
    saving: float


@dataclass(frozen=True)
class SavingSplit:
    """The saving on energy cost, and the factors whose savings add up to that `amount`.

    `discharge_pressure` is the mean head that the pumps add, `pump_efficiency` a fraction, and
    `mean_price` per kWh. Water that passes two pumps counts twice in `pumped_volume`.
    """

    amount: float
    discharge_pressure: Factor
    pump_efficiency: Factor
    mean_price: Factor
    pumped_volume: Factor


@dataclass(frozen=True)
class Saving:
    """Today's cost less ours, before and after counting the water left in the tanks.

    `stored_water` is how many more cubic metres we end with than today does. `water_value` is what
    that is worth, as `valuation` says. Shares are of today's cost, and None if that is not above 0.
    `split` is None if neither run pumps.
    """

    amount: float
    share: float | None
    stored_water: float
    water_value: float
    net_amount: float
    net_share: float | None
    valuation: str
    split: SavingSplit | None

    def times(self, share: float) -> "Saving":
        """Return the saving of a share of the horizon."""

        def part(factor: Factor, size: float = 1.0) -> Factor:
            return Factor(size * factor.today, size * factor.ours, share * factor.saving)

        split = self.split and SavingSplit(
            share * self.split.amount,
            part(self.split.discharge_pressure),
            part(self.split.pump_efficiency),
            part(self.split.mean_price),
            part(self.split.pumped_volume, share),
        )
        return replace(
            self,
            amount=share * self.amount,
            stored_water=share * self.stored_water,
            water_value=share * self.water_value,
            net_amount=share * self.net_amount,
            split=split,
        )


@dataclass(frozen=True)
class Safety:
    """What it costs to keep the limits with all demand up or down by the share `band`.

    `plain_cost` is that of the cheapest schedule found that need not. `extra_cost` is ours less
    that, and `extra_share` a share of it, or None if it is not above 0. We end with `stored_water`
    more cubic metres in the tanks, and `net_extra_cost` has their worth taken off.
    """

    band: float
    plain_cost: float
    extra_cost: float
    extra_share: float | None
    stored_water: float
    net_extra_cost: float


@dataclass(frozen=True)
class Explanation:
    """Why there is no acceptable schedule, and what would admit the closest one.

    `proofs` is empty unless no schedule can exist. `study_lines` are lines of TOML with which the
    closest schedule passes; there are none if no limit can excuse it.
    """

    summary: str
    proofs: tuple[str, ...]
    obstacles: tuple[str, ...]
    study_lines: tuple[str, ...]


@dataclass(frozen=True)
class Outcome:
    """The answer. `problem` holds the limits that were applied, after any easing.

    `verdict` is the replay of `inp`, which is the accepted file, or else the closest or the given
    one. `schedule` is what the scheduled links do in it; with `own_controls` it is the model's own
    controls that make them do so. `baseline` is the model as it stands, or None, for the reason in
    `baseline_fault`, if that run describes no real network. `history` has the seconds and cost of
    each accepted improvement, and `statement` what the method knows of its own model. With a
    `design`, `inp` and `problem` hold the changed network, and the schedule is empty.
    `situation` is None unless the user gave a state to begin from, and `date` unless the day on
    which the horizon begins. With `set_points`, the schedule is what those do in the replay.

    `unserved` says where today's operation leaves demand without water, if it does. `warnings`
    holds all that the user is told, each once: the most serious first, and housekeeping last.
    """

    command: Command
    status: Status
    model_name: str
    method: str
    problem: Problem
    schedule: Schedule
    own_controls: bool
    inp: bytes
    verdict: Verdict
    baseline: Verdict | None
    baseline_fault: str | None
    saving: Saving | None
    side_replays: tuple[SideReplay, ...]
    eased: tuple[LimitRelaxation, ...]
    warnings: tuple[str, ...]
    explanation: Explanation | None
    tariff_echo: str
    seconds: float
    solver_option: str | None = None
    statement: SolverReport = field(default_factory=SolverReport)
    history: tuple[tuple[float, float], ...] = ()
    seed: int | None = None
    interrupted: bool = False
    design: Design | None = None
    date: datetime.date | None = None
    prediction: Prediction | None = None
    situation: InitialConditions | None = None
    safety: Safety | None = None
    robustness: Robustness | None = None
    checksums: tuple[Checksum, ...] = ()
    versions: tuple[tuple[str, str], ...] = field(default_factory=versions)
    set_points: SetPoints | None = None
    is_per_day: bool = False
    unserved: str | None = None
    reader: Reader = "epanet"

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", most_serious_first(self.warnings))

    def per_day(self) -> "Outcome":
        """Return the outcome with its bills, its spills and its saving as those of a mean day."""
        share = DAY / self.problem.duration

        def daily(verdict: Verdict) -> Verdict:
            spilled = {tank: share * volume for tank, volume in verdict.spilled.items()}
            return replace(verdict, bill=verdict.bill.times(share), spilled=spilled)

        sides = (replace(s, verdict=s.verdict and daily(s.verdict)) for s in self.side_replays)
        return replace(
            self,
            verdict=daily(self.verdict),
            baseline=self.baseline and daily(self.baseline),
            saving=self.saving and self.saving.times(share),
            side_replays=tuple(sides),
            is_per_day=True,
        )

    @property
    def accepted(self) -> bool:
        """Whether the replay found every limit kept."""
        return self.status == "accepted"

    @property
    def cost(self) -> float:
        """What a design that has a price costs to build, or else the bill."""
        price = self.design.cost if self.design else None
        return self.verdict.bill.cost if price is None else price

    @property
    def gap(self) -> float | None:
        """How far the cost stands above the proven bound, as a share of the cost."""
        if self.design and self.design.cost is None:
            return None  # what it minimises is no cost
        cost, bound = self.cost, self.statement.lower_bound
        return None if bound is None or cost == 0 else (cost - bound) / abs(cost)
