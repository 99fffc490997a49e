"""The `compare` command."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from hydro_opt.cli import options
from hydro_opt.cli.invocation import ACCEPTED, REJECTED

if TYPE_CHECKING:
    from hydro_opt.comparison.result import StrategyComparison

_MOST_LINES, _MOST_FAILURES = 6, 5
_WIDTH_IN_A_PIPE = 1000


def compare(
    context: Context,
    network: options.Network,
    strategies: Annotated[
        list[str] | None,
        Argument(
            metavar="[STRATEGY]...", help="A schedule file, a set-points file or a result's folder."
        ),
    ] = None,
    study: options.Study = None,
    tariff: options.Tariff = None,
    days: Annotated[int, Option(metavar="N", help="The length of each run.")] = 14,
    draws: Annotated[int, Option(metavar="N", help="Runs of each strategy.")] = 10,
    demand_error: Annotated[
        str, Option(metavar="SHARE", help="How far each day's demand may be off.")
    ] = "10%",
    level_error: Annotated[
        str, Option(metavar="ERROR", help="How far a level meter may be off, such as 5cm or 2%.")
    ] = "0",
    replan_every: Annotated[
        str | None, Option(metavar="LENGTH", help="Also re-plan this often, such as 1h.")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For the whole process. Default: none.")
    ] = None,
    work_limit: Annotated[
        int | None,
        Option(metavar="SOLVES", help="For each re-plan. Default: 15000."),
    ] = None,
    seed: options.Seed = 0,
    workers: Annotated[
        int | None,
        Option(metavar="N", help="Draws at once. Default: all cores, or the cluster's."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
    out: options.Out = Path("hydro-opt-compare"),
    date: Annotated[
        str | None, Option(metavar="YYYY-MM-DD", help="The first of the days that are priced.")
    ] = None,
    tariff_unit: options.TariffUnit = None,
    tariff_area: options.TariffArea = None,
    tariff_column: options.TariffColumn = None,
    day_first: options.DayFirst = None,
    demand_factor: options.DemandFactor = None,
    strict: options.Strict = False,
) -> int:
    """Run today's controls, schedules and set-points side by side for weeks.

    All meet the same draws of demand. Ctrl-C keeps the draws that are finished. The exit status is
    0 if every draw was run, whichever strategies pass.
    """
    from hydro_opt.cli.progress import shown_count
    from hydro_opt.cli.summary import early_warnings
    from hydro_opt.cli.terminal import Terminal
    from hydro_opt.comparison import running

    with early_warnings(), shown_count("draws") as progress:
        result = running.compare(
            network,
            strategies or (),
            study,
            tariff=tariff,
            days=days,
            draws=draws,
            demand_error=demand_error,
            level_error=level_error,
            replan_every=replan_every,
            strict=strict,
            time_limit=time_limit,
            work_limit=work_limit,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            announce=Terminal(stderr=True).say,
            started=context.obj,
            out=out,
            date=date,
            tariff_unit=tariff_unit,
            tariff_area=tariff_area,
            tariff_column=tariff_column,
            day_first=day_first,
            demand_factor=demand_factor,
        )
    _print_comparison(result)
    return REJECTED if result.stopped else ACCEPTED


def _print_comparison(result: "StrategyComparison") -> None:
    from rich.table import Table

    from hydro_opt.cli.summary import not_yet_shown
    from hydro_opt.cli.terminal import Terminal
    from hydro_opt.comparison import report

    terminal, record = Terminal(), result.to_dict()
    if record["stopped"]:
        terminal.say(f"STOPPED. {record['stopped']}", "bold red")
    terminal.say(report.verdict(record), "bold")
    terminal.say(f"{report.conditions(record)}\n")
    figures, table = report.table(record), Table(box=None, pad_edge=False)
    for place, heading in enumerate(figures.headings):
        table.add_column(
            terminal.text(heading), justify="right" if place else "left", overflow="fold"
        )
    for row in figures.rows:
        table.add_row(*map(terminal.text, row))
    if not terminal.console.is_terminal:
        terminal.console.width = _WIDTH_IN_A_PIPE
    terminal.console.print(table)
    terminal.say()
    terminal.labelled("Costs", report.caveats(record), "bold red")
    terminal.labelled("Failures", report.failures(record, _MOST_FAILURES), "bold red")
    tariff = [re.sub(r"^Tariff,? ", "", line) for line in record["tariff"].splitlines()]
    for label, lines, style in (
        ("Today misses", report.excused(record), "bold yellow"),
        ("Re-planning", report.replanning(record), ""),
        ("Warnings", not_yet_shown(record["warnings"]), "bold yellow"),
        ("Tariff", tariff, ""),
        ("Notes", record["notes"], "dim"),
    ):
        more = [f"and {len(lines) - _MOST_LINES} more, in the report"] * (len(lines) > _MOST_LINES)
        terminal.labelled(label, [*lines[:_MOST_LINES], *more], style)
    terminal.labelled("Written", [str(file) for file in result.files], wrap=False)
