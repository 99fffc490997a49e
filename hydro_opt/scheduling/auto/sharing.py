"""Sharing the running hours among identical pumps, without changing how many run at any time."""

from functools import partial
from itertools import combinations

from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    exchange,
)
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.operation import DAY, HOUR

# One more start is worth it if it brings two pumps this much closer, in running time.
_WORTH_A_START = 3 * HOUR


def shared(
    evaluator: Evaluator, plan: EncodedSchedule, may_add_starts: bool = True
) -> EncodedSchedule:
    """Let twins swap their duties wherever that evens their hours or saves starts."""
    tracks = list(plan)
    # A hand-over where EPANET ends a step anyway leaves the hydraulics as they were.
    stride = evaluator.simulator.report_step
    regular = [t for t in range(0, evaluator.duration, stride) if t % evaluator.grid == 0]
    regular = list(evaluator.problem.periods) or regular[:: max(1, HOUR // stride)]
    for identical_pumps in evaluator.layout.identical_pumps:
        switch, improved = evaluator.switches[identical_pumps[0]], len(identical_pumps) > 1
        hands_over = may_add_starts and not switch.start_cost
        extra = regular if hands_over else [0]
        unevenness = partial(_unevenness, switch, _WORTH_A_START**2 / 2 if hands_over else DAY**3)
        while improved:
            improved = False
            for first, second in combinations(identical_pumps, 2):
                pair = tracks[first], tracks[second]
                cuts = sorted({*extra, *(time for track in pair for time, _ in track)})
                options = [pair, *(exchange(*pair, cut) for cut in cuts[1:])]
                # A run over the end of the horizon may be too short unless it stays in one piece.
                back = max(track[-1][0] for track in pair)
                if back and any(CLOSED not in (track[0][1], track[-1][1]) for track in pair):
                    options += [exchange(*both, back) for both in options[1:]]
                ranked = sorted(options, key=unevenness)
                best = next((both for both in ranked if all(map(switch.allows, both))), pair)
                if unevenness(best) < unevenness(pair):
                    (tracks[first], tracks[second]), improved = best, True
    return tuple(tracks)


def _unevenness(
    switch: SwitchingRules, for_a_start: float, pair: tuple[LinkSchedule, LinkSchedule]
) -> float:
    """Return a sum over the two tracks, so that every swap that lowers it is progress."""
    times = [sum(end - start for start, end in switch.spans(track)) for track in pair]
    return sum(t**2 for t in times) + for_a_start * sum(len(switch.starts(t)) for t in pair)
