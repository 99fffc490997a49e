"""The shared repair and refinement, as the method uses them: on an evaluator with soft tanks."""

from contextlib import closing, contextmanager
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from hydro_opt.epanet.stepping import FAULT, TIME, UNBALANCED
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, from_schedule, to_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.switching_history import SwitchingHistory
from hydro_opt.scheduling.nlp.proposals import ReplayedRefinement
from hydro_opt.scheduling.refinement import repair_and_refine
from hydro_opt.scheduling.refinement.trust_region import Lineariser
from hydro_opt.scheduling.repair import encode_periods, repair, run_staggered, run_until_converged
from hydro_opt.scheduling.stations import hand_over_runs
from tests.acceptance.support import BASE, CHEAP, variant
from tests.flow.support import case_of
from tests.methods.support import starts_if_kept
from tests.nlp.support import TWINS, context_of


@contextmanager
def evaluator_on(network, **study):
    with case_of(network, **study) as case:
        inp = context_of(case).task.inp
        with closing(Evaluator(case.problem, inp, lambda: None, soft_tanks=True)) as evaluator:
            yield case, evaluator


def plan_of(evaluator, *links):
    """Encode each link's runs, which are given in hours."""
    edges = np.arange(0, evaluator.duration + 1, 300)
    hours = edges[:-1] / HOUR
    on = [[any(a <= hour < b for a, b in spans) for hour in hours] for spans in links]
    return encode_periods(evaluator, edges.tolist(), np.array(on))


def seconds_on(rules, link_schedule):
    return sum(end - start for start, end in rules.spans(link_schedule))


@pytest.mark.parametrize("duration", ["24h", "48h"])
def test_any_matrix_becomes_runs_that_the_replay_allows_and_costs_alike(duration):
    pumps = {"max_starts": 2, "min_on": "2h", "min_off": "90min", "unavailable": ["03:02-05:00"]}
    study = {"pumps": pumps | {"start_cost": 2}, "tariff": {"demand_charge": 0.5}}
    rng, compared = np.random.default_rng(0), 0
    with evaluator_on(BASE, **study, horizon={"duration": duration}) as (case, evaluator):
        (rules,), edges = evaluator.switches, range(0, evaluator.duration + 1, 600)
        for _ in range(5):
            duties = rng.uniform(-0.3, 1.3, (len(edges) // 6, 1))
            on = (np.arange(0.5, 6) / 6 < duties).reshape(1, -1) & [
                rules.available(start, start + edges.step) for start in edges[:-1]
            ]
            plan = repair(evaluator, encode_periods(evaluator, edges, on))
            verdict = case.replay(to_schedule(plan, case.problem)).verdict
            assert not [v for v in verdict.violations if v.kind.startswith("pumps.")]
            assert seconds_on(rules, plan[0]) == pytest.approx(on.sum() * edges.step, rel=0.25)
            evaluation = evaluator.run(plan)
            assert (evaluation.infeasibility == 0) == verdict.accepted
            if not verdict.fault:
                compared += 1
                assert evaluation.cost == pytest.approx(verdict.bill.cost, rel=1e-6)
    assert compared


def test_after_any_past_a_schedule_is_repaired_to_keep_the_limits_and_a_good_one_is_left():
    random, edges = Random(0), range(0, 8 * HOUR + 1, 900)
    with case_of(BASE, horizon={"duration": "8h"}) as case:
        inp = context_of(case).task.inp
    for seed in range(30):
        into_day = 24 * HOUR - 300 * random.randint(1, 120)
        on, seconds = random.random() < 0.5, 300 * random.randint(0, 20)
        decision = replace(
            case.problem.decisions[0],
            max_starts=random.choice((None, 1, 2, 3)),
            min_on=300 * random.choice((0, 6, 20, 30)),
            min_off=300 * random.choice((0, 6, 20, 30)),
            past=SwitchingHistory(on, seconds, random.randint(0, 3), into_day),
            unavailable=((4 * HOUR, 5 * HOUR),) * (seed % 2),
        )
        problem = replace(case.problem, decisions=(decision,))
        with closing(Evaluator(problem, inp, lambda: None)) as evaluator:
            wanted = np.array([[random.random() < 0.6 for _ in edges[1:]]])
            plan = repair(evaluator, encode_periods(evaluator, edges, wanted))
            assert repair(evaluator, plan) == plan
        spans = evaluator.switches[0].spans(plan[0])
        assert starts_if_kept(spans, problem.duration, decision) is not None
        assert not any(a < d and c < b for a, b in spans for c, d in decision.unavailable)


@pytest.mark.parametrize(
    ("changes", "study", "spans"),
    [
        ({}, {}, [(1, 5), (12.5, 15)]),
        ({"6 20 0": "6 20 0 * YES"}, {}, [(0.5, 20.5)]),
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
    ids=["plain", "the tank overflows", "a pump follows the level"],
)
def test_the_effect_of_moving_a_switch_is_what_epanet_finds(tmp_path, changes, study, spans):
    network, horizon = variant(tmp_path, changes), {"switch_every": "1min"}
    with evaluator_on(network, **study, horizon=horizon) as (_, evaluator):
        (rules,), volume = evaluator.switches, evaluator.columns.volumes.start
        evaluation = evaluator.run(plan := plan_of(evaluator, spans))
        model = Lineariser(evaluator, Random(0)).model(evaluation, 60, insert=False)
        shifts, (sensitivities,) = model.perturbations.perturbations, model.sensitivities
        assert len(shifts) == 4 * len(spans)
        final = evaluation.rows[-1, volume] - evaluator.storage.limits[0, scoring.FINAL]
        assert sensitivities.slack[0] == final
        sizes = 60 * np.abs(model.perturbations.direct_effects[:, :2]).max(0)
        for number, shift in enumerate(shifts):
            moved = evaluator.run((rules.shift(plan[0], shift.change, 60 * shift.sign),))
            gained = moved.rows[-1, volume] - evaluation.rows[-1, volume]
            found = np.array([gained, moved.cost - evaluation.cost])
            expected = 60 * np.array(
                [sensitivities.effects[0, number], sensitivities.costs[number]]
            )
            assert found / sizes == pytest.approx(expected / sizes, abs=0.1), shift


def test_starts_on_which_epanet_fails_are_moved_apart(tmp_path, monkeypatch):
    with evaluator_on(variant(tmp_path, TWINS)) as (_, evaluator):
        run, (rules, _) = evaluator.run, evaluator.switches

        def failing(plan):
            evaluation = run(plan)
            together = set(rules.starts(plan[0])) & set(rules.starts(plan[1]))
            evaluation.rows[np.isin(evaluation.rows[:, TIME], list(together)), FAULT] = UNBALANCED
            return replace(evaluation, infeasibility=evaluation.infeasibility + 1e6 * len(together))

        monkeypatch.setattr(evaluator, "run", failing)
        wanted = plan_of(evaluator, [(1, 3), (9, 9.5)], [(1, 2), (9, 9.5)])
        evaluation = run_staggered(evaluator, wanted, Random(0))
    assert not evaluator.failures(evaluation)
    for own, before in zip(evaluation.plan, wanted, strict=True):
        assert rules.allows(own)
        assert np.abs(np.subtract(rules.starts(own), rules.starts(before))).max() <= rules.grid


def test_a_pump_that_fails_to_start_swaps_its_runs_with_one_of_a_steeper_curve(
    tmp_path, monkeypatch
):
    flat = "P2 R1 J1 HEAD FLAT\n[CURVES]\nFLAT 0 50\nFLAT 40 45\nFLAT 60 10"
    with evaluator_on(variant(tmp_path, {"[CURVES]": flat})) as (_, evaluator):
        run, rules = evaluator.run, evaluator.switches[1]

        def failing(plan):
            evaluation = run(plan)
            evaluation.rows[np.isin(evaluation.rows[:, TIME], rules.starts(plan[1])), FAULT] = (
                UNBALANCED
            )
            return evaluation

        monkeypatch.setattr(evaluator, "run", failing)
        wanted = plan_of(evaluator, [], [(1, 7), (12, 18)])
        evaluation = run_until_converged(evaluator, wanted, Random(0))
    assert evaluation.plan == wanted[::-1]
    assert not evaluator.failures(evaluation)


def test_a_pump_with_too_many_starts_hands_its_shortest_runs_to_an_idle_one(tmp_path):
    with evaluator_on(variant(tmp_path, TWINS), pumps={"max_starts": 2}) as (_, evaluator):
        wanted = plan_of(evaluator, [(0, 1), (5, 8), (10, 13), (23, 24)], [])
        expected = plan_of(evaluator, [(5, 8), (10, 13)], [(0, 1), (23, 24)])
        assert hand_over_runs(evaluator, wanted, [(0, 1)]) == expected


def test_a_plan_that_empties_the_tank_is_refined_until_it_is_accepted():
    with evaluator_on(BASE, horizon={"duration": "48h"}) as (case, evaluator):
        plan = (((0, CLOSED),),)
        assert evaluator.run(plan).rows[-1, evaluator.columns.deficits] > 0
        best = repair_and_refine(evaluator, plan, Random(0))
        assert case.replay(to_schedule(best.plan, case.problem)).verdict.accepted


def test_a_charged_peak_is_lowered_by_a_whole_pump(tmp_path):
    with evaluator_on(variant(tmp_path, TWINS), tariff={"demand_charge": 3}) as (_, evaluator):
        best = repair_and_refine(evaluator, plan_of(evaluator, [(0, 7)], [(0, 7)]), Random(0))
    first, second = map(evaluator.switches[0].spans, best.plan)
    assert best.infeasibility == 0
    assert not any(a < d and c < b for a, b in first for c, d in second)
    assert np.isinf(evaluator.prices.caps).all()


def test_a_velocity_limit_is_tightened_after_the_replay_has_found_it_missed():
    """The replay holds the pump's main to less than the method was told."""
    with case_of(BASE, pumps={"speed": [0.8, 1.1]}, velocity={"max": 0.62}) as case:
        context = context_of(case)
        told = replace(case.problem, max_velocity={"L1": 0.8})
        context = replace(context, task=replace(context.task, problem=told))
        with closing(ReplayedRefinement(context)) as refinement:
            evaluator = refinement.evaluator
            refinement.refine(from_schedule(CHEAP, evaluator.switches, case.problem), None)
    assert "velocity.max" in {v.kind for verdict in context.verdicts for v in verdict.violations}
    assert evaluator.problem.max_velocity["L1"] < 0.8
    assert refinement.accepted_cost == pytest.approx(context.best.bill.cost)
