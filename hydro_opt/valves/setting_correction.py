"""From sites to a file that holds in EPANET: optimise each time step, run it, and correct."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydro_opt.epanet.survey import Survey
from hydro_opt.files.inp.new_valves import write_valves
from hydro_opt.network.arrays import Floats
from hydro_opt.problem.problem import PRESSURE_TOLERANCE, VELOCITY_TOLERANCE
from hydro_opt.study.quantities import velocity_unit
from hydro_opt.valves.damping import surveyed
from hydro_opt.valves.district import District, Site
from hydro_opt.valves.fitting import fittings_of
from hydro_opt.valves.job import Proposal
from hydro_opt.valves.setting_optimisation import States
from hydro_opt.valves.settings import placed_valves, timers_for
from hydro_opt.valves.tree_elimination import folded
from hydro_opt.valves.workshop import Workshop
from hydro_opt.valves.zone_pressure import time_shares

_MOST_ROUNDS = 12
# The share of acceptance's tolerance that EPANET's own rounding may use.
_USED_TOLERANCE = 0.5
# Metres: a gain that is worth another round, and the first step back where a solve fails.
_WORTHWHILE, _FIRST_RETREAT = 2e-3, 0.01


class Settled(NamedTuple):
    """A file, whether it `holds` in the run made here, and its average zone pressure there."""

    holds: bool
    pressure: float
    proposal: Proposal


def settle(shop: Workshop, sites: Sequence[Site], throttles: Floats | None = None) -> Settled:
    """Return the best settings at some sites. `throttles` are a start, by time step and site.

    The district is read anew from each run, so leaks and demands follow the lower pressure.
    """
    started, network = time.monotonic(), shop.job.problem.network
    fittings, district = fittings_of(sites, network), shop.district
    best: Settled | None = None
    for number in range(_MOST_ROUNDS):
        began = time.monotonic()
        core = folded(district, shop.forest, {site.link for site in sites})
        states = shop.throttler(core, limited=False).at_sites(sites, throttles)
        valves = placed_valves(sites, fittings, states, core, network)
        inp = write_valves(shop.document, network, fittings, timers_for(valves))
        inp, survey, notes = surveyed(shop, inp)
        tighter = _tightened(shop, district, survey, _FIRST_RETREAT * 2**number)
        this = Settled(
            tighter is None, _mean_pressure(district, survey), Proposal(inp, valves, notes)
        )
        last = best
        if best is None or (this.holds and not (best.holds and best.pressure <= this.pressure)):
            best = this
        if _is_final(this, last, states, district, survey) or _late(shop, time.monotonic() - began):
            break
        district, throttles = _resurveyed(shop, tighter or district, survey), states.throttles
    shop.reserve = 1.3 * (time.monotonic() - started)
    assert best is not None
    return best


def _is_final(
    this: Settled, last: Settled | None, states: States, district: District, survey: Survey
) -> bool:
    """Whether another round promises nothing."""
    same_demands = survey.demands.shape != district.demands.shape or np.allclose(
        survey.demands[~district.fixed], district.demands[~district.fixed], rtol=1e-5, atol=1e-9
    )
    if not this.holds:
        return bool(states.excess.any()) and same_demands
    as_planned = abs(states.pressure @ district.shares - this.pressure) < _WORTHWHILE
    stalled = last is not None and last.holds and this.pressure > last.pressure - _WORTHWHILE
    return (as_planned and same_demands) or stalled


def _late(shop: Workshop, seconds_a_round: float) -> bool:
    deadline = shop.job.deadline
    return deadline is not None and time.monotonic() + seconds_a_round > deadline


def _mean_pressure(district: District, survey: Survey) -> float:
    if not survey.finished:
        return np.inf
    return float(district.weights @ survey.heads @ time_shares(survey.times) + district.constant[0])


def _tightened(
    shop: Workshop, district: District, survey: Survey, retreat: float
) -> District | None:
    """Return the district with limits that make up for what a run misses, or None if it holds."""
    network, limits = shop.job.problem.network, shop.district
    steps = np.searchsorted(limits.times, survey.times, side="right") - 1
    failed = np.zeros(len(limits.times), dtype=bool)
    failed[steps[~survey.converged]] = True
    failed[min(len(failed) - 1, steps[-1] + 1 if steps.size else 0)] |= not survey.finished
    if not survey.converged.any():
        return replace(district, lowest=district.lowest + retreat * failed)
    steps, heads = steps[survey.converged], survey.heads[:, survey.converged]
    rows = [network.link_index[link.id] for link in limits.laws.links]
    peaks = np.abs(survey.flows[rows][:, survey.converged]).max(axis=1)
    allowed = _USED_TOLERANCE * PRESSURE_TOLERANCE * network.units.pressure.size
    slack = _USED_TOLERANCE * VELOCITY_TOLERANCE * velocity_unit(network).size * limits.laws.areas
    low, high = np.zeros((2, *limits.lowest.shape))
    np.maximum.at(low.T, steps, (limits.lowest[:, steps] - heads).T)
    np.maximum.at(high.T, steps, (heads - limits.highest[:, steps]).T)
    fast = (peaks - limits.most_flow).clip(0)
    if not (failed.any() or max(low.max(), high.max()) > allowed or (fast > slack).any()):
        return None
    # A large miss is no error of the model: EPANET has found other statuses, which a nudge changes.
    most = 10 * retreat
    return replace(
        district,
        lowest=district.lowest + low.clip(max=most) * (low > allowed) + retreat * failed,
        highest=district.highest - high.clip(max=most) * (high > allowed),
        most_flow=district.most_flow - 1.2 * fast.clip(max=0.1 * peaks),
    )


def _resurveyed(shop: Workshop, district: District, survey: Survey) -> District:
    """Take the demands, the fixed heads and the laws from a run, if it is sound."""
    if not (survey.converged.all() and np.array_equal(survey.times, district.times)):
        return district
    new = shop.district_of(survey)
    if not np.array_equal(new.start, district.start):
        return district
    return replace(district, heads=new.heads, demands=new.demands, laws=new.laws)
