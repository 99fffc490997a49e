"""Solving a model again near its last solution, which is far quicker than from nothing."""

from bisect import bisect_right
from collections.abc import Iterator

from hydro_opt.models.blocks.graph import Graph

_FIRST_WINDOW = 6


def held_pumps(graph: Graph, last: Graph, time: int, steered: bool) -> Iterator[None]:
    """Hold the pumps as they last were, but for ever more of the periods that lead up to a time.

    At first all are held if the model is `steered` by speeds or settings too. At the end none is.
    """
    count = len(graph.system.periods)
    until = min(bisect_right(graph.system.edges, time), count)
    for width in [0] * steered + [w for w in (_FIRST_WINDOW, 2 * _FIRST_WINDOW) if w < count]:
        since = max(0, until - width)
        for (pump, t), switch in graph.pump_switches.items():
            switch.fix(last.model.on[pump, t].value)
            switch.fixed = not since <= t < since + width
        yield
    graph.model.on.unfix()
