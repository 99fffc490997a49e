"""Runs and starts from before the horizon, against a plain count and against brute force."""

import itertools
import random
from contextlib import closing, suppress
from dataclasses import replace

import pytest

from hydro_opt.api.inputs import read_inputs
from hydro_opt.evaluation.encoding import CLOSED, tidy
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.files.inp import patch_for_search
from hydro_opt.problem.policies.schedule import join_spans
from hydro_opt.problem.switching_history import (
    SwitchingHistory,
    excess_starts,
    start_times,
    stretches,
)
from hydro_opt.scheduling.auto.operators import Searcher
from hydro_opt.scheduling.repair import repair_link
from hydro_opt.study.schema import Study
from hydro_opt.workers.deadline import BudgetExhausted
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE

HOUR = 3600


def keeps_limits(hours, past, most, least_on, least_off):
    """Walk through the hours, as an operator would."""
    on, held, starts = past.on, past.seconds / HOUR, past.starts
    for hour, wanted in enumerate(hours):
        if hour and (hour + past.into_day // HOUR) % 24 == 0:
            starts = 0
        if wanted != on:
            starts += wanted
            if held < (least_on if on else least_off) or (wanted and starts > most):
                return False
            on, held = wanted, 0
        held += 1
    return True


def random_past(rng):
    return SwitchingHistory(
        rng.random() < 0.5, rng.randint(0, 4) * HOUR, rng.randint(0, 3), 18 * HOUR
    )


def test_the_limits_agree_with_a_walk_through_the_hours():
    rng, kept = random.Random(0), 0
    for _ in range(3000):
        hours = [rng.random() < 0.5 for _ in range(rng.randint(1, 9))]
        past, (most, on, off) = random_past(rng), (rng.randint(0, 3) for _ in range(3))
        spans = join_spans([(h * HOUR, (h + 1) * HOUR) for h, state in enumerate(hours) if state])
        duration = len(hours) * HOUR
        keeps = not excess_starts(start_times(spans, duration, past), most, past) and all(
            end - start >= least * HOUR
            for state, least in ((True, on), (False, off))
            for start, end in stretches(spans, duration, past, state)
        )
        assert keeps == keeps_limits(hours, past, most, on, off), (hours, past, most, on, off)
        kept += keeps
    assert 500 < kept < 2500


@pytest.fixture(scope="module")
def evening():
    study = Study(
        horizon={"switch_every": "1h"}, pumps={"max_starts": 3, "min_on": "2h", "min_off": "2h"}
    )
    with Worker() as worker:
        inputs = read_inputs(BASE, study, None, {"at": "16:00", "levels": {"T1": 3.0}}, worker)
    return inputs.study.problem, patch_for_search(inputs.model, inputs.study.problem)


def evaluator_with(evening, past, work=None):
    def pause():
        if work and evaluator.work > work:
            raise BudgetExhausted

    problem, inp = evening
    decisions = (replace(problem.decisions[0], past=replace(past, into_day=16 * HOUR)),)
    evaluator = Evaluator(replace(problem, decisions=decisions), inp, pause)
    return evaluator


def track_of(hours, rules):
    return tidy((hour * HOUR, rules.on if on else CLOSED) for hour, on in enumerate(hours))


def test_any_track_is_made_to_keep_the_limits(evening):
    rng = random.Random(1)
    for _ in range(12):
        with closing(evaluator_with(evening, random_past(rng))) as evaluator:
            rules = evaluator.switches[0]
            for _ in range(20):
                track = track_of([rng.random() < 0.5 for _ in range(8)], rules)
                assert rules.allows(repair_link(evaluator, 0, track, rng))


@pytest.mark.parametrize(
    "past",
    [
        SwitchingHistory(True, 0, 3),
        SwitchingHistory(True, HOUR, 2),
        SwitchingHistory(False, HOUR, 2),
        SwitchingHistory(False, 5 * HOUR, 0),
    ],
    ids=str,
)
def test_the_search_finds_what_brute_force_does(evening, past):
    with closing(evaluator_with(evening, past)) as evaluator:
        rules = evaluator.switches[0]
        allowed = (
            hours
            for hours in itertools.product((False, True), repeat=8)
            if keeps_limits(hours, rules.past, 3, 2, 2)
        )
        cheapest = min(evaluator.run((track_of(hours, rules),)).rank for hours in allowed)
    with closing(evaluator_with(evening, past, 20_000)) as evaluator, suppress(BudgetExhausted):
        Searcher(evaluator, [], 0, 1, 200_000).run()
    assert cheapest[1] == 0
    assert evaluator.switches[0].allows(evaluator.best.plan[0])
    assert evaluator.best.rank == pytest.approx(cheapest)
