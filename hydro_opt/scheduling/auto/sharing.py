"""Sharing the running hours among identical pumps, without changing how many run at any time."""

from itertools import combinations

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.auto.bench import Bench
from hydro_opt.scheduling.auto.plan import Plan, Switch, Track, exchange

# One more start is worth it if it brings two pumps this much closer, in running time a day.
_WORTH_A_START = 3 * HOUR


def shared(bench: Bench, plan: Plan) -> Plan:
    """Let twins swap their duties wherever that evens their hours or saves starts."""
    tracks = list(plan)
    # A hand-over where EPANET ends a step anyway leaves the hydraulics as they were.
    stride = bench.simulator.report_step
    regular = [t for t in range(0, bench.duration, stride) if t % bench.grid == 0]
    regular = regular[:: max(1, HOUR // stride)]
    for twins in bench.layout.twins:
        switch, improved = bench.switches[twins[0]], len(twins) > 1
        while improved:
            improved = False
            for first, second in combinations(twins, 2):
                pair = tracks[first], tracks[second]
                cuts = sorted({*regular, *(time for track in pair for time, _ in track)})
                options = [pair, *(exchange(*pair, cut) for cut in cuts[1:])]
                allowed = [option for option in options if all(map(switch.allows, option))]
                best = min(allowed, key=lambda option: _unevenness(switch, option), default=pair)
                if best != pair:
                    (tracks[first], tracks[second]), improved = best, True
    return tuple(tracks)


def _unevenness(switch: Switch, pair: tuple[Track, Track]) -> float:
    """Return a sum over the two tracks, so that every swap that lowers it is progress."""
    start = DAY**3 if switch.start_cost else _WORTH_A_START**2 / 2
    hours = [sum(end - since for since, end in switch.spans(track)) for track in pair]
    return sum(time**2 for time in hours) + start * sum(len(switch.starts(t)) for t in pair)
