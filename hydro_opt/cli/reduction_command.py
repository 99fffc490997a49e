"""The `reduce` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hydro_opt.cli import options
from hydro_opt.cli.endings import clean_ending, unstoppable
from hydro_opt.errors import InputError

if TYPE_CHECKING:
    from hydro_opt.api.reduction import ReducedModel
    from hydro_opt.evaluation.reduction_errors import Comparison

_HEADINGS = {
    "same switching": "Errors with both files switched as the original's controls switched it",
    "as written": "Errors with both files as written",
}
_DRIFT = "Here a control may act a little earlier or later, which shows as a large, brief error."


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
    with clean_ending():
        from hydro_opt.api import reduction
        from hydro_opt.api.reduction_folder import check_reduction_folder

        if more and not keep:
            raise InputError(f"{more[0]!r} is not expected. Ids to keep go after --keep.")
        check_reduction_folder(out, [Path(network)])
        result = reduction.reduce(network, accuracy, keep=[*(keep or ()), *(more or ())])
        unstoppable()
        _print_summary(result, result.save(out))


def _print_summary(result: "ReducedModel", files: Sequence[Path]) -> None:
    from hydro_opt.cli.terminal import Terminal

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
    terminal.labelled("Warnings", list(result.warnings), "bold yellow")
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
