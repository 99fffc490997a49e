"""Judging a given schedule, or the model as it stands."""

from dataclasses import dataclass, replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.outcome import Outcome, Status
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude
from hydro_opt.driver.loop import stoppable_side_replays
from hydro_opt.driver.stress import stress
from hydro_opt.evaluation.replayer import Replay, demand_band
from hydro_opt.workers.interrupts import Stoppable, stop_requested

_USUAL_ERROR = 0.1


@dataclass(frozen=True)
class StressTests:
    """Replays beside the verdict. With no `error`, the draws span the demand band, if any."""

    draws: int = 0
    error: float | None = None
    pump_failures: bool = False
    seed: int = 0


def check(case: Case, workers: int, tests: StressTests) -> Outcome:
    """Replay the given schedule. Without one, the model is judged with its own solver options."""
    schedule = case.given
    if schedule is None:
        if found := case.find_solver_option(case.baseline):
            case.warn(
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
    sides = stoppable_side_replays(case, replay, workers, Stoppable(always=False))
    stressed = tests.draws or tests.pump_failures
    if stressed and not replay.own.accepted:
        case.warn("The limits that are missed anyway count in every stress test too.")
    outcome = conclude(case, replay, sides, command="validate", status=status, method=method)
    if not stressed:
        return outcome
    band = demand_band(case.problem) or _USUAL_ERROR
    case.set_limits(case.problem.without_band, case.eased)
    robustness = stress(
        case,
        replay.under(case.problem),
        draws=tests.draws,
        error=band if tests.error is None else tests.error,
        seed=tests.seed,
        pump_failures=tests.pump_failures,
        workers=workers,
    )
    seed = tests.seed if tests.draws else None
    if stop_requested():
        cut = "The stress tests were interrupted, so only those that had ended are counted."
        outcome = replace(outcome, interrupted=True, warnings=(cut, *outcome.warnings))
    return replace(outcome, robustness=robustness, seed=seed, seconds=case.budget.elapsed)


def _ease_unreachable_final_levels(case: Case, replay: Replay) -> bool:
    """Ease default final levels that neither today's operation nor running all pumps restores."""
    problem, baseline = case.problem, case.baseline.verdict
    missed = {
        v.element or ""
        for v in relax_defaults.missed_defaults(problem, replay.verdict, [relax_defaults.FINAL])
    }
    why = "running every scheduled pump flat out does not refill it"
    easings = relax_defaults.final_levels(problem, baseline, replay.verdict, missed, why)
    if not easings:
        return False
    all_on = case.with_all_pumps_on()
    short = {
        v.element for v in relax_defaults.missed_defaults(problem, all_on, [relax_defaults.FINAL])
    }
    case.ease([each for each in easings if each.element in short])
    return True
