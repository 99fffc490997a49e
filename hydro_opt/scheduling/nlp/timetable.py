"""When links may switch, and the schedule that a plan stands for."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.files.inp.timers import Timer
from hydro_opt.formulations.system.periods import period_edges
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Valve
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.problem import Decision, Problem
from hydro_opt.scheduling.testbed.slots import Slots, command_of, grid_of


@dataclass(frozen=True, eq=False)
class Plan:
    """Whether each decision is `on` in each slot, and if it has a range, its settings by period."""

    on: Flags
    settings: Floats

    def same_as(self, other: "Plan") -> bool:
        """Whether two plans do not differ."""
        return np.array_equal(self.on, other.on) and np.array_equal(self.settings, other.settings)


class Timetable(Slots):
    """`periods` are the seconds that part the model's periods, and `cuts` the same in slots.

    A decision in `taps` sets a flow from zero up. A plan leaves it on. A setting of 0 closes it.
    """

    def __init__(self, problem: Problem, period: int) -> None:
        self.periods = period_edges(problem, period)
        on_the_grid = () if problem.periods else range(0, problem.duration, grid_of(problem))
        super().__init__(problem, sorted({*on_the_grid, *self.periods}))
        self.cuts = self.edges.searchsorted(self.periods)
        self.period_of = np.repeat(np.arange(len(self.cuts) - 1), np.diff(self.cuts))
        self.taps = {n for n, decision in enumerate(self.decisions) if self._is_tap(decision)}

    def usual_settings(self) -> Floats:
        """Return settings that have each ranged decision at its own."""
        own = [d.setting or 0.0 if d.setting_range else 0.0 for d in self.decisions]
        return np.repeat(np.reshape(own, (-1, 1)), len(self.periods) - 1, axis=1)

    def setting(self, plan: Plan, link: int, slot: int) -> float | None:
        """Return the setting that a decision has in a slot if it is on."""
        decision = self.decisions[link]
        if decision.setting_range is None:
            return decision.setting
        low, high = decision.setting_range
        return min(max(float(f"{plan.settings[link, self.period_of[slot]]:.6g}"), low), high)

    def schedule(self, plan: Plan) -> Schedule:
        """Return the schedule that a plan stands for, without the bypasses."""
        runs = []
        for link, decision in enumerate(self.decisions):
            settings = plan.settings[link, self.period_of]
            on = plan.on[link] & ((settings > 0) | (link not in self.taps))
            states = np.where(on, settings, -1.0)
            changes = (np.flatnonzero(np.diff(states)) + 1).tolist()
            for first, last in pairwise([0, *changes, len(states)]):
                if on[first]:
                    start, end = self.edges[[first, last]].tolist()
                    runs.append(Run(decision.link, start, end, self.setting(plan, link, first)))
        return Schedule(tuple(decision.link for decision in self.decisions), tuple(runs))

    def commands(self, link: int, on: bool, setting: float | None) -> dict[str, float]:
        """Return what the rig must be told for a decision and its bypasses."""
        decision, network = self.decisions[link], self.problem.network
        given = setting and setting / network.setting_unit(decision.link).size
        on = on and not (link in self.taps and given == 0)
        own = command_of(Timer(decision.link, 0, on, given if on else None))
        bypass = codes.SET_CLOSED if on else codes.SET_OPEN
        return {decision.link: own} | dict.fromkeys(decision.bypasses, bypass)

    def _is_tap(self, decision: Decision) -> bool:
        link = self.problem.network.link(decision.link)
        free = decision.max_starts is None and not decision.min_on and not decision.min_off
        from_zero = decision.setting_range is not None and decision.setting_range[0] == 0
        return isinstance(link, Valve) and link.kind == "FCV" and from_zero and free
