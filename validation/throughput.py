"""How fast the search evaluates, gains from a second core, and grows with the horizon.

Run `python -m validation.throughput`. Every figure is a ratio of times taken in the same run.
"""

import time
from contextlib import ExitStack, suppress
from random import Random

import numpy as np
from numba import njit

import hydro_opt
from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.stepping import TIME, advance, init, solve
from hydro_opt.evaluation.encoding import EncodedSchedule, from_schedule, to_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import InpFile, patch, patch_for_search, read_model
from hydro_opt.files.study_file import load_problem
from hydro_opt.problem.problem import Problem
from hydro_opt.scheduling.auto.moves import Mover
from hydro_opt.scheduling.auto.operators import Searcher
from hydro_opt.workers.worker import Channel, Worker
from validation.cases import CASES, Case
from validation.table import markdown

_EVALUATED = ("van_zyl", "anytown_modified_free", "net3", "richmond_skeleton", "c_town", "net6")
_SEARCHED = ("van_zyl", "net3", "c_town")
_SECONDS = 6.0
_PLANS = 8


@njit(cache=False)
def _solve_only(handle: int) -> None:
    """Step through the horizon in compiled code, and read nothing."""
    clock = np.ones(1, np.int64)
    init(handle, codes.RESET_FLOWS)
    while clock[0]:
        solve(handle, clock.ctypes.data)
        advance(handle, clock.ctypes.data)


def _load(case: Case) -> tuple[InpFile, Problem]:
    with Worker() as worker:
        model = read_model(locate(case.network).path, worker)
    return model, load_problem(model.network, case.study).problem


def _overhead(case: Case) -> float:
    """Return the time to evaluate schedules near a good one, over EPANET's time to solve them."""
    model, problem = _load(case)
    found = hydro_opt.schedule(case.network, case.study, work_limit=20_000, workers=1)
    evaluator = Evaluator(problem, patch_for_search(model, problem), lambda: None)
    good = evaluator.run(from_schedule(found.outcome.schedule, evaluator.switches, problem))
    mover = Mover(evaluator, good, Random(0))
    plans: list[EncodedSchedule] = []
    while len(plans) < _PLANS:
        # The search gives up on a run that chatters, and EPANET does not.
        evaluation = evaluator.run(mover.nearby(good.plan, 600))
        plans += [evaluation.plan] * bool(
            evaluation.hydraulic_failure == 0 and evaluation.rows[-1, TIME] == problem.duration
        )
    ours = theirs = 0.0
    with ExitStack() as stack:
        texts = (patch(model, problem, to_schedule(plan, problem)) for plan in plans)
        projects = [stack.enter_context(Project(text, Engine.SEARCH)) for text in texts]
        _solve_only(projects[0].handle.value or 0)
        while ours < _SECONDS / 3:
            for plan, project in zip(plans, projects, strict=True):
                began = time.perf_counter()
                evaluator.run(plan)
                between = time.perf_counter()
                _solve_only(project.handle.value or 0)
                ours, theirs = ours + between - began, theirs + time.perf_counter() - between
    evaluator.simulator.close()
    return ours / theirs


def timed_search(channel: Channel, problem: Problem, inp: bytes) -> float:
    """Do a fixed amount of search, from the parent's word, and return its evaluations a second."""

    def pause() -> None:
        if evaluator.work * evaluator.seconds_a_solve > _SECONDS:
            raise TimeoutError

    evaluator = Evaluator(problem, inp, pause)
    channel.send("ready")
    channel.receive(None)
    began = time.perf_counter()
    with suppress(TimeoutError):
        Searcher(evaluator, [], 0, 1, np.inf).run()
    return evaluator.trials / (time.perf_counter() - began)


def _rate(case: Case, count: int) -> float:
    """Every worker takes the same seed, so that the rates differ only by speed."""
    from validation.throughput import timed_search as importable  # not as __main__'s

    model, problem = _load(case)
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker()) for _ in range(count)]
        for worker in workers:
            worker.start(importable, problem, patch_for_search(model, problem))
        for worker in workers:
            worker.receive(60)
        for worker in workers:
            worker.send("go")
        return float(sum(answer[1] for worker in workers if (answer := worker.receive(60))))


def _first_accepted(case: Case, duration: str) -> float:
    """Return the seconds from the call to the first accepted schedule."""
    study = load_problem(_load(case)[0].network, case.study).study.model_dump(exclude_unset=True)
    study["horizon"]["duration"] = duration
    first: list[float] = []

    def stop_at_first(seconds: float, cost: float | None) -> None:
        if cost is not None:
            first.append(seconds)
            raise KeyboardInterrupt

    hydro_opt.schedule(
        case.network, hydro_opt.Study(**study), time_limit=120, progress=stop_at_first
    )
    return first[0] if first else np.inf


def main() -> None:
    """Print the table."""
    rows = []
    for name in _EVALUATED:
        case, cells = CASES[name], ["", "", "", ""]
        if name in _SEARCHED:
            day, week = (_first_accepted(case, duration) for duration in ("24h", "7d"))
            gain = _rate(case, 2) / _rate(case, 1)
            cells = [f"{gain:.2f}", f"{day:.1f} s", f"{week:.1f} s", f"{week / day:.1f}"]
        rows.append([name, f"{_overhead(case):.2f}", *cells])
    headings = (
        "Evaluation / solve",
        "Two workers / one",
        "First, day",
        "First, week",
        "Week / day",
    )
    print(markdown(("Case", *headings), rows))


if __name__ == "__main__":
    main()
