"""The plan that results from pulling levers."""

import numpy as np

from hydro_opt.evaluation.encoding import EncodedSchedule, LinkSchedule, SwitchingRules, tidy
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.refinement.levers import Kind, Lever, Levers

Pull = tuple[Lever, float]


def pulled(
    evaluator: Evaluator, plan: EncodedSchedule, levers: Levers, moves: Floats
) -> EncodedSchedule:
    """Return the plan after the moves. A track that would break its limits stays as it was."""
    tracks = list(plan)
    pulls: dict[int, list[Pull]] = {}
    for number in np.flatnonzero(moves[: len(levers.levers)] > 1e-9).tolist():
        lever = levers.levers[number]
        pulls.setdefault(lever.decision, []).append((lever, float(moves[number])))
    for decision, own in pulls.items():
        switch = evaluator.switches[decision]
        track = _painted(switch, _moved(switch, levers.plan[decision], own), own)
        if switch.allows(track):
            tracks[decision] = track
    return tuple(tracks)


def _moved(switch: SwitchingRules, track: LinkSchedule, pulls: list[Pull]) -> LinkSchedule:
    """Shift a cut track's changes, and tune its settings."""
    times, states = [time for time, _ in track], [state for _, state in track]
    for lever, amount in pulls:
        if lever.kind is Kind.SHIFT:
            times[lever.change] += lever.sign * int(amount) * switch.grid
        elif lever.kind is Kind.SETTING and switch.range:
            shift = lever.sign * amount * (switch.range[1] - switch.range[0])
            states[lever.change] = switch.state_for(lever.base + shift)
    changes = [
        (0, switch.before(track) if switch.past else states[-1]),
        *zip(times, states, strict=True),
    ]
    if times[0] < 0:
        changes.append((switch.duration + times[0], states[0]))
    snapped = [(switch.snap(time), state) for time, state in changes]
    return tidy(change for change in snapped if change[0] < switch.duration)


def _painted(switch: SwitchingRules, track: LinkSchedule, pulls: list[Pull]) -> LinkSchedule:
    """Add each insertion and jump that the limits on switching still allow."""
    for lever, amount in pulls:
        if lever.kind in (Kind.INSERT, Kind.JUMP):
            length = lever.reach if lever.lasts else lever.sign * amount * switch.grid
            start, end = sorted((lever.time, switch.snap(lever.time + length)))
            painted = switch.paint(track, start, end, lever.state)
            track = painted if switch.allows(painted) else track
    return track
