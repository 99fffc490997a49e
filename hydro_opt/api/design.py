"""The public functions that place pressure-reducing valves and size pipes."""

from collections.abc import Mapping
from pathlib import Path

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.api.arguments import (
    budget_of,
    check_method_arguments,
    check_path,
    whole_number,
    worker_count,
)
from hydro_opt.api.inputs import PathLike
from hydro_opt.api.result import Result
from hydro_opt.api.running import DesignRequest, run_design
from hydro_opt.api.strict import check_strict
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.design_case import DesignCase
from hydro_opt.errors import InputError
from hydro_opt.files.pipe_catalogue import read_catalogue
from hydro_opt.files.study_file import DesignLimits
from hydro_opt.sizing.optimisation import SizingRequest, find_sizes
from hydro_opt.sizing.presentation import PIPES_FILE
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.schema import Study
from hydro_opt.valves.placement import place
from hydro_opt.valves.presentation import SETTINGS_FILE, VALVES_FILE
from hydro_opt.valves.task import PlacementRequest, options_of

FILES = (VALVES_FILE, SETTINGS_FILE)


def place_valves(
    network: object,
    count: int,
    study: PathLike | Study | None = None,
    *,
    min_pressure: float | str | None = None,
    max_velocity: float | str | None = None,
    method: str = "auto",
    solver: str | None = None,
    options: Mapping[str, object] | None = None,
    time_limit: float | None = None,
    work_limit: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
    out: PathLike | None = None,
    started: float | None = None,
    strict: bool = False,
) -> Result:
    """Find the sites and timed settings of `count` PRVs that give the least average pressure.

    `network` is a path, a name from the catalogue or a WNTR model. The limits are in the model's
    units, or text such as "30 m", and take the place of the study's. `method` is "auto", "oa",
    "oa-penalty" or "minlp". The other arguments are as for `schedule`.
    """
    budget = budget_of(time_limit, work_limit, started)
    check_strict(strict)
    check_method_arguments(solver, options)
    choices = PlacementRequest(
        count=whole_number("count", count, 1),
        method=method,
        options=options_of(method, dict(options or {})),
        solver=solver,
        seed=whole_number("seed", seed, 0),
        workers=worker_count(workers),
    )
    if method == "auto" and solver is not None:
        raise InputError("The method auto takes no solver. These do: oa, oa-penalty and minlp.")
    limits = DesignLimits(min_pressure, max_velocity)
    return run_design(
        DesignRequest(network, study, budget, limits, progress, out, (), FILES, ["pressures"]),
        lambda case, loaded, tell: place(case.made_strict(strict), loaded.study, choices, tell),
    )


__all__ = ["PIPES_FILE", "size_pipes"]


def size_pipes(
    network: PathLike | object,
    catalogue: PathLike,
    study: PathLike | Study | None = None,
    *,
    min_pressure: float | str | None = None,
    max_velocity: float | str | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    work_limit: int | None = None,
    progress: Progress | None = None,
    started: float | None = None,
    out: PathLike | None = None,
    strict: bool = False,
) -> Result:
    """Find the cheapest diameters from a catalogue that EPANET accepts.

    `catalogue` is a CSV or .xlsx file of diameters and costs per length. `min_pressure` and
    `max_velocity` are in the model's units or have their own, as in "30 m", and take the place of
    the study's. The rest is as for `schedule`. The result's `cost` is that of the sized pipes,
    and its `pipes` lists them.
    """
    budget = budget_of(time_limit, work_limit, started)
    check_strict(strict)
    seed, count = whole_number("seed", seed, 0), worker_count(workers)
    if catalogue is None:
        raise InputError("catalogue must be the path of a file of diameters and costs.")
    check_path("catalogue", catalogue)

    def find(case: DesignCase, loaded: LoadedStudy, tell: Progress) -> Outcome:
        sizes = read_catalogue(Path(catalogue), case.problem.network)
        sizing = SizingRequest(loaded.sized_pipes, sizes, seed, count, tell)
        return find_sizes(case.made_strict(strict), sizing)

    limits = DesignLimits(min_pressure, max_velocity)
    files = [Path(catalogue)], [PIPES_FILE]
    request = DesignRequest(network, study, budget, limits, progress, out, *files, ["peak flows"])
    return run_design(request, find)
