"""The search as a whole: against brute force, against the replay, and against itself."""

from contextlib import closing
from itertools import product
from random import Random

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.epanet.stepping import TIME
from hydro_opt.evaluation.encoding import CLOSED, tidy, to_schedule
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import patch
from hydro_opt.problem.policies.schedule import Run, Schedule, join_spans
from hydro_opt.scheduling.auto.initial_solution import InitialSolutions
from hydro_opt.scheduling.auto.moves import Mover
from hydro_opt.scheduling.repair import repair, run_staggered
from tests.acceptance.support import CASES
from tests.auto.support import ANY_RUNS, TWO_RATES, evaluator_for, hours_open, network, optimised

DEMO = locate("demo").path


def every_schedule(links, periods, length):
    for bits in product((0, 1), repeat=len(links) * periods):
        runs = []
        for n, link in enumerate(links):
            mine = bits[n * periods : (n + 1) * periods]
            spans = join_spans([(p * length, (p + 1) * length) for p, on in enumerate(mine) if on])
            runs += [Run(link, start, end, 1.0) for start, end in spans]
        yield Schedule(links, tuple(runs))


@pytest.mark.parametrize(
    ("seed", "links", "periods"), [(1, ("P1",), 8), (2, ("P1",), 8), (3, ("P1", "P2"), 4)]
)
def test_auto_finds_what_brute_force_finds(tmp_path, seed, links, periods):
    random = Random(seed)
    second = {"pumps": "P2 R A HEAD D", "curves": "D 25 47"} if len(links) > 1 else {}
    pattern = "1 " + " ".join(f"{random.uniform(0.5, 1.5):.2f}" for _ in range(24))
    path = network(tmp_path, demand=16, diameter=22, patterns=pattern, **second)
    study = {
        "horizon": {"switch_every": f"{24 // periods}h"},
        "tariff": {"hourly": [round(random.uniform(0.05, 0.3), 3) for _ in range(24)]},
        "pumps": {"max_starts": 2},
        "tanks": {"final": "initial", "reserve": 0.1},
        "pressure": {"min": 20},
    }
    model, evaluator = evaluator_for(path, **study)
    problem = evaluator.problem
    with closing(Replayer(problem)) as replayer:
        verdicts = [
            replayer.replay(patch(model, problem, schedule), problem, schedule).verdict
            for schedule in every_schedule(links, periods, 86400 // periods)
        ]
    costs = [verdict.bill.cost for verdict in verdicts if verdict.accepted]
    assert 1 < len(costs) < len(verdicts)
    assert optimised(path, work=20_000, **study).cost == pytest.approx(min(costs), rel=1e-9)


def random_plan(evaluator, random):
    def link_schedule(rules):
        times = sorted(
            rules.snap(random.uniform(0, evaluator.duration - evaluator.grid)) for _ in range(7)
        )
        setting = rules.setting(random.uniform(*rules.range)) if rules.range else rules.on
        return tidy((t, random.choice((CLOSED, setting, setting))) for t in [0, *times])

    return repair(evaluator, tuple(map(link_schedule, evaluator.switches)))


@pytest.mark.parametrize("name", ["demo", "net3"])
def test_search_and_replay_agree_exactly(name):
    study = {"tariff": TWO_RATES, "horizon": {"switch_every": "1min"}, "pumps": {"speed": [0.8, 1]}}
    model, evaluator = evaluator_for(locate(name).path, **study)
    problem, random, exact = evaluator.problem, Random(0), 0
    with closing(Replayer(problem)) as replayer:
        for _ in range(12):
            evaluation = evaluator.run(random_plan(evaluator, random))
            schedule = to_schedule(evaluation.plan, problem)
            verdict = replayer.replay(patch(model, problem, schedule), problem, schedule).verdict
            assert evaluation.rows[:, TIME].tolist() == verdict.trace.times.tolist()
            assert (
                evaluation.rows[:, evaluator.columns.power].tolist()
                == verdict.trace.pump_power.tolist()
            )
            idling = evaluation.cost - verdict.bill.cost
            assert -1e-9 < idling < 0.02 * verdict.bill.cost
            exact += idling < 1e-9
            assert verdict.accepted or evaluation.infeasibility > 0
    assert exact


def test_a_resumed_run_agrees_with_a_whole_one():
    _, evaluator = evaluator_for(DEMO, tariff={"price": 0.1})
    random, resumed = Random(1), 0
    evaluation = evaluator.run(InitialSolutions(evaluator, random).next_plan())
    mover = Mover(evaluator, evaluation, random)
    for _ in range(40):
        plan = mover.nearby(evaluation.plan, 3600)
        quick, whole = evaluator.run(plan, after=evaluation), evaluator.run(plan)
        resumed += not quick.whole
        assert quick.cost == pytest.approx(whole.cost, rel=2e-3)
        levels = evaluator.columns.levels
        np.testing.assert_allclose(quick.rows[-1, levels], whole.rows[-1, levels], atol=0.02)
    assert resumed > 10


@pytest.mark.parametrize("workers", [1, 2])
def test_a_work_limit_repeats_a_run_exactly(workers):
    first, second = (
        ho.schedule("demo", work_limit=60_000, seed=5, workers=workers) for _ in range(2)
    )
    assert first.accepted
    assert first.outcome.inp == second.outcome.inp
    assert [cost for _, cost in first.history] == [cost for _, cost in second.history]
    assert first.cost < 0.8 * first.outcome.baseline.bill.cost


def test_a_network_without_tanks_runs_the_better_pump(tmp_path):
    path = tmp_path / "direct.inp"
    path.write_text(
        "[JUNCTIONS]\nA 0 30\n[RESERVOIRS]\nR 0\n[PUMPS]\nBIG R A HEAD B\nSMALL R A HEAD S\n"
        "[CURVES]\nB 60 60\nS 30 30\n[OPTIONS]\nUnits LPS\n"
    )
    result = optimised(path, tariff={"price": 0.1})
    assert result.schedule.to_dict("list") == {"BIG": [0.0], "SMALL": [1.0]}


@pytest.mark.parametrize(
    "study",
    [
        {"horizon": {"duration": "50min"}},
        {"horizon": {"duration": "23h10min", "switch_every": "7min"}},
        {"horizon": {"duration": "30h", "switch_every": "5h"}},
        {"horizon": {"switch_every": "1s"}, "pumps": ANY_RUNS},
        {"pumps": {"max_starts": 0}},
        {"pumps": {"min_on": "9h", "min_off": "9h"}},
    ],
    ids=str,
)
def test_odd_horizons_and_limits_are_kept(tmp_path, study):
    result = optimised(network(tmp_path), work=10_000, tariff=TWO_RATES, **study)
    assert result.cost <= result.outcome.baseline.bill.cost * (1 + 1e-9)
    assert not result.eased


def test_starts_that_stop_epanet_converging_are_staggered():
    _, evaluator = evaluator_for(locate("net6").path, tariff=TWO_RATES)
    stations = [station for station in evaluator.layout.stations if len(station) > 2]
    late = {decision for station in stations for decision in station[1:]}
    plan = tuple(
        ((0, CLOSED), (3600, rules.on)) if decision in late else ((0, rules.on),)
        for decision, rules in enumerate(evaluator.switches)
    )
    together = evaluator.run(plan)
    apart = run_staggered(evaluator, plan, Random(0))
    assert evaluator.staggers
    assert apart.infeasibility < together.infeasibility


def test_van_zyl_gets_near_the_published_mark(public_network):
    study = {"horizon": {"switch_every": "1min"}, "pumps": {"max_starts": 3, **ANY_RUNS}}
    limits = {"tanks": {"reserve": 0}, "pressure": {"min": 0}}
    result = optimised(public_network("van_zyl"), work=600_000, workers=2, **study, **limits)
    assert result.cost < 335


def test_a_constant_power_pump_that_stalls_at_a_full_tank_is_scheduled():
    """Left on, this pump fills its tank within the hour and never delivers again."""
    pumps = {"max_starts": 16, **ANY_RUNS}
    result = optimised(CASES / "engine" / "power_us.inp", work=300_000, pumps=pumps)
    assert result.baseline is None
    assert result.final_levels["T1"] >= 3 - 0.001


def test_a_tank_that_hovers_at_its_top_does_not_hide_the_evening(tmp_path):
    """At a 1-minute step, a second tank that gravity keeps full doubles the number of solves."""
    path = network(
        tmp_path,
        junctions="X 0 5",
        reservoirs="HIGH 60",
        tanks="FULL 44.8 5.4 0.9 5.5 16 0",
        pipes="FEED HIGH FULL 500 150 120\nDRAW FULL X 10 200 120",
        times="Hydraulic Timestep 0:01",
    )
    prices = {"hourly": [0.2] * 17 + [0.05] * 7}
    result = optimised(path, work=1_500_000, tariff=prices)
    assert len(result.tank_levels) > 2000
    assert hours_open(result, "P1", until=17) == 0


def test_a_time_limit_that_binds_before_the_work_limit_eases_nothing(tmp_path):
    study = ho.Study(tariff=TWO_RATES, pumps={"unavailable": ["12:00-13:00"]})
    costs = []

    def stop_at_the_first(seconds, cost):
        if cost is not None:
            costs.append(cost)
            raise KeyboardInterrupt

    result = ho.schedule(
        network(tmp_path), study, work_limit=10**10, time_limit=120, progress=stop_at_the_first
    )
    assert (result.accepted, result.eased, costs) == (True, (), [result.cost])
