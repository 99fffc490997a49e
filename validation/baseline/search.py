"""pymoo's genetic algorithm, with each generation evaluated on several processes.

`python -m validation.baseline.search FOLDER` reads its job from the folder and leaves its findings
there. As a process of its own it is measured as the `hydro-opt` command is.
"""

import math
import multiprocessing
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from validation.baseline.encoding import Genes, SwitchTimes
from validation.baseline.evaluator import Evaluator
from validation.baseline.job import FINDINGS, JOB, MODEL, Findings, Improvement, Job

_POPULATION = 50

# The cost, the violations, and when they were known.
Score = tuple[float, float, float]

_score_in_this_process: Callable[[Genes], Score]


def _open_project(job: Job, model: Path) -> None:
    global _score_in_this_process
    encoding = SwitchTimes(job.problem)
    evaluator = Evaluator(job.problem, model, encoding.most_timers)

    def score(genes: Genes) -> Score:
        if time.time() >= job.deadline:
            return math.inf, math.inf, math.inf
        return *evaluator.evaluate(encoding.schedule(genes)), time.time()

    _score_in_this_process = score


def _score(genes: Genes) -> Score:
    return _score_in_this_process(genes)


def search(job: Job, model: Path) -> Findings:
    """Evolve until the deadline. A schedule that keeps the limits beats any that does not."""
    processes = multiprocessing.get_context("spawn")
    with processes.Pool(job.workers, _open_project, (job, model)) as pool:
        return _evolve(job, lambda genes: np.array(pool.map(_score, genes)))


def _evolve(job: Job, score: Callable[[Genes], Genes]) -> Findings:
    # Imported here, so that the evaluating processes start without it.
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination

    encoding = SwitchTimes(job.problem)
    first = np.random.default_rng(job.seed).random((_POPULATION, encoding.length))
    first[0] = encoding.always_on()
    algorithm = GA(pop_size=_POPULATION, sampling=first)
    space = Problem(n_var=encoding.length, n_obj=1, n_ieq_constr=1, xl=0.0, xu=1.0)
    algorithm.setup(space, termination=NoTermination(), seed=job.seed)

    improvements: list[Improvement] = []
    evaluations = 0
    while time.time() < job.deadline and (offspring := algorithm.ask()) is not None:
        genes = encoding.in_order(offspring.get("X"))
        costs, violations, times = score(genes).T
        evaluations += int(np.isfinite(times).sum())
        for member in np.argsort(times):
            best = improvements[-1].cost if improvements else math.inf
            if violations[member] == 0 and costs[member] < best:
                seconds, schedule = times[member] - job.started, encoding.schedule(genes[member])
                improvements.append(Improvement(float(seconds), float(costs[member]), schedule))
        offspring.set(X=genes, F=costs[:, None], G=violations[:, None])
        algorithm.tell(infills=offspring)
    return Findings(improvements, evaluations)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = search(pickle.loads((folder / JOB).read_bytes()), folder / MODEL)
    (folder / FINDINGS).write_bytes(pickle.dumps(found))
