"""Judging a given schedule, or the model as it stands."""

from hydro_opt.replay.replayer import Replay
from hydro_opt.scheduling import easing
from hydro_opt.scheduling.case import Case
from hydro_opt.scheduling.conclusion import conclude
from hydro_opt.scheduling.outcome import Outcome, Status
from hydro_opt.scheduling.side_replays import side_replays
from hydro_opt.study.schedule import Schedule


def check(case: Case, schedule: Schedule | None, workers: int) -> Outcome:
    """Replay a schedule. Without one, the model is judged with its own solver options."""
    if schedule is None:
        if found := case.find_solver_option(case.baseline):
            case.warnings.append(
                f"With {found[0]} in [OPTIONS] the model balances and runs to its end. "
                "Scheduling it adds that line."
            )
        case.settle_limits()
        replay = case.baseline
    else:
        case.baseline = case.balanced(case.baseline)
        case.settle_limits()
        replay = case.balanced(case.replay(schedule))
    if _ease_unreachable_final_levels(case, replay):
        replay = replay.under(case.problem)
    status: Status = "accepted" if replay.verdict.accepted else "rejected"
    method = "given schedule" if schedule else "as it stands"
    sides = side_replays(case, replay, workers)
    return conclude(case, replay, sides, command="validate", status=status, method=method)


def _ease_unreachable_final_levels(case: Case, replay: Replay) -> bool:
    """Ease default final levels that neither today's operation nor flat-out pumping restores."""
    problem, today = case.problem, case.baseline.verdict
    missed = {
        v.element or "" for v in easing.missed_defaults(problem, replay.verdict, [easing.FINAL])
    }
    why = "running every scheduled pump flat out does not refill it"
    easings = easing.final_levels(problem, today, replay.verdict, missed, why)
    if not easings:
        return False
    flat_out = case.pumping_flat_out()
    short = {v.element for v in easing.missed_defaults(problem, flat_out, [easing.FINAL])}
    case.ease([each for each in easings if each.element in short])
    return True
