"""How the design commands run and end."""

from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from hydro_opt.cli.endings import ACCEPTED, REJECTED, unstoppable

if TYPE_CHECKING:
    from hydro_opt.api.result import Result
    from hydro_opt.driver.budget import Budget, Progress


def design_and_save(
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

    check_design_folder(out, writes, [Path(path) for path in reads if path])
    with shown_progress(budget, "design", measure) as progress:
        result = find(progress)
        unstoppable()
        files = result.save(out)
    print_summary(result.outcome, files)
    return ACCEPTED if result.accepted else REJECTED
