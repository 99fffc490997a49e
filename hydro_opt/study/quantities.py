"""Numbers that may carry a unit, such as `"35 psi"`, and their values in SI."""

import math
import re
from typing import Literal

from hydro_opt.network.graph import Network
from hydro_opt.network.units import CUBIC_FOOT, FOOT, PER_CFS, Unit, pressure_unit

Dimension = Literal["pressure", "length", "flow", "power", "number"]

_QUANTITY = re.compile(r"([-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*)?")
_SPELLINGS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters", "mh2o", "mwc"), "m"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **{"l/s": "lps", "l/min": "lpm", "ml/d": "mld", "ft3/s": "cfs"},
    **{"m3/s": "cms", "m3/h": "cmh", "m3/d": "cmd"},
}


def split_quantity(text: str) -> tuple[float, str]:
    """Return the number and the unit of `30 m`, or raise ValueError."""
    match = _QUANTITY.fullmatch(text.strip())
    if match is None or not math.isfinite(number := float(match[1].replace(",", "."))):
        raise ValueError(f'{text!r} is not a number with a unit, such as "30 m".')
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"the comma in {text!r} may mark decimals or thousands. Use a point.")
    return number, match[2] or ""


def to_si(quantity: float | str, dimension: Dimension, network: Network) -> float:
    """Convert a bare number from the model's unit, and any other from its own.

    Power comes back in kW, as the bill states it. An unknown unit raises ValueError.
    """
    number, name = split_quantity(quantity) if isinstance(quantity, str) else (quantity, "")
    own, *others = _units(dimension, network)
    spelled = name.lower().replace("³", "3").replace(" ", "")
    for unit in (own, *others):
        if _SPELLINGS.get(spelled, spelled) in ("", unit.name.lower()):
            return number * unit.size
    names = ", ".join(dict.fromkeys(unit.name for unit in (own, *others)))
    raise ValueError(
        f"{name!r} is not a unit of {dimension}. Use one of {names}."
        if others
        else f"this is a plain number, which takes no unit such as {name!r}."
    )


def _units(dimension: Dimension, network: Network) -> list[Unit]:
    """Return the units of a dimension, the model's own first."""
    if dimension == "pressure":
        gravity = network.options.specific_gravity
        names = ("m", "ft", "psi", "kPa", "bar")
        return [network.units.pressure, *(pressure_unit(name, gravity) for name in names)]
    if dimension == "length":
        return [network.units.length, Unit("m", 1.0), Unit("cm", 0.01), Unit("ft", FOOT)]
    if dimension == "flow":
        flows = (Unit(name, CUBIC_FOOT / per_cfs) for name, per_cfs in PER_CFS.items())
        return [network.units.flow, *flows]
    if dimension == "power":
        return [Unit("kW", 1.0), Unit("MW", 1000.0), Unit("hp", 0.7457)]
    return [Unit("", 1.0)]
