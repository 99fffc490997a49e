"""One measured run of a case: ours through the installed command, or the baseline's."""

import json
import pickle
import sys
import tempfile
import time
from pathlib import Path
from typing import cast

import hydro_opt
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import patch_for_search, read_model, with_solver_option
from hydro_opt.files.inp.options import SolverOption
from hydro_opt.files.schedule_file import write_schedule
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.workers.worker import Worker
from validation.baseline.job import FINDINGS, JOB, MODEL, Findings, Job
from validation.cases import Case
from validation.figures import Figures
from validation.measure import installed_command, measure

_ACCEPTED_OR_NOT = (0, 3)


def run_ours(case: Case, seed: int, time_limit: float, workers: int) -> Figures:
    """Run `hydro-opt schedule` as a user does, and read its `result.json`."""
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as folder:
        command = [installed_command(), "schedule", str(locate(case.network).path)]
        command += ["--study", str(case.study), "--time-limit", str(time_limit)]
        command += ["--seed", str(seed), "--workers", str(workers), "--out", folder]
        path = Path(folder, "result.json")
        usage = measure(command, _ACCEPTED_OR_NOT, must_write=path)
        result = json.loads(path.read_bytes())
    return Figures(
        case=case.name,
        solver="ours",
        seed=seed,
        time_limit=time_limit,
        workers=workers,
        cost=case.scale * result["cost"] if result["accepted"] else None,
        today=case.scale * result["baseline"]["cost"] if result["baseline"] else None,
        history=[(seconds, case.scale * cost) for seconds, cost in result["history"]],
        seconds=usage.seconds,
        peak_megabytes=usage.peak_megabytes,
    )


def run_baseline(case: Case, seed: int, time_limit: float, workers: int) -> Figures:
    """Run the genetic algorithm on the problem that we solve, and judge it as we are judged.

    Neither reading the model nor the final check counts against its time.
    """
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as name:
        folder = Path(name)
        outcome = _as_scheduling_sees_it(case, folder)
        (folder / MODEL).write_bytes(_search_text(case, outcome))
        started = time.time()
        job = Job(outcome.problem, seed, workers, started, started + time_limit)
        (folder / JOB).write_bytes(pickle.dumps(job))
        usage = measure([sys.executable, "-m", "validation.baseline.search", name])
        findings: Findings = pickle.loads((folder / FINDINGS).read_bytes())
        improvements, cost = list(findings.improvements), None
        while improvements and cost is None:
            checked = _validate(case, improvements[-1].schedule, outcome.problem, folder)
            if checked.accepted:
                cost = case.scale * checked.cost
            else:
                print(f"  validate rejects its best: {checked.violations[0].message}", flush=True)
                improvements.pop()
    return Figures(
        case=case.name,
        solver="baseline",
        seed=seed,
        time_limit=time_limit,
        workers=workers,
        cost=cost,
        today=case.scale * outcome.baseline.bill.cost if outcome.baseline else None,
        history=[(step.seconds, case.scale * step.cost) for step in improvements],
        seconds=usage.seconds,
        peak_megabytes=usage.peak_megabytes,
        evaluations=findings.evaluations,
    )


def _as_scheduling_sees_it(case: Case, folder: Path) -> Outcome:
    """Return an outcome with the limits, today's cost and the solver option of our own search."""
    today = hydro_opt.validate(case.network, study=case.study).outcome
    if today.baseline:
        return today
    # Only a run with a schedule may take a solver option, and any schedule will do.
    return _validate(case, today.schedule, today.problem, folder).outcome


def _search_text(case: Case, outcome: Outcome) -> bytes:
    with Worker() as worker:
        model = read_model(locate(case.network).path, worker)
    if outcome.solver_option:
        option, value = outcome.solver_option.split(maxsplit=1)
        model = with_solver_option(model, cast(SolverOption, option), value)
    return patch_for_search(model, outcome.problem)


def _validate(case: Case, schedule: Schedule, problem: Problem, folder: Path) -> hydro_opt.Result:
    path = folder / "schedule.csv"
    path.write_text(write_schedule(schedule, problem.network), encoding="utf-8")
    return hydro_opt.validate(case.network, path, study=case.study)
