"""Helping EPANET to settle the statuses of many valves that act on each other."""

from hydro_opt.epanet.survey import Survey
from hydro_opt.files.inp import InpFile, with_solver_option
from hydro_opt.valves.workshop import Workshop

# With a DAMPLIMIT, EPANET looks at its PRVs only once the flows have nearly converged.
_DAMP_LIMITS = (0.01, 0.1)
_TRIALS = 1000


def surveyed(shop: Workshop, inp: bytes) -> tuple[bytes, Survey, tuple[str, ...]]:
    """Run a file. If it does not balance, return it with the options that do best, and a note."""
    job = shop.job
    best: tuple[bytes, Survey, tuple[str, ...]] = inp, shop.survey(inp), ()
    for limit in _DAMP_LIMITS:
        if _failures(best[1]) == (False, 0):
            break
        model = InpFile(job.name, None, "", job.encoding, job.problem.network, (), inp)
        trials = max(_TRIALS, model.network.options.trials)
        model = with_solver_option(with_solver_option(model, "TRIALS", trials), "DAMPLIMIT", limit)
        survey = shop.survey(model.inp)
        if _failures(survey) < _failures(best[1]):
            note = (
                "With the model's own options EPANET does not balance the new valves, so "
                f"DAMPLIMIT {limit} and TRIALS {trials} are written into [OPTIONS]."
            )
            best = model.inp, survey, (note,)
    return best


def _failures(survey: Survey) -> tuple[bool, int]:
    return not survey.finished, int((~survey.converged).sum())
