"""Sequential linear programming on switch times and settings, with every step tried in EPANET."""

from math import inf
from random import Random

from hydro_opt.epanet.stepping import STEP, TIME, Floats
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.auto.bench import Bench, Trial
from hydro_opt.scheduling.auto.plan import Plan
from hydro_opt.scheduling.auto.sampling import Responses
from hydro_opt.scheduling.auto.staggering import run_staggered
from hydro_opt.scheduling.auto.timing.flips import Flips
from hydro_opt.scheduling.auto.timing.levers import Levers, levers_of
from hydro_opt.scheduling.auto.timing.sensitivity import (
    Sensitivity,
    Slopes,
    sample_slopes,
    sensitivity,
)
from hydro_opt.scheduling.auto.timing.step import Frozen, Stance, best_step

Model = tuple[Levers, list[Sensitivity]]

# Beyond this many link-days, a step takes only a window of the horizon.
_MOST_LINK_DAYS = 100
_WIDEST_TRUST = 2 * HOUR
# New runs and rests are looked for only while moves this long are trusted.
_TRUST_TO_INSERT = 600
# A step that promises less than this share of the cost ends the descent.
_SLIGHT = 2e-5
# How much more a landing minds the limits than a descent, and how many steps it may take.
_LANDING_PENALTY, _LANDING_STEPS = 30.0, 8
_THICKEST_CUSHION = 240.0
# A descent that has gained this share of its merit lands what it has, in case time runs out.
_WORTH_LANDING = 0.06


class Refiner:
    """Takes plans to the nearest local optimum."""

    def __init__(self, bench: Bench, random: Random) -> None:
        self._bench, self._random = bench, random
        self._responses = Responses(bench)
        self._flips = Flips(bench)
        self._cushion = min(bench.grid / 8, 20.0)
        self._slopes: Slopes | None = None
        self._slopes_due = 0.0

    def refine(self, trial: Trial, trust: float, bar: float) -> Trial:
        """Descend from a trial, with moves of `trust` seconds at first.

        The descent is given up once its merit has no prospect of coming under `bar`.
        """
        bench = self._bench
        trial = self._descend(trial, trust, bar)
        return self._land(trial, bar) if trial.shortfall > 0 and bench.merit(trial) < bar else trial

    def _land(self, trial: Trial, bar: float) -> Trial:
        """Bring a trial within the limits by the least moves, keeping ever clearer of them."""
        bench = self._bench
        penalty, trust = _LANDING_PENALTY * bench.least_penalty, max(HOUR / 4, 2 * bench.grid)
        best, cushion, model = trial, self._cushion, None
        frozen: Frozen = ()
        for _ in range(_LANDING_STEPS):
            model = model or self._model(trial, trust, insert=False)
            plan, _ = self._step(trial, model, Stance(trust, penalty, 1.0, cushion, frozen))
            cushion = min(2 * cushion + 1, _THICKEST_CUSHION)
            if plan == trial.plan:
                continue
            other = run_staggered(bench, plan, self._random, trial.plan)
            best = min(best, other, key=lambda trial: trial.rank)
            if other.shortfall == 0:
                self._cushion = cushion / 6  # a third of what was enough, for the next landing
            if other.shortfall == 0 or (other.cost > bar and other is best):
                break
            culprits: Frozen = ()
            if other.shortfall > trial.shortfall:
                culprits = _culprits(bench, trial, other, trust)
                trust = max(0.7 * trust, bench.grid)
            if culprits:
                frozen += culprits
            else:
                trial, model = other, None
        return best

    def _descend(self, best: Trial, trust: float, bar: float) -> Trial:
        bench, merit = self._bench, self._bench.merit
        least = bench.grid / 2 if all(switch.range is None for switch in bench.switches) else 20
        trust = max(trust, bench.grid)
        here, model, fallback, age, landed = best, None, None, 0, merit(best)
        tried = False
        frozen: Frozen = ()
        while trust >= least:
            if model is None:
                model = self._model(here, trust, insert=age % 3 == 0 and trust >= _TRUST_TO_INSERT)
                age += 1
            plan, gain = self._step(here, model, Stance(trust, bench.penalty, frozen=frozen))
            hopeless = gain <= _SLIGHT * abs(best.cost) or merit(best) - 6 * gain > bar
            if here is best and (hopeless or plan == here.plan):
                break
            trial = run_staggered(bench, plan, self._random, here.plan)
            # The linear model cannot mend a step that does not converge, so none is taken on.
            sound = bench.failures(trial) <= bench.failures(best)
            if sound and merit(trial) < merit(best):
                if here is best:
                    kept = (merit(best) - merit(trial)) / gain
                    growth = 1.6 if kept > 0.6 else 1.0 if kept > 0.25 else 0.6
                    trust = min(_WIDEST_TRUST, trust * growth)
                here, best, model, frozen = trial, trial, None, ()
                first = bench.record == inf and not tried
                share = _WORTH_LANDING * (2.0 if first else 0.5)
                near = 0 < best.shortfall * bench.penalty < share * abs(best.cost)
                gained = merit(best) < min(landed, bar) - _WORTH_LANDING * abs(landed)
                if near and (gained or first):
                    tried = True
                    self._land(best, bar)
                    landed = merit(best)
            elif sound and here is best and trial.cost < best.cost:
                # The step may be sound but for a small miss that a second one mends.
                fallback, here, model = model, trial, None
                trust *= 0.6
            else:
                culprits = _culprits(bench, best, trial, trust) if here is best else ()
                here, model = best, model if here is best else fallback
                frozen += culprits
                trust *= 0.75 if culprits else 0.5
        return best

    def _step(self, trial: Trial, model: Model, stance: Stance) -> tuple[Plan, float]:
        size = sum(part.effects.size for part in model[1])
        self._bench.spend_seconds(0.004 + 5e-5 * len(trial.rows) + 2e-7 * size)
        return best_step(self._bench, trial, *model, stance)

    def _model(self, trial: Trial, trust: float, insert: bool) -> Model:
        bench = self._bench
        if self._slopes is None or bench.work >= self._slopes_due:
            before = bench.work
            self._slopes = sample_slopes(bench, self._responses, trial.rows)
            self._slopes_due = bench.work + 6 * (bench.work - before)
        length = max(DAY, _MOST_LINK_DAYS * DAY // len(bench.switches))
        since = self._random.uniform(-length / 2, bench.duration - length / 2)
        since = max(0, min(int(since), bench.duration - length))
        levers = levers_of(
            bench, self._flips, trial, (since, since + length), self._random if insert else None
        )
        runs: list[Floats] = [rows for rows in (trial.rows, trial.fine_rows) if rows is not None]
        return levers, [
            sensitivity(bench, self._responses, rows, self._slopes, levers, trust) for rows in runs
        ]


def _culprits(bench: Bench, before: Trial, after: Trial, trust: float) -> Frozen:
    """Name the moves near each step that has newly missed a pressure or a cap, or not converged.

    Such a miss comes of links being open together in a way that no lever had sampled.
    """
    missed = bench.shortfall_rates(before.rows) > 0
    rows = after.rows[bench.shortfall_rates(after.rows) > 0]
    rows = rows[~missed[before.rows[:, TIME].searchsorted(rows[:, TIME], side="right") - 1]]
    spans = [(time, time + step) for time, step in rows[:, [TIME, STEP]].tolist()]
    return tuple(
        (decision, time - trust, time + trust)
        for decision, (old, new) in enumerate(zip(before.plan, after.plan, strict=True))
        for time, _ in sorted(set(old) ^ set(new))
        if any(start - bench.grid <= time <= end + bench.grid for start, end in spans)
    )
