"""The trials of a stress test. Each is run and judged in a worker, and leaves no trace."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.trace_recorder import RecordingRequest, record
from hydro_opt.epanet.trace_water import FlowRecording
from hydro_opt.evaluation.acceptance import judge
from hydro_opt.evaluation.demand_errors import DemandErrors
from hydro_opt.evaluation.first_miss import first_miss
from hydro_opt.evaluation.verdict import Verdict, Violation
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.timers import Timer, write_timers
from hydro_opt.network.graph import Pump
from hydro_opt.problem.problem import Problem
from hydro_opt.study import baseline_controls

_ENGINE = Engine.SEARCH
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


@dataclass(frozen=True)
class StressResult:
    """What a trial missed. A draw may have a `cost`, and a failure a `holds_until`."""

    violations: tuple[Violation, ...]
    cost: float | None = None
    holds_until: int | None = None


@dataclass(frozen=True)
class StressCases:
    """Variations on one file. `timed` are the links that follow a schedule in it."""

    inp: bytes
    name: str
    encoding: str
    problem: Problem
    timed: tuple[str, ...]
    errors: DemandErrors | None

    def run(self, trial: int | str) -> StressResult:
        """Run the draw with this number, or the failure of the pump with this id."""
        if isinstance(trial, str):
            return self._without(trial)
        assert self.errors is not None
        verdict = self._verdict(self.errors.written(self._document, trial))
        return StressResult(verdict.violations, None if verdict.fault else verdict.bill.cost)

    def _without(self, pump: str) -> StressResult:
        edit, bypasses = Edit(self._document), self._bypasses(pump)
        take_over(edit, (pump, *bypasses))
        write_timers(edit, [Timer(pump, 0, False), *(Timer(link, 0, True) for link in bypasses)])
        inp = edit.apply()
        verdict = self._verdict(inp)
        # The advice after a message's first sentence is for a network whose pumps all work.
        missed = [
            replace(found, message=_SENTENCE_END.split(found.message)[0])
            for found in verdict.violations
            if not (found.element == pump and found.kind.startswith("pumps."))
        ]
        if not missed:
            return StressResult(())
        time, first = first_miss(inp, _ENGINE, verdict.trace, self.problem, missed)
        return StressResult(
            (first, *(found for found in missed if found is not first)), holds_until=time
        )

    def _bypasses(self, pump_id: str) -> tuple[str, ...]:
        """Return a pump's bypasses: by the study if it is scheduled, or else by its controls."""
        problem, network = self.problem, self.problem.network
        for decision in problem.decisions:
            if decision.link == pump_id:
                return decision.bypasses
        operation = baseline_controls.operation_of(network)
        pump = [pump for pump in network.pumps if pump.id == pump_id]
        links = (network.link(name) for name in operation if name not in problem.scheduled_links)
        return tuple(
            link.id
            for link in links
            if not isinstance(link, Pump)
            and baseline_controls.pumps_bypassed(link, pump, operation)
        )

    def _verdict(self, inp: bytes) -> Verdict:
        return judge(record(inp, self._probe, _ENGINE), self.problem, self.timed)

    @cached_property
    def _document(self) -> Document:
        return Document(self.inp, self.name, self.encoding)

    @cached_property
    def _probe(self) -> RecordingRequest:
        probe = RecordingRequest.of(self.problem.network, self.problem.scheduled_links)
        return replace(probe, water=FlowRecording.of(self.problem))
