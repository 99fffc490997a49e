"""`python -m validation.scaling [COPIES...]`: time and memory on models many times Net6's size."""

import argparse
import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hydro_opt.files.catalogue import locate
from validation.cases import CASES
from validation.measure import installed_command, measure
from validation.table import markdown

_NET6_ELEMENT = re.compile(r"\b(?:JUNCTION|RESERVOIR|TANK|LINK|PUMP|VALVE)-\d+")
_READ = """
import sys
from hydro_opt.workers.worker import Worker
from hydro_opt.files.inp import read_model
with Worker() as worker:
    read_model(sys.argv[1], worker)
"""
_HEADINGS = ("Model", "Junctions", "File", "Reading", "Memory", "Validating", "Memory")


def net6_times(copies: int) -> str:
    """Return a model with several unconnected copies of Net6, which share curves and patterns."""
    lines = []
    for line in locate("net6").path.read_text(encoding="utf-8").splitlines():
        repeats = copies if _NET6_ELEMENT.search(line) else 1
        lines += [_NET6_ELEMENT.sub(rf"\g<0>-{copy}", line) for copy in range(repeats)]
    return "\n".join(lines) + "\n"


def row(copies: int) -> list[str]:
    """Measure, as whole processes, reading the model and `hydro-opt validate` with its report."""
    text = net6_times(copies)
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as folder:
        model = Path(folder, "model.inp")
        model.write_text(text, encoding="utf-8")
        reading = measure([sys.executable, "-c", _READ, str(model)])
        command = [installed_command(), "validate", str(model), "--out", folder]
        command += ["--study", str(CASES["net6"].study)]
        validating = measure(command, (0, 3), must_write=Path(folder, "result.json"))
    junctions = len(set(re.findall(r"JUNCTION-\d+-\d+", text)))
    cells = [f"{copies} x Net6", str(junctions), f"{len(text) / 1e6:.1f} MB"]
    for usage in (reading, validating):
        cells += [f"{usage.seconds:.1f} s", f"{usage.peak_megabytes:.0f} MB"]
    return cells


def main(arguments: Sequence[str] | None = None) -> None:
    """Print a row for each size."""
    parser = argparse.ArgumentParser(prog="python -m validation.scaling", description=__doc__)
    parser.add_argument("copies", nargs="*", type=int, default=[1, 3, 10], help="default: 1 3 10")
    print(markdown(_HEADINGS, [row(copies) for copies in parser.parse_args(arguments).copies]))


if __name__ == "__main__":
    main()
