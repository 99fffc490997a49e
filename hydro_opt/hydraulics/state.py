"""What one steady solve is given, and what it finds. SI, in the order of nodes and links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Junction, Network, Reservoir
from hydro_opt.network.operation import Pattern

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Command:
    """What a link is told. `setting` is a pump's speed or a valve's setting; None is fully open."""

    opens: bool
    setting: float | None = None


@dataclass(frozen=True)
class BoundaryConditions:
    """The demands by node, the heads by node that reservoirs and tanks have, and the commands.

    A link without a command is as the model starts. The tanks named in `full` take no water, and
    those in `empty` give none. With a `storage_time` in seconds, a tank's head here is its first,
    and the solve finds the mean of that and the head which it has after so long.
    """

    demands: Floats
    heads: Floats
    commands: Mapping[str, Command] = field(default_factory=dict)
    full: frozenset[str] = frozenset()
    empty: frozenset[str] = frozenset()
    storage_time: float = 0.0


@dataclass(frozen=True)
class SteadyState:
    """Heads by node, and flows by link from its start to its end.

    `is_open` is false for a link that is shut, whether by command or by the water. `cut_off` is
    the demand by node that closed links or flow control valves keep from being met.
    """

    heads: Floats
    flows: Floats
    is_open: Flags
    converged: bool
    iterations: int
    cut_off: Floats


def conditions_at(
    network: Network,
    start: int,
    end: int | None = None,
    levels: Sequence[float] | Floats | None = None,
    commands: Mapping[str, Command] | None = None,
) -> BoundaryConditions:
    """Return the conditions at a time, or with the patterns' means over [start, end).

    `levels` follow `Network.tanks`, and are the initial ones by default. A pump with a speed
    pattern and no command runs as the pattern says halfway through.
    """
    until = start + 1 if end is None else end
    if until <= start:
        raise ValueError(f"A period must end after it starts, but runs from {start} to {end} s.")

    means: dict[int, float] = {}  # by identity, as long patterns are slow to hash

    def multiplier(pattern: Pattern | None) -> float:
        if id(pattern) not in means:
            means[id(pattern)] = pattern.mean(start, until, network.times) if pattern else 1.0
        return means[id(pattern)]

    demands, heads = np.zeros((2, len(network.nodes)))
    for index, node in enumerate(network.nodes):
        if isinstance(node, Junction):
            demands[index] = sum(each.base * multiplier(each.pattern) for each in node.demands)
        elif isinstance(node, Reservoir):
            heads[index] = node.head * multiplier(node.head_pattern)
    if levels is None:
        levels = [tank.initial_level for tank in network.tanks]
    tanks = list(zip(network.tanks, levels, strict=True))
    for tank, level in tanks:
        heads[network.node_index[tank.id]] = tank.elevation + level
    return BoundaryConditions(
        demands * network.options.demand_multiplier,
        heads,
        {**_patterned_speeds(network, (start + until) // 2), **(commands or {})},
        frozenset(tank.id for tank, at in tanks if at >= tank.max_level and not tank.can_overflow),
        frozenset(tank.id for tank, at in tanks if at <= tank.min_level),
    )


def _patterned_speeds(network: Network, time: int) -> dict[str, Command]:
    return {
        pump.id: Command(True, pump.speed_pattern.at(time, network.times))
        for pump in network.pumps
        if pump.speed_pattern
    }
