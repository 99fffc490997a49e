"""A study as it applies over a fortnight: its scenarios, its limits, and the model that runs it."""

from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.files.inp import InpFile
from hydro_opt.files.inp.patching import with_default_rule_step
from hydro_opt.files.inp.reading import reread
from hydro_opt.files.inp.rules import with_calendar, with_repeated_timers
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.operation import DAY
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.constraints.idling import NO_FLOW
from hydro_opt.problem.constraints.switching import LONG_RUN, PERIODS, SWITCH_GRID
from hydro_opt.problem.policies.policy import Days
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import (
    DailyDemand,
    HydraulicStep,
    ModelChange,
    Scenario,
    StartingLevels,
)
from hydro_opt.problem.switching_history import SwitchingHistory
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.workers.worker import Worker

DAYS = 14
SHORT_STEP = 300
# The resolution of a day's profile of prices, in seconds.
SLOT = 900
# An hour's demand is off by this share of the error in a day's.
HOURLY_SHARE = 0.5
# Tanks also begin at these shares of their ranges, but this far above their reserves at least.
LOW_START, HIGH_START, _ABOVE_THE_RESERVE = 0.5, 0.9, 0.1
# Each day of the week is high once, in a run of three.
_HIGH_DAYS = (1, 1, 1, -1, 1, 1, 1, -1, 0, 1, 1, 1, -1, -1)
# Market prices get a table for weekends if their mean differs by this share of their range.
_OTHER_PRICES = 0.25
# The streams of random numbers. The search never draws from that of acceptance.
ACCEPTANCE, VERIFICATION, TRAINING, COMPARISON = range(4)


@dataclass(frozen=True)
class LongRun:
    """A model and its study over several days. `first_weekday` is 0 if they begin on a Monday."""

    model: InpFile
    study: LoadedStudy
    first_weekday: int

    @classmethod
    def of(cls, model: InpFile, study: LoadedStudy, worker: Worker) -> "LongRun":
        """Repeat the model's timers, and hold the links to the limits of a long run.

        The horizon does not repeat, and the limits on when timers may switch do not apply.
        """
        problem = study.problem
        replaced = {each.kind: each for each in LONG_RUN}
        dropped = SWITCH_GRID.kind, PERIODS.kind
        kept = (replaced.get(c.kind, c) for c in problem.constraints if c.kind not in dropped)
        problem = replace(
            problem,
            decisions=tuple(replace(d, past=SwitchingHistory(False)) for d in problem.decisions),
            constraints=(*kept, NO_FLOW),
        )
        run = cls(model, replace(study, problem=problem), study.first_weekday)
        return run._rewritten(*with_repeated_timers(model, problem.duration), worker)

    @property
    def problem(self) -> Problem:
        """The study, resolved."""
        return self.study.problem

    def with_problem(self, problem: Problem) -> "LongRun":
        """Return the same model under another problem."""
        return replace(self, study=replace(self.study, problem=problem))

    def with_calendar(self, worker: Worker) -> "LongRun":
        """Return the run on a model whose rules can tell weekends."""
        return self._rewritten(*with_calendar(self.model, self.first_weekday), worker)

    def _rewritten(self, inp: bytes, notes: list[str], worker: Worker) -> "LongRun":
        """Return the run on another text of its model, whose rules act at the default step."""
        model = reread(self.model, inp, notes, worker)
        model = reread(model, *with_default_rule_step(model, self.problem), worker)
        return replace(self, model=model).with_problem(replace(self.problem, network=model.network))

    @property
    def weekends_differ(self) -> bool:
        """Whether any pump's prices at weekends call for a table of their own."""
        for prices in set(self.problem.rates.per_kwh.values()):
            days, weekend = _by_day(prices, self.problem, self.first_weekday)
            if weekend.all() or not weekend.any():
                continue
            groups = days[~weekend], days[weekend]
            difference = np.abs(groups[0].mean(0) - groups[1].mean(0)).max().round(12)
            regular = all((group == group[0]).all() for group in groups)
            if difference > (1e-9 if regular else _OTHER_PRICES) * np.ptp(days):
                return True
        return False


def price_profile(prices: Prices, problem: Problem, first_weekday: int, days: Days) -> Floats:
    """Return the mean price in each slot of some days, from midnight."""
    table, weekend = _by_day(prices, problem, first_weekday)
    chosen = table if days == "all" else table[weekend == (days == "weekends")]
    return np.asarray(chosen.mean(axis=0).round(12))


def _by_day(prices: Prices, problem: Problem, first_weekday: int) -> tuple[Floats, Flags]:
    """Return a row of prices for each whole calendar day, and which of those are at weekends."""
    clock = problem.network.times.start_clock
    midnights = np.arange(-clock % DAY, problem.duration - DAY + 1, DAY)
    weekdays = (first_weekday + (midnights + clock) // DAY) % 7
    return prices.at(midnights[:, None] + np.arange(SLOT // 2, DAY, SLOT)), weekdays >= 5


def drawn_days(error: float, seed: tuple[int, ...], name: str, days: int = DAYS) -> DailyDemand:
    """Return a draw in which each day's demand is off by up to a share, evenly."""
    factors = 1 + error * np.random.default_rng([*seed, 1]).uniform(-1, 1, days)
    return DailyDemand(name, tuple(factors.tolist()), HOURLY_SHARE * error, seed)


def high_days(error: float, seed: tuple[int, ...]) -> DailyDemand:
    """Return runs of three days at the highest demand, with days at the lowest between them."""
    name = f"demand {100 * error:g} % high for three days on end"
    factors = tuple(1 + error * side for side in _HIGH_DAYS)
    return DailyDemand(name, factors, HOURLY_SHARE * error, seed)


def starting_at(share: float, problem: Problem) -> StartingLevels:
    """Return the change by which tanks begin so full, and above their reserves."""
    floors = (
        min(
            problem.tanks[tank.id].lowest + _ABOVE_THE_RESERVE * (tank.max_level - tank.min_level),
            (problem.tanks[tank.id].lowest + tank.max_level) / 2,
        )
        for tank in problem.network.tanks
    )
    return StartingLevels(share, tuple(floors))


def at_short_step(problem: Problem) -> tuple[ModelChange, ...]:
    """Return the change to a 5-minute step, unless the model's own is no longer."""
    return (HydraulicStep(SHORT_STEP),) * (problem.network.times.hydraulic_step > SHORT_STEP)


def trial_scenarios(problem: Problem, error: float, seed: int, stream: int) -> list[Scenario]:
    """Return the scenarios in which set-points must hold, with demands from one random stream."""
    draws = [drawn_days(error, (seed, stream, n), f"demand draw {n}") for n in (1, 2)]
    short = at_short_step(problem)
    return [
        Scenario((high_days(error, (seed, stream, 0)),)),
        Scenario((draws[0], starting_at(LOW_START, problem))),
        Scenario((draws[1], starting_at(HIGH_START, problem), *short)),
        *[Scenario(short)] * len(short),
    ]
