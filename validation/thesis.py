"""The tables of Verleye (2015) on its test network, beside ours.

The thesis's objectives are 151.50 higher throughout: its production cost does not follow from its
own prices. Its times are those of Gurobi 6 and Bonmin 1.5 on an i7-2760QM.
"""

import json
from typing import Any

import numpy as np

from hydro_opt.api.inputs import read_inputs
from hydro_opt.formulations.bounds import Bounds, first_bounds
from hydro_opt.formulations.derivation import system_of
from hydro_opt.formulations.network_variables import Curve
from hydro_opt.formulations.piecewise import ENCODINGS, EncodingName, Mesh, Piecewise, band
from hydro_opt.formulations.planning import planning_model, schedule_of, tightened
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system import period_edges
from hydro_opt.problem.problem import Problem
from hydro_opt.scheduling.period_methods.repair import Repairer
from hydro_opt.workers.worker import Worker
from validation.jobs import Done, Job, Runner
from validation.table import markdown

_SECONDS_A_MILP = 30.0
# By segments: tables 4.2 and 4.3. The seconds of PWL-1 and PWL-2, objective, error and check.
_PUBLISHED = {
    2: (0.43, 0.41, 3646.50, 28.75, "fails"),
    4: (3.32, 4.98, 3646.76, 7.19, "fails"),
    8: (7.38, 9.88, 3646.82, 1.80, "fails"),
    16: (24.43, 65.72, 3646.81, 0.45, "passes"),
    32: (170.06, 298.76, 3646.82, 0.11, "passes"),
}
_ENCODINGS: tuple[EncodingName, ...] = ("logarithmic", "logarithmic-cuts")
_BONMIN = Job("verleye", "minlp", 300, solver="bonmin", options=("start=false",))
# Each job, with the objective, seconds and iterations of tables 3.2, 4.3 and 5.1.
_RUNS: dict[Job, tuple[str, str, str]] = {
    _BONMIN: ("3646.82", "448", ""),
    Job("verleye", "minlp", 120): ("", "", ""),
    Job("verleye", "hybrid", 120): ("3646.81", "36", "4"),
    Job("verleye", "benders", 240): ("3646.29", "197", "208"),
    Job("verleye", "benders", 240, options=("variant=b",)): ("3679.80", "3.8", "65"),
    Job("verleye", "auto", 50): ("", "", ""),
}
JOBS = tuple(_RUNS)


def run(runner: Runner) -> str:
    """Return the table of the relaxations, and that of the methods."""
    return f"{_relaxations(runner)}\n{_methods(runner)}"


def _methods(runner: Runner) -> str:
    results = {job: done for job in JOBS if (done := runner(job))}
    bonmin = results.get(_BONMIN)
    rows = [
        [
            " ".join(filter(None, (job.method, job.solver, *job.options[: job is not _BONMIN]))),
            *_RUNS[job],
            done.figure("model_objective"),
            done.figure("lower_bound"),
            done.cost,
            _iterations(done),
            f"{done.seconds:.1f}",
            f"{done.seconds / bonmin.seconds:.2f}" if bonmin else "",
            f"{done.megabytes:.0f} MB",
        ]
        for job, done in results.items()
    ]
    theirs = ("Thesis: objective", "seconds", "iterations")
    ours = (
        "Ours: objective",
        "bound",
        "in EPANET",
        "iterations",
        "seconds",
        "of Bonmin's",
        "memory",
    )
    return markdown(("Method", *theirs, *ours), rows)


def _iterations(done: Done) -> str:
    details = done.record.get("method_details", {})
    return str(details.get("iterations") or len(details.get("rounds", ())) or "")


def _relaxations(runner: Runner) -> str:
    rows = []
    for segments, (first, second, objective, error, check) in _PUBLISHED.items():
        plain, cut = (_relaxation(runner, segments, encoding) for encoding in _ENCODINGS)
        if plain and cut:
            theirs = [f"{first:g}", f"{second:g}", f"{objective:.2f}", f"{error:.2f}", check]
            found = plain if plain["objective"] is not None else cut
            rows.append([str(segments), *theirs, *map(_seconds, (plain, cut)), *_findings(found)])
    theirs = ["Thesis: PWL-1, s", "PWL-2, s", "objective", "error, m", "repair"]
    ours = ["Ours: PWL-1, s", "PWL-2, s", "variables", "objective", "bound", "error, m", "repair"]
    return markdown(["K", *theirs, *ours], rows)


def _seconds(found: dict[str, Any]) -> str:
    return f"{found['seconds']:.1f}" if found["finished"] else f"over {_SECONDS_A_MILP:g}"


def _findings(found: dict[str, Any]) -> list[str]:
    figures = (
        "none" if found[key] is None else f"{found[key]:.2f}"
        for key in ("objective", "bound", "error")
    )
    return [
        str(found["variables"]),
        *figures,
        {True: "passes", False: "fails", None: ""}[found["passed"]],
    ]


def _relaxation(runner: Runner, segments: int, encoding: EncodingName) -> dict[str, Any] | None:
    path = runner.path(name := f"verleye relaxation {encoding} {segments}")
    if runner.runs(name):
        with Worker() as worker:
            problem = read_inputs("verleye", None, None, {}, worker).study.problem
            found = worker.call(_solve, problem, segments, encoding, timeout=10 * _SECONDS_A_MILP)
        path.write_text(json.dumps(found), encoding="utf-8")
        print(f"{name}: {found['objective']} in {found['seconds']:.1f} s", flush=True)
    return json.loads(path.read_bytes()) if path.exists() else None


def _solve(problem: Problem, segments: int, encoding: EncodingName) -> dict[str, Any]:
    """Solve and repair the thesis's own MILP: equal segments, and no tangents."""
    system = system_of(problem, period_edges(problem), "hybrid")
    bounds = tightened(system, first_bounds(system), None)
    assert isinstance(bounds, Bounds)
    graph, mesh = planning_model(system, bounds), Mesh(segments)
    graph.model.laws = Piecewise(mesh, ENCODINGS[encoding], tangents=False).block(graph.relations)
    solved, passed = solve(graph.model, "highs", SolverLimits(_SECONDS_A_MILP)), None
    if solved.objective is not None:
        repairer, schedule = Repairer(problem, system), schedule_of(graph)
        passed = not repairer.misses(schedule, repairer.repair(schedule))
    errors = (
        np.abs(edge - value.law(points)).max()
        for curve in graph.relations
        if isinstance(curve, Curve)
        for points in [mesh.breakpoints(curve.name, curve.span)]
        for value in curve.values
        if value.quantity == "head"
        for edge in band(value.law, points)
    )
    return {
        "variables": graph.model.nvariables(),
        "seconds": solved.seconds,
        "finished": solved.ending == "optimal",
        "objective": solved.objective,
        "bound": solved.bound,
        "error": float(max(errors)),
        "passed": passed,
    }
