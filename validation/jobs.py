"""Single runs of `hydro-opt schedule`, each kept in a file, so that one can be run again alone."""

import json
import math
import re
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from validation.cases import STUDIES
from validation.measure import installed_command, measure

_ACCEPTED_REJECTED_OR_REFUSED = (0, 2, 3)
_SAME_COST = 1e-6


@dataclass(frozen=True)
class Job:
    """A method on a network. `study` names a file in `studies/`, in place of the network's own."""

    network: str
    method: str
    time_limit: float
    study: str | None = None
    solver: str | None = None
    options: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What tells it from every other job."""
        parts = (self.study or self.network, self.method, self.solver, *self.options)
        return " ".join(filter(None, parts))


@dataclass(frozen=True)
class Done:
    """What a job took, and its `result.json`, which is empty if the method refused the network."""

    seconds: float
    megabytes: float
    record: dict[str, Any]

    @property
    def own_seconds(self) -> list[float]:
        """When the method had each accepted schedule that was not just today's operation."""
        today, history = self.record.get("baseline"), self.record.get("history", [])
        return [
            at
            for at, cost in history
            if not (today and math.isclose(cost, today["cost"], rel_tol=_SAME_COST))
        ]

    @property
    def cost(self) -> str:
        """The replayed cost, if the method's own schedule was accepted."""
        if not self.record:
            return "refused"
        return self.figure("cost") if self.record["accepted"] and self.own_seconds else "none"

    def figure(self, key: str) -> str:
        """Return a number of the record, or nothing if it is null."""
        return "" if self.record.get(key) is None else f"{self.record[key]:.2f}"


@dataclass(frozen=True)
class Runner:
    """Runs the jobs whose names `wanted` matches, and reads the others back if they are saved."""

    folder: Path
    wanted: str | None = ""

    def runs(self, name: str) -> bool:
        """Whether the job of this name is to be run now."""
        return self.wanted is not None and re.search(self.wanted, name) is not None

    def path(self, name: str) -> Path:
        """Return where a job's figures are kept."""
        (self.folder / "jobs").mkdir(parents=True, exist_ok=True)
        return self.folder / "jobs" / f"{name.replace(' ', '_')}.json"

    def __call__(self, job: Job) -> Done | None:
        """Return a job's figures, if there are any."""
        path = self.path(job.name)
        if self.runs(job.name):
            done = _run(job)
            path.write_text(json.dumps(asdict(done)), encoding="utf-8")
            print(f"{job.name}: {done.cost} in {done.seconds:.1f} s", flush=True)
        return Done(**json.loads(path.read_bytes())) if path.exists() else None


def _run(job: Job) -> Done:
    with tempfile.TemporaryDirectory(prefix="hydro-opt-validation-") as folder:
        command = [installed_command(), "schedule", job.network, f"--method={job.method}"]
        command += [f"--time-limit={job.time_limit}", "--workers=1", f"--out={folder}"]
        command += [f"--study={STUDIES / job.study}.toml"] if job.study else []
        command += [f"--solver={job.solver}"] if job.solver else []
        command += [f"--option={option}" for option in job.options]
        usage, path = measure(command, _ACCEPTED_REJECTED_OR_REFUSED), Path(folder, "result.json")
        record = json.loads(path.read_bytes()) if path.exists() else {}
    return Done(usage.seconds, usage.peak_megabytes, record)
