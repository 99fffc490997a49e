"""A study's [carbon]: the intensity of the electricity bought, and the price put on it."""

from hydro_opt.problem.objective.carbon import CarbonCost
from hydro_opt.study import values
from hydro_opt.study.profiles import ProfileKeys, Profiles, ResolvedTerm, SeriesQuantity
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.tariff import describe

_KG_A_TONNE = 1000.0
_INTENSITY = SeriesQuantity(
    noun="carbon intensity",
    words=("carbon", "co2", "intensity", "emission"),
    units={"kg/kWh": 1.0, "g/kWh": 1e-3, "kg/MWh": 1e-3, "t/MWh": 1.0, "lb/MWh": 0.45359237e-3},
    largest=2.0,
    settings={key: f"carbon.{key}" for key in ProfileKeys.model_fields},
)


class CarbonKeys(ProfileKeys):
    """The carbon that is emitted for the electricity bought."""

    intensity: values.Profile = None
    """In kg per kWh: a number, 24 values by clock hour from 00:00, or a CSV or .xlsx file."""
    price: values.Amount = 0.0
    """The price of a tonne, which counts in the cost. At 0, carbon is only reported."""


def carbon_term(keys: CarbonKeys, profiles: Profiles, resolver: Resolver) -> ResolvedTerm | None:
    """Return the cost term of a study that gives an intensity."""
    if keys.intensity is None:
        if keys.price:
            resolver.refuse(("carbon", "price"), "needs carbon.intensity, the kg of each kWh.")
        return None
    found = profiles.of(("carbon", "intensity"), keys.intensity, _INTENSITY, keys)
    if found is None:
        return None
    resolver.notes += found.notes
    steps = describe(found.prices, resolver.network.times, profiles.period.duration, "kg per kWh")
    price = f"A tonne counts {keys.price:g} in the cost." if keys.price else "It has no price."
    term = CarbonCost(found.prices, keys.price / _KG_A_TONNE)
    return ResolvedTerm(term, f"Carbon, from {found.origin}: {steps}. {price}", keys.price > 0)
