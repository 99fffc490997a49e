"""Solving a model again near its last solution, which is far quicker than from nothing."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator

from hydro_opt.formulations.blocks.graph import NetworkVariables


def held_pumps(
    network: NetworkVariables, last: NetworkVariables, time: int, widths: Iterable[int]
) -> Iterator[None]:
    """Hold the pumps as they last were, but for so many periods up to a time. Then free all."""
    count = len(network.system.periods)
    until = min(bisect_right(network.system.edges, time), count)
    for width in (width for width in widths if width < count):
        since = max(0, until - width)
        for (pump, t), switch in network.pump_switches.items():
            switch.fix(last.model.on[pump, t].value)
            switch.fixed = not since <= t < since + width
        yield
    network.model.on.unfix()
