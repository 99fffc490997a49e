"""The units in which electricity is priced, such as `EUR/MWh` or `p/kWh`."""

import re
from dataclasses import dataclass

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
