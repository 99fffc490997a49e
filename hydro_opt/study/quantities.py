"""Numbers that may carry a unit, such as `"35 psi"` or `EUR/MWh`, and their values in SI."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from hydro_opt.network.graph import Network
from hydro_opt.network.units import CUBIC_FOOT, FOOT, PER_CFS, Unit, pressure_unit

CURRENCY = (
    r"[€£$¥₹]|(?<![a-z])(?:euros?|eur|gbp|usd|aud|cad|nzd|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|brl"
    r"|zar|inr|jpy|cny|kr|zł|kč)(?![a-z])"
)
# In capitals, CT is more often Central Time.
HUNDREDTHS = (
    r"¢|(?<![a-z])(?:(?:euro?|us)?(?:cents?|(?-i:[Cc]ts?))|c[eé]ntim[eo]s?|centavos?|centesimi"
    r"|ct(?= ?/)|eurc|ceur|pence|pennies|(?-i:GBp)|gbx|[øöo]re|rp\.|rp(?= ?/)|rappen|snt|sentti?ä?"
    r"|grosz[ey]?|(?-i:gr)|paise)(?![a-z])"
)
# A lone letter means pence or cents only after a number or "price", in brackets, or before the
# energy.
_LETTER = (
    r"(?<![a-z])(?:[pc]|ct)(?=[€$]?[\s_]*(?:/|per|_)[\s_]*[km] ?w)"
    r"|(?<![a-z])(?-i:[pc]|ct)(?=[€$]?p?[ .-]?[km] ?w)|(?<![a-z])p(?=p ?[km] ?w)"
    r"|(?<=[\d(\[])\s?[pc](?=[€$]?(?:[)\]]|$))"
    r"|(?:(?<=price[ _])|(?<=rate[ _])|(?<= in ))(?-i:[pc])$"
)
# Roughly how many of a currency's units make a euro or a dollar, where that is many.
_UNITS_PER_EURO = {
    **dict.fromkeys(("sek", "nok", "dkk", "kr", "pln", "zł", "ron", "brl", "cny", "zar"), 4.0),
    **dict.fromkeys(("czk", "kč", "inr", "₹"), 15.0),
    **dict.fromkeys(("huf", "jpy", "¥"), 150.0),
}


@dataclass(frozen=True)
class PriceUnit:
    """What a text says of a price's unit. `energy` is "kWh", "MWh" or, if it does not say, ""."""

    money: str = ""
    hundredths: bool = False
    energy: str = ""

    @property
    def divisor(self) -> float:
        """What to divide a price by to get whole currency per kWh."""
        return (100.0 if self.hundredths else 1.0) * (1000.0 if self.energy == "MWh" else 1.0)

    @property
    def scale(self) -> float:
        """Roughly how many times larger than in euros a price is in this currency."""
        return _UNITS_PER_EURO.get(self.money.lower(), 1.0)

    def __str__(self) -> str:
        energy = self.energy or "kWh"
        return f"{self.money}/{energy}" if self.money else f"currency per {energy}"


def find_price_unit(text: str) -> PriceUnit:
    """Pick the money and the energy out of a heading, a cell or the `unit` key."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    energy = re.search(r"([km]) ?w[. ]?h", text, re.IGNORECASE)
    small = re.search(f"{HUNDREDTHS}|{_LETTER}", text, re.IGNORECASE)
    money = small or re.search(CURRENCY, text, re.IGNORECASE)
    return PriceUnit(
        money=money[0].strip() if money else "",
        hundredths=small is not None,
        energy={"k": "kWh", "m": "MWh"}[energy[1].lower()] if energy else "",
    )


Dimension = Literal[
    "pressure", "length", "flow", "velocity", "daily volume", "water price", "power", "number"
]

_QUANTITY = re.compile(r"([-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*)?")
_SPELLINGS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters", "mh2o", "mwc"), "m"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **{"l/s": "lps", "l/min": "lpm", "ml/d": "mld", "ft3/s": "cfs"},
    **{"m3/s": "cms", "m3/h": "cmh", "m3/d": "cmd"},
    **{"fps": "ft/s", "cf": "ft3", "kl": "m3", "mgal": "mg", "1000gal": "kgal"},
}
_US_GALLON, _IMPERIAL_GALLON = 0.003785411784, 0.00454609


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
    if dimension == "water price":
        return _water_price(number, name, network)
    if dimension == "daily volume":
        name = re.sub(r"(?i)(?<=\S)\s*(/|per )\s*(d|day)$", "", name)
    return number * _size(name, dimension, network)


def _water_price(number: float, name: str, network: Network) -> float:
    """Return a price in whole currency per m3."""
    match = re.fullmatch(r"(?i)(.*?)\s*(?:/|\bper\b)\s*(\S.*)", name)
    money, volume = match.groups() if match else ("", "")
    hundredths = re.fullmatch(f"(?i)(?:{HUNDREDTHS}|[pc]|ct)", money) is not None
    known = hundredths or re.fullmatch(f"(?i:{CURRENCY})|[A-Z]{{3}}|", money)
    if name and not (match and known):
        raise ValueError(f'{name!r} is not a unit of water price. Write it as in "0.2 /m3".')
    return number / (100 if hundredths else 1) / _size(volume, "daily volume", network)


def _size(name: str, dimension: Dimension, network: Network) -> float:
    own, *others = _units(dimension, network)
    spelled = name.lower().replace("³", "3").replace("^", "").replace(" ", "")
    for unit in (own, *others):
        if _SPELLINGS.get(spelled, spelled) in ("", unit.name.lower()):
            return unit.size
    names = ", ".join(dict.fromkeys(unit.name for unit in (own, *others)))
    raise ValueError(
        f"{name!r} is not a unit of {dimension.removeprefix('daily ')}. Use one of {names}."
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
    if dimension == "velocity":
        return [network.units.velocity, Unit("m/s", 1.0), Unit("ft/s", FOOT)]
    if dimension == "daily volume":
        gallon = _IMPERIAL_GALLON if network.units.flow.name == "IMGD" else _US_GALLON
        sizes = {"m3": 1.0, "L": 1e-3, "ML": 1e3, "ft3": CUBIC_FOOT, "ccf": 100 * CUBIC_FOOT}
        sizes |= {"gal": gallon, "kgal": 1e3 * gallon, "MG": 1e6 * gallon, "AF": 43560 * CUBIC_FOOT}
        return [network.units.volume, *(Unit(name, size) for name, size in sizes.items())]
    if dimension == "power":
        return [Unit("kW", 1.0), Unit("MW", 1000.0), Unit("hp", 0.7457)]
    return [Unit("", 1.0)]
