"""What a demand band costs: the search is run again without it."""

from copy import copy
from dataclasses import replace

from hydro_opt.analysis.outcome import Safety
from hydro_opt.analysis.saving import saving
from hydro_opt.driver.case import Case
from hydro_opt.evaluation.replayer import Replay, demand_band
from hydro_opt.scheduling.loop import Search, SearchSettings

# The share of the time that goes to the search without the band. It needs a third of the solves.
PLAIN_SHARE = 0.35


def safety_of(
    case: Case, safe: Replay, settings: SearchSettings, deadline: float | None
) -> Safety | None:
    """Compare a schedule that holds under the band with the cheapest found that need not."""
    plain = copy(case)
    plain.warnings = []  # they would be of a schedule that the user does not get
    plain.set_limits(case.problem.without_band, case.eased)
    cost, progress = safe.verdict.bill.cost, settings.progress
    search = Search(
        plain, replace(settings, progress=progress and (lambda s, _: progress(s, cost)))
    )
    search.best = safe.under(plain.problem)
    work = case.budget.work_limit
    search.run(deadline, work and max(1, round(PLAIN_SHARE * work)), may_ease=False)
    if not search.has_replayed:
        case.warnings.append(
            "The search without the demand band proposed nothing in its time, so what the band "
            "costs is not known."
        )
        return None
    difference = saving(plain.problem, search.best.verdict, safe.own)
    return Safety(
        band=demand_band(case.problem),
        plain_cost=search.best.verdict.bill.cost,
        extra_cost=0.0 - difference.amount,
        extra_share=difference.share and -difference.share,
        stored_water=difference.stored_water,
        net_extra_cost=0.0 - difference.net_amount,
    )
