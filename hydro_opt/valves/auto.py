"""The default method: an exchange search on the true head loss."""

from hydro_opt.network.arrays import Floats
from hydro_opt.valves.context import OutOfTimeError, PlacementContext
from hydro_opt.valves.setting_correction import CorrectedDesign, correct_settings
from hydro_opt.valves.site_search import GAIN, ExchangeSearch, SiteEvaluation, SiteRanking, Sites

_MOST_SEARCHES = 4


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
        except OutOfTimeError:
            context.send(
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
                self._context.send(new.proposal)
                self._best = new if new.holds else None
            self.tried[sites] = new.holds
        return self.tried[sites]
