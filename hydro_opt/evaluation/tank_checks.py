"""Did each tank keep its limits, and give only the water that it had?"""

import numpy as np

from hydro_opt.evaluation.findings import Violations
from hydro_opt.evaluation.verdict import DRY_TANK, Margin, Violation
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Tank
from hydro_opt.problem.problem import LEVEL_TOLERANCE, Problem
from hydro_opt.problem.simulation_result import SimulationResult

# Cubic metres over a whole run that the solver's noise may add to a tank or take from it.
_VOLUME_NOISE = 0.01
# A level this many metres from the top is the top, but for rounding.
_AT_THE_TOP = 1e-6


def check_water_balance(
    trace: SimulationResult, problem: Problem, findings: Violations
) -> dict[str, float]:
    """Compare each step's inflow with its change of volume. Return what full tanks lost.

    EPANET ends a step at a full or empty tank to the nearest second, and then clamps the volume,
    so one second of flow is allowed. Any more is water from nothing, or water thrown away.
    """
    network, inflows = problem.network, trace.tank_inflows[:-1]
    gained = np.diff(trace.tank_volumes, axis=0) - inflows * trace.steps[:-1, None]
    gained[np.abs(gained) <= 1.001 * np.abs(inflows)] = 0.0
    spilled = {}
    for tank, column in zip(network.tanks, gained.T, strict=True):
        invented, lost = column.clip(min=0.0), -column.clip(max=0.0)
        if invented.sum() > _VOLUME_NOISE:
            time, volume = _first(invented, trace), float(invented.sum())
            message = (
                f"Tank {tank.id} is empty at {network.times.clock(time)}, yet supplies "
                f"{network.units.volume.show(volume)} that it does not have. Pump more before then."
            )
            findings.violate(Violation(DRY_TANK, tank.id, time, volume, message))
        if lost.sum() > _VOLUME_NOISE:
            spilled[tank.id] = float(lost.sum())
            how = "overflows" if tank.can_overflow else "is full, but EPANET leaves its inlet open"
            findings.warnings.append(
                f"Tank {tank.id} {how} at {network.times.clock(_first(lost, trace))}: "
                f"{network.units.volume.show(spilled[tank.id], 1)} of water is lost, and its "
                "pumping is paid for. Set tanks.may_fill = false to forbid this."
            )
    return spilled


def check_levels(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """Check the reserve, the top and the last level. Between solves a level moves one way."""
    for tank, column in zip(problem.network.tanks, trace.tank_levels.T, strict=True):
        # EPANET lets a tank pass its floor by up to a second of flow.
        levels = column.clip(tank.min_level, tank.max_level)
        _check_reserve(tank, levels, trace, problem, findings)
        if not problem.tanks[tank.id].may_fill and len(levels) > 1:
            _check_top(tank, levels, trace, problem, findings)
        if trace.ending == "finished":
            _check_final(tank, float(levels[-1]), problem, findings)


def _check_reserve(
    tank: Tank, levels: Floats, trace: SimulationResult, problem: Problem, findings: Violations
) -> None:
    length, lowest = problem.network.units.length, problem.tanks[tank.id].lowest
    time = int(trace.times[levels.argmin()])
    advice = "Pump more before then, or lower" if time else "It starts there, so lower"
    findings.measure(
        Margin("tanks.reserve", tank.id, time, float(levels.min()) - lowest),
        LEVEL_TOLERANCE * length.size,
        lambda amount: (
            f"Tank {tank.id} falls {length.show(amount, 3)} below its reserve level of "
            f"{length.show(lowest)} at {problem.network.times.clock(time)}. {advice} tanks.reserve."
        ),
    )


def _check_top(
    tank: Tank, levels: Floats, trace: SimulationResult, problem: Problem, findings: Violations
) -> None:
    room = tank.max_level - levels[1:]
    time = int(trace.times[1 + room.clip(min=_AT_THE_TOP).argmin()])
    findings.note(Margin("tanks.may_fill", tank.id, time, float(room.min())))
    if room.min() <= _AT_THE_TOP:
        message = (
            f"Tank {tank.id} reaches its top of {problem.network.units.length.show(tank.max_level)}"
            f" at {problem.network.times.clock(time)}. Stop its pumps sooner, or set "
            "tanks.may_fill = true."
        )
        findings.violate(Violation("tanks.may_fill", tank.id, time, 0.0, message))


def _check_final(tank: Tank, level: float, problem: Problem, findings: Violations) -> None:
    length, final = problem.network.units.length, problem.tanks[tank.id].final
    if final is None:
        return
    findings.measure(
        Margin("tanks.final", tank.id, problem.duration, level - final),
        LEVEL_TOLERANCE * length.size,
        lambda amount: (
            f"Tank {tank.id} ends {length.show(amount, 3)} below its final level of "
            f"{length.show(final)} at {problem.network.times.clock(problem.duration)}. "
            "Pump for longer, or lower tanks.final."
        ),
    )


def _first(volumes: Floats, trace: SimulationResult) -> int:
    return int(trace.times[(volumes.cumsum() > _VOLUME_NOISE).argmax()])
