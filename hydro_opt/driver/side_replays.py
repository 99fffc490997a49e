"""The replays that stand beside the verdict: a band's ends, a 1-minute step, EPANET 2.2."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from hydro_opt.analysis.outcome import SideReplay
from hydro_opt.driver.case import Case
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import RefusedError
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.acceptance import judge
from hydro_opt.evaluation.replayer import Replay, Replayer
from hydro_opt.files.inp.power import with_true_power
from hydro_opt.problem.scenario import AT_FINE_STEP, FINE_STEP

FINE, PREVIOUS = str(AT_FINE_STEP), "EPANET 2.2"
_NO_TIME = "Skipped, to keep within the time limit. Run validate to see it."


def side_replays(case: Case, replay: Replay, workers: int) -> tuple[SideReplay, ...]:
    """Run both side replays, at the same time if two workers are allowed."""
    if replay.verdict.trace.ending != "finished":
        return skipped(case, replay, "Skipped: the run itself does not reach its end.")
    if not case.problem.duration:
        return (_previous(case, replay, case.replayer),)  # a steady state has no step to shorten
    with ThreadPoolExecutor(1) as pool, closing(Replayer(case.problem)) as second:
        if workers == 1:
            previous = _previous(case, replay, case.replayer)
            return *_ends(case, replay), _fine(case, replay), previous
        meanwhile = pool.submit(_previous, case, replay, second)
        return *_ends(case, replay), _fine(case, replay), meanwhile.result()


def skipped(case: Case, replay: Replay, note: str) -> tuple[SideReplay, ...]:
    """Return the side replays without running any. One that binds has been run already."""
    verdict = replay.verdicts.get(AT_FINE_STEP)
    fine = SideReplay(FINE, case.problem.require_fine_step, verdict, "" if verdict else note)
    previous = SideReplay(PREVIOUS, False, None, note)
    return (*_ends(case, replay), fine, previous) if case.problem.duration else (previous,)


def _ends(case: Case, replay: Replay) -> list[SideReplay]:
    return [
        SideReplay(str(level), True, replay.at_demand(level), demand_factor=level.factor)
        for level in case.problem.band
    ]


def _fine(case: Case, replay: Replay) -> SideReplay:
    if AT_FINE_STEP in replay.verdicts:
        return SideReplay(FINE, True, replay.verdicts[AT_FINE_STEP])
    return _run(FINE, case, replay, case.replayer, replay.inp)


def _previous(case: Case, replay: Replay, replayer: Replayer) -> SideReplay:
    inp = with_true_power(replay.inp, case.model.document)
    return _run(PREVIOUS, case, replay, replayer, inp)


def _run(name: str, case: Case, replay: Replay, replayer: Replayer, inp: bytes) -> SideReplay:
    engine, step = (Engine.SEARCH, FINE_STEP) if name == FINE else (Engine.PREVIOUS, None)
    deadline = case.budget.replay_deadline(case.problem)
    if deadline is not None and time.monotonic() >= deadline:
        return SideReplay(name, False, None, _NO_TIME)
    try:
        trace = replayer.trace(inp, engine, step, deadline)
    except RefusedError:
        return SideReplay(name, False, None, "This version does not read the file.")
    except EngineError as error:
        late = deadline is not None and time.monotonic() >= deadline
        return SideReplay(name, False, None, _NO_TIME if late else str(error))
    return SideReplay(name, False, judge(trace, case.problem, replay.timed))
