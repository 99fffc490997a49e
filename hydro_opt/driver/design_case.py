"""What the design commands share: replaying a changed network, and concluding from it."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.design import Design
from hydro_opt.analysis.outcome import Command, Outcome, Status
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude
from hydro_opt.driver.side_replays import side_replays, skipped
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.findings import some
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.files.inp import patch
from hydro_opt.files.inp.document import Document
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem

# A tank that loses more than this share of its range over the horizon is worth a warning.
_DRAINED = 0.05
# Measured seconds, for each link, to read a design back and to list and map it.
_PER_LINK = 1e-4


@dataclass(frozen=True)
class DesignReplay:
    """A design's replay. `problem` has the study's limits, on the network that the file holds."""

    replay: Replay
    problem: Problem

    @property
    def verdict(self) -> Verdict:
        """What the replay found."""
        return self.replay.verdict


class DesignCase(Case):
    """A model that keeps its own controls, and whose network is to be changed."""

    def document(self) -> Document:
        """Return the text to write a design into: the model with the horizon and tariff set."""
        return Document(patch(self.model, self.problem, None), self.model.name, self.model.encoding)

    def replay(self, schedule: Schedule | None, deadline: float | None = None) -> Replay:
        """Replay the unchanged network."""
        self.replayer.watch(self.problem)
        return super().replay(schedule, deadline)

    def replay_design(self, inp: bytes, deadline: float | None = None) -> DesignReplay:
        """Read a changed model back, and replay it. A crash or hang gets one more try."""
        try:
            return self._trial(inp, deadline)
        except EngineError:
            if deadline is not None and time.monotonic() >= deadline:
                raise
            return self._trial(inp, deadline)

    def ease_default_pressures(self, junctions: Sequence[str] | None = None) -> None:
        """Ease the default minimum to today's, at those of some junctions, or of all, below it."""
        today = self.baseline.verdict
        if today.fault is None:
            missed = relax_defaults.missed_defaults(self.problem, today, [relax_defaults.PRESSURE])
            chosen = [v for v in missed if junctions is None or v.element in junctions]
            self.ease(relax_defaults.to_what_is_kept(self.problem, chosen, relax_defaults.TODAY))

    def search_deadline(self) -> float | None:
        """Return when a search must end, to leave time for one replay and all that follows it."""
        deadline = self.budget.search_deadline(self.problem, self.baseline)
        return deadline and deadline - _PER_LINK * len(self.problem.network.links)

    def conclude(
        self,
        trial: DesignReplay,
        design: Design,
        *,
        command: Command,
        method: str,
        workers: int,
        proofs: Sequence[str] = (),
        interrupted: bool = False,
    ) -> Outcome:
        """Run the side replays and return the outcome. Only `proofs` make it "impossible"."""
        self.problem, replay = trial.problem, trial.replay
        self.replayer.watch(trial.problem)
        sides = skipped(self, replay, "Skipped, as the run was interrupted.")
        if interrupted:
            self.warnings.append("The search was interrupted, so this is only its best so far.")
        else:
            with suppress(KeyboardInterrupt):
                sides = side_replays(self, replay, workers)
        self.warnings += _drained_tanks(trial)
        failure: Status = "impossible" if proofs else "none found in time"
        status: Status = "accepted" if replay.verdict.accepted else failure
        outcome = conclude(
            self,
            replay,
            sides,
            command=command,
            status=status,
            method=method,
            proofs=proofs,
            design=design,
        )
        return replace(outcome, interrupted=interrupted)

    def _trial(self, inp: bytes, deadline: float | None) -> DesignReplay:
        problem = replace(self.problem, network=self.replayer.read(inp, self.model.encoding))
        self.replayer.watch(problem)
        return DesignReplay(self.replayer.replay(inp, problem, None, deadline), problem)


def _drained_tanks(trial: DesignReplay) -> list[str]:
    levels, problem = trial.verdict.trace.tank_levels, trial.problem
    drained = [
        tank.id
        for tank, fall in zip(problem.network.tanks, levels[0] - levels[-1], strict=True)
        if problem.tanks[tank.id].final is None
        and fall > _DRAINED * (tank.max_level - tank.min_level)
    ]
    if not drained or trial.verdict.fault:
        return []
    return [
        f"Tank {some(drained)} ends lower than it began, so the next day may not keep the limits. "
        'To forbid that, set tanks.final = "initial" or "baseline".'
    ]
