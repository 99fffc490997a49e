"""Ids in a model that was saved in a code page other than the Western one it is read in."""

import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import TypeVar

from hydro_opt.network.graph import Network
from hydro_opt.study.schema import Study
from hydro_opt.study.tables import LinkKeys, PumpKeys

T = TypeVar("T")
Switched = TypeVar("Switched", PumpKeys, LinkKeys)
CODE_PAGES = (
    *("utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gbk", "cp949", "cp950", "cp850", "mac-roman"),
)


def with_model_ids(study: Study, network: Network) -> Study:
    """Return a study with its ids spelled as the network has them."""
    links, nodes = network.link_index, network.node_index
    bypasses = {
        name: keys.model_copy(update={"bypass_of": _model_id(keys.bypass_of, links)})
        if isinstance(keys.bypass_of, str)
        else keys
        for name, keys in study.links.id.items()
    }
    bypasses = {name: _with_model_tank(keys, nodes) for name, keys in bypasses.items()}
    pumps = {name: _with_model_tank(keys, nodes) for name, keys in study.pumps.id.items()}
    stations = {
        name: keys.model_copy(update={"pumps": tuple(_model_id(p, links) for p in keys.pumps)})
        for name, keys in study.stations.id.items()
    }
    entries: dict[str, Mapping[str, object]] = {
        "tariff": _renamed(study.tariff.id, links),
        "pumps": _renamed(pumps, links),
        "links": _renamed(bypasses, links),
        "tanks": _renamed(study.tanks.id, nodes),
        "pressure": _renamed(study.pressure.id, nodes),
        "sources": _renamed(study.sources.id, nodes),
        "deliveries": _renamed(study.deliveries.id, nodes),
        "towers": _renamed(study.towers.id, nodes),
        "velocity": _renamed(study.velocity.id, links),
        "stations": stations,
    }
    changed = {
        table: getattr(study, table).model_copy(update={"id": by_id})
        for table, by_id in entries.items()
        if by_id != getattr(study, table).id
    }
    for table, chosen in (("sizing", "pipes"), ("valves", "sites")):
        lists = {
            key: tuple(_model_id(name, links) for name in names)
            for key in (chosen, "exclude")
            if (names := getattr(getattr(study, table), key))
        }
        if lists:
            changed[table] = getattr(study, table).model_copy(update=lists)
    if study.pumps.tank is not None:
        changed["pumps"] = _with_model_tank(changed.get("pumps", study.pumps), nodes)
    return study.model_copy(update=changed)


def _with_model_tank(keys: Switched, nodes: Collection[str]) -> Switched:
    if keys.tank is None:
        return keys
    return keys.model_copy(update={"tank": _model_id(keys.tank, nodes)})


def _renamed(entries: Mapping[str, T], known: Collection[str]) -> dict[str, T]:
    """Rename entries. A second one for the same element keeps its name, and so is refused."""
    renamed = {}
    for name, keys in entries.items():
        own = _model_id(name, known)
        renamed[name if own in entries or own in renamed else own] = keys
    return renamed


def _model_id(name: str, known: Collection[str]) -> str:
    """Return the one known id whose bytes spell a name in some code page, or else the name."""
    if name in known or name.isascii():
        return name
    spellings = set()
    for code_page in CODE_PAGES:
        for read_as in ("cp1252", "latin-1"):
            with suppress(UnicodeError):
                spellings.add(unicodedata.normalize("NFC", name).encode(code_page).decode(read_as))
    found = [spelling for spelling in spellings if spelling in known]
    return found[0] if len(found) == 1 else name
