"""The summed power of a pump, or of a station's pumps, must stay under its cap."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit
from hydro_opt.problem.billing import Meter
from hydro_opt.problem.measures import metered_power
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.problem import NumericLimit, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Margin, Violations

_TOLERANCE = 0.001  # kW


class PowerCap(NumericLimit):
    """The caps of the meters that are a "pump" each, or of those that are a "station"."""

    is_upper = True
    shows_at_each_solve = True

    def __init__(self, noun: str) -> None:
        self.noun, self.kind = noun, f"{noun}s.max_power"
        self.title = f"{noun.capitalize()}s stay under their power cap"

    def unit(self, element: str | None, network: Network) -> Unit:
        return Unit("kW", 1.0)

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return {meter.name: cap for meter, cap in self._capped(problem)}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        meters = problem.billing.meters
        capped = tuple(replace(m, max_power=values.get(m.name, m.max_power)) for m in meters)
        return replace(problem, billing=replace(problem.billing, meters=capped))

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        def describe(meter: Meter, time: int, amount: float) -> str:
            return (
                f"{self.noun.capitalize()} {meter.name} draws {amount:.2f} kW more than its cap of "
                f"{meter.max_power:g} kW at {problem.clock(time)}. Run fewer pumps at once or "
                "more slowly, or raise max_power."
            )

        for meter, cap in self._capped(problem):
            power = metered_power(run, problem, meter.pumps)
            time = int(run.times[power.argmax()])
            margin = Margin(self.kind, meter.name, time, cap - float(power.max()))
            found.measure(margin, _TOLERANCE, partial(describe, meter, time))

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for meter, cap in self._capped(problem):
            yield OutputBound("power", meter.name, high=cap, tolerance=_TOLERANCE)

    def _capped(self, problem: Problem) -> Iterator[tuple[Meter, float]]:
        for meter in problem.billing.meters:
            noun = "pump" if meter.pumps == (meter.name,) else "station"
            if meter.max_power is not None and noun == self.noun:
                yield meter, meter.max_power


PUMP_POWER, STATION_POWER = PowerCap("pump"), PowerCap("station")
