"""Where a tariff says that its times are in UTC, or a fixed offset from it."""

import re

from hydro_opt.files.table.grid import words
from hydro_opt.files.table.stamps import Stamp
from hydro_opt.files.tariff_file.layout import Layout
from hydro_opt.network.operation import HOUR

_SHIFT = r"([-+\u2212]) ?([01]?\d)(?::?(00|30|45))?(?!\d)"
_UTC = re.compile(
    rf"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[UG])))(?:utc|gmt)(?![a-z])(?: ?{_SHIFT})?", re.I
)
_ZONE_CELL = re.compile(rf"(?:etc/)?(?:utc|gmt)(?: ?{_SHIFT})?|[-+]\d\d:\d\d", re.I)
_LOCAL = {"local", "bst", "cet", "cest", "eet", "eest", "wet", "est", "edt", "cst", "pst", "aest"}


def utc_offsets(layout: Layout, stamps: list[Stamp]) -> list[int | None]:
    """Return each row's seconds ahead of UTC: by its time, a column, a heading or the title."""
    table = layout.table
    places = [table.headings[c] for c in (layout.start, layout.end, layout.date) if c is not None]
    # In a title, `published 12:45 UTC` says nothing of the rows.
    places.append(re.sub(r"(?i):\d\d ?\(?(utc|gmt)", "", table.titles))
    said = next((text for text in places if _UTC.search(text) or words(text) & _LOCAL), "")
    found = _UTC.search(said)
    local = words(said) & _LOCAL and not (found and found[1])
    overall = _shift(found[0]) if found and not local else None
    offsets = []
    for row, stamp in zip(table.rows, stamps, strict=True):
        zone = next(filter(_ZONE_CELL.fullmatch, row.cells), None)
        stated = overall if zone is None else _shift(zone)
        offsets.append(stated if stamp.offset is None else stamp.offset)
    return offsets


def _shift(zone: str) -> int:
    found = re.search(_SHIFT, zone)
    if found is None:
        return 0
    return (1 if found[1] == "+" else -1) * (int(found[2]) * HOUR + int(found[3] or 0) * 60)
