"""Record what each method gives at a fixed seed and work limit.

A change that should alter no result is checked by comparing this output before and after it:

    python -m validation.repeatability [REGEX] > before.txt
"""

import hashlib
import json
import re
import sys
from collections.abc import Callable
from functools import partial

import hydro_opt as ho
from validation.cases import STUDIES

# The keys of a result that say what was found, and not how long that took.
_KEYS = ("status", "cost", "violations", "margins", "warnings", "eased", "side_replays")


def _schedule(
    network: str, study: str | None, method: str, work: int, band: str | None = None
) -> ho.Result:
    path = STUDIES / f"{study}.toml" if study else None
    return ho.schedule(network, path, method=method, work_limit=work, workers=1, demand_band=band)


def _valves(method: str, count: int) -> ho.Result:
    return ho.place_valves(
        "net25", count, min_pressure=30, max_velocity=1, method=method, work_limit=20_000, workers=1
    )


def _sizes(network: str, pressure: float) -> ho.Result:
    catalogue = STUDIES / f"{network}_pipes.csv"
    return ho.size_pipes(network, catalogue, min_pressure=pressure, work_limit=2000, workers=1)


RUNS: dict[str, Callable[[], ho.Result]] = {
    "auto demo": partial(_schedule, "demo", None, "auto", 100_000),
    "auto demo band": partial(_schedule, "demo", None, "auto", 100_000, "10%"),
    "auto van_zyl": partial(_schedule, "van_zyl", "van_zyl", "auto", 100_000),
    "auto four-sources": partial(_schedule, "four-sources", None, "auto", 50_000),
    "auto c_town": partial(_schedule, "c_town", "c_town", "auto", 20_000),
    **{
        f"{method} {network}": partial(_schedule, network, study, method, 50_000)
        for method in ("nlp", "flow")
        for network, study in (("net1", None), ("van_zyl", "van_zyl"))
    },
    "valves auto": partial(_valves, "auto", 2),
    "valves oa": partial(_valves, "oa", 1),
    "sizes hanoi": partial(_sizes, "hanoi", 30),
    "sizes balerma": partial(_sizes, "balerma", 20),
    **{
        f"{method} verleye": partial(_schedule, "verleye", None, method, 200)
        for method in ("hybrid", "benders", "minlp")
    },
}


def main(pattern: str = "") -> None:
    """Print a line for each run whose name matches: its cost, and digests of all the rest."""
    for name, run in RUNS.items():
        if re.search(pattern, name):
            result = run()
            record = result.to_dict()
            found = json.dumps({key: record.get(key) for key in _KEYS}).encode()
            parts = result.outcome.inp, found
            digests = (hashlib.sha256(part).hexdigest()[:10] for part in parts)
            print(f"{name}: {record['status']}, {result.cost!r}", *digests, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
