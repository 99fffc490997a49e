"""The search for sites: add valves one by one, exchange them, and start again from a shake."""

import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.valves.candidates import thinned
from hydro_opt.valves.district import Site, is_one_way
from hydro_opt.valves.enclosures import Enclosures
from hydro_opt.valves.ranking import Ranking, Sites, Trial

# Metres of average zone pressure that count as a gain.
GAIN = 1e-4
# The search ends after so many shakes in a row that gain nothing, and one more for each valve.
_PATIENCE = 6
_MOST_CANDIDATES, _MOST_ALONG_CHAIN, _MOST_ZONES = 250, 60, 6


class Exchange:
    """Looks for `count` sites among some `links`. The `pinned` links always have a valve.

    `best` is the best complete trial so far.
    """

    def __init__(
        self, ranking: Ranking, links: Collection[str], pinned: Sequence[str], count: int, seed: int
    ) -> None:
        self._ranking, self._pinned, self.count = ranking, pinned, count
        self._district, self._forest = ranking.throttler.district, ranking.throttler.loops.forest
        self._rows, self._random = self._district.link_index, np.random.default_rng(seed)
        self._allowed = np.array([link in links and link not in pinned for link in self._rows])
        self._additions: dict[Sites, Trial] = {}
        self._enclosures = Enclosures(self._district, self._forest, self._allowed, self._random)
        self._begun: set[Sites] = set()
        self.best: Trial | None = None

    def stages(self) -> Iterator[None]:
        """Search, and pause whenever a stage has ended."""
        first = self._filled(self._first())
        yield
        current, idle = self._descended(first), 0
        yield
        for number in itertools.count():
            if self.count == max(1, len(self._pinned)) or idle == _PATIENCE + self.count:
                return
            shaken = self._descended(self._filled(self._shaken(current, number)))
            idle += 1
            if shaken.merit < current.merit - GAIN:
                current, idle = shaken, 0
                yield

    def hurried(self) -> Sites:
        """Return a full set of sites at once, from whatever has been found."""
        trials = self._ranking.trials.values()
        sites = dict(min(trials, key=lambda trial: (-len(trial.sites), trial.merit)).sites)
        flows = self._district.flows.mean(axis=1)
        spare = [self._rows[link] for link in self._pinned]
        branches_first = np.lexsort((-np.abs(flows), self._forest.chain >= 0))
        for row in (*spare, *branches_first[self._allowed[branches_first]]):
            if len(sites) < self.count:
                sites.setdefault(*self._site(row, flows[row]))
        return tuple(Site(*site) for site in sites.items())

    def _first(self) -> Trial:
        """Return the pinned sites, each facing the way that most water flows."""
        empty = self._ranking.trials[()]
        flows = self._flows(empty).mean(axis=1)
        rows = [self._rows[link] for link in self._pinned]
        return self._trial(empty, [self._site(row, flows[row]) for row in rows])

    def _filled(self, trial: Trial) -> Trial:
        while len(trial.sites) < self.count:
            trial = self._best_addition(trial)
        return self._noted(trial)

    def _descended(self, trial: Trial) -> Trial:
        """Take out each valve in turn, and put it back where it does most, until none moves."""
        settled: set[Site] = set()
        while unsettled := [site for site in trial.sites if site not in settled]:
            site = unsettled[self._random.integers(len(unsettled))]
            rest = self._trial(trial, [other for other in trial.sites if other != site])
            if site.link in self._pinned:
                turned = self._site(self._rows[site.link], -site.sign)
                moved = self._trial(rest, [*rest.sites, turned])
            else:
                moved = self._best_addition(rest)
            if moved.merit < trial.merit - GAIN:
                trial, settled = self._noted(moved), set(moved.sites) - set(rest.sites)
            else:
                settled.add(site)
        return trial

    def _shaken(self, trial: Trial, number: int) -> Trial:
        """Take out two or three valves, at first all, and put some back elsewhere.

        They go round a zone, or at every third shake one goes to a random link.
        """
        movable = [site for site in trial.sites if site.link not in self._pinned]
        gone = [movable[at] for at in self._random.permutation(len(movable))]
        size = min(len(gone), 3 - number % 2)
        gone = gone if number < 2 else gone[:size]
        rest = self._trial(trial, [site for site in trial.sites if site not in gone])
        enclosed = self._enclosed(rest, size) if size > 1 and number % 3 < 2 else None
        return enclosed or self._with_any(rest)

    def _enclosed(self, base: Trial, size: int) -> Trial | None:
        """Add the valves round the best zone from which no descent has yet begun."""
        heads = self._ranking.throttler.heads_and_flows(base.states)[0]
        slack = (heads - self._district.lowest[:, base.states.steps]).mean(axis=1)
        cuts = self._enclosures.best(size, slack, self._free(base), _MOST_ZONES)
        for trial in self._ranking.closely(base, [(*base.sites, *cut) for cut in cuts]):
            if trial.sites not in self._begun:
                self._begun.add(trial.sites)
                return trial
        return None

    def _with_any(self, base: Trial) -> Trial:
        """Add a valve at random, most likely on a chain that carries much."""
        flows = self._flows(base).mean(axis=1)
        rows, chain = np.flatnonzero(self._free(base)), self._forest.chain
        chances = (np.abs(flows[rows]) + 1e-9) ** 0.5 / np.bincount(chain + 1)[chain[rows] + 1]
        row = self._random.choice(rows, p=chances / chances.sum())
        return self._trial(base, [*base.sites, self._site(row, flows[row])])

    def _best_addition(self, base: Trial) -> Trial:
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

    def _sites(self, rows: Sequence[int], flows: Floats) -> list[Site]:
        """Return a site for each way in which water flows through each link."""
        ends = ((row, flow) for row in rows for flow in (flows[row].max(), flows[row].min()))
        return list(dict.fromkeys(self._site(row, flow) for row, flow in ends))

    def _site(self, row: int, flow: float) -> Site:
        link = self._district.laws.links[row]
        return Site(link.id, 1 if is_one_way(link) or flow >= 0 else -1)

    def _free(self, trial: Trial) -> Flags:
        free = self._allowed.copy()
        free[[self._rows[site.link] for site in trial.sites]] = False
        return free

    def _flows(self, trial: Trial) -> Floats:
        """Return the flows. Still water in a branch counts as leading away from the source."""
        flows, forest = self._ranking.throttler.heads_and_flows(trial.states)[1], self._forest
        grown = forest.parent >= 0
        flows[forest.link[grown]] += 1e-12 * forest.sign[grown, None]
        return flows

    def _trial(self, near: Trial, sites: Sequence[Site]) -> Trial:
        return self._ranking.closely(near, [sites])[0]

    def _noted(self, trial: Trial) -> Trial:
        if self.best is None or trial.merit < self.best.merit - GAIN:
            self.best = trial
        return trial
