"""The `batch` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hydro_opt.cli import options
from hydro_opt.cli.invocation import ACCEPTED, REJECTED

if TYPE_CHECKING:
    from hydro_opt.batches.result import Batch

_MOST_LINES = 10


def batch(
    scenarios: Annotated[
        str,
        Argument(
            metavar="TABLE|NETWORK",
            help="A .csv or .xlsx file with a row for each scenario, or else one network.",
        ),
    ],
    network: Annotated[
        str | None, Option("--network", metavar="NETWORK", help="For the rows that name none.")
    ] = None,
    study: options.Study = None,
    tariff: options.Tariff = None,
    first_day: Annotated[
        str | None, Option("--from", metavar="YYYY-MM-DD", help="The first day to run.")
    ] = None,
    last_day: Annotated[
        str | None, Option("--to", metavar="YYYY-MM-DD", help="The last day to run.")
    ] = None,
    demand_factor: Annotated[
        list[str] | None, Option(metavar="F", help="Multiplies every demand. May be repeated.")
    ] = None,
    demand_band: Annotated[
        str | None, Option(metavar="SHARE", help="Hold with all demand this much up and down.")
    ] = None,
    forecast: Annotated[Path | None, Option(metavar="FILE", help="A forecast of demand.")] = None,
    method: Annotated[
        list[str] | None, Option(metavar="NAME", help="As for schedule. May be repeated.")
    ] = None,
    seed: options.Seed = 0,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For each scenario.")
    ] = None,
    work_limit: Annotated[
        int | None,
        Option(metavar="SOLVES", help="For each scenario. Default: by the size of the network."),
    ] = None,
    consecutive: Annotated[
        bool, Option("--consecutive", help="Carry levels and pump states from day to day.")
    ] = False,
    workers: Annotated[
        int | None,
        Option(
            metavar="N", help="Scenarios at once. Default: the cores up to 4, or the cluster's."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
    out: options.Out = Path("hydro-opt-batch"),
    reports: Annotated[
        bool, Option("--reports", help="Write a full report for each scenario too.")
    ] = False,
    tariff_unit: options.TariffUnit = None,
    tariff_area: options.TariffArea = None,
    tariff_column: options.TariffColumn = None,
    day_first: options.DayFirst = None,
    strict: options.Strict = False,
) -> int:
    """Schedule many days or scenarios, and total the saving.

    Options fill the table's empty cells. A row without a date runs on every day of its price file.
    Ctrl-C keeps what is done, and the same command goes on from there.
    """
    from hydro_opt.batches import running
    from hydro_opt.cli.progress import shown_count

    with shown_count() as progress:
        result = running.batch(
            scenarios,
            network=network,
            study=study,
            tariff=tariff,
            first_day=first_day,
            last_day=last_day,
            demand_factor=demand_factor,
            demand_band=demand_band,
            forecast=forecast,
            method=method or "auto",
            seed=seed,
            time_limit=time_limit,
            work_limit=work_limit,
            consecutive=consecutive,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            out=out,
            reports=reports,
            tariff_unit=tariff_unit,
            tariff_area=tariff_area,
            tariff_column=tariff_column,
            day_first=day_first,
            strict=strict,
        )
    _print_batch(result)
    return ACCEPTED if result.accepted else REJECTED


def _print_batch(result: "Batch") -> None:
    from hydro_opt.batches import headline, report
    from hydro_opt.cli.terminal import Terminal

    terminal, record = Terminal(), result.to_dict()
    style = "bold yellow" if headline.is_qualified(record) else "bold green"
    terminal.say(f"{record['headline']}\n", style if result.accepted else "bold red")
    savings = [f"{total['group']}: {report.saving(total)}" for total in record["totals"]]
    terminal.labelled("Saving", _first(savings))
    left_out = [
        f"{row['name']}: {row['status']}. {' '.join(row['message'].split())}"
        for row in report.left_out(record)
    ]
    terminal.labelled("Left out", _first(left_out), "bold red")
    terminal.labelled("Warnings", _first(report.warnings(record)), "bold yellow")
    terminal.labelled("Notes", _first(report.notes(record)), "dim")
    if result.reused:
        terminal.labelled("Resumed", [f"{result.reused} taken from an earlier run"])
    terminal.labelled("Written", [str(file) for file in result.files], wrap=False)


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"and {more} more, in the report"] if more > 1 else lines
