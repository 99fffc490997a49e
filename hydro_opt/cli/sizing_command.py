"""The `size-pipes` command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from hydro_opt.cli import options
from hydro_opt.cli.design_command import design_and_save
from hydro_opt.cli.endings import clean_ending


def size_pipes(
    context: typer.Context,
    network: options.Network,
    catalogue: Annotated[
        Path, Option(metavar="FILE", help="Diameters and costs per length, in .csv or .xlsx.")
    ],
    min_pressure: options.MinPressure = None,
    max_velocity: options.MaxVelocity = None,
    study: options.Study = None,
    time_limit: options.TimeLimit = None,
    work_limit: options.WorkLimit = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    out: options.Out = Path("hydro-opt-out"),
) -> None:
    """Find the cheapest pipe diameters that EPANET accepts.

    Ctrl-C ends the search and writes the best design so far.
    """
    with clean_ending():
        from hydro_opt.api.arguments import budget_of
        from hydro_opt.api.sizing import PIPES_FILE
        from hydro_opt.api.sizing import size_pipes as find

        budget = budget_of(time_limit, work_limit, context.obj)
        status = design_and_save(
            lambda progress: find(
                network,
                catalogue,
                study,
                min_pressure=min_pressure,
                max_velocity=max_velocity,
                time_limit=time_limit,
                work_limit=work_limit,
                seed=seed,
                workers=workers,
                progress=progress,
                started=budget.started,
            ),
            budget,
            out,
            reads=(network, catalogue, study),
            writes=(PIPES_FILE,),
            measure="cost",
        )
    raise typer.Exit(status)
