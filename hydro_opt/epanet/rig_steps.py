"""What a run on the rig starts from, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hydro_opt.network.arrays import Floats

# By link: a setting in the model's units, or the toolkit's code for open or closed.
Commands = Mapping[str, float]


@dataclass(frozen=True)
class State:
    """All that one hydraulic step hands to the next. `links` are those with their own controls."""

    time: int
    levels: Floats
    links: Commands


@dataclass(frozen=True)
class Steps:
    """The solves of a run in SI, one a row. `volumes` and `levels` have a last row for its end.

    `demands` is by node, and `flows` by link. A run that was given up has an unsound last solve.
    """

    times: Floats
    seconds: Floats
    sound: Floats
    levels: Floats
    volumes: Floats
    heads: Floats
    demands: Floats
    flows: Floats
    power: Floats
    links: tuple[Commands, ...]

    def between(self, start: int, end: int, closing: bool = False) -> Self:
        """Return the solves from `start` to `end`, cut off at both. `closing` adds one at `end`."""
        first = int(self.times.searchsorted(start, side="right")) - 1
        last = int(self.times.searchsorted(end + closing))
        edges = np.append(self.times[first:last], end).clip(min=start)
        clock = np.append(self.times, self.times[-1] + self.seconds[-1])
        place = np.interp(edges, clock, np.arange(len(clock)))
        row = place.astype(int).clip(max=len(clock) - 2)
        share = (place - row)[:, None]
        levels, volumes = (
            values[row] + share * (values[row + 1] - values[row])
            for values in (self.levels, self.volumes)
        )
        held = ("sound", "heads", "demands", "flows", "power", "links")
        rest = {name: getattr(self, name)[first:last] for name in held}
        return replace(
            self, times=edges[:-1], seconds=np.diff(edges), levels=levels, volumes=volumes, **rest
        )

    @property
    def origin(self) -> State:
        """The state in which the run begins."""
        return State(int(self.times[0]), self.levels[0], self.links[0])
