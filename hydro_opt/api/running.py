"""What the public functions that search do alike, before and after the search."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.api.arguments import check_path, progress_of
from hydro_opt.api.inputs import Inputs, PathLike, read_inputs
from hydro_opt.api.output_folder import OutputFolder, check_design_folder
from hydro_opt.api.result import Result
from hydro_opt.driver.budget import Budget, Progress
from hydro_opt.driver.design_case import DesignCase
from hydro_opt.errors import InputError
from hydro_opt.evaluation.replayer import Extra, Replayer
from hydro_opt.files.study_file import DesignLimits
from hydro_opt.scheduling.registry import Choice
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.schema import Study
from hydro_opt.workers.interrupts import keeps_its_best
from hydro_opt.workers.worker import Worker


@dataclass(frozen=True)
class DesignRequest:
    """The arguments that the design functions share.

    `reads` are the command's other input files, `writes` the names of the CSV files that it may
    save, and `extras` what its replays are to record.
    """

    network: object
    study: PathLike | Study | None
    budget: Budget
    limits: DesignLimits = field(default_factory=DesignLimits)
    progress: Progress | None = None
    out: PathLike | None = None
    reads: Collection[Path] = ()
    writes: Collection[str] = ()
    extras: Collection[Extra] = ()


@keeps_its_best
def run_design(
    request: DesignRequest, find: Callable[[DesignCase, LoadedStudy, Progress], Outcome]
) -> Result:
    """Read the inputs, replay the model as it stands, have a design found, and save it."""
    check_path("out", request.out)
    out, progress = request.out, progress_of(request.progress)
    with Worker() as worker:
        inputs = read_inputs(request.network, request.study, None, {}, worker, request.limits)
        paths = (*inputs.paths, *(path.absolute() for path in request.reads))
        folder = None if out is None else check_design_folder(out, request.writes, paths)
        with closing(Replayer(inputs.study.problem, worker, request.extras)) as replayer:
            case = DesignCase(inputs.model, inputs.study, replayer, request.budget)
            outcome = find(case, inputs.study, progress)
    return saved(Result(outcome, paths), folder)


def check_decisions(inputs: Inputs, choice: Choice) -> None:
    """Refuse a study that leaves nothing to schedule, or that the method cannot represent."""
    problem = inputs.study.problem
    if not problem.decisions:
        cause = (
            "the study schedules none of its pumps" if problem.network.pumps else "it has no pumps"
        )
        raise InputError(
            f"{inputs.model.name}: there is nothing to schedule: {cause}. "
            "Use validate to check the model as it stands."
        )
    choice.check(problem)


def saved(result: Result, folder: OutputFolder | None) -> Result:
    """Return a result, having saved it if there is a folder."""
    if folder:
        folder.save(result.save)
    return result
