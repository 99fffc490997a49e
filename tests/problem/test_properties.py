"""What must hold of every constraint and cost term, on random schedules run in EPANET."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hydro_opt as ho
from hydro_opt.analysis.explanation import study_lines
from hydro_opt.api.inputs import read_inputs
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.recording import FlowRecording, RecordingRequest, record
from hydro_opt.evaluation.acceptance import judge, merge_verdicts
from hydro_opt.files.inp import patch
from hydro_opt.files.study_file import load_problem
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.problem import NumericLimit
from hydro_opt.problem.scenario import AT_FINE_STEP, NOMINAL, DemandLevel
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE, with_lines

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)
# Tight enough that each limit is missed by some of the random schedules, and kept by others.
STUDY = {
    "horizon": {"switch_every": "30min"},
    "tariff": {"demand_charge": 0.5},
    "pumps": {
        "max_starts": 2,
        "min_on": "2h",
        "min_off": "1h",
        "speed": [0.98, 1.05],
        "max_power": 25,
        "start_cost": 0.7,
        "unavailable": ["12:00-13:00"],
    },
    "tanks": {"reserve": 0.3, "may_fill": False},
    "pressure": {"min": 31.5, "max": 34},
    "velocity": {"max": 0.65},
    "sources": {"id": {"R1": {"cost": 0.01, "capacity": 46, "daily_limit": 2000}}},
}


@st.composite
def schedules(draw):
    edges = sorted(draw(st.sets(st.integers(0, 96), min_size=2, max_size=8)))
    speeds = st.sampled_from([None, None, 0.96, 1.04, 1.1])
    pairs = zip(edges[::2], edges[1::2], strict=False)
    return Schedule(("P1",), tuple(Run("P1", 900 * a, 900 * b, draw(speeds)) for a, b in pairs))


@st.composite
def prices(draw):
    starts = sorted({0, *draw(st.sets(st.integers(1, DAY), max_size=5))})
    return Prices(tuple(starts), tuple(draw(st.floats(-1, 1)) for _ in starts))


@pytest.fixture(scope="module")
def inputs():
    with Worker() as worker:
        return read_inputs(BASE, ho.Study(**STUDY), None, {}, worker)


def replayed(inputs, schedule):
    problem = inputs.study.problem
    request = replace(
        RecordingRequest.of(problem.network, ("P1",)), water=FlowRecording.of(problem)
    )
    run = record(patch(inputs.model, problem, schedule), request, Engine.SEARCH)
    return problem, run, judge(run, problem, ("P1",))


def test_each_kind_has_one_constraint_whose_key_a_study_takes():
    assert len({each.kind for each in CONSTRAINTS}) == len(CONSTRAINTS)
    assert {each.table for each in CONSTRAINTS if each.in_study} <= set(ho.Study.model_fields)
    assert not any(each.in_study for each in CONSTRAINTS if each.is_fault)


@SEEDED
@given(schedules())
def test_the_study_lines_excuse_all_that_is_missed(inputs, schedule):
    problem, run, verdict = replayed(inputs, schedule)
    lines = study_lines(verdict, problem)
    assert bool(lines) == (not verdict.accepted and verdict.fault is None)
    if lines:
        looser = load_problem(problem.network, ho.Study(**with_lines(STUDY, lines))).problem
        assert judge(run, looser, ("P1",)).violations == ()


@SEEDED
@given(schedules())
def test_a_limit_eased_to_what_is_kept_is_kept_exactly(inputs, schedule):
    problem, run, verdict = replayed(inputs, schedule)
    for violation in verdict.violations:
        limit = problem.constraint(violation.kind)
        if isinstance(limit, NumericLimit) and violation.amount:
            eased = limit.with_limits(problem, {violation.element: limit.kept(violation, problem)})
            after = judge(run, eased, ("P1",))
            assert set(verdict.violations) - set(after.violations) == {violation}
            if not any(each.kind == violation.kind for each in after.violations):
                tightest = next(each for each in after.margins if each.kind == violation.kind)
                assert tightest.amount == pytest.approx(0, abs=1e-6)


@SEEDED
@given(schedules())
def test_tightening_moves_the_missed_limits_inwards_and_loosens_none(inputs, schedule):
    problem, _, verdict = replayed(inputs, schedule)
    tighter = problem.tightened_by(verdict.violations)
    missed = {(each.kind, each.element) for each in verdict.violations}
    for limit in (each for each in CONSTRAINTS if isinstance(each, NumericLimit)):
        for element, before in limit.limits(problem).items():
            inwards = (limit.limits(tighter)[element] - before) * (-1 if limit.is_upper else 1)
            assert inwards >= 0
            if (limit.kind, element) in missed and not limit.on_commands:
                assert inwards > 0


@SEEDED
@given(schedules())
def test_the_rates_for_the_search_add_up_to_the_bill(inputs, schedule):
    problem, run, verdict = replayed(inputs, schedule)
    rates, held = problem.rates, run.steps > 0
    (meter,) = rates.per_peak
    on = run.commanded[held, 0]
    cost = rates.per_kwh["P1"].at(run.times) @ (run.pump_power[:, 0] * run.steps) / HOUR
    cost += meter.charge(run.pump_power[held, 0].max())
    cost += rates.per_start["P1"] * (on & ~np.roll(on, 1)).sum()
    cost += rates.per_volume["R1"] * (-run.node_flows["R1"]).clip(min=0) @ run.steps
    assert verdict.bill.cost == pytest.approx(cost)


@SEEDED
@given(schedules(), schedules())
def test_a_merged_verdict_has_the_worst_of_each_limit_and_the_first_bill(inputs, first, second):
    own, fine = (replayed(inputs, schedule)[2] for schedule in (first, second))
    merged = merge_verdicts({NOMINAL: own, AT_FINE_STEP: fine})
    worst = {}
    for each in (*own.violations, *fine.violations):
        worst[each.kind, each.element] = max(each.amount, worst.get((each.kind, each.element), 0))
    assert {(each.kind, each.element): each.amount for each in merged.violations} == worst
    assert merged.bill == own.bill
    for each in set(merged.violations) - set(own.violations):
        assert each.message.startswith("At a 1-minute step: ")


@SEEDED
@given(prices(), prices(), st.integers(0, DAY))
def test_prices_add_at_every_time(first, second, time):
    assert (first + second).at(time) == first.at(time) + second.at(time)


@SEEDED
@given(st.floats(0.01, 0.5), st.booleans())
def test_from_the_top_of_a_band_the_same_runs_are_made(inputs, band, fine):
    def runs(problem):
        own = DemandLevel(problem.network.options.demand_multiplier, 1.0)
        scenarios = (NOMINAL, *problem.scenarios)
        return {((each.change(DemandLevel) or own).multiplier, each.step) for each in scenarios}

    plain = replace(inputs.study.problem, scenarios=(AT_FINE_STEP,) * fine)
    banded = plain.with_band((1 + band, 1 - band))
    assert len(runs(banded)) == 3 * (1 + fine)
    assert runs(banded.at_highest_demand) == runs(banded)
    assert banded.at_highest_demand.network.options.demand_multiplier == 1 + band
    assert banded.without_band == plain
