"""The front of cost against starts, from searches under other limits and prices for starts."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.analysis.relax_defaults import FINAL
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude, skipped
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replay, Replayer
from hydro_opt.files.inp import InpFile
from hydro_opt.network.graph import Pump
from hydro_opt.problem.measures import count_starts
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import busiest_day, start_times
from hydro_opt.scheduling.optimisation import ScheduleSearch, SearchSettings, optimise
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.workers.interrupts import Stoppable, stop_if_requested

logger = logging.getLogger(__name__)

# Shares of the time limit: for the search under the study as it is, and for each later one.
_FIRST_SHARE, _LATER_SHARE = 0.35, 0.1
# Seconds: the least that a search is given if there are that many, the least that is worth
# starting one for, and what drawing and writing the front takes.
_SHORT_SEARCH, _SHORTEST_SEARCH, _WRITING = 5.0, 1.0, 1.0
_MOST_SEARCHES = 30
# To find the fewest starts, each is priced at this share of the whole bill.
_DEAR_START = 0.25
_SAME_COST = 1e-6
_NO_SIDE_REPLAYS = "Not run for a point of a front. Validate the schedule to see it."


@dataclass(frozen=True)
class Variation:
    """A price added to each start, and limits on some links' starts a day."""

    price: float = 0.0
    caps: tuple[tuple[str, int], ...] = ()

    def of(self, problem: Problem) -> Problem:
        """Return the problem so varied. No limit is ever loosened."""
        caps, costs = dict(self.caps), dict(problem.billing.start_costs)
        if self.price:
            costs |= {link: costs.get(link, 0.0) + self.price for link in counted_links(problem)}
        decisions = tuple(
            replace(d, max_starts=caps[d.link])
            if d.link in caps and (d.max_starts is None or caps[d.link] < d.max_starts)
            else d
            for d in problem.decisions
        )
        billing = replace(problem.billing, start_costs=costs)
        return replace(problem, decisions=decisions, billing=billing)


class _RecordedCase(Case):
    """A case that keeps its replays: any that a method proposes may lie on the front."""

    def __init__(
        self, model: InpFile, study: LoadedStudy, replayer: Replayer, budget: Budget
    ) -> None:
        self.replays: list[Replay] = []
        super().__init__(model, study, replayer, budget)

    def replay(self, policy: ControlPolicy | None, deadline: float | None = None) -> Replay:
        self.replays.append(super().replay(policy, deadline))
        return self.replays[-1]


def counted_links(problem: Problem) -> list[str]:
    """Return the links whose starts count: the scheduled pumps, or else all scheduled links."""
    links = [decision.link for decision in problem.decisions]
    return [link for link in links if isinstance(problem.network.link(link), Pump)] or links


def total_starts(verdict: Verdict, problem: Problem) -> int:
    """Count a run's starts within the horizon."""
    return sum(count_starts(verdict.trace, problem, link) for link in counted_links(problem))


def undominated(costs: Mapping[int, float]) -> list[int]:
    """Return, in order, the numbers of starts that cost less than every smaller number."""
    kept: list[int] = []
    for starts, cost in sorted(costs.items()):
        if not kept or cost < costs[kept[-1]] - _SAME_COST * abs(cost):
            kept.append(starts)
    return kept


def trace_front(
    model: InpFile, study: LoadedStudy, replayer: Replayer, budget: Budget, settings: SearchSettings
) -> tuple[Outcome, list[Outcome]]:
    """Return the outcome under the study as it is, and the front from the fewest starts up."""
    settings = replace(settings, prices_band=False)
    case, first = _first_search(model, study, replayer, budget, settings)
    if not first.accepted:
        return first, []
    case.budget = budget
    explorer = _FrontSearch(case, settings)
    with Stoppable() as block:
        if not first.interrupted:
            stop_if_requested()
            explorer.explore()
    if block.stopped:
        case.warn("The search was interrupted, so this is only the front so far.")
        first = replace(first, interrupted=True)
    return first, [_outcome(case, replay, first) for replay in explorer.front().values()]


def _first_search(
    model: InpFile, study: LoadedStudy, replayer: Replayer, budget: Budget, settings: SearchSettings
) -> tuple[_RecordedCase, Outcome]:
    """Search under the study as it is. Try again if that seems to have lacked time."""
    limit = budget.time_limit
    share = limit and min(limit, max(_FIRST_SHARE * limit, _SHORT_SEARCH))
    case = _RecordedCase(model, study, replayer, replace(budget, time_limit=share))
    first = optimise(case, settings)
    left = ((limit or 0.0) - budget.elapsed - _WRITING) * (0.6 if first.accepted else 1.0)
    short = first.status == "none found in time" or any(e.key == FINAL for e in first.eased)
    if not short or first.interrupted or left < (share or 0.0) / 2 or limit is None:
        return case, first
    try:
        again = _RecordedCase(
            model, study, replayer, Budget(time.monotonic(), left, budget.work_limit)
        )
        second = optimise(again, settings)
    except KeyboardInterrupt:
        return case, replace(first, interrupted=True)
    except (EngineError, OSError):  # such as a full temporary folder
        return case, first
    if first.accepted and not second.accepted:
        return case, replace(first, interrupted=second.interrupted)
    again.replays += case.replays
    return again, second


class _FrontSearch:
    """Searches under variations of the study, and keeps the cheapest for each number of starts."""

    def __init__(self, case: _RecordedCase, settings: SearchSettings) -> None:
        self._case, self._settings = case, settings
        self._cheapest: dict[int, Replay] = {}
        case.replays.append(case.baseline)

    def front(self) -> dict[int, Replay]:
        """Judge and cost the new replays by the user's own study, and return the front."""
        problem = self._case.problem
        while self._case.replays:
            replay = self._case.replays[0].under(problem)
            if replay.verdict.accepted:
                starts = total_starts(replay.verdict, problem)
                self._cheapest[starts] = min(self._cheapest.get(starts, replay), replay, key=_rank)
            del self._case.replays[0]  # only now, as Ctrl-C may come at any time
        costs = {starts: _cost(replay) for starts, replay in self._cheapest.items()}
        return {starts: self._cheapest[starts] for starts in undominated(costs)}

    def explore(self) -> None:
        """Try variations until none is left, or the time is spent."""
        budget, tried = self._case.budget, set()
        for _ in range(_MOST_SEARCHES):
            untried = (pair for pair in self._variations() if pair[0] not in tried)
            key, variation = next(untried, (None, None))
            deadline = budget.search_deadline(self._case.problem, self._case.baseline)
            if deadline is not None and budget.time_limit is not None:
                left = deadline - _WRITING - time.monotonic()
                if left < _SHORTEST_SEARCH:
                    return
                seconds = max(_LATER_SHARE * budget.time_limit, _SHORT_SEARCH)
                seconds *= 2 if self._settings.choice.slow else 1
                deadline = time.monotonic() + left / max(1, left // seconds)
            if variation is None:
                return
            tried.add(key)
            self._search(variation, deadline)

    def _variations(self) -> Iterator[tuple[object, Variation]]:
        """Yield what is worth trying, with keys: the far end, the gaps, and then each point."""
        front, problem = self.front(), self._case.problem
        if min(front):
            yield "fewest", Variation(_DEAR_START * (abs(_cost(front[max(front)])) or 1.0))
        gaps = sorted(pairwise(front), key=lambda gap: gap[0] - gap[1])
        for few, many in gaps:
            if many - few > 1:
                price = (_cost(front[few]) - _cost(front[many])) / (many - few)
                yield (few, many), Variation(price)
        for few, many in [*gaps, (min(front) - 2, min(front))]:
            if many - few > 1 and many:
                caps = _caps(front[many], problem, (many - few) // 2)
                yield caps, Variation(caps=caps)
        for replay in front.values():
            caps = _caps(replay, problem, 0)
            yield caps, Variation(caps=caps)

    def _search(self, variation: Variation, deadline: float | None) -> None:
        """Search under a variation, from the known schedule that suits it best."""
        logger.info("Searching for the front under %s.", variation)
        # The copy shares the list of replays, but its warnings are not the user's.
        case = copy(self._case)
        case.warnings = []
        case.set_limits(variation.of(case.problem), case.eased)
        search = ScheduleSearch(case, replace(self._settings, progress=self._progress))
        known = (replay.under(case.problem) for replay in self._cheapest.values())
        if start := min((r for r in known if r.verdict.accepted), key=_cost, default=None):
            search.driver.best = search.space.replayed(start)
        search.run(deadline, case.budget.work_limit, may_ease=False)

    def _progress(self, seconds: float, _: float | None) -> None:
        if self._settings.progress is not None:
            self._settings.progress(seconds, min(map(_cost, self._cheapest.values())))


def _cost(replay: Replay) -> float:
    return replay.verdict.bill.cost


def _rank(replay: Replay) -> float:
    """At the same cost, a schedule comes before the model's own controls, as in `schedule`."""
    return _cost(replay) + _SAME_COST * abs(_cost(replay)) * (replay.policy is None)


def _caps(replay: Replay, problem: Problem, fewer: int) -> tuple[tuple[str, int], ...]:
    """Return each link's starts a day in a replay, with some taken from those that have most."""
    links: Sequence[str] = counted_links(problem)
    schedule = replay.verdict.trace.schedule_of(tuple(links))
    caps = {
        link: busiest_day(start_times(schedule.spans_of(link), problem.duration, past), past)
        for link in links
        for past in [problem.past_of(link)]
    }
    for _ in range(fewer):
        busiest = max(caps, key=caps.__getitem__)
        caps[busiest] = max(0, caps[busiest] - 1)
    return tuple(caps.items())


def _outcome(case: Case, replay: Replay, first: Outcome) -> Outcome:
    same = replay.inp == first.inp
    sides = first.side_replays if same else skipped(case, replay, _NO_SIDE_REPLAYS)
    outcome = conclude(
        case, replay, sides, command="schedule", status="accepted", method=first.method
    )
    warnings = tuple(dict.fromkeys((*outcome.warnings, *first.warnings * same)))
    return replace(outcome, warnings=warnings, seed=first.seed, interrupted=first.interrupted)
