"""Small networks whose cheapest operation can be worked out, and ways to search them."""

from contextlib import closing, suppress

import pytest

import hydro_opt as ho
from hydro_opt.evaluation.encoding import from_schedule, to_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.inp import patch, patch_for_search, read_model
from hydro_opt.files.study_file import load_problem
from hydro_opt.scheduling.auto.operators import Searcher
from hydro_opt.workers.deadline import BudgetExhausted
from hydro_opt.workers.worker import Worker

# kW for each m3/s and metre of lift, at the default efficiency.
KILOWATTS = 9.80232 / 0.75
NIGHT, DAY = 0.05, 0.20
TWO_RATES = {"hourly": [NIGHT] * 8 + [DAY] * 16}
ANY_RUNS = {"min_on": "0min", "min_off": "0min"}


def network(folder, *, demand=10, diameter=200, lift_curve="C 40 45", **sections):
    """Write a pump that lifts 45 m at 40 L/s into a tank so wide that its level hardly moves.

    The pipes lose next to nothing. Keywords add lines to the sections of that name.
    """
    text = {
        "junctions": f"A 0 0\nB 0 {demand}",
        "reservoirs": "R 0",
        "tanks": f"T 42 3 0 6 {diameter} 0",
        "pipes": "IN A T 1 1000 140\nOUT T B 1 1000 140",
        "pumps": "P1 R A HEAD C",
        "curves": lift_curve,
        "times": "Duration 24\nHydraulic Timestep 1:00",
        "options": "Units LPS",
    }
    for name, lines in sections.items():
        text[name] = f"{text.get(name, '')}\n{lines}".strip()
    path = folder / "model.inp"
    path.write_text("".join(f"[{name.upper()}]\n{lines}\n" for name, lines in text.items()))
    return path


def optimised(path, work=100_000, seed=0, workers=1, **study):
    result = ho.schedule(path, ho.Study(**study), work_limit=work, seed=seed, workers=workers)
    assert result.accepted, result.violations
    assert not [warning for warning in result.warnings if "The search" in warning]
    return result


def hours_open(result, link, since=0, until=None):
    until = result.outcome.problem.duration if until is None else until * 3600
    spans = result.outcome.schedule.spans_of(link)
    return sum(max(0, min(end, until) - max(start, since * 3600)) for start, end in spans) / 3600


def evaluator_for(path, **study):
    """Return a model and an evaluator on it in this process."""
    with Worker() as worker:
        model = read_model(path, worker)
    problem = load_problem(model.network, ho.Study(**study)).problem
    return model, Evaluator(problem, patch_for_search(model, problem), lambda: None)


def searched(path, work=30_000, starts=(), **study):
    """Search in this process. The replay must accept the best, at the cost that the search saw."""

    def pause():
        if evaluator.work > work:
            raise BudgetExhausted

    with Worker() as worker:
        model = read_model(path, worker)
        problem = load_problem(model.network, ho.Study(**study)).problem
        evaluator = Evaluator(problem, patch_for_search(model, problem), pause)
        plans = [from_schedule(start, evaluator.switches, problem) for start in starts]
        with closing(evaluator.simulator), suppress(BudgetExhausted):
            Searcher(evaluator, plans, 0, 1, work * 10).run()
        schedule = to_schedule(evaluator.best.plan, problem)
        replay = Replayer(problem, worker).replay(
            patch(model, problem, schedule), problem, schedule
        )
    assert not replay.verdict.violations, evaluator.best.plan
    assert evaluator.best.infeasibility == 0
    assert replay.verdict.bill.cost == pytest.approx(evaluator.best.cost, rel=1e-6)
    return replay.verdict.bill.cost, schedule


def well(*names):
    """Return the lines of high reservoirs that each feed the tank through a flow-control valve."""
    lines = {
        "reservoirs": "{0} 80",
        "junctions": "{0}.a 0 0\n{0}.b 0 0",
        "pipes": "{0}.in {0} {0}.a 1 1000 140\n{0}.out {0}.b T 1 1000 140",
        "valves": "{0}.valve {0}.a {0}.b 300 FCV 40",
    }
    return {section: "\n".join(map(line.format, names)) for section, line in lines.items()}


def sale(others):
    """Add the lines of a low reservoir that the tank can feed through a flow-control valve."""
    lines = {
        "reservoirs": "BUYER 10",
        "junctions": "BORDER 0 0",
        "pipes": "EXPORT BORDER BUYER 1 1000 140",
        "valves": "SALE B BORDER 300 FCV 1",
    }
    return {section: f"{others[section]}\n{line}" for section, line in lines.items()}
