"""`python -m validation [CASE...]`: run the benchmarks, print one table and draw one plot."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from hydro_opt.api.arguments import worker_count
from hydro_opt.errors import HydroOptError
from validation import plot, table
from validation.cases import CASES, Case
from validation.measure import BenchmarkError
from validation.runs import run_baseline, run_ours


def main(arguments: Sequence[str] | None = None) -> int:
    """Run what is asked for, and sum up every run of those cases that the output folder holds."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}. Choose from: {', '.join(CASES)}")
    cases = [CASES[name] for name in options.cases or CASES]
    failures = 0 if options.redraw else sum(_run(case, options) for case in cases)
    options.out.mkdir(parents=True, exist_ok=True)
    text, picture = table.comparison(cases, options.out), options.out / "cost-against-time.png"
    (options.out / "table.md").write_text(text, encoding="utf-8")
    plot.draw(cases, options.out, picture)
    print(f"\n{text}\nCost against time: {picture}")
    return 1 if failures else 0


def _run(case: Case, options: argparse.Namespace) -> int:
    """Run a case's seeds one at a time, so that each has the cores. Return how many failed."""
    solvers = (
        ("baseline", run_baseline, options.baseline_seeds or options.seeds, case.baseline_limit),
        ("ours", run_ours, options.seeds, case.time_limit),
    )
    failures = 0
    for solver, run, seeds, limit in solvers:
        for seed in range(seeds if options.only in (None, solver) else 0):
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
        description="Compare hydro-opt with published results and a genetic algorithm.",
        epilog="python -m validation.scaling measures reading and validating large models.",
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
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
