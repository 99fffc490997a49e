"""The times at which links may switch, and the limits on their switching."""

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.epanet import codes
from hydro_opt.files.inp.timers import Timer, timers_of
from hydro_opt.formulations.system.periods import held_until
from hydro_opt.network.arrays import Flags
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import excess_starts, start_times, stretches

_MINUTE = 60


def grid_of(problem: Problem) -> int:
    """Return the shortest multiple of the study's grid that is a minute or more."""
    return problem.switch_every * -(-_MINUTE // problem.switch_every)


class Slots:
    """A *slot* lasts from one possible switch to the next, and `edges` part the slots in seconds.

    By decision and slot, a link may be on only where it is `available`, and must be on where it is
    `required`. Both have in them what its past holds it to.
    """

    def __init__(self, problem: Problem, edges: ArrayLike) -> None:
        self.problem, self.decisions = problem, problem.decisions
        self.edges = np.asarray(edges, int)
        self.lengths = np.diff(self.edges)
        self.available = np.ones((len(self.decisions), len(self.lengths)), bool)
        self.required = ~self.available
        for link, decision in enumerate(self.decisions):
            for start, end in decision.unavailable:
                self.available[link] &= (self.edges[1:] <= start) | (end <= self.edges[:-1])
            held = self.edges[:-1] < held_until(decision)
            if decision.past and decision.past.on:
                self.required[link] = held & self.available[link]
            else:
                self.available[link] &= ~held

    def allows(self, link: int, on: Flags) -> bool:
        """Whether a link is on wherever it is required, and only where it is available."""
        return not np.where(on, ~self.available[link], self.required[link]).any()

    def before(self, link: int, on: Flags) -> Flags:
        """Return for each slot whether a link is on just before it."""
        past = self.decisions[link].past
        return np.append(past.on if past else on[-1], on[:-1])

    def starts(self, on: Flags) -> Flags:
        """Return the slots in which each decision starts."""
        before = [self.before(link, row) for link, row in enumerate(on)]
        return np.asarray(on & ~np.array(before, bool).reshape(on.shape))

    def faults(self, link: int, on: Flags) -> int:
        """Count a link's starts too many, and its runs and rests too short."""
        decision, duration = self.decisions[link], self.problem.duration
        switches = self.edges[np.diff(on, prepend=False, append=False)].tolist()
        spans, past = list(zip(switches[::2], switches[1::2], strict=True)), decision.past
        short = sum(
            end - start < least
            for state, least in ((True, decision.min_on), (False, decision.min_off))
            for start, end in stretches(spans, duration, past, state)
        )
        return short + excess_starts(start_times(spans, duration, past), decision.max_starts, past)

    def timers(self, schedule: Schedule) -> list[tuple[str, int, float]]:
        """Return a schedule's timers, with its bypasses, as the rig takes them."""
        problem = self.problem
        whole = problem.with_bypasses(schedule)
        timers = timers_of(problem.network, whole, problem.duration, problem.begins_again)
        return [(timer.link, timer.time, command_of(timer)) for timer in timers]


def command_of(timer: Timer) -> float:
    """Return what the rig is told for a timer."""
    plain = codes.SET_OPEN if timer.opens else codes.SET_CLOSED
    return plain if timer.setting is None else timer.setting
