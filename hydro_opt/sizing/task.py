"""What a search for sizes is given, and what it sends back.

A design gives each pipe a position in the catalogue. A whole number is a size. One in between is a
pipe laid partly in each of the two sizes, which loses the head of one diameter between theirs.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from hydro_opt.files.inp.diameters import with_sizes
from hydro_opt.files.inp.document import Document
from hydro_opt.files.pipe_catalogue import Size
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pipe
from hydro_opt.network.laws import head_loss
from hydro_opt.problem.problem import Problem

Indices = NDArray[np.int64]

# Head loss goes as a power of the diameter: exactly so, or for Darcy-Weisbach nearly.
_POWERS = {"H-W": -4.871, "D-W": -4.9, "C-M": -5.333}


class SizeChoices:
    """Some pipes of a network, and the sizes in the order in which they lose less head."""

    def __init__(self, network: Network, names: tuple[str, ...], sizes: tuple[Size, ...]) -> None:
        self.network, self.names = network, names
        self.pipes = [cast(Pipe, network.link(name)) for name in names]
        self.links = np.array([network.link_index[name] for name in names])
        self.lengths = np.array([pipe.length for pipe in self.pipes])
        self._own_roughness = np.array([pipe.roughness for pipe in self.pipes])
        self._minor_losses = np.array([pipe.minor_loss for pipe in self.pipes])
        self.sizes = tuple(sorted(sizes, key=self._sample_loss, reverse=True))
        self.top = len(sizes) - 1
        self._power = _POWERS[network.options.head_loss]
        self._resistances = np.array([size.diameter**self._power for size in self.sizes])
        self._prices = np.array([size.cost for size in self.sizes])
        self._roughnesses = [size.roughness for size in self.sizes if size.roughness]

    def everywhere(self, position: float) -> Floats:
        """Return the design with every pipe at one position."""
        return np.full(len(self.names), float(position))

    def cost(self, design: Floats) -> float:
        """Return the price of a design."""
        return float(self.lengths @ self.prices(design))

    def prices(self, positions: Floats) -> Floats:
        """Return the cost per metre at some positions."""
        return self._between(self._prices, positions)

    def diameters(self, positions: Floats) -> Floats:
        """Return the diameters at some positions."""
        return self._between(self._resistances, positions) ** (1 / self._power)

    def positions(self, diameters: Floats) -> Floats:
        """Return the positions of some diameters, as near as the catalogue reaches."""
        rising = np.maximum.accumulate(-self._resistances)
        return np.interp(-(diameters**self._power), rising, np.arange(len(rising)))

    def roughnesses(self, positions: Floats, pipes: Indices | slice = slice(None)) -> Floats:
        """Return the roughness of some pipes at these positions."""
        if self._roughnesses:
            return self._between(np.array(self._roughnesses), positions)
        return self._own_roughness[pipes]

    def losses(
        self, positions: Floats, flows: Floats, pipes: Indices | slice = slice(None)
    ) -> Floats:
        """Return the head that some pipes lose at these positions and flows."""
        # The laws take arrays in place of a pipe's numbers.
        values: dict[str, Any] = {
            "length": self.lengths[pipes],
            "diameter": self.diameters(positions),
            "roughness": self.roughnesses(positions, pipes),
            "minor_loss": self._minor_losses[pipes],
        }
        return head_loss(replace(self.pipes[0], **values), flows, self.network.options)

    def chosen(self, design: Floats) -> dict[str, Size]:
        """Return each pipe's size in a design of whole positions."""
        return {name: self.sizes[int(at)] for name, at in zip(self.names, design, strict=True)}

    def built(self, design: Floats) -> Network:
        """Return the network with a design of whole positions."""
        links = list(self.network.links)
        for index, pipe, size in zip(
            self.links, self.pipes, self.chosen(design).values(), strict=True
        ):
            links[index] = resized(pipe, size)
        return replace(self.network, links=tuple(links))

    def _sample_loss(self, size: Size) -> float:
        pipe = replace(resized(self.pipes[0], size), minor_loss=0.0)
        return float(head_loss(pipe, 0.05, self.network.options))

    def _between(self, values: Floats, positions: Floats) -> Floats:
        return np.interp(positions, np.arange(len(values)), values)


def resized(pipe: Pipe, size: Size) -> Pipe:
    """Return a pipe in another size."""
    return replace(pipe, diameter=size.diameter, roughness=size.roughness or pipe.roughness)


# The last two come of running the designs one by one, from the cheapest up.
Ending = Literal["out of budget", "settled", "cheapest", "all fail"]


@dataclass(frozen=True)
class SizingTask:
    """It ends at `deadline`, on `time.monotonic`'s clock, or after `work_limit` solves."""

    problem: Problem
    document: Document
    choices: SizeChoices
    seed: tuple[int, int]
    deadline: float | None
    work_limit: int | None

    def file_of(self, design: Floats) -> bytes:
        """Return the model with a design written in."""
        return with_sizes(self.document, self.problem.network, self.choices.chosen(design))


@dataclass(frozen=True, eq=False)
class SizedDesign:
    """A design, and by how many metres in all it misses the limits."""

    design: Floats
    cost: float
    infeasibility: float

    @property
    def rank(self) -> tuple[float, float]:
        """A key by which the better of two designs sorts first."""
        return self.infeasibility, self.cost
