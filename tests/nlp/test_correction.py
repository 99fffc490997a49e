"""Runs that keep their limits, and the linear model of EPANET's run that corrects them."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from hydro_opt.scheduling.nlp.diving import Dive
from hydro_opt.scheduling.nlp.levers import Sampler
from hydro_opt.scheduling.nlp.response import Response, Slopes, brims
from hydro_opt.scheduling.nlp.runs import Runs, flipped
from hydro_opt.scheduling.nlp.staggering import Staggerer
from hydro_opt.scheduling.nlp.timetable import Plan
from hydro_opt.scheduling.nlp.trial import Judge
from tests.acceptance.support import BASE, variant
from tests.nlp.support import TWINS, stages_of


def trial_of(judge, plan):
    return judge.trial(plan, judge.bench.run(judge.bench.timetable.schedule(plan)))


def plan_of(timetable, *rows):
    hours = timetable.edges[:-1] / 3600
    on = [np.any([(a <= hours) & (hours < b) for a, b in spans], axis=0) for spans in rows]
    return Plan(np.array(on), timetable.usual_settings())


@pytest.mark.parametrize("duration", ["24h", "48h"])
def test_any_duties_become_runs_that_the_replay_allows_and_costs_alike(duration):
    pumps = {"max_starts": 2, "min_on": "2h", "min_off": "90min", "unavailable": ["03:02-05:00"]}
    study = {"pumps": pumps | {"start_cost": 2}, "tariff": {"demand_charge": 0.5}}
    rng, compared = np.random.default_rng(0), 0
    with stages_of(BASE, study | {"horizon": {"duration": duration}}) as stages:
        timetable, judge = stages.bench.timetable, Judge(stages.bench, 0.1)
        runs = Runs(timetable, 0)
        for _ in range(5):
            wanted = runs.laid_out(rng.uniform(-0.3, 1.3, len(timetable.periods) - 1).clip(0, 1))
            plan = Plan(runs.mended(wanted)[None], timetable.usual_settings())
            verdict = stages.context.case.replay(timetable.schedule(plan)).verdict
            assert not [v for v in verdict.violations if v.kind.startswith("pumps.")]
            assert plan.on.sum() == pytest.approx(wanted.sum(), rel=0.25)
            assert (trial := trial_of(judge, plan)).passes == verdict.accepted
            if not verdict.fault:
                compared += 1
                assert trial.cost == pytest.approx(verdict.bill.cost, rel=1e-6)
    assert compared


@pytest.mark.parametrize(
    ("changes", "study", "spans"),
    [
        ({}, {}, [(1, 5), (12.5, 15)]),
        ({}, {}, [(0.5, 20.5)]),
        (
            TWINS
            | {
                "[CONTROLS]": "[CONTROLS]\nLINK P2 OPEN IF NODE T1 BELOW 2.5\n"
                "LINK P2 CLOSED IF NODE T1 ABOVE 3.5"
            },
            {"pumps": {"id": {"P2": {"scheduled": False}}}},
            [(1, 3), (12.5, 15)],
        ),
    ],
    ids=["plain", "the tank fills", "a pump follows the level"],
)
def test_the_response_to_moving_a_switch_is_what_epanet_finds(tmp_path, changes, study, spans):
    study = study | {"horizon": {"switch_every": "1min"}}
    with stages_of(variant(tmp_path, changes), study) as stages:
        judge = Judge(stages.bench, 0.1)
        trial = trial_of(judge, plan := plan_of(stages.bench.timetable, spans))
        sampler = Sampler(stages.bench, trial)
        flips = sampler.flips(60, new_runs=False)
        response = Response(sampler, flips, [], list(brims(sampler, 60)))
        list(response.walk(Slopes().by_step(sampler)))
        assert len(flips) == 4 * len(spans)
        size = np.abs([flip.gain for flip in flips]).max(axis=0)
        for flip, expected in zip(flips, response.totals.T, strict=False):
            first = flip.slot - (flip.sense < 0)
            moved = Plan(flipped(plan.on[0], first, 1, not plan.on[0, first])[None], plan.settings)
            found = trial_of(judge, moved).totals[-1] - trial.totals[-1]
            assert found / size == pytest.approx(expected / size, abs=0.1)


def test_starts_on_which_epanet_fails_are_moved_apart(tmp_path, monkeypatch):
    with stages_of(variant(tmp_path, TWINS)) as stages:
        bench, run = stages.bench, stages.bench.run

        def failing(schedule):
            steps, starts = run(schedule), [each.start for each in schedule.runs]
            together = [start for start in starts if starts.count(start) > 1]
            return replace(steps, sound=1.0 - np.isin(steps.times, together))

        monkeypatch.setattr(bench, "run", failing)
        wanted = plan_of(bench.timetable, [(1, 3), (9, 9.5)], [(1, 2), (9, 9.5)])
        plan, steps = Staggerer(bench, [[0, 1]]).run(wanted)
    assert steps.sound.all()
    spans = bench.timetable.schedule(plan).spans_of("P2")
    assert spans == [(3900, 7200), (32700, 34500)]  # the second would have been too short


def test_a_dive_keeps_its_conditions_and_on_a_small_program_equals_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(8):
        costs, gains, dive = rng.uniform(1, 2, 4), rng.uniform(1, 2, 4), Dive()
        columns = [dive.column(cost, 0, 4) for cost in costs]
        dive.row(gains, {dive.column(100.0): 1.0}, 9.0, np.inf)
        dive.pairs, dive.gaps, dive.whole = [(0, 1, True)], {2: 3.0}, columns
        found = dive.solve()[:4].round(6)
        allowed = [x for x in product(range(5), repeat=4) if not x[0] * x[1] and x[2] not in (1, 2)]
        assert tuple(found) in allowed
        totals = {x: costs @ x + 100 * max(0, 9 - gains @ x) for x in allowed}
        assert totals[tuple(found)] == pytest.approx(min(totals.values()))
