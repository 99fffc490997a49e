"""Reading all that a public function was given."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from hydro_opt.api.arguments import TariffOptions, check_path, check_tariff_options
from hydro_opt.epanet.worker import Worker
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import Model, read_model
from hydro_opt.files.study_file import DesignLimits, LoadedStudy, load_problem
from hydro_opt.study.schema import Study
from hydro_opt.study.tables import PumpKeys

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Inputs:
    """A model, its study, and the files that they came from."""

    model: Model
    study: LoadedStudy
    paths: tuple[Path, ...]


def read_inputs(
    network: object,
    study: PathLike | Study | None,
    tariff: PathLike | None,
    options: TariffOptions,
    worker: Worker,
    design: DesignLimits | None = None,
) -> Inputs:
    """Read the model and the study. One of our own networks brings a study, used by default."""
    check_tariff_options(options)
    check_path("tariff", tariff)
    if isinstance(network, str | os.PathLike):
        located = locate(network)
        network, study = located.path, located.study if study is None else study
    model = read_model(network, worker)
    loaded = load_problem(
        model.network,
        study,
        tariff,
        date=options.get("date"),
        unit=options.get("tariff_unit"),
        area=options.get("tariff_area"),
        column=options.get("tariff_column"),
        day_first=options.get("day_first"),
        model_name=model.name,
        design=design,
    )
    given = (path for path in (network, study, tariff) if isinstance(path, str | os.PathLike))
    return Inputs(model, _with_stated_speeds(loaded), tuple(Path(p).absolute() for p in given))


def _with_stated_speeds(loaded: LoadedStudy) -> LoadedStudy:
    """Mark the speeds that the user fixed, so that a given schedule is held to them."""
    pumps, problem = loaded.study.pumps, loaded.problem
    stated = {
        ("pumps.speed", pump.id)
        for pump in problem.network.pumps
        if pumps.id.get(pump.id, PumpKeys()).over(pumps).speed is not None
    }
    return replace(loaded, problem=replace(problem, stated=problem.stated | stated))
