"""`python -m validation.daily`: re-planning at noon, and schedules under a 10 % demand band."""

import json
import tempfile
from pathlib import Path
from typing import Any

from validation.cases import CASES
from validation.measure import installed_command, measure
from validation.table import markdown

_NETWORKS = {"demo": ["demo"], "net3": ["net3", "--study", str(CASES["net3"].study)]}
_REPLAN = ("Castle at noon", "Morning's plan", "Re-planned", "Today", "First accepted", "Wall time")
_BAND = ("Network", "Without", "With the band", "Extra, water counted", "Draws without", "With it")
_SHARES_OF_THE_PLANNED_LEVEL = (0.5, 0.8, 1.05)
_DRAWS = ["--draws", "1000", "--demand-error", "10%"]


def run(out: Path, *arguments: object) -> dict[str, Any]:
    """Run the installed command, and return its `result.json` with its wall time."""
    command = [installed_command(), *map(str, arguments), "--out", str(out)]
    usage = measure(command, (0, 3), must_write=out / "result.json")
    return dict(json.loads((out / "result.json").read_bytes()), wall=usage.seconds)


def replanning(folder: Path) -> list[list[str]]:
    """Disturb one tank at noon, see whether the morning's plan holds, and plan again in 10 s."""
    morning, out, rows = folder / "morning", folder / "noon", []
    run(morning, "schedule", "demo", "--time-limit", 20)
    planned = run(folder / "as-planned", "validate", "demo", morning, "--at", "12:00")["state"]
    for share in _SHARES_OF_THE_PLANNED_LEVEL:
        level = round(share * planned["levels"]["Castle"], 2)
        state = ("--at", "12:00", "--level", f"Castle={level}")
        old = run(folder / "old", "validate", "demo", morning, *state)
        new = run(out, "schedule", "demo", *state, "--warm-start", morning, "--time-limit", 10)
        first = f"{new['history'][0][0]:.1f} s" if new["history"] else "never"
        cells = (_cost(old), _cost(new), f"{new['baseline']['cost']:.2f}", first)
        rows.append([f"{level} m, {share - 1:+.0%}", *cells, f"{new['wall']:.1f} s"])
    return rows


def band(name: str, folder: Path) -> list[str]:
    """Schedule for 30 s with the band and without, and count the draws that each passes."""
    network, *study = _NETWORKS[name]
    results, passed = [], []
    for number, options in enumerate(((), ("--demand-band", "10%"))):
        out = folder / f"{name}-{number}"
        results.append(run(out, "schedule", network, *study, *options, "--time-limit", 30))
        draws = run(folder / "draws", "validate", network, out, *study, *_DRAWS)["robustness"]
        passed.append("{passed} of {draws}".format_map(draws["demand"]))
    safety = results[1]["safety"]
    return [
        name,
        *map(_cost, results),
        f"{safety['net_extra_cost']:.2f}" if safety else "",
        *passed,
    ]


def _cost(result: dict[str, Any]) -> str:
    return f"{result['cost']:.2f}" if result["accepted"] else "rejected"


def main() -> None:
    """Print the two tables."""
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as folder:
        print(markdown(_REPLAN, replanning(Path(folder))))
        print(markdown(_BAND, [band(name, Path(folder)) for name in _NETWORKS]))


if __name__ == "__main__":
    main()
