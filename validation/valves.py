"""Valve placement on Net25 and BWFLnet, beside the figures of Pecci, Abraham and Stoianov 2017."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from validation.measure import Usage, installed_command, measure
from validation.table import markdown

PARTS = ("auto", "paper", "bonmin", "bwflnet")

_NET25 = ("net25", "--min-pressure", "30", "--max-velocity", "1")
_BWFLNET = ("bwflnet", "--min-pressure", "18", "--max-velocity", "8")
_COUNTS = range(1, 6)
# By count: the paper's tables 2, 3 and 4, under quadratic head loss, and Bonmin's seconds there.
_PUBLISHED = {
    "minlp": (33.63, 32.67, 32.16, 31.75, 31.47),
    "oa": (33.63, 32.67, 32.46, 31.95, 31.75),
    "oa-penalty": (33.63, 32.67, 32.46, 31.95, 31.56),
}
_PUBLISHED_BONMIN_SECONDS = (9, 396)
# The best published sites, with their best settings under EPANET's head loss.
_BEST_SITES = ("11", "1, 11", "1, 11, 21", "1, 8, 11, 21", "1, 8, 11, 20, 21")
_BEST_SITES_IN_EPANET = (33.806, 32.829, 32.309, 31.764, 31.471)
_LONG_ENOUGH, _BONMIN_SECONDS = 600.0, 240.0


@dataclass(frozen=True)
class _Run:
    record: dict[str, Any]
    usage: Usage

    @property
    def sites(self) -> str:
        links = (valve["link"] for valve in self.record["valves"])
        return ", ".join(sorted(links, key=lambda link: (len(link), link))) or "none found"

    @property
    def seconds(self) -> str:
        cut_short = any("limit" in warning for warning in self.record["warnings"])
        return f"{self.usage.seconds:.1f}{' (at its limit)' * cut_short}"

    def pressure(self, key: str = "average_zone_pressure") -> str:
        return f"{self.record[key]:.3f}" if self.record["accepted"] else "not accepted"


_Runner = Callable[[Sequence[str], int, str, float], _Run]


def run(out: Path, parts: Collection[str]) -> str:
    """Run some of the `PARTS` through the installed command, and return Markdown tables."""
    done: dict[Path, _Run] = {}

    def place(network: Sequence[str], count: int, method: str, seconds: float) -> _Run:
        folder = out / f"valves-{network[0]}-{method}-{count}"
        if folder not in done:
            command = [installed_command(), "place-valves", *network, "--count", str(count)]
            command += ["--method", method, "--time-limit", str(seconds), "--out", str(folder)]
            usage = measure(command, (0, 3), folder / "result.json")
            done[folder] = _Run(json.loads((folder / "result.json").read_text()), usage)
        return done[folder]

    makers = {"auto": _auto, "paper": _paper, "bonmin": _bonmin, "bwflnet": _bwflnet}
    return "\n".join(makers[part](place) for part in PARTS if part in parts)


def _auto(place: _Runner) -> str:
    rows = [
        (count, ours.sites, ours.pressure(), ours.seconds, sites, f"{target:.3f}")
        for count, sites, target in zip(_COUNTS, _BEST_SITES, _BEST_SITES_IN_EPANET, strict=True)
        for ours in [place(_NET25, count, "auto", 45 if count == 5 else 30)]
    ]
    return _table(
        "Net25, `auto`: average zone pressure in EPANET, in metres",
        ("Valves", "Sites", "Pressure", "Seconds", "Best published sites", "Those in EPANET"),
        rows,
    )


def _paper(place: _Runner) -> str:
    rows = [
        (method, count, *_beside(place(_NET25, count, method, _LONG_ENOUGH), published))
        for method in ("oa", "oa-penalty")
        for count, published in zip(_COUNTS, _PUBLISHED[method], strict=True)
    ]
    return _table(
        "Net25, the paper's algorithms: average zone pressure, in metres",
        ("Method", "Valves", "Sites", "Quadratic loss", "Published", "In EPANET", "Seconds"),
        rows,
    )


def _bonmin(place: _Runner) -> str:
    rows = [
        (
            count,
            *_beside(
                place(_NET25, count, "minlp", _BONMIN_SECONDS), _PUBLISHED["minlp"][count - 1]
            ),
            published_seconds,
            place(_NET25, count, "oa", _LONG_ENOUGH).seconds,
            place(_NET25, count, "auto", 30).seconds,
        )
        for count, published_seconds in enumerate(_PUBLISHED_BONMIN_SECONDS, 1)
    ]
    figures = ("Valves", "Sites", "Quadratic loss", "Published", "In EPANET")
    return _table(
        f"Net25, the whole problem on Bonmin, with a limit of {_BONMIN_SECONDS:g} s",
        (*figures, "Seconds", "Published seconds", "Seconds of `oa`", "Seconds of `auto`"),
        rows,
    )


def _bwflnet(place: _Runner) -> str:
    ours = place(_BWFLNET, 3, "auto", _LONG_ENOUGH)
    today, history = ours.record["baseline_average_zone_pressure"], ours.record["history"]
    first = f"{history[0][1]:.2f} after {history[0][0]:.0f} s" if history else "none"
    memory = f"{ours.usage.peak_megabytes:.0f}"
    return _table(
        "BWFLnet, three valves: average zone pressure, in metres",
        ("", "Today", "Sites", "Pressure", "First accepted", "Seconds", "Peak MB"),
        [
            (
                "`auto`, 96 steps",
                f"{today:.2f}",
                ours.sites,
                ours.pressure(),
                first,
                ours.seconds,
                memory,
            ),
            ("The paper: an older model, 24 steps", "", "", "36.72", "", 8198, ""),
        ],
    )


def _beside(ours: _Run, published: float) -> tuple[str, ...]:
    quadratic = ours.pressure("model_objective")
    return ours.sites, quadratic, f"{published:.2f}", ours.pressure(), ours.seconds


def _table(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return f"### {title}\n\n{markdown(headings, [list(map(str, row)) for row in rows])}"
