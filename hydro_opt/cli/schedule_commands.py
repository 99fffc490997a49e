"""The commands for the pump schedule of one horizon: `schedule`, `validate` and `trade-off`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from hydro_opt.cli import options
from hydro_opt.cli.invocation import ACCEPTED, REJECTED
from hydro_opt.cli.options import with_conditions

if TYPE_CHECKING:
    from hydro_opt.api.arguments import Conditions
    from hydro_opt.api.trade_off import Front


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
    strict: options.Strict = False,
    *,
    conditions: "Conditions",
) -> int:
    """Find the cheapest pump schedule that EPANET accepts.

    Ctrl-C ends the search and writes the best schedule so far.
    """
    from hydro_opt.api import functions
    from hydro_opt.api.arguments import budget_of
    from hydro_opt.api.output_folder import check_folder
    from hydro_opt.cli.progress import shown_progress
    from hydro_opt.cli.summary import early_warnings, print_summary

    budget = budget_of(time_limit, work_limit, context.obj)
    folder = check_folder(out, [path for path in (Path(network), study, tariff) if path])
    with early_warnings(), shown_progress(budget) as progress:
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
            strict=strict,
            **conditions,
        )
        files = folder.save(result.save)
    print_summary(result.outcome, files)
    return ACCEPTED if result.accepted else REJECTED


@with_conditions
def validate(
    network: options.Network,
    schedule: Annotated[
        Path | None,
        Argument(
            metavar="[SCHEDULE]",
            help="Our schedule.csv or set-points.csv, or a table of times by pumps.",
        ),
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
    strict: options.Strict = False,
    *,
    conditions: "Conditions",
) -> int:
    """Check and cost a schedule, set-points, or the model as it stands."""
    from hydro_opt.api import functions
    from hydro_opt.api.output_folder import RESULT, OutputFolder, check_folder
    from hydro_opt.api.set_points import is_of_set_points
    from hydro_opt.cli.summary import print_summary

    folder = None
    if out is not None and is_of_set_points(schedule):
        folder = OutputFolder(out, RESULT)  # it is checked once the table's file is known
    elif out is not None:
        inputs = [path for path in (Path(network), study, tariff) if path]
        folder = check_folder(out, inputs, schedule)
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
        strict=strict,
        **conditions,
    )
    print_summary(result.outcome, folder.save(result.save) if folder else ())
    return ACCEPTED if result.accepted else REJECTED


@with_conditions
def trade_off(
    context: typer.Context,
    network: options.Network,
    study: options.Study = None,
    tariff: options.Tariff = None,
    method: options.Method = "auto",
    solver: options.Solver = None,
    option: options.MethodOptions = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For all the searches together. Default: 50.")
    ] = None,
    work_limit: options.WorkLimit = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of each search.")] = 0,
    workers: options.Workers = None,
    out: options.Out = Path("hydro-opt-out"),
    strict: options.Strict = False,
    *,
    conditions: "Conditions",
) -> int:
    """Find what fewer pump starts cost, as a table and a plot.

    Ctrl-C ends the search and writes the front so far.
    """
    from hydro_opt.api import trade_off as api
    from hydro_opt.api.arguments import budget_of
    from hydro_opt.api.trade_off import check_front_folder
    from hydro_opt.cli.progress import shown_progress
    from hydro_opt.cli.summary import early_warnings

    budget = budget_of(time_limit, work_limit, context.obj)
    folder = check_front_folder(out, [path for path in (Path(network), study, tariff) if path])
    with early_warnings(), shown_progress(budget) as progress:
        front = api.trade_off(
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
            progress=progress,
            started=budget.started,
            strict=strict,
            **conditions,
        )
        files = folder.save(front.save)
    _print_front(front, files)
    return ACCEPTED if front.accepted else REJECTED


def _print_front(front: "Front", files: Sequence[Path]) -> None:
    from hydro_opt.cli.summary import headline_style, not_yet_shown, print_summary
    from hydro_opt.cli.terminal import Terminal
    from hydro_opt.report import wording

    if not front.accepted:
        print_summary(front.first.outcome, files)
        return
    terminal, summary, last = Terminal(), front.to_dict(), front.points[max(front.points)]
    terminal.say(summary["headline"], headline_style(last.outcome))
    terminal.say(
        f"\n{'Starts':>6}{'Cost':>13}{'Extra':>12}{'kWh':>12}{'Peak kW':>10}  Folder", "bold"
    )
    for row in summary["points"]:
        terminal.say(
            "{starts:6d}{cost:13.2f}{extra_cost:12.2f}{energy_kwh:12.1f}{peak_kw:10.1f}"
            "  {folder}".format_map(row)
        )
    terminal.say()
    outcomes, usual = [point.outcome for point in front.points.values()], []
    if today := summary["baseline"]:
        cost, starts = wording.money(today["cost"], last.outcome), today["starts"]
        peak = f"a peak of {today['peak_kw']:.1f} kW"
        usual.append(f"{cost}, with {wording.counted(starts, 'start')} and {peak}")
    terminal.labelled("Today", [*usual, *wording.today_sentences(last.outcome)])
    highest = max(outcomes, key=lambda outcome: outcome.verdict.bill.peak_power)
    if rise := wording.peak_rise(highest):
        terminal.labelled("Peak power", [f"up to {rise}"], "bold yellow")
    terminal.labelled("Eased", wording.eased_sentences(last.outcome), "bold yellow")
    warnings = [wording.warnings(outcome) for outcome in outcomes]
    common = [line for line in warnings[-1] if all(line in each for each in warnings)]
    if any(len(each) > len(common) for each in warnings):
        common.append("Some points have further warnings, in their result.json.")
    terminal.labelled("Warnings", not_yet_shown(common), "bold yellow")
    terminal.labelled("Notes", wording.notes(last.outcome), "dim")
    terminal.labelled("Written", [str(file) for file in files], wrap=False)
