"""The default method: an exchange search on the true head loss."""

from hydro_opt.network.arrays import Floats
from hydro_opt.valves.exchange import GAIN, Exchange
from hydro_opt.valves.ranking import Ranking, Sites, Trial
from hydro_opt.valves.setting_correction import Settled, settle
from hydro_opt.valves.workshop import OutOfTimeError, Workshop

_MOST_SEARCHES = 4


def run(shop: Workshop) -> None:
    """Search on a sample of the time steps, and again if the sample misses one that binds."""
    district, links = shop.reduced()
    choices, prover, needed = shop.job.choices, _Prover(shop), set[int]()
    throttler = shop.throttler(district, limited=True)
    unthrottled = shop.throttler(district, limited=False).unthrottled()
    for _ in range(_MOST_SEARCHES):
        ranking = Ranking(throttler, unthrottled, needed)
        search = Exchange(ranking, set(links), shop.job.pinned, choices.count, choices.seed)
        try:
            missed = _search(search, ranking, prover)
        except OutOfTimeError:
            shop.send("The limit ended the search early. With more time it may find better sites.")
            if search.best is not None:
                prover.prove(search.best)
            elif not prover.tried:
                prover.prove_sites(search.hurried())
            return
        if missed is None:
            return
        needed.add(missed)


def _search(search: Exchange, ranking: Ranking, prover: "_Prover") -> int | None:
    """Prove the best sites after each stage. Return a time step that the sample should have had."""
    for _ in search.stages():
        assert search.best is not None
        if (
            not prover.prove(search.best)
            and (missed := ranking.overlooked(search.best)) is not None
        ):
            return missed
    for trial in ranking.finalists(search.count):
        if prover.prove(trial):
            break
    return None


class _Prover:
    """Settles sets of sites, and hands in those that do better in EPANET than all before."""

    def __init__(self, shop: Workshop) -> None:
        self._shop, self.tried = shop, dict[Sites, bool]()
        self._best: Settled | None = None

    def prove(self, trial: Trial) -> bool:
        """Whether a trial's sites hold."""
        return self.prove_sites(trial.sites, trial.states.throttles[trial.nearest])

    def prove_sites(self, sites: Sites, throttles: Floats | None = None) -> bool:
        """Whether some sites hold. Until any do, each is handed in as the closest so far."""
        if sites not in self.tried:
            new = settle(self._shop, sites, throttles)
            if self._best is None or (new.holds and new.pressure < self._best.pressure - GAIN):
                self._shop.send(new.proposal)
                self._best = new if new.holds else None
            self.tried[sites] = new.holds
        return self.tried[sites]
