"""What the design commands share: a model whose network is changed, and replaying such changes."""

from abc import abstractmethod
from collections.abc import Set
from dataclasses import replace
from typing import Self

from hydro_opt.analysis import relax_defaults
from hydro_opt.driver.case import Case
from hydro_opt.driver.loop import C, Replayed, SearchSpace
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.files.inp import patch
from hydro_opt.files.inp.document import Document
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.problem import Problem

# A tank that loses more than this share of its range over the horizon is worth a warning.
_DRAINED = 0.05
# Measured seconds, for each link, to read a design back and to list and map it.
_PER_LINK = 1e-4


class DesignCase(Case):
    """A model that keeps its own controls, and whose network is to be changed."""

    checks_plausibility = False  # a network that is yet to be designed may well look wrong

    def made_strict(self, strict: bool) -> Self:
        """Say whether no default may be eased, and return the case."""
        self.problem = replace(self.problem, strict=strict)
        return self

    def document(self) -> Document:
        """Return the text to write a design into: the model with the horizon and tariff set."""
        return Document(patch(self.model, self.problem, None), self.model.name, self.model.encoding)

    def replay(self, policy: ControlPolicy | None, deadline: float | None = None) -> Replay:
        """Replay the unchanged network."""
        self.replayer.watch(self.problem)
        return super().replay(policy, deadline)

    def replay_design(self, inp: bytes, deadline: float | None = None) -> tuple[Replay, Problem]:
        """Read a changed model back. Return its replay, and the limits on its own network."""

        def replay() -> tuple[Replay, Problem]:
            problem = replace(self.problem, network=self.replayer.read(inp, self.model.encoding))
            self.replayer.watch(problem)
            return self.replayer.replay(inp, problem, None, deadline), problem

        return self.retrying(replay, deadline)

    def ease_default_pressures(self, junctions: Set[str | None]) -> None:
        """Ease the default minimum to today's, at those of some junctions that are below it."""
        baseline = self.baseline.verdict
        if baseline.fault is None:
            missed = relax_defaults.missed_defaults(
                self.problem, baseline, [relax_defaults.PRESSURE]
            )
            chosen = [v for v in missed if v.element in junctions]
            self.ease(relax_defaults.to_what_is_kept(self.problem, chosen, relax_defaults.TODAY))

    def search_deadline(self) -> float | None:
        """Return when a search must end, to leave time for one replay and all that follows it."""
        deadline = self.budget.search_deadline(self.problem, self.baseline)
        return deadline and deadline - _PER_LINK * len(self.problem.network.links)


class DesignSpace(SearchSpace[C]):
    """Candidates that change the network, each of which is a file of its own."""

    noun = "design"
    dropped = "A design was left out, as its replay did not end."

    def __init__(self, case: DesignCase) -> None:
        self.case = case

    @abstractmethod
    def file_of(self, candidate: C) -> bytes:
        """Return the model with a candidate written in."""

    def replay(self, candidate: C, deadline: float | None = None) -> Replayed[C]:
        """Write a candidate's file and replay it, or raise `EngineError`."""
        return Replayed(candidate, *self.case.replay_design(self.file_of(candidate), deadline))

    def adopt(self, chosen: Replayed[C]) -> None:
        """Give the case the chosen design's network."""
        self.case.problem = chosen.problem
        self.case.replayer.watch(chosen.problem)
        self.case.warnings += _drained_tanks(chosen.verdict, chosen.problem)


def _drained_tanks(verdict: Verdict, problem: Problem) -> list[str]:
    levels = verdict.trace.tank_levels
    drained = [
        tank.id
        for tank, fall in zip(problem.network.tanks, levels[0] - levels[-1], strict=True)
        if problem.tanks[tank.id].final is None
        and fall > _DRAINED * (tank.max_level - tank.min_level)
    ]
    if not drained or verdict.fault:
        return []
    return [
        f"Tank {some(drained)} ends lower than it began, so the next day may not keep the limits. "
        'To forbid that, set tanks.final = "initial" or "baseline".'
    ]
