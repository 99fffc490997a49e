"""A study resolved against its network, in SI, and what its constraints and cost terms can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.network.units import Unit
from hydro_opt.problem.billing import Billing
from hydro_opt.problem.components import Decision, Delivery, Source, TankLimits, Tower
from hydro_opt.problem.outputs import OutputBound, Quantity, Rates
from hydro_opt.problem.phrases import rounded_down, rounded_up
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.scenario import DemandLevel, Scenario, at_demands
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import SwitchingHistory
from hydro_opt.problem.violations import Violation, Violations

# A key of a study, as the path to it, and its value as TOML.
StudyValue = tuple[tuple[str, ...], str]
Policy = TypeVar("Policy", bound=ControlPolicy)


@dataclass(frozen=True)
class Problem:
    """All that a method and the replay need to know.

    `tanks` has an entry for every tank; the pressure limits only for junctions that have one.
    `stated` holds a (key, id) pair, such as `("tanks.reserve", "T1")`, for each limit that the
    user set. Those are never eased. Keys that have no element use an empty id. If the problem is
    `strict`, no default is eased either.
    `periods` holds the seconds at which periods begin, from 0, if the study lists them. Links may
    then switch at those times only. `max_velocity` is by pipe or valve, in m/s.

    `constraints` has every kind of limit that acceptance checks, whether or not any element has
    one. They must hold in the model as it is, and in each of `scenarios`. The cost is the sum of
    the `cost_terms` in the model as it is.
    """

    network: Network
    duration: int
    switch_every: int
    decisions: tuple[Decision, ...]
    tanks: Mapping[str, TankLimits]
    min_pressure: Mapping[str, float]
    max_pressure: Mapping[str, float]
    billing: Billing
    stated: frozenset[tuple[str, str]] = frozenset()
    periods: tuple[int, ...] = ()
    sources: tuple[Source, ...] = ()
    deliveries: tuple[Delivery, ...] = ()
    towers: tuple[Tower, ...] = ()
    max_velocity: Mapping[str, float] = field(default_factory=dict)
    constraints: tuple["Constraint", ...] = ()
    cost_terms: tuple["CostTerm", ...] = ()
    scenarios: tuple[Scenario, ...] = ()
    strict: bool = False

    def may_ease(self, kind: str, element: str | None) -> bool:
        """Whether an element's limit is a default that may give way to what can be kept."""
        return not self.strict and (kind, element) not in self.stated

    @property
    def change_periods(self) -> tuple[int, ...]:
        """The starts of the periods between which a source's change is limited: else hours."""
        return self.periods or tuple(range(0, self.duration, HOUR))

    @property
    def throttles(self) -> frozenset[str]:
        """The scheduled flow-control valves of the sources, deliveries and towers."""
        valves = [source.valve for source in self.sources]
        valves += [delivery.valve for delivery in self.deliveries]
        valves += [valve for tower in self.towers for valve in (tower.inlet, tower.outlet)]
        return frozenset(filter(None, valves))

    @property
    def begins_again(self) -> bool:
        """Whether scheduled links take their first states again at the end of the horizon.

        EPANET solves once more there, with the demands of a new day. Throttles left at their night
        flows would starve the network in that instant.
        """
        return bool(self.throttles)

    @property
    def scheduled_links(self) -> tuple[str, ...]:
        """The links that a schedule takes over from the model's controls, bypasses last."""
        bypasses = (link for decision in self.decisions for link in decision.bypasses)
        return (*(decision.link for decision in self.decisions), *bypasses)

    @property
    def require_fine_step(self) -> bool:
        """Whether the limits must also hold at a shorter hydraulic step than the model's."""
        return any(scenario.step for scenario in self.scenarios)

    @property
    def band(self) -> tuple[DemandLevel, ...]:
        """The other levels of demand at which the limits must hold."""
        levels = (scenario.change(DemandLevel) for scenario in self.scenarios)
        return tuple(dict.fromkeys(filter(None, levels)))

    def with_band(self, multipliers: Iterable[float]) -> "Problem":
        """Return the problem whose limits must also hold at these demand multipliers."""
        plain = (each for each in self.scenarios if each.change(DemandLevel) is None)
        usual = self.network.options.demand_multiplier
        return replace(self, scenarios=at_demands(plain, usual, multipliers))

    @property
    def without_band(self) -> "Problem":
        """The same problem at its own demand alone."""
        return self.with_band(())

    @property
    def at_highest_demand(self) -> "Problem":
        """The problem as it looks from the top of its demand band, where most limits bind."""
        if not self.band:
            return self
        options = self.network.options
        multipliers = (options.demand_multiplier, *(level.multiplier for level in self.band))
        highest, *others = sorted(multipliers, reverse=True)
        network = replace(self.network, options=replace(options, demand_multiplier=highest))
        return replace(self, network=network).with_band(others)

    def clock(self, elapsed: float) -> str:
        """Write seconds of the horizon as the time of day. A day from midnight ends at 24:00."""
        if elapsed == DAY and not self.network.times.start_clock:
            return "24:00"
        return self.network.times.clock(int(elapsed))

    def past_of(self, link: str) -> SwitchingHistory | None:
        """Return what a link did before the horizon, if it is a decision and that is known."""
        return next((decision.past for decision in self.decisions if decision.link == link), None)

    def with_bypasses(self, policy: Policy) -> Policy:
        """Have each bypass that a policy leaves out follow its pump, if that is in it."""
        pumps = {
            bypass: decision.link
            for decision in self.decisions
            for bypass in decision.bypasses
            if decision.link in policy.links and bypass not in policy.links
        }
        return policy.with_bypasses(pumps, self.duration)

    def constraint(self, kind: str) -> "Constraint":
        """Return the constraint whose violations are of this kind."""
        return next(each for each in self.constraints if each.kind == kind)

    def bounds(self, *quantities: Quantity) -> list[OutputBound]:
        """Return all that the constraints ask of some quantities."""
        asked = (each for each in self.constraints if each.bounds_only in (None, *quantities))
        bounds = (bound for each in asked for bound in each.as_bounds(self))
        return [bound for bound in bounds if bound.quantity in quantities]

    def tightened_by(self, violations: Iterable[Violation]) -> "Problem":
        """Return the problem for a search whose answer missed these limits in the replay."""
        problem = self
        for violation in violations:
            problem = self.constraint(violation.kind).tightened_by(violation, problem)
        return problem

    @property
    def rates(self) -> Rates:
        """What the cost terms charge together."""
        return sum((term.as_rates(self) or Rates() for term in self.cost_terms), Rates())

    @property
    def with_one_energy_price(self) -> "Problem":
        """The same costs, with each further term that is only a price per kWh in the tariff.

        That is how a method that knows nothing of such a term comes to minimise it.
        """
        prices, kept = Rates(per_kwh=self.billing.prices), []
        for term in self.cost_terms:
            rates = term.as_rates(self) if term.measure else None
            if rates is not None and rates == Rates(per_kwh=rates.per_kwh):
                prices += rates
            else:
                kept.append(term)
        billing = replace(self.billing, prices=prices.per_kwh)
        return replace(self, billing=billing, cost_terms=tuple(kept))


class Constraint(ABC):
    """One kind of limit: how a run is checked against it, and all that is said of it.

    `kind` names its violations, and is its key in a study if it is `in_study`. `title` is its
    line in the report, and `noun` what its elements are. After a violation that `is_fault`, a run
    describes no real network. A constraint `on_commands` is of what links are told to do, and
    needs no hydraulics. One that `shows_at_each_solve` can be checked on the first part of a run.
    """

    kind: str
    title: str
    noun = ""
    in_study = True
    is_fault = False
    on_commands = False
    for_timers_only = False
    shows_at_each_solve = False
    # What its amounts count, if they are whole numbers of something.
    counts = ""
    # The one quantity that its bounds are on. One with a bound at every junction should say.
    bounds_only: Quantity | None = None
    usual_severity = 0.1
    # A search tightens a missed limit by this many times the miss.
    overshoot = 1.5

    @property
    def table(self) -> str:
        """The study's table that holds it."""
        return self.kind.partition(".")[0]

    @property
    def key(self) -> str:
        """Its key in that table."""
        return self.kind.partition(".")[2]

    @abstractmethod
    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        """Put a run's margins and violations in `found`. The `timed` links follow timers."""

    def applies(self, problem: Problem) -> bool:
        """Whether a problem has any limit of this kind."""
        return True

    def limits(self, problem: Problem) -> Mapping[str, float]:
        """Return each element's limit, where that is one number."""
        return {}

    def unit(self, element: str | None, network: Network) -> Unit:
        """Return the unit in which the model's owner reads its amounts."""
        return Unit("", 1.0)

    def severity(self, violation: Violation, problem: Problem) -> float:
        """Return the size of a miss on a scale that all kinds share. 1 is a whole miss."""
        return self.usual_severity

    def began(self, violation: Violation, run: SimulationResult, problem: Problem) -> int:
        """Return when a violation begins, as far as the run shows. Its own time is of its worst."""
        return violation.time

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        """Return a few words that follow "Today's operation", or none if its message must do."""
        return ""

    def as_bounds(self, problem: Problem) -> Iterable[OutputBound]:
        """Return what the compiled loop needs to check it."""
        return ()

    def tightened_by(self, violation: Violation, problem: Problem) -> Problem:
        """Return a problem in whose solutions the violation is less likely to recur."""
        return problem

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        """Yield the least change of the study that excuses a violation, one of all `missed`."""
        raise NotImplementedError(f"No key of a study excuses {self.kind}.")

    def study_key(self, violation: Violation) -> tuple[str, ...]:
        """Return the key that sets the limit of a violation's element alone."""
        return self.table, "id", violation.element or "", self.key


class NumericLimit(Constraint):
    """A lower limit, or an upper one, that is one number at each element.

    One that a study has by default, and that may therefore be eased, has a `default_name`.
    """

    is_upper = False
    default_name = ""

    @abstractmethod
    def limits(self, problem: Problem) -> Mapping[str, float]:
        """Return each element's limit."""

    @abstractmethod
    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        """Return the problem with some elements' limits replaced."""

    def applies(self, problem: Problem) -> bool:
        """Whether any element has such a limit."""
        return bool(self.limits(problem))

    def kept(self, violation: Violation, problem: Problem) -> float:
        """Return the tightest limit that the run which missed this one would keep."""
        limit = self.limits(problem)[violation.element or ""]
        return limit + violation.amount if self.is_upper else limit - violation.amount

    def tightest(self, element: str, problem: Problem) -> float:
        """Return the value beyond which no run could keep an element's limit."""
        return 0.0 if self.is_upper else math.inf

    def tightened_by(self, violation: Violation, problem: Problem) -> Problem:
        """Move the limit inwards by more than it was missed, as far as a run could keep it."""
        element = violation.element or ""
        if (limit := self.limits(problem).get(element)) is None:
            return problem
        step, tightest = self.overshoot * violation.amount, self.tightest(element, problem)
        if self.is_upper:
            return self.with_limits(problem, {element: min(limit, max(limit - step, tightest))})
        return self.with_limits(problem, {element: max(limit, min(limit + step, tightest))})

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        """Yield the limit that the run keeps."""
        value = self.in_toml(self.kept(violation, problem), violation.element or "", problem)
        yield self.study_key(violation), value

    def in_toml(self, value: float, element: str, problem: Problem) -> str:
        """Write a limit for a study, rounded so that it is no tighter."""
        rounded = rounded_up if self.is_upper else rounded_down
        return str(rounded(value / self.unit(element, problem.network).size))


@dataclass(frozen=True)
class Measure:
    """What a cost term puts a price on: its key in a result, its title and its unit."""

    name: str
    title: str
    unit: str


class CostTerm(ABC):
    """One part of the objective. `name` is its key in a result, and `title` its words.

    A term with a `measure` reports that amount beside its cost, even at a price of 0.
    """

    name: str
    title: str
    measure: Measure | None = None

    @abstractmethod
    def cost(self, run: SimulationResult, problem: Problem) -> float:
        """Return what a run costs."""

    @abstractmethod
    def as_rates(self, problem: Problem) -> Rates | None:
        """Return the prices for the compiled loop, or None if it has no such form."""

    def amount(self, run: SimulationResult, problem: Problem) -> float:
        """Return how much of its `measure` a run has."""
        raise NotImplementedError(f"{self.name} measures nothing.")
