"""A study as it is read for a run of many days, in which tanks settle where they will."""

import datetime
from dataclasses import replace

from hydro_opt.problem.constraints.tanks import FINAL_LEVEL
from hydro_opt.problem.objective.charges import DemandCharge
from hydro_opt.problem.phrases import counted
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.schema import Study


def for_days(study: Study, days: int, first: datetime.date, notes: list[str]) -> Study:
    """Return a study whose horizon is so many days, and note the keys that then have no effect."""
    tanks = (study.tanks, *study.tanks.id.values())
    unused = {
        FINAL_LEVEL.kind: any(keys.gives("final") and keys.final != "free" for keys in tanks),
        "horizon.periods": study.horizon.periods,
        "demand.band": study.demand.band,
    }
    if keys := [key for key, given in unused.items() if given]:
        length = counted(days, "day")
        notes.append(f"Over {length} of drawn demand, {' and '.join(keys)} had no effect.")
    horizon = {"duration": datetime.timedelta(days), "periods": None, "date": first}
    return study.model_copy(
        update={
            "horizon": study.horizon.model_copy(update=horizon),
            "demand": study.demand.model_copy(update={"band": 0.0}),
        }
    )


def over_days(
    loaded: LoadedStudy, own_horizon: datetime.timedelta, assumed: bool, notes: list[str]
) -> LoadedStudy:
    """Free the final levels, and charge for peak power once in each of the study's own horizons.

    If the first day was `assumed`, only its weekday is kept.
    """
    problem, date = loaded.problem, loaded.moment.date
    times = problem.duration / own_horizon.total_seconds()
    problem = replace(
        problem,
        tanks={tank: replace(limits, final=None) for tank, limits in problem.tanks.items()},
        cost_terms=tuple(
            DemandCharge(times) if isinstance(term, DemandCharge) else term
            for term in problem.cost_terms
        ),
    )
    echo = loaded.tariff_echo
    if assumed:
        echo = echo.replace(f"from {date}", "from a Monday").replace(f" {date}", "")
    return replace(
        loaded,
        problem=problem,
        moment=replace(loaded.moment, date=None if assumed else date),
        tariff_echo=echo,
        notes=(*loaded.notes, *notes),
        baseline_finals=frozenset(),
        first_weekday=date.weekday() if date else 0,
    )
