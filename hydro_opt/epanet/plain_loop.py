"""The plain Python loop through EPANET's solves, which hands each solve to recorders.

Every run but the search's goes through it. Acceptance depends on it, so it shares no code with the
compiled loop. It runs inside a worker.
"""

import ctypes
import math
from collections.abc import Callable
from typing import NamedTuple

from hydro_opt.epanet import codes
from hydro_opt.epanet.project import Project
from hydro_opt.network.operation import DAY
from hydro_opt.problem.simulation_result import Ending

# Beyond three times its regular solves, a run may take this many a day before it is chatter.
_EXTRA_SOLVES_PER_DAY = 5000


def solve_limit(duration: int, step: int) -> int:
    """Return the number of solves at which a run is stopped as chatter."""
    return 3 * (duration // step) + _EXTRA_SOLVES_PER_DAY * max(1, math.ceil(duration / DAY))


class SolveOutcome(NamedTuple):
    """One solve, with its warning code. A solve that failed has an `error`, and is the last."""

    time: int
    code: int
    converged: bool
    error: str = ""


# Reads the project after a solve, before the tanks move and the rules fire. True stops the run.
Recorder = Callable[[SolveOutcome], bool | None]


class PlainLoop:
    """Runs a project, at its own hydraulic step unless a shorter one is given.

    A run is stopped as chatter after `most_solves`, which its owner may change.
    """

    def __init__(self, project: Project, step: int | None = None) -> None:
        if step is not None and step < project.seconds("gettimeparam", codes.HYDSTEP):
            project.set_time(codes.HYDSTEP, step)
        self._project = project
        self._duration = project.seconds("gettimeparam", codes.DURATION)
        self._accuracy = project.real("getoption", codes.ACCURACY)
        self._results = ctypes.c_long(), ctypes.c_long(), ctypes.c_double()
        self._pointers = [ctypes.byref(result) for result in self._results]
        self.most_solves = solve_limit(
            self._duration, project.seconds("gettimeparam", codes.HYDSTEP)
        )

    def run(self, *recorders: Recorder, reset_flows: bool = False) -> Ending:
        """Run from the start. With `reset_flows`, the flows of an earlier run are forgotten."""
        # Pipe sizing makes thousands of runs a second, so this goes without `Project.call`.
        project, library, handle = self._project, self._project.library, self._project.handle
        time, length, residual = self._results
        to_time, to_length, to_residual = self._pointers
        flag = codes.RESET_FLOWS if reset_flows else codes.KEEP_FLOWS
        project.check("initH", library.EN_initH(handle, flag))
        for _ in range(self.most_solves):
            code = library.EN_runH(handle, to_time)
            if stop := code > codes.LAST_WARNING:
                error = project.error_text("runH", code)
                step = SolveOutcome(time.value, codes.NOT_CONVERGED, False, error)
            else:
                library.EN_getstatistic(handle, codes.RELATIVEERROR, to_residual)
                converged = code != codes.NOT_CONVERGED and residual.value <= self._accuracy
                step = SolveOutcome(time.value, code, converged)
            for recorder in recorders:
                stop = recorder(step) or stop
            if stop:
                return "halted"
            project.check("nextH", library.EN_nextH(handle, to_length))
            if not length.value:
                return "finished" if time.value >= self._duration else "halted"
        return "chatter"
