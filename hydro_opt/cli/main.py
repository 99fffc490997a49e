"""The `hydro-opt` command. Each command imports what it needs, so that `--help` answers at once."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from hydro_opt.cli import options
from hydro_opt.cli.batch_command import batch
from hydro_opt.cli.conditions import with_conditions
from hydro_opt.cli.endings import ACCEPTED, REJECTED, clean_ending, unstoppable
from hydro_opt.cli.reduction_command import reduce
from hydro_opt.cli.sizing_command import size_pipes
from hydro_opt.cli.trade_off_command import trade_off
from hydro_opt.cli.valves_command import place_valves

if TYPE_CHECKING:
    from hydro_opt.api.arguments import Conditions

# Until the command's own code runs, a process does little but compute.
_LONGEST_START_UP = 1.0

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


def main() -> None:
    """Run the command line, with time limits counted from the start of the process."""
    started = time.monotonic() - min(time.process_time(), _LONGEST_START_UP)
    app(prog_name="hydro-opt", obj=started)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"hydro-opt {version('hydro-opt')}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
def _overview(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Cheaper pump schedules for EPANET models, proven by replay. Try: hydro-opt schedule demo

    Exit status: 0 accepted; 2 bad input or usage; 3 rejected, or nothing acceptable found.
    """


@app.command()
@with_conditions
def schedule(
    context: typer.Context,
    network: options.Network,
    study: options.Study = None,
    tariff: options.Tariff = None,
    method: options.Method = "auto",
    solver: options.Solver = None,
    option: options.MethodOptions = None,
    time_limit: options.TimeLimit = None,
    work_limit: options.WorkLimit = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    out: options.Out = Path("hydro-opt-out"),
    warm_start: Annotated[
        Path | None, Option(metavar="SCHEDULE", help="The previous schedule, or its folder.")
    ] = None,
    *,
    conditions: "Conditions",
) -> None:
    """Find the cheapest pump schedule that EPANET accepts.

    Ctrl-C ends the search and writes the best schedule so far.
    """
    with clean_ending():
        from hydro_opt.api import functions
        from hydro_opt.api.arguments import budget_of
        from hydro_opt.api.output_folder import check_folder
        from hydro_opt.cli.progress import shown_progress
        from hydro_opt.cli.summary import print_summary

        budget = budget_of(time_limit, work_limit, context.obj)
        check_folder(out, [path for path in (Path(network), study, tariff) if path])
        with shown_progress(budget) as progress:
            result = functions.schedule(
                network,
                study,
                tariff=tariff,
                method=method,
                solver=solver,
                options=options.method_options(option),
                time_limit=time_limit,
                work_limit=work_limit,
                seed=seed,
                workers=workers,
                warm_start=warm_start,
                progress=progress,
                started=budget.started,
                **conditions,
            )
            unstoppable()
            files = result.save(out)
        print_summary(result.outcome, files)
    raise typer.Exit(ACCEPTED if result.accepted else REJECTED)


@app.command()
@with_conditions
def validate(
    network: options.Network,
    schedule: Annotated[
        Path | None,
        Argument(metavar="[SCHEDULE]", help="Our schedule.csv, or a table of times by pumps."),
    ] = None,
    study: options.Study = None,
    tariff: options.Tariff = None,
    workers: options.Workers = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write. Default: write nothing.")
    ] = None,
    draws: Annotated[
        int, Option(metavar="N", help="Also replay under so many random demand errors.")
    ] = 0,
    demand_error: Annotated[
        str | None,
        Option(metavar="SHARE", help="The largest such error. Default: the band, or 10%."),
    ] = None,
    pump_failures: Annotated[
        bool, Option("--pump-failures", help="Also replay without each pump in turn.")
    ] = False,
    seed: options.Seed = 0,
    *,
    conditions: "Conditions",
) -> None:
    """Check and cost a schedule, or the model as it stands."""
    with clean_ending():
        from hydro_opt.api import functions
        from hydro_opt.api.output_folder import check_folder
        from hydro_opt.cli.summary import print_summary

        if out is not None:
            check_folder(out, [path for path in (Path(network), study, tariff) if path], schedule)
        result = functions.validate(
            network,
            schedule,
            study,
            tariff=tariff,
            draws=draws,
            demand_error=demand_error,
            pump_failures=pump_failures,
            seed=seed,
            workers=workers,
            **conditions,
        )
        unstoppable()
        print_summary(result.outcome, () if out is None else result.save(out))
    raise typer.Exit(ACCEPTED if result.accepted else REJECTED)


@app.command()
def init(
    network: options.Network,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Default: the network's name with .toml, here.")
    ] = None,
) -> None:
    """Write a commented study file for a network."""
    with clean_ending():
        from hydro_opt.cli.new_study import write_study

        write_study(network, out)


@app.command()
def networks() -> None:
    """List the networks that are known by name."""
    with clean_ending():
        from hydro_opt.cli.listing import print_catalogue

        print_catalogue()


app.command()(batch)
app.command()(trade_off)
app.command()(place_valves)
app.command()(size_pipes)
app.command()(reduce)
