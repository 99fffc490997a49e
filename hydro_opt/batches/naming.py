"""Which scenarios add up to a total, and what scenarios, groups and folders are called."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import PurePath

from hydro_opt.api.file_system import RESERVED
from hydro_opt.batches.table import COLUMNS, InputSource, ScenarioSettings

# What may change from one day to the next within a group, and what may not.
_DAILY = ("tariff", "demand_factor", "forecast")
_LASTING = tuple(column for column in COLUMNS if column not in ("name", "date", *_DAILY))
_BY_INTEREST = dict.fromkeys(("network", "method", "study", *_DAILY, *_LASTING))
_WORDING = {
    "demand_factor": "demand x{:g}",
    "demand_band": "band {:g}",
    "seed": "seed {}",
    "time_limit": "{:g} s",
    "work_limit": "work {}",
}
_LONGEST_FOLDER = 60


def grouped(
    scenarios: Sequence[ScenarioSettings], variants: Sequence[object], consecutive: bool
) -> dict[str, list[int]]:
    """Return each group's scenarios by their places, in order of date. No day is in one twice.

    Scenarios of different `variants` are alternatives to each other, whatever their dates.
    """
    alike: dict[object, list[int]] = defaultdict(list)
    for place, (each, variant) in enumerate(zip(scenarios, variants, strict=True)):
        alike[_values(each, _LASTING), variant, each.tariff is None, each.date is None].append(
            place
        )
    groups: list[list[int]] = []
    for places in alike.values():
        dates = {scenarios[place].date for place in places}
        one_series = consecutive if dates == {None} else len(dates) == len(places)
        groups += [places] if one_series else _split(scenarios, places)
    groups = [sorted(g, key=lambda place: str(scenarios[place].date)) for g in sorted(groups)]
    varying = _telling([scenarios[group[0]] for group in groups], ())
    labels = []
    for group in groups:
        members = [scenarios[place] for place in group]
        shared = [column for column in varying if _kinds(members, [column]) == 1]
        settings = described(members[0], dict.fromkeys(["network", *shared]))
        labels.append(_own_name(members) or settings)
    return dict(zip(_distinct(labels, "{} ({})"), groups, strict=True))


def names_of(scenarios: Sequence[ScenarioSettings]) -> list[str]:
    """Return the scenarios' names. One that has none is called by what sets it apart."""
    columns = _telling(scenarios, ["date"])
    names = [s.name or described(s, columns) or described(s, ["network"]) for s in scenarios]
    return _distinct(names, "{} ({})")


def folders_of(names: Iterable[str]) -> list[str]:
    """Return a folder's name for each scenario that is safe on any file system."""
    plain = (re.sub(r"[^\w.-]+", "_", name)[:_LONGEST_FOLDER].strip("._-") for name in names)
    return _distinct([n if n and not RESERVED.match(n) else f"scenario{n}" for n in plain], "{}_{}")


def described(scenario: ScenarioSettings, columns: Iterable[str]) -> str:
    """Write some of a scenario's settings, such as `2026-01-31, auto, demand x1.1`."""
    parts = []
    for column in columns:
        value = getattr(scenario, column)
        if isinstance(value, InputSource):
            parts.append(PurePath(value.label).stem)
        elif value is not None:
            parts.append(_WORDING.get(column, "{}").format(value))
    return ", ".join(parts)


def _own_name(members: Sequence[ScenarioSettings]) -> str:
    """Return the name that the user gave to a group, if all its days are from one row."""
    if len(members) == 1:
        return members[0].name
    names = {each.name.replace(f", {each.date}", "", 1) for each in members}
    return names.pop() if len(names) == 1 else ""


def _split(scenarios: Sequence[ScenarioSettings], places: list[int]) -> Iterable[list[int]]:
    """Return a group for each combination of the daily columns, and another for each repeat."""
    groups: dict[object, list[int]] = defaultdict(list)
    repeats: Counter[object] = Counter()
    for place in places:
        daily = _values(scenarios[place], _DAILY)
        day = daily, scenarios[place].date
        repeats[day] += 1
        groups[daily, repeats[day]].append(place)
    return groups.values()


def _values(scenario: ScenarioSettings, columns: Iterable[str]) -> tuple[object, ...]:
    return tuple(getattr(scenario, column) for column in columns)


def _kinds(scenarios: Sequence[ScenarioSettings], columns: Sequence[str]) -> int:
    return len({_values(scenario, columns) for scenario in scenarios})


def _telling(scenarios: Sequence[ScenarioSettings], first: Sequence[str]) -> list[str]:
    """Return some first columns, and each other that tells more scenarios apart."""
    columns, kinds = list(first), _kinds(scenarios, first)
    for column in _BY_INTEREST:
        if (more := _kinds(scenarios, [*columns, column])) > kinds:
            columns, kinds = [*columns, column], more
    return columns


def _distinct(names: Iterable[str], numbered: str) -> list[str]:
    """Number the names that recur, in any case of letters."""
    taken: dict[str, str] = {}
    repeats: Counter[str] = Counter()
    for name in names:
        unique = name
        while unique.casefold() in taken:
            repeats[name] += 1
            unique = numbered.format(name, repeats[name] + 1)
        taken[unique.casefold()] = unique
    return list(taken.values())
