"""The units in which a model's owner reads it, and their sizes in SI."""

from dataclasses import dataclass

FOOT = 0.3048
CUBIC_FOOT = FOOT**3
KILOWATTS_PER_HORSEPOWER = 0.7457
WATER_VISCOSITY = 1.1e-5 * FOOT**2  # m2/s

# EPANET works in feet and converts with these rounded factors. Using the same ones keeps
# flow times time equal to the volume that EPANET adds to a tank.
PER_CFS = {
    "CFS": 1.0,
    "GPM": 448.831,
    "MGD": 0.64632,
    "IMGD": 0.5382,
    "AFD": 1.9837,
    "LPS": 28.317,
    "LPM": 1699.0,
    "MLD": 2.4466,
    "CMH": 101.94,
    "CMD": 2446.6,
    "CMS": 0.028317,
}
_US_FLOWS = ("CFS", "GPM", "MGD", "IMGD", "AFD")
_PSI_PER_FOOT = 0.4333
_WEIGHT_PER_FOOT = {
    "psi": _PSI_PER_FOOT,
    "kPa": _PSI_PER_FOOT * 6.895,
    "bar": _PSI_PER_FOOT * 0.068948,
}


@dataclass(frozen=True)
class Unit:
    """A unit's name and its size in SI: multiply by `size` to get SI, divide to get back."""

    name: str
    size: float

    def show(self, si_value: float, decimals: int = 2) -> str:
        """Write an SI value in this unit, such as `0.31 m`."""
        return f"{si_value / self.size:.{decimals}f} {self.name}"


MINUTE = Unit("min", 60.0)


@dataclass(frozen=True)
class Units:
    """A model's units. In SI, flow is in m3/s and pressure in metres of head."""

    flow: Unit
    pressure: Unit
    length: Unit
    diameter: Unit
    volume: Unit
    metric: bool

    @property
    def velocity(self) -> Unit:
        """The unit of length, in each second."""
        return Unit(f"{self.length.name}/s", self.length.size)


def pressure_unit(name: str, specific_gravity: float) -> Unit:
    """Return `m`, `ft`, `psi`, `kPa` or `bar`. The last three depend on the fluid's weight."""
    if name in _WEIGHT_PER_FOOT:
        return Unit(name, FOOT / (_WEIGHT_PER_FOOT[name] * specific_gravity))
    return Unit(name, {"m": 1.0, "ft": FOOT}[name])


def model_units(flow: str, pressure: str, specific_gravity: float = 1.0) -> Units:
    """Return the units that follow from a model's flow and pressure units."""
    metric = flow not in _US_FLOWS
    return Units(
        flow=Unit(flow, CUBIC_FOOT / PER_CFS[flow]),
        pressure=pressure_unit(pressure, specific_gravity),
        length=Unit("m", 1.0) if metric else Unit("ft", FOOT),
        diameter=Unit("mm", 0.001) if metric else Unit("in", FOOT / 12),
        volume=Unit("m3", 1.0) if metric else Unit("ft3", CUBIC_FOOT),
        metric=metric,
    )
