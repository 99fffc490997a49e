"""Approximation cuts: the subproblem's Lagrangian, with each law replaced by a line."""

from collections.abc import Mapping
from dataclasses import dataclass

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.system.laws import Law, Span

# The master's variables, or their values, by name.
Point = Mapping[str, Pyomo]


@dataclass
class LinearisedLaw:
    """What stands for `weight (law(x) - law(anchor))` in a cut, while the arc is on.

    `x` and `on` name variables of the master. An arc without `on` is always on.
    """

    x: str
    on: str | None
    span: Span
    law: Law
    weight: float
    anchor: float
    slope: float

    def at(self, point: Point) -> Pyomo:
        """Return its value."""
        on = 1 if self.on is None else point[self.on]
        return self.weight * self.slope * (point[self.x] - self.anchor * on)

    def lower_to(self, point: Point) -> None:
        """Turn the line about its anchor until it is no higher than the law at a point."""
        x = point[self.x]
        if self.span[0] <= x <= self.span[1] and abs(x - self.anchor) > 1e-9:
            secant = float(self.law(x) - self.law(self.anchor)) / (x - self.anchor)
            if self.weight * (self.slope - secant) * (x - self.anchor) > 0:
                self.slope = secant


@dataclass
class BendersCut:
    """The slack that a period is expected to need: `constant + slopes . y + lines`."""

    period: int
    constant: float
    slopes: dict[str, float]
    lines: list[LinearisedLaw]

    def at(self, point: Point) -> Pyomo:
        """Return the expected slack at some values, or as an expression in the variables."""
        linear = sum(slope * point[name] for name, slope in self.slopes.items())
        return self.constant + linear + sum(line.at(point) for line in self.lines)

    def lower_to(self, point: Point, slack: float) -> None:
        """Expect no more slack at a point than it was found to need.

        The Lagrangian is not convex in the flows, so that its tangent may cut good points off.
        """
        for line in self.lines:
            line.lower_to(point)
        self.constant -= max(0.0, self.at(point) - slack)
