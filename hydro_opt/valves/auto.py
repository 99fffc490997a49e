"""The default method: an iterated local search for sites, on the true head loss.

Valves are added one by one and then exchanged. Many sets of sites are compared roughly, the best
of those closely, and a few at every time step.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydro_opt.hydraulics.loop_flows import SpanningForest
from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.valves.context import PlacementContext
from hydro_opt.valves.controlled_zone import ControlledZone, ValveSite, is_one_way
from hydro_opt.valves.reduction import hardest_steps, sample_of, thinned
from hydro_opt.valves.setting_correction import CorrectedDesign, correct_settings
from hydro_opt.valves.setting_optimisation import SettingOptimiser, ValveStates, merits
from hydro_opt.workers.deadline import BudgetExhausted

Sites = tuple[ValveSite, ...]

_ROUGH_STEPS, _CLOSE_STEPS = 2, 7
# All sets get a few rough iterations, and then the better quarter of them some more.
_FIRST_ITERATIONS, _ROUGH_ITERATIONS, _CLOSE_ITERATIONS = 2, 3, 14
_LEADERS = 8

_MOST_CUTS, _MOST_CHAINS = 2000, 1000
_NUMBERS_AT_ONCE = 1_000_000

# Metres of average zone pressure that count as a gain.
GAIN = 1e-4
# The search ends after so many perturbations in a row gain nothing, and one more for each valve.
_MOST_IDLE = 6
_MOST_CANDIDATES, _MOST_ALONG_CHAIN, _MOST_ZONES = 250, 60, 6

_MOST_SEARCHES = 4


class SiteEvaluation(NamedTuple):
    """Sites, in the order of their ids, with their merit. Lower is better.

    `nearest` is, for each time step, the row of the state that stands for it.
    """

    merit: float
    sites: Sites
    states: ValveStates
    nearest: Indices


class SiteRanking:
    """Judges sets of sites on a sample of the time steps, and remembers what it found.

    The sample includes the `needed` steps.
    """

    def __init__(
        self, optimiser: SettingOptimiser, unthrottled: ValveStates, needed: Collection[int]
    ) -> None:
        self.optimiser, zone = optimiser, optimiser.zone
        hardest = hardest_steps(zone)
        self._rough = sample_of(zone, _ROUGH_STEPS, {*hardest[:1], *needed})
        self._close = sample_of(zone, _CLOSE_STEPS, {*hardest, *self._rough.steps.tolist()})
        states = unthrottled[self._close.steps]
        merit = float(merits(states, self._close.shares)[0])
        self.evaluations = {Sites(): SiteEvaluation(merit, (), states, self._close.nearest)}

    def closely(
        self, near: SiteEvaluation, site_sets: Iterable[Iterable[ValveSite]]
    ) -> list[SiteEvaluation]:
        """Return the evaluations of some sets of one size, best first, starting from `near`."""
        wanted = _ordered(site_sets)
        if new := [sites for sites in wanted if sites not in self.evaluations]:
            start = self.optimiser.with_sites(near.states, new)
            states, size = self.optimiser.optimise(start, _CLOSE_ITERATIONS), len(self._close.steps)
            for number, merit in enumerate(merits(states, self._close.shares).tolist()):
                own = states[number * size : (number + 1) * size]
                self.evaluations[new[number]] = SiteEvaluation(
                    merit, new[number], own, self._close.nearest
                )
        return sorted(
            (self.evaluations[sites] for sites in wanted), key=lambda evaluation: evaluation.merit
        )

    def with_one_more(self, base: SiteEvaluation, sites: Sequence[ValveSite]) -> SiteEvaluation:
        """Return the evaluation with the best of some sites added."""
        sets, size = _ordered((*base.sites, site) for site in sites), len(self._rough.steps)
        rough = base.states[np.searchsorted(self._close.steps, self._rough.steps)]
        states = self.optimiser.with_sites(rough, sets)
        for iterations, most in (
            (_FIRST_ITERATIONS, max(len(sets) // 4, 3 * _LEADERS)),
            (_ROUGH_ITERATIONS, _LEADERS),
        ):
            if len(sets) > _LEADERS:
                states = self.optimiser.optimise(states, iterations)
                kept = np.argsort(merits(states, self._rough.shares), kind="stable")[:most]
                sets = [sets[number] for number in kept]
                states = states[(kept[:, None] * size + np.arange(size)).ravel()]
        return self.closely(base, sets)[0]

    def finalists(self, count: int) -> list[SiteEvaluation]:
        """Return the leading sets of so many sites, judged at every time step, best first."""
        complete = (
            evaluation for evaluation in self.evaluations.values() if len(evaluation.sites) == count
        )
        leaders = sorted(complete, key=lambda evaluation: evaluation.merit)[:_LEADERS]
        return sorted(map(self._fully, leaders), key=lambda evaluation: evaluation.merit)

    def overlooked(self, evaluation: SiteEvaluation) -> int | None:
        """Return the time step at which sites fail worst, if they hold at the sampled ones."""
        if evaluation.states.excess.any():
            return None
        excess = self._fully(evaluation).states.excess
        return int(excess.argmax()) if excess.any() else None

    def _fully(self, evaluation: SiteEvaluation) -> SiteEvaluation:
        steps = np.arange(len(evaluation.nearest))
        start = replace(evaluation.states[evaluation.nearest], steps=steps)
        states = self.optimiser.optimise(start, _CLOSE_ITERATIONS)
        merit = float(merits(states, self.optimiser.zone.shares)[0])
        return SiteEvaluation(merit, evaluation.sites, states, steps)


def _ordered(site_sets: Iterable[Iterable[ValveSite]]) -> list[Sites]:
    return list(dict.fromkeys(tuple(sorted(sites)) for sites in site_sets))


class CutSets:
    """A random draw of the sets of two or three `allowed` links that cut a zone off together.

    A valve on one of them gains little, as the water goes round it, so adding valves one by one
    does not find them. Links form such a cut exactly if each loop passes through an even number.
    """

    def __init__(
        self,
        zone: ControlledZone,
        forest: SpanningForest,
        allowed: Flags,
        random: np.random.Generator,
    ) -> None:
        self._zone, self._forest = zone, forest
        links = random.permutation(np.flatnonzero(allowed & (forest.chain >= 0)))
        members: dict[int, list[int]] = {}
        for link in links.tolist():
            members.setdefault(int(forest.chain[link]), []).append(link)
        pairs = [
            pair for chain in members.values() for pair in itertools.combinations(chain[:12], 2)
        ]
        closing = _closing_triples(forest, list(members)[:_MOST_CHAINS], random)
        triples = {
            tuple(members[chain][random.integers(len(members[chain]))] for chain in chains)
            for chains in closing
            for _ in range(1 + _MOST_CUTS // len(closing))
        }
        self._cuts = {
            size: random.permutation(np.array(sorted(cuts), np.intp).reshape(-1, size))[:_MOST_CUTS]
            for size, cuts in ((2, set(pairs)), (3, triples))
        }

    def best(self, size: int, slack: Floats, free: Flags, most: int) -> list[list[ValveSite]]:
        """Return the valves into the zones with the most weight times least slack, best first."""
        zone, cuts = self._zone, self._cuts[size]
        cuts = cuts[free[cuts].all(axis=1)]
        if not len(cuts):
            return []
        gains = []
        for batch in np.array_split(cuts, 1 + len(cuts) * len(free) // _NUMBERS_AT_ONCE):
            zones = self._zones(batch)
            gains.append(zone.weights @ zones * np.where(zones, slack[:, None], 1e6).min(axis=0))
        cuts = cuts[np.argsort(-np.concatenate(gains), kind="stable")[:most]]
        return [
            [ValveSite(zone.laws.links[k].id, 1 if behind[zone.end[k]] else -1) for k in cut]
            for cut, behind in zip(cuts, self._zones(cuts).T, strict=True)
        ]

    def _zones(self, cuts: Indices) -> Flags:
        """Mark, by node and cut, the nodes behind it: their path crosses it once or thrice."""
        crossed = np.zeros((len(self._zone.start), len(cuts)))
        crossed[cuts, np.arange(len(cuts))[:, None]] = 1.0
        return np.asarray(self._forest.drops(crossed).astype(int) & 1, dtype=bool)


def _closing_triples(
    forest: SpanningForest, chains: list[int], random: np.random.Generator
) -> list[tuple[int, int, int]]:
    """Return the triples of chains in which each loop is twice or not at all."""
    loops = forest.chain_loops
    keys = random.integers(2**62, size=loops.shape[1])
    marks = [
        int(np.bitwise_xor.reduce(keys[loops.indices[loops.indptr[at] : loops.indptr[at + 1]]]))
        for at in chains
    ]
    by_mark = dict(zip(marks, chains, strict=True))
    return [
        (by_mark[one], by_mark[other], by_mark[one ^ other])
        for one, other in itertools.combinations(sorted(marks), 2)
        if one ^ other > other and one ^ other in by_mark
    ]


class ExchangeSearch:
    """Looks for `count` sites among some `links`. The `pinned` links always have a valve.

    `best` is the best complete evaluation so far.
    """

    def __init__(
        self,
        ranking: SiteRanking,
        links: Collection[str],
        pinned: Sequence[str],
        count: int,
        seed: int,
    ) -> None:
        self._ranking, self._pinned, self.count = ranking, pinned, count
        self._zone, self._forest = ranking.optimiser.zone, ranking.optimiser.solver.forest
        self._rows, self._random = self._zone.link_index, np.random.default_rng(seed)
        self._allowed = np.array([link in links and link not in pinned for link in self._rows])
        self._additions: dict[Sites, SiteEvaluation] = {}
        self._cut_sets = CutSets(self._zone, self._forest, self._allowed, self._random)
        self._begun: set[Sites] = set()
        self.best: SiteEvaluation | None = None

    def stages(self) -> Iterator[None]:
        """Search, and pause whenever a stage has ended."""
        first = self._filled(self._first())
        yield
        current, idle = self._descended(first), 0
        yield
        for number in itertools.count():
            if self.count == max(1, len(self._pinned)) or idle == _MOST_IDLE + self.count:
                return
            perturbed = self._descended(self._filled(self._perturbed(current, number)))
            idle += 1
            if perturbed.merit < current.merit - GAIN:
                current, idle = perturbed, 0
                yield

    def completed_at_once(self) -> Sites:
        """Return a full set of sites at once, from whatever has been found."""
        evaluations = self._ranking.evaluations.values()
        sites = dict(
            min(
                evaluations, key=lambda evaluation: (-len(evaluation.sites), evaluation.merit)
            ).sites
        )
        flows = self._zone.flows.mean(axis=1)
        spare = [self._rows[link] for link in self._pinned]
        branches_first = np.lexsort((-np.abs(flows), self._forest.chain >= 0))
        for row in (*spare, *branches_first[self._allowed[branches_first]]):
            if len(sites) < self.count:
                sites.setdefault(*self._site(row, flows[row]))
        return tuple(ValveSite(*site) for site in sites.items())

    def _first(self) -> SiteEvaluation:
        """Return the pinned sites, each facing the way that most water flows."""
        empty = self._ranking.evaluations[()]
        flows = self._flows(empty).mean(axis=1)
        rows = [self._rows[link] for link in self._pinned]
        return self._evaluate(empty, [self._site(row, flows[row]) for row in rows])

    def _filled(self, evaluation: SiteEvaluation) -> SiteEvaluation:
        while len(evaluation.sites) < self.count:
            evaluation = self._best_addition(evaluation)
        return self._noted(evaluation)

    def _descended(self, evaluation: SiteEvaluation) -> SiteEvaluation:
        """Take out each valve in turn, and put it back where it does most, until none moves."""
        settled: set[ValveSite] = set()
        while unsettled := [site for site in evaluation.sites if site not in settled]:
            site = unsettled[self._random.integers(len(unsettled))]
            rest = self._evaluate(
                evaluation, [other for other in evaluation.sites if other != site]
            )
            if site.link in self._pinned:
                turned = self._site(self._rows[site.link], -site.sign)
                moved = self._evaluate(rest, [*rest.sites, turned])
            else:
                moved = self._best_addition(rest)
            if moved.merit < evaluation.merit - GAIN:
                evaluation, settled = self._noted(moved), set(moved.sites) - set(rest.sites)
            else:
                settled.add(site)
        return evaluation

    def _perturbed(self, evaluation: SiteEvaluation, number: int) -> SiteEvaluation:
        """Take out two or three valves, at first all, and put some back elsewhere.

        They go round a zone, or at every third perturbation one goes to a random link.
        """
        movable = [site for site in evaluation.sites if site.link not in self._pinned]
        gone = [movable[at] for at in self._random.permutation(len(movable))]
        size = min(len(gone), 3 - number % 2)
        gone = gone if number < 2 else gone[:size]
        rest = self._evaluate(evaluation, [site for site in evaluation.sites if site not in gone])
        isolated = self._with_cut_set(rest, size) if size > 1 and number % 3 < 2 else None
        return isolated or self._with_any(rest)

    def _with_cut_set(self, base: SiteEvaluation, size: int) -> SiteEvaluation | None:
        """Add the valves round the best zone from which no descent has yet begun."""
        heads = self._ranking.optimiser.heads_and_flows(base.states)[0]
        slack = (heads - self._zone.lowest[:, base.states.steps]).mean(axis=1)
        cuts = self._cut_sets.best(size, slack, self._free(base), _MOST_ZONES)
        for evaluation in self._ranking.closely(base, [(*base.sites, *cut) for cut in cuts]):
            if evaluation.sites not in self._begun:
                self._begun.add(evaluation.sites)
                return evaluation
        return None

    def _with_any(self, base: SiteEvaluation) -> SiteEvaluation:
        """Add a valve at random, most likely on a chain that carries much."""
        flows = self._flows(base).mean(axis=1)
        rows, chain = np.flatnonzero(self._free(base)), self._forest.chain
        chances = (np.abs(flows[rows]) + 1e-9) ** 0.5 / np.bincount(chain + 1)[chain[rows] + 1]
        row = int(self._random.choice(rows, p=chances / chances.sum()))
        return self._evaluate(base, [*base.sites, self._site(row, flows[row])])

    def _best_addition(self, base: SiteEvaluation) -> SiteEvaluation:
        """Try a draw of the candidates, and then more along the chain of the best."""
        if base.sites not in self._additions:
            flows, free, chain = self._flows(base), self._free(base), self._forest.chain
            rows = thinned(free, chain, flows, _MOST_CANDIDATES, self._random)
            best = self._ranking.with_one_more(base, self._sites(rows.tolist(), flows))
            (added,) = set(best.sites) - set(base.sites)
            if (its_chain := chain[self._rows[added.link]]) >= 0:
                along = free & (chain == its_chain)
                rows = thinned(along, chain, flows, _MOST_ALONG_CHAIN, self._random)
                slid = self._ranking.with_one_more(base, self._sites(rows.tolist(), flows))
                best = slid if slid.merit < best.merit else best
            self._additions[base.sites] = best
        return self._additions[base.sites]

    def _sites(self, rows: Sequence[int], flows: Floats) -> list[ValveSite]:
        """Return a site for each way in which water flows through each link."""
        ends = ((row, flow) for row in rows for flow in (flows[row].max(), flows[row].min()))
        return list(dict.fromkeys(self._site(row, flow) for row, flow in ends))

    def _site(self, row: int, flow: float) -> ValveSite:
        link = self._zone.laws.links[row]
        return ValveSite(link.id, 1 if is_one_way(link) or flow >= 0 else -1)

    def _free(self, evaluation: SiteEvaluation) -> Flags:
        free = self._allowed.copy()
        free[[self._rows[site.link] for site in evaluation.sites]] = False
        return free

    def _flows(self, evaluation: SiteEvaluation) -> Floats:
        """Return the flows. Still water in a branch counts as leading away from the source."""
        flows, forest = self._ranking.optimiser.heads_and_flows(evaluation.states)[1], self._forest
        grown = forest.parent >= 0
        flows[forest.link[grown]] += 1e-12 * forest.sign[grown, None]
        return flows

    def _evaluate(self, near: SiteEvaluation, sites: Sequence[ValveSite]) -> SiteEvaluation:
        return self._ranking.closely(near, [sites])[0]

    def _noted(self, evaluation: SiteEvaluation) -> SiteEvaluation:
        if self.best is None or evaluation.merit < self.best.merit - GAIN:
            self.best = evaluation
        return evaluation


def run(context: PlacementContext) -> None:
    """Search on a sample of the time steps, and again if the sample misses one that binds."""
    zone, links = context.reduced()
    request, verifier, needed = context.task.request, _SiteVerifier(context), set[int]()
    optimiser = context.optimiser(zone, limited=True)
    unthrottled = context.optimiser(zone, limited=False).unthrottled()
    for _ in range(_MOST_SEARCHES):
        ranking = SiteRanking(optimiser, unthrottled, needed)
        search = ExchangeSearch(
            ranking, set(links), context.task.pinned, request.count, request.seed
        )
        try:
            missed = _search(search, ranking, verifier)
        except BudgetExhausted:
            context.warn(
                "The limit ended the search early. With more time it may find better sites."
            )
            if search.best is not None:
                verifier.verify(search.best)
            elif not verifier.tried:
                verifier.verify_sites(search.completed_at_once())
            return
        if missed is None:
            return
        needed.add(missed)


def _search(search: ExchangeSearch, ranking: SiteRanking, verifier: "_SiteVerifier") -> int | None:
    """Verify the best sites after each stage. Return a time step that the sample lacked."""
    for _ in search.stages():
        assert search.best is not None
        if (
            not verifier.verify(search.best)
            and (missed := ranking.overlooked(search.best)) is not None
        ):
            return missed
    for evaluation in ranking.finalists(search.count):
        if verifier.verify(evaluation):
            break
    return None


class _SiteVerifier:
    """Finds the settings at some sites, and hands in those that beat all before in EPANET."""

    def __init__(self, context: PlacementContext) -> None:
        self._context, self.tried = context, dict[Sites, bool]()
        self._best: CorrectedDesign | None = None

    def verify(self, evaluation: SiteEvaluation) -> bool:
        """Whether an evaluation's sites hold."""
        return self.verify_sites(evaluation.sites, evaluation.states.throttles[evaluation.nearest])

    def verify_sites(self, sites: Sites, throttles: Floats | None = None) -> bool:
        """Whether some sites hold. Until any do, each is handed in as the closest so far."""
        if sites not in self.tried:
            new = correct_settings(self._context, sites, throttles)
            if self._best is None or (new.holds and new.pressure < self._best.pressure - GAIN):
                self._context.propose(new.design)
                self._best = new if new.holds else None
            self.tried[sites] = new.holds
        return self.tried[sites]
