"""The commands that change a network: `place-valves`, `size-pipes` and `reduce`."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from hydro_opt.cli import options
from hydro_opt.cli.invocation import ACCEPTED, REJECTED
from hydro_opt.errors import InputError

if TYPE_CHECKING:
    from hydro_opt.api.reduction import ReducedModel
    from hydro_opt.api.result import Result
    from hydro_opt.driver.budget import Budget, Progress
    from hydro_opt.evaluation.reduction_errors import Comparison

_HEADINGS = {
    "same switching": "Errors with both files switched as the original's controls switched it",
    "as written": "Errors with both files as written",
}
_DRIFT = "Here a control may act a little earlier or later, which shows as a large, brief error."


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
    strict: options.Strict = False,
) -> int:
    """Place and set pressure-reducing valves for the least average pressure.

    Ctrl-C ends the search and writes the best design so far.
    """
    from hydro_opt.api import design
    from hydro_opt.api.arguments import budget_of

    budget = budget_of(time_limit, work_limit, context.obj)
    return _design_and_save(
        lambda progress: design.place_valves(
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
            strict=strict,
        ),
        budget,
        out,
        reads=(network, study),
        writes=design.FILES,
        measure="average zone pressure",
    )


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
    strict: options.Strict = False,
) -> int:
    """Find the cheapest pipe diameters that EPANET accepts.

    Ctrl-C ends the search and writes the best design so far.
    """
    from hydro_opt.api.arguments import budget_of
    from hydro_opt.api.design import PIPES_FILE
    from hydro_opt.api.design import size_pipes as find

    budget = budget_of(time_limit, work_limit, context.obj)
    return _design_and_save(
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
            strict=strict,
        ),
        budget,
        out,
        reads=(network, catalogue, study),
        writes=(PIPES_FILE,),
        measure="cost",
    )


def _design_and_save(
    find: Callable[["Progress"], "Result"],
    budget: "Budget",
    out: Path,
    *,
    reads: Iterable[str | Path | None],
    writes: Collection[str],
    measure: str,
) -> int:
    """Check the folder, show the best `measure` while searching, save, and return the status."""
    from hydro_opt.api.output_folder import check_design_folder
    from hydro_opt.cli.progress import shown_progress
    from hydro_opt.cli.summary import print_summary

    folder = check_design_folder(out, writes, [Path(path) for path in reads if path])
    with shown_progress(budget, "design", measure) as progress:
        result = find(progress)
        files = folder.save(result.save)
    print_summary(result.outcome, files)
    return ACCEPTED if result.accepted else REJECTED


def reduce(
    network: options.Network,
    more: Annotated[list[str] | None, Argument(metavar="ID", hidden=True)] = None,
    accuracy: Annotated[
        float | None,
        Option(
            metavar="HEAD",
            help="How far one pipe may be off, in the model's m or ft. 0 is exact. Default: 0.1 m.",
        ),
    ] = None,
    keep: Annotated[
        list[str] | None, Option(metavar="ID ...", help="Nodes and links that must stay.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("hydro-opt-out"),
) -> None:
    """Write a smaller model, and measure its errors in EPANET."""
    from hydro_opt.api import reduction
    from hydro_opt.api.reduction import check_reduction_folder

    if more and not keep:
        raise InputError(f"{more[0]!r} is not expected. Ids to keep go after --keep.")
    folder = check_reduction_folder(out, [Path(network)])
    result = reduction.reduce(network, accuracy, keep=[*(keep or ()), *(more or ())])
    _print_reduction(result, folder.save(result.save))


def _print_reduction(result: "ReducedModel", files: Sequence[Path]) -> None:
    from hydro_opt.cli.terminal import Terminal
    from hydro_opt.problem.messages import real_warnings, routine_notes

    terminal, nodes, links = Terminal(), result.nodes, result.links
    terminal.say(
        f"Reduced from {nodes.original} to {nodes.reduced} nodes and from {links.original} to "
        f"{links.reduced} links, at an accuracy of {result.accuracy:.3g} {result.unit}.",
        "bold green",
    )
    for comparison in result.comparisons:
        times = f"{comparison.times} time{'s' * (comparison.times != 1)}"
        terminal.say(f"\n{_HEADINGS[comparison.operation]}, in EPANET at {times}:")
        for label, line in _error_lines(comparison, result.unit).items():
            terminal.labelled(label, [line])
    if len(result.comparisons) > 1:
        terminal.say(_DRIFT)
    terminal.say()
    terminal.labelled("Warnings", real_warnings(result.warnings), "bold yellow")
    terminal.labelled("Notes", routine_notes(result.warnings), "dim")
    terminal.labelled("Written", [str(file) for file in files], wrap=False)


def _error_lines(comparison: "Comparison", unit: str) -> dict[str, str]:
    from hydro_opt.files.inp.timers import hours_and_minutes

    deviations = {
        "Kept heads": comparison.kept_junctions,
        "Removed heads": comparison.removed_junctions,
        "Tank levels": comparison.tank_levels,
    }
    return {
        label: f"mean {one.mean:.3f} {unit}, largest {one.largest:.3f} {unit} "
        f"at {one.element}, {hours_and_minutes(one.time)} into the run"
        for label, one in deviations.items()
        if one
    }
