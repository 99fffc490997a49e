"""The command `set-points`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from hydro_opt.cli import options
from hydro_opt.cli.invocation import ACCEPTED, REJECTED


def set_points(
    context: typer.Context,
    network: options.Network,
    study: options.Study = None,
    tariff: options.Tariff = None,
    time_limit: Annotated[
        float | None,
        Option(
            metavar="SECONDS", help="For the whole process. Default: 120, unless work is limited."
        ),
    ] = None,
    work_limit: options.WorkLimit = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    out: options.Out = Path("hydro-opt-out"),
    date: Annotated[
        str | None, Option(metavar="YYYY-MM-DD", help="The first of the 14 days that are priced.")
    ] = None,
    tariff_unit: options.TariffUnit = None,
    tariff_area: options.TariffArea = None,
    tariff_column: options.TariffColumn = None,
    day_first: options.DayFirst = None,
    demand_factor: options.DemandFactor = None,
    strict: options.Strict = False,
) -> int:
    """Find the cheapest tank levels at which to switch the pumps.

    Each pump gets an on and an off level for each band of the day, proven over 14 days. Ctrl-C
    ends the search and writes the best set-points so far.
    """
    from hydro_opt.api import set_points as api
    from hydro_opt.api.output_folder import check_folder
    from hydro_opt.cli.progress import shown_progress
    from hydro_opt.cli.summary import early_warnings, print_summary
    from hydro_opt.files.set_points_file import SET_POINTS

    budget = api.set_point_budget(time_limit, work_limit, context.obj)
    inputs = [path for path in (Path(network), study, tariff) if path]
    folder = check_folder(out, inputs, table=SET_POINTS)
    with early_warnings(), shown_progress(budget, "set-points", "cost per day") as progress:
        result = api.set_points(
            network,
            study,
            tariff=tariff,
            time_limit=time_limit,
            work_limit=work_limit,
            seed=seed,
            workers=workers,
            progress=progress,
            started=budget.started,
            date=date,
            tariff_unit=tariff_unit,
            tariff_area=tariff_area,
            tariff_column=tariff_column,
            day_first=day_first,
            demand_factor=demand_factor,
            strict=strict,
        )
        files = folder.save(result.save)
    print_summary(result.outcome, files)
    return ACCEPTED if result.accepted else REJECTED
