"""A district as the paper's model has it: quadratic head loss, and bounds on heads and flows."""

from collections.abc import Collection

import numpy as np
from scipy.optimize import nnls

from hydro_opt.errors import InputError
from hydro_opt.evaluation.findings import some
from hydro_opt.formulations.valve_placement import LITRE, DemandPeriods
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Link, Pipe
from hydro_opt.network.head_loss import friction_loss
from hydro_opt.valves.district import District, is_one_way
from hydro_opt.valves.job import Job
from hydro_opt.valves.sampling import Sample

_POINTS = 200
# The relative error has no bound as the flow vanishes, so its fit starts at this share of the top.
_RELATIVE_FROM = 0.01
# With no limit on velocity, a link may carry twice its peak of today, and at least this many m/s.
_USUAL_VELOCITY = 1.0
# Metres by which a head may pass today's, where nothing else bounds it.
_FAR = 100.0


def quadratic_fit(pipe: Pipe, options: HydraulicOptions, top: float, relative: bool) -> Floats:
    """Return the a and b for which a q^2 + b q fits the friction from no flow to `top`.

    They give the least squares of the absolute error, or of the relative one.
    """
    first = _RELATIVE_FROM if relative else 0.0
    shares = first + (1 - first) * (np.arange(_POINTS) + 0.5) / _POINTS
    losses = friction_loss(pipe, shares * top, options)
    weights = 1 / losses if relative else np.ones(_POINTS)
    fitted = nnls(np.column_stack([shares**2, shares]) * weights[:, None], losses * weights)[0]
    return np.asarray(fitted / [top**2, top])


def scenarios_of(
    district: District, sample: Sample, links: Collection[str], job: Job, relative: bool
) -> DemandPeriods:
    """Return the model's data for some time steps, with valves allowed on some links."""
    laws, steps, rows = district.laws, sample.steps, district.link_index
    _refuse_regulators(district, job)
    usual = np.maximum(2 * np.abs(district.flows).max(axis=1), _USUAL_VELOCITY * laws.areas)
    most = np.where(np.isfinite(district.most_flow), district.most_flow, usual)
    fits = np.array(
        [
            quadratic_fit(link, laws.options, max(top, 1e-9), relative)
            if isinstance(link, Pipe)
            else (0.0, 0.0)
            for link, top in zip(laws.links, most, strict=True)
        ]
    )
    heads, fixed = district.heads[:, steps], district.fixed[:, None]
    lowest = np.maximum(district.lowest[:, steps], heads.min(axis=0) - _FAR)
    highest = np.minimum(district.highest[:, steps], np.maximum(heads.max(axis=0), lowest))
    held_shut = laws.one_way[:, steps] & (heads[district.start] < heads[district.end] - 1e-3)
    held_shut[[rows[link] for link in links]] = False
    return DemandPeriods(
        start=district.start,
        end=district.end,
        fixed=district.fixed,
        demands=district.demands[:, steps] / LITRE,
        lowest=np.where(fixed, heads, lowest),
        highest=np.where(fixed, heads, highest),
        least_flow=np.where(laws.regulating, 0.0, -most) / LITRE,
        most_flow=most / LITRE,
        closed=laws.closed[:, steps] | held_shut,
        quadratic=(fits[:, :1] + laws.resistance[:, steps]) * LITRE**2,
        linear=fits[:, 1] * LITRE,
        weights=district.weights,
        constant=district.constant[steps],
        shares=sample.shares,
        places=tuple(
            (row, sign)
            for row in sorted(rows[link] for link in links)
            for sign in ((1,) if is_one_way(laws.links[row]) else (1, -1))
        ),
        pinned=tuple(rows[link] for link in job.pinned),
        count=job.choices.count,
    )


def _refuse_regulators(district: District, job: Job) -> None:
    laws = district.laws
    acting = laws.regulating | (np.abs(laws.offset) > 1e-3).any(axis=1)
    others: list[Link] = [link for link, acts in zip(laws.links, acting, strict=True) if acts]
    if beyond := [link.id for link in others if not isinstance(link, Pipe)]:
        raise InputError(
            f"The method {job.choices.method} has no model of pumps, or of valves that regulate, "
            f"and {job.name} has {some(beyond)}. Use the method auto, or list its PRVs in "
            "valves.sites."
        )
