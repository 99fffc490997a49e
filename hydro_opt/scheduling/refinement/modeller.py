"""The linear models of trials, and the steps that they favour."""

from random import Random

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.encoding import EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import DAY
from hydro_opt.scheduling.auto.sampling import Responses
from hydro_opt.scheduling.refinement.flips import Flips
from hydro_opt.scheduling.refinement.levers import Levers, levers_of
from hydro_opt.scheduling.refinement.sensitivity import (
    Sensitivity,
    Slopes,
    sample_slopes,
    sensitivity,
)
from hydro_opt.scheduling.refinement.step import Frozen, Stance, best_step

Model = tuple[Levers, list[Sensitivity]]

# Beyond this many link-days, a step takes only a window of the horizon.
_MOST_LINK_DAYS = 100


class Modeller:
    """Models one trial after another, and reuses the samples that change slowly."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self._responses = Responses(evaluator)
        self._flips = Flips(evaluator)
        self._slopes: Slopes | None = None
        self._slopes_due = 0.0

    def model(self, evaluation: Evaluation, trust: float, insert: bool) -> Model:
        """Model a trial for moves of `trust` seconds, with new runs and rests if `insert`."""
        evaluator = self._evaluator
        if self._slopes is None or evaluator.work >= self._slopes_due:
            before = evaluator.work
            self._slopes = sample_slopes(evaluator, self._responses, evaluation.rows)
            self._slopes_due = evaluator.work + 6 * (evaluator.work - before)
        length = max(DAY, _MOST_LINK_DAYS * DAY // len(evaluator.switches))
        since = self._random.uniform(-length / 2, evaluator.duration - length / 2)
        since = max(0, min(int(since), evaluator.duration - length))
        # With periods and no settings, jumps are the only moves that there are.
        insert |= bool(evaluator.problem.periods) and not any(s.range for s in evaluator.switches)
        levers = levers_of(
            evaluator,
            self._flips,
            evaluation,
            (since, since + length),
            self._random if insert else None,
        )
        runs = (evaluation.rows, *evaluation.scenario_rows)
        return levers, [
            sensitivity(evaluator, self._responses, rows, self._slopes, levers, trust)
            for rows in runs
        ]

    def step(
        self, evaluation: Evaluation, model: Model, stance: Stance
    ) -> tuple[EncodedSchedule, float]:
        """Return the plan that a trial's model favours, and the gain that it expects."""
        size = sum(part.effects.size for part in model[1])
        self._evaluator.spend_seconds(0.004 + 5e-5 * len(evaluation.rows) + 2e-7 * size)
        return best_step(self._evaluator, evaluation, *model, stance)


def culprits(evaluator: Evaluator, before: Evaluation, after: Evaluation, trust: float) -> Frozen:
    """Name the moves near each step that has newly missed a pressure or a cap, or not converged.

    Such a miss comes of links being open together in a way that no lever had sampled.
    """
    missed = evaluator.infeasibility_rates(before.rows) > 0
    rows = after.rows[evaluator.infeasibility_rates(after.rows) > 0]
    rows = rows[~missed[before.rows[:, TIME].searchsorted(rows[:, TIME], side="right") - 1]]
    spans = [(time, time + step) for time, step in rows[:, [TIME, STEP]].tolist()]
    return tuple(
        (decision, time - trust, time + trust)
        for decision, (old, new) in enumerate(zip(before.plan, after.plan, strict=True))
        for time, _ in sorted(set(old) ^ set(new))
        if any(start - evaluator.grid <= time <= end + evaluator.grid for start, end in spans)
    )
