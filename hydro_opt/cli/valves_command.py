"""The `place-valves` command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from hydro_opt.cli import options
from hydro_opt.cli.design_command import design_and_save
from hydro_opt.cli.endings import clean_ending


def place_valves(
    context: typer.Context,
    network: options.Network,
    count: Annotated[
        int, Option(metavar="N", help="How many valves, with any that the study fixes.")
    ],
    min_pressure: options.MinPressure = None,
    max_velocity: options.MaxVelocity = None,
    study: options.Study = None,
    method: Annotated[str, Option(metavar="NAME", help="auto, oa, oa-penalty or minlp.")] = "auto",
    solver: options.Solver = None,
    option: options.MethodOptions = None,
    time_limit: options.TimeLimit = None,
    work_limit: Annotated[
        int | None,
        Option(metavar="N", help="Limit the steady states optimised, not time: the run repeats."),
    ] = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    out: options.Out = Path("hydro-opt-out"),
) -> None:
    """Place and set pressure-reducing valves for the least average pressure.

    Ctrl-C ends the search and writes the best design so far.
    """
    with clean_ending():
        from hydro_opt.api import valves
        from hydro_opt.api.arguments import budget_of

        budget = budget_of(time_limit, work_limit, context.obj)
        status = design_and_save(
            lambda progress: valves.place_valves(
                network,
                count,
                study,
                min_pressure=min_pressure,
                max_velocity=max_velocity,
                method=method,
                solver=solver,
                options=options.method_options(option),
                time_limit=time_limit,
                work_limit=work_limit,
                seed=seed,
                workers=workers,
                progress=progress,
                started=budget.started,
            ),
            budget,
            out,
            reads=(network, study),
            writes=valves.FILES,
            measure="average zone pressure",
        )
    raise typer.Exit(status)
