"""What a forecast's heading says: whose demand a column holds, as what, and in which unit."""

import re
from dataclasses import dataclass

from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.table.grid import END, PERIOD, START, TIME, words
from hydro_opt.study.faults import nearest
from hydro_opt.study.forecast import Kind, demand_groups
from hydro_opt.study.quantities import to_si

_PERCENT = {"percent", "percentage", "pct"}
_CHANGE = {"change", "increase", "delta"}
_FACTOR = {"factor", "factors", "scale", "scaling", "ratio", "faktor", "facteur"} | _CHANGE
_MULTIPLIER = {"multiplier", "multipliers", "mult", "coefficient"}
_FLOW = {"demand", "demands", "total", "flow", "consumption", "usage", "use"}
_FILLER = {"forecast", "forecasted", "predicted", "expected", "pattern", "value", "values", "water"}
_FILLER |= {"network", "system", "overall", "global", "all", "of", "in"}
_KNOWN = _PERCENT | _FACTOR | _MULTIPLIER | _FLOW | _FILLER
_TIMES = TIME | START | END | PERIOD | {"minute"}
_WITH_TIMES = {"of", "day", "the", "utc", "gmt", "local", "hh", "mm", "ss", "min", "s"}
_WITH_TIMES |= {"stamp", "range", "forecast", "valid", "am", "pm"}
_PATTERN_COLUMN = {"pattern", "patterns", "id", "name", "demand"}
_UNIT = re.compile(
    r"(?i)(?<![^\W_])(?:(?P<code>cfs|gpm|i?mgd|afd|lp[sm]|mld|cm[hds])"
    r"|(?P<volume>m\^?[3³]|ft\^?[3³]|ml|l)(?:[ _]per[ _]| ?/ ?|_|)(?P<per>min|[shd])"
    r"(?:ec|r|our|ay|econd|ute)?)(?![^\W_])"
)


@dataclass(frozen=True)
class Meaning:
    """What a column of values holds. `unit` is a flow's, if stated; `change` counts from 100 %."""

    pattern: str | None
    kind: Kind
    unit: str = ""
    percent: bool = False
    change: bool = False


class Headings:
    """Reads headings in the light of a model's pattern ids."""

    def __init__(self, model: InpFile) -> None:
        self.network, self._name = model.network, model.name
        self.groups = demand_groups(model.network)
        self.used = sorted({group.pattern.id for group in self.groups if group.pattern})
        lines = model.document.lines("PATTERNS")
        self.defined = {line.tokens[0].decode(model.encoding, errors="replace") for line in lines}

    def names_times(self, heading: str) -> bool:
        """Whether a heading is that of a column of dates or times."""
        said = words(heading)
        an_id = heading in self.used or re.search(r"[^\W\d]\d", heading)
        return not an_id and bool(said & _TIMES) and said <= _TIMES | _WITH_TIMES

    def names_patterns(self, heading: str) -> bool:
        """Whether a heading is that of a column of pattern ids."""
        said = words(heading)
        an_id = heading in self.used or re.search(r"\d", heading)
        return not an_id and bool(said - {"demand"}) and said <= _PATTERN_COLUMN

    def pattern(self, name: str) -> str:
        """Return the demand pattern of this name. Raise ValueError if there is none."""
        alike = [each for each in self.defined if each.casefold() == name.casefold()]
        found = alike[0] if len(alike) == 1 else name
        if found in self.used:
            return found
        advice = nearest(name, self.used) if self.used else "Its demands have no patterns."
        if found in self.defined:
            raise ValueError(f"no demand in {self._name} uses the pattern {found!r}. {advice}")
        raise ValueError(f"{self._name} has no pattern {name!r}. {advice}")

    def meanings(self, heading: str) -> list[Meaning]:
        """Return what a heading may mean: two things if a pattern has a name such as `demand`."""
        overall = self.meaning(heading, None)
        found = [overall] if overall else []
        for name in sorted(self.defined, key=lambda each: (each != heading, -len(each), each)):
            whole = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.IGNORECASE)
            rest, count = whole.subn(" ", heading, count=1)
            if not count or not (own := self.meaning(rest, name)):
                continue
            if name in self.used and "pattern" in words(rest):
                return [own]
            if not overall or (name in self.used and not rest.strip()):
                self.pattern(name)
                return [*found, own]
        if not found:
            advice = nearest(heading, ["factor", "demand", *self.used, "time"])
            raise ValueError(
                "that is neither a time, a factor, a demand with a unit of flow such as "
                f"'demand (L/s)', nor a demand pattern of {self._name}. {advice}"
            )
        return found

    def meaning(self, heading: str, pattern: str | None) -> Meaning | None:
        """Read the words beside a pattern's id. None if some are unknown, or they say nothing."""
        unit = ""
        if found := _UNIT.search(heading):
            unit = found["code"] or f"{found['volume']}/{found['per']}"
            heading = heading.replace(found[0], " ", 1)
        said = words(heading)
        percent = "%" in heading or bool(said & _PERCENT)
        if said - _KNOWN or re.search(r"\d", heading):
            return None
        if unit:
            plain = not percent and not said & (_FACTOR | _MULTIPLIER)
            return Meaning(pattern, "flow", unit) if plain and self._is_flow(unit) else None
        multiplies = said & _MULTIPLIER or percent
        if said & _FACTOR or (multiplies and pattern is None):
            return Meaning(pattern, "factor", percent=percent, change=bool(said & _CHANGE))
        if said & _FLOW and not multiplies and "pattern" not in said:
            return Meaning(pattern, "flow")
        return None if pattern is None else Meaning(pattern, "multiplier", percent=percent)

    def _is_flow(self, unit: str) -> bool:
        try:
            return to_si(f"1 {unit}", "flow", self.network) > 0
        except ValueError:
            return False
