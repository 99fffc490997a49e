"""`python -m validation [NAME...]`: run the benchmarks, and print their tables."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from hydro_opt.api.arguments import worker_count
from hydro_opt.errors import HydroOptError
from validation import methods, plot, sizing, table, thesis, valves
from validation.cases import CASES, Case
from validation.figures import Solver
from validation.jobs import Runner
from validation.measure import BenchmarkError
from validation.runs import run_baseline, run_ours

# "search" stands for all the cases.
SUITES = ("search", "thesis", "methods", "valves", "sizing", "fortnight")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run what is asked for, and sum up every run of it that the output folder holds."""
    parser, known = _parser(), [*CASES, *SUITES]
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no case {unknown[0]!r}. Choose from: {', '.join(known)}")
    names = options.names or known
    options.out.mkdir(parents=True, exist_ok=True)
    cases = [CASES[name] for name in CASES if name in names or "search" in names]
    failures = _compare(cases, options) if cases else 0
    for suite in (name for name in names if name in SUITES[1:]):
        path = options.out / f"{suite}.md"
        try:
            if text := _suite(suite, options):
                path.write_text(text, encoding="utf-8")
        except (HydroOptError, BenchmarkError) as error:
            print(f"{suite} failed: {error}", file=sys.stderr, flush=True)
            failures += 1
        if path.exists():
            print(f"\n{path.read_text(encoding='utf-8')}")
    return 1 if failures else 0


def _suite(name: str, options: argparse.Namespace) -> str | None:
    """Return a suite's tables, or None where it has only those that are already written."""
    runner = Runner(options.out, None if options.redraw else options.match)
    if name in ("thesis", "methods"):
        return thesis.run(runner) if name == "thesis" else methods.run(runner)
    if name == "fortnight":
        # It imports the toolkit's module, which a process that has run WNTR can no longer do.
        from validation import set_points

        workers = worker_count(options.workers)
        return set_points.run(runner, _seeds(options), options.time_limit, workers)
    if options.redraw:
        return None
    if name == "valves":
        return valves.run(options.out, list(filter(runner.runs, valves.PARTS)))
    return sizing.run(options.out, options.seeds, workers=options.workers)


def _seeds(options: argparse.Namespace) -> dict[Solver, int]:
    """Return how many seeds each solver runs."""
    baseline = options.seeds if options.baseline_seeds is None else options.baseline_seeds
    seeds: dict[Solver, int] = {"baseline": baseline, "ours": options.seeds}
    return {solver: count for solver, count in seeds.items() if options.only in (None, solver)}


def _compare(cases: Sequence[Case], options: argparse.Namespace) -> int:
    """Set `auto` beside the genetic algorithm, in a table and a plot. Return the failed runs."""
    failures = 0 if options.redraw else sum(_run(case, options) for case in cases)
    text, picture = table.comparison(cases, options.out), options.out / "cost-against-time.png"
    (options.out / "table.md").write_text(text, encoding="utf-8")
    plot.draw(cases, options.out, picture)
    print(f"\n{text}\nCost against time: {picture}")
    return failures


def _run(case: Case, options: argparse.Namespace) -> int:
    """Run a case's seeds one at a time, so that each has the cores. Return how many failed."""
    solvers = {"baseline": (run_baseline, case.baseline_limit), "ours": (run_ours, case.time_limit)}
    failures = 0
    for solver, seeds in _seeds(options).items():
        run, limit = solvers[solver]
        for seed in range(seeds):
            label = f"{case.name}, {solver}, seed {seed}"
            try:
                figures = run(
                    case, seed, options.time_limit or limit, worker_count(options.workers)
                )
            except (HydroOptError, BenchmarkError) as error:
                print(f"{label} failed: {error}", file=sys.stderr, flush=True)
                failures += 1
            else:
                figures.save(options.out)
                cost = "nothing accepted" if figures.cost is None else f"{figures.cost:.2f}"
                print(f"{label}: {cost} in {figures.seconds:.1f} s", flush=True)
    return failures


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m validation",
        description="Compare hydro-opt with published results and with other solvers.",
        epilog="python -m validation.scaling measures reading and validating large models.",
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join([*CASES, *SUITES])}")
    add(
        "--match",
        default="",
        metavar="REGEX",
        help="the jobs of thesis, methods, valves or fortnight to run",
    )
    add("--seeds", type=int, default=1, metavar="N", help="run seeds 0 to N-1 (default: 1)")
    add("--baseline-seeds", type=int, metavar="N", help="for the baseline (default: as --seeds)")
    add("--only", choices=("ours", "baseline"), help="run one, and keep the other's saved runs")
    add("--redraw", action="store_true", help="run nothing; sum up the saved runs")
    add("--time-limit", type=float, metavar="SECONDS", help="for both, in place of each case's")
    add("--workers", type=int, metavar="N", help="for both (default: the cores, up to 4)")
    add("--out", type=Path, default=Path("validation-out"), metavar="DIR", help="%(default)s")
    return parser


if __name__ == "__main__":
    sys.exit(main())
