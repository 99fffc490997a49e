"""The units of a pipe catalogue, as headings, cells and remarks spell them."""

import re
import unicodedata

from hydro_opt.files.table.numbers import bare_number
from hydro_opt.network.units import FOOT, Unit
from hydro_opt.study.price_units import CURRENCY, HUNDREDTHS

_LENGTHS = {
    r"[uμ]m|microns?|micromet(?:er|re)s?": Unit("µm", 1e-6),
    r"mm|millimet(?:er|re)s?": Unit("mm", 0.001),
    r"cm|centimet(?:er|re)s?": Unit("cm", 0.01),
    r"km|kilomet(?:er|re)s?": Unit("km", 1000.0),
    r"m|lm|ml|lfm|r?mtrs?|met(?:er|re|ro)s?|mètres?": Unit("m", 1.0),
    r"millif(?:ee|oo)t|mft": Unit("millifeet", FOOT / 1000),
    r"ins?|inch(?:es)?|zoll|polegadas?|pulg(?:adas?)?|pouces?": Unit("in", FOOT / 12),
    r"ft|lf|f(?:ee|oo)t": Unit("ft", FOOT),
    r"yd|yards?": Unit("yd", 3 * FOOT),
    r"mi|miles?": Unit("mile", 5280 * FOOT),
}
_ANY = "|".join(_LENGTHS)
LENGTH = re.compile(rf"(?<![^\W\d_])(?:{_ANY})(?![^\W_])\.?")
PER = r"/|(?<![a-z])(?:per|pro|par|por|je)(?![a-z])"
_PER_LENGTH = re.compile(
    rf"(?:{PER})[\s_]*([1-9]\d*(?:[., ]\d+)?|0[.,]\d*[1-9])?[\s_-]*"
    rf"(?:(?:linear|lineal|lin\.?|running)[\s_])?({LENGTH.pattern})"
)
_UNIT_AFTER = re.compile(rf"(?:(?:{PER})\s*\d*\s*(?:linear )?)?{LENGTH.pattern}$")
_NOT_WHOLE = re.compile(
    rf"thousand|million|10\^|(?<![a-z/])(?:[km](?:{CURRENCY}|eur|usd|gbp)|mio)|{HUNDREDTHS}"
    rf"|(?:{CURRENCY}) ?(?:'?000|(?:[km]|1,?000) ?(?:{PER}))|\d ?[cp]$"
)
_FRACTION = re.compile(r"(?:(\d+)[ -])?(\d{1,2})/([248]|16)")
_RESPELLED = {
    r"(?<=\d)(?=[¼-¾⅛-⅞])|(?<=[a-z]{2})(?=[A-Z])": " ",
    "\"|''|[\u2033\u201d]": " in",
    rf"(?i)\b(diameter|diam)({_ANY})\b": r"\1 \2",
    rf"(?i)(cost|price)per({_ANY})\b": r"\1 per \2",
    r"(?i)\bl\.f\.?": "lf",
    r"(?i)(?:10\^?-3|1e-3|0\.001) ?f(?:ee)?t\b": "millifeet",
}


def plain(text: str) -> str:
    """Write a heading or a cell in lower case, with its words apart and its signs spelled out."""
    for pattern, spelling in _RESPELLED.items():
        text = re.sub(pattern, spelling, text)
    return unicodedata.normalize("NFKC", text).replace("\u2044", "/").lower()


def is_unit(cell: str) -> bool:
    """Whether a cell holds nothing but a unit."""
    text = re.sub(f"{CURRENCY}|{PER}", " ", LENGTH.sub(" ", plain(cell)))
    return bool(cell) and re.search(r"\w", text) is None


def number_and_unit(cell: str) -> tuple[str, str]:
    """Part a cell such as `DN 300`, `1 1/2"` or `$45/m`."""
    text = re.sub(r"^(?:dn|ø|⌀) ?", "", plain(cell))
    unit = _UNIT_AFTER.search(text)
    number = text[: unit.start()].strip() if unit else text
    if fraction := _FRACTION.fullmatch(number):
        number = f"{int(fraction[1] or 0) + int(fraction[2]) / int(fraction[3]):.4f}"
    if bare_number(number) is None and not is_unit(cell):
        return cell, ""
    return number, unit[0] if unit else ""


def unit_in(text: str, per: bool = False) -> Unit | None:
    """Return the length that a text names, or `per` which it prices."""
    text = plain(text)
    if per and (priced := _PER_LENGTH.search(text)):
        return _several(priced[1], _unit(priced[2]))
    others = [name for name in LENGTH.findall(text) if name.rstrip(".") != "in"]
    if others:
        return _unit(others[-1])
    # Before another word, "in" is no inch.
    inch = re.search(r"[(\[]in\b|(?<![^\W\d_])in(?![^\W_]| [^\W\d_])", text)
    return _unit("in") if inch and not per else None


def remarked_unit(remarks: str, per: bool) -> Unit | None:
    """Return the unit that a title or a footnote gives to the diameters, or to the costs."""
    if per:
        pattern = rf"(?:cost|price|rate|{CURRENCY})[^;\n]*?({_PER_LENGTH.pattern})"
    else:
        pattern = rf"(?:diameter|size|dimension)s?(?: are| is| given| in)*[ :(\[]+({_ANY})(?!\w)"
        pattern += r"(?!(?<= in) \w)"
    found = re.search(pattern, plain(remarks))
    return unit_in(found[1], per) if found else None


def in_whole_currency(text: str) -> bool:
    """Whether a heading or a cost speaks neither of cents nor of thousands."""
    return _NOT_WHOLE.search(plain(text)) is None


def _unit(name: str) -> Unit:
    return next(unit for key, unit in _LENGTHS.items() if re.fullmatch(key, name.rstrip(".")))


def _several(count: str | None, unit: Unit) -> Unit:
    if count is None:
        return unit
    number = float(re.sub(r"[., ](?=000$)| ", "", count).replace(",", "."))
    return Unit(f"{number:g} {unit.name}", number * unit.size)
