"""Set-points as set-points.csv: the table for a controller, written and read back."""

import csv
import io
import os
import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames, guarded
from hydro_opt.files.schedule_file.origin import recorded_horizon
from hydro_opt.files.table.grid import END, START, Row, Table, words
from hydro_opt.files.table.numbers import bare_number, read_numbers
from hydro_opt.files.table.reader import frame_table, read_one
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.units_row import gives_units, with_units
from hydro_opt.network.graph import Link, Network, Pipe, Pump, Tank, Valve
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.network.units import FOOT
from hydro_opt.problem.policies.policy import Days
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints, TriggerBand
from hydro_opt.study.clock import show_clock
from hydro_opt.study.faults import listed, nearest

if TYPE_CHECKING:
    import pandas as pd

SET_POINTS = "set-points.csv"
BY_LEVEL, OFF, BYPASS = "level", "off", "bypass"

Cell = str | float | None

_MOST_TITLE_ROWS = 30
_LINK = frozenset({"link", "pump", "valve", "pipe"})
# The words that head each column of ids, days and times, and those that may stand beside them.
_ROLES = {
    "bypass_of": {"bypass"},
    "tank": {"tank"},
    "link": _LINK,
    "days": {"day", "days"},
    "mode": {"mode"},
    "from": START,
    "to": END,
}
_FILLERS = _LINK | {"id", "name", "of", "or", "time", "clock", "band", "kind", "type", "control"}
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_LENGTHS = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}
_LENGTHS |= {"ft": FOOT, "feet": FOOT}
_MODES = {"": "", BY_LEVEL: BY_LEVEL, "auto": BY_LEVEL, OFF: OFF, "closed": OFF, BYPASS: BYPASS}
_DAYS: dict[str, Days] = {
    **dict.fromkeys(("", "all", "alldays", "daily", "everyday", "monsun"), "all"),
    **dict.fromkeys(("weekdays", "weekday", "monfri"), "weekdays"),
    **dict.fromkeys(("weekends", "weekend", "satsun"), "weekends"),
}
# The highest relative speed that is not more likely to be a per cent or a frequency.
_HIGHEST_SPEED = 3.0


def headings(network: Network) -> tuple[str, ...]:
    """Return the columns of set-points.csv. Those of levels name the model's unit."""
    unit = network.units.length.name
    levels = f"on_level_{unit}", f"off_level_{unit}", "on_percent", "off_percent"
    return "link", "tank", "days", "from", "to", "mode", *levels, "setting", "bypass_of"


def set_point_rows(set_points: SetPoints, network: Network) -> list[dict[str, Cell]]:
    """Return a row for each link, kind of day and band, and then one for each bypass.

    Levels and settings are in the model's units. A cell that does not apply is None.
    """
    rows: list[tuple[Cell, ...]] = []
    size = network.units.length.size
    for trigger in set_points.triggers:
        tank = cast(Tank, network.node(trigger.tank))
        for days, bands in trigger.tables.items():
            for band, following in zip(bands, (*bands[1:], bands[0]), strict=True):
                edges = show_clock(band.start), show_clock(following.start or DAY)
                values: list[Cell] = [OFF, None, None, None, None]
                if band.on is not None and band.off is not None:
                    values = [BY_LEVEL, _shortest(band.on, size), _shortest(band.off, size)]
                    values += [round(percent_of(level, tank), 1) for level in (band.on, band.off)]
                setting = _written_setting(band.setting, trigger.link, network)
                rows.append((trigger.link, tank.id, days, *edges, *values, setting, None))
    for link, pump in set_points.bypasses:
        rows.append((link, *[None] * 4, BYPASS, *[None] * 5, pump))
    return [dict(zip(headings(network), row, strict=True)) for row in rows]


def write_set_points(set_points: SetPoints, network: Network) -> str:
    """Return the text of set-points.csv."""
    text = io.StringIO()
    writer = csv.DictWriter(text, headings(network), lineterminator="\n")
    writer.writeheader()
    for row in set_point_rows(set_points, network):
        ids = {key: guarded(str(row[key] or "")) for key in ("link", "tank", "bypass_of")}
        writer.writerow(row | ids)
    return text.getvalue()


def percent_of(level: float, tank: Tank) -> float:
    """Return a level in per cent of a tank's range. A level below that range is 0."""
    return max(0.0, 100 * (level - tank.min_level) / (tank.max_level - tank.min_level or 1.0))


def _shortest(value: float, size: float) -> float:
    """Return an SI value in a unit of some size, in the fewest digits that lose nothing."""
    for digits in range(1, 18):
        if (rounded := float(f"{value / size:.{digits}g}")) * size == value:
            return rounded
    return value / size


def _written_setting(setting: float | None, link: str, network: Network) -> Cell:
    if setting is None:
        return "open" if isinstance(network.link(link), Valve) else None
    return _shortest(setting, network.setting_unit(link).size)


def set_points_path(path: str | os.PathLike[str]) -> Path:
    """Return a file's own path, or that of the set-points in a result's folder."""
    return Path(path, SET_POINTS) if os.path.isdir(path) else Path(path)


def is_set_points(source: object) -> bool:
    """Whether a file, a result's folder or a DataFrame holds set-points, sound or not.

    A folder whose last result was a schedule does not, even if an edited table was left in it.
    """
    if not isinstance(source, str | os.PathLike):
        if getattr(source, "attrs", {}).get("time_unit") == "s":
            return False  # a schedule's table, whose headings are ids
        return _heads_levels(_columns([str(each) for each in getattr(source, "columns", ())]))
    if os.path.isdir(source):
        return os.path.isfile(set_points_path(source)) and not recorded_horizon(
            Path(source, "schedule.csv")
        )
    found: list[Table] = []
    try:
        read_one(Path(source), lambda table: found.append(_body(table)))
    except InputError:
        return bool(found) or Path(source).name == SET_POINTS
    return True


def read_set_points(source: "str | os.PathLike[str] | pd.DataFrame", network: Network) -> SetPoints:
    """Read a file, a result's folder or a table. Pumps come first, in the model's order."""
    if isinstance(source, str | os.PathLike):
        path = set_points_path(source)
        return read_one(
            path, lambda table: _SetPointReader(_body(table, network.link_index), network).read()
        )
    index = [name for name in source.index.names if name is not None]
    ids = [name for name in ("link", "tank", "bypass_of") if name in source.columns]
    known = {*network.link_index, *network.node_index}
    own = {name: source[name].map(lambda c: guarded(c) if c in known else c) for name in ids}
    table = frame_table(source.assign(**own), "The table of set-points", index)
    return _SetPointReader(_body(table, network.link_index), network).read()


def _role(heading: str) -> str | None:
    """Return what a column holds, by the words of its heading."""
    own = words(heading)
    side = "on" if own & {"on", "start"} else "off" if own & {"off", "stop"} else None
    if side and ("%" in heading or own & {"percent", "pct", "cent"}):
        return f"{side}_percent"
    if side and (own & {"level", *_LENGTHS} or own in ({"on"}, {"off"})):
        return f"{side}_level"
    if own & {"setting", "speed"}:
        return "setting"
    own = words(_BRACKETS.sub("", heading))
    return next((r for r, names in _ROLES.items() if own & names and own <= _FILLERS | names), None)


def _columns(cells: list[str] | tuple[str, ...]) -> dict[str, list[int]]:
    columns = defaultdict(list)
    for column, cell in enumerate(cells):
        if role := _role(cell):
            columns[role].append(column)
    return dict(columns)


def _heads_levels(columns: Mapping[str, object]) -> bool:
    """Whether headings are those of set-points. A list of runs may be headed link,on,off."""
    levels = {"on_level", "off_level"} & columns.keys()
    return bool({"on_percent", "off_percent"} & columns.keys() or (levels and "tank" in columns))


def _body(table: Table, links: Container[str] = ()) -> Table:
    """Return the rows under the headings. A row of units is taken into those."""

    def names_a_link(row: Row) -> bool:
        return len(row.filled) > 1 and row.cell(columns.get("link", [0])[0]) in links

    for number, row in enumerate(table.rows[:_MOST_TITLE_ROWS]):
        if _heads_levels(columns := _columns(row.cells)):
            units = table.rows[min(number + 1, len(table.rows) - 1)]
            named = units.cell(columns.get("link", [0])[0]) or re.search(
                r"\d", "".join(units.cells)
            )
            if names_a_link(units) or (named and not gives_units(units)):
                return table.below(number + 1, row.cells, names_a_link)
            return table.below(number + 2, with_units(row, units), names_a_link)
    raise InputError(
        f"{table.source} is no table of set-points, which is headed such as "
        "link,tank,from,to,on_level,off_level."
    )


@dataclass(frozen=True)
class _BandRow:
    """One row's band. `end` is None if the row does not say."""

    row: Row
    tank: str
    days: Days
    band: TriggerBand
    end: int | None


class _SetPointReader:
    """Reads the body of one table, and refuses what a controller could not follow."""

    def __init__(self, table: Table, network: Network) -> None:
        self._table, self._network = table, network
        self._columns = _checked_columns(table)
        likely = (*(pump.id for pump in network.pumps), *network.operated)
        self._links = LinkNames(network, tuple(dict.fromkeys(likely)))
        # A spreadsheet changes the id of a tank just as it does that of a link.
        self._tanks = LinkNames(replace(network, links=cast(tuple[Link, ...], network.tanks)), ())
        self._numbers = {
            role: dict(zip(table.rows, read_numbers(table, self._bare(role)), strict=True))
            for role in ("on_level", "off_level", "on_percent", "off_percent", "setting")
        }
        times = [_as_number(self._cell(row, role)) for row in table.rows for role in ("from", "to")]
        self._times_are_fractions = all(time <= 1 for time in times if time is not None)

    def read(self) -> SetPoints:
        """Return the set-points."""
        bands: dict[str, list[_BandRow]] = defaultdict(list)
        bypasses: dict[str, tuple[str, Row]] = {}
        for row in self._table.rows:
            try:
                link, mode = self._link(row, "link"), self._mode(row)
                if link in bypasses or (mode == BYPASS and link in bands):
                    raise ValueError(f"{link} is a bypass, and so can have only one row.")
                if mode == BYPASS:
                    bypasses[link] = self._link(row, "bypass_of"), row
                else:
                    bands[link].append(self._band_row(row, link, mode))
            except ValueError as cause:
                raise self._table.error(row, str(cause)) from None
        for link, (pump, row) in bypasses.items():
            if pump not in bands:
                raise self._table.error(row, f"{link} bypasses {pump}, which has no set-points.")
        if not bands:
            raise InputError(f"{self._table.source} has headings, but no set-points under them.")
        order = {pump.id: None for pump in self._network.pumps} | dict(self._network.link_index)
        links = [link for link in order if link in bands]
        pairs = [(link, bypasses[link][0]) for link in order if link in bypasses]
        return SetPoints(
            tuple(self._trigger(link, bands[link]) for link in links),
            tuple(sorted(pairs, key=lambda pair: links.index(pair[1]))),
        )

    def _cell(self, row: Row, role: str) -> str:
        cell = row.cell(self._columns[role]) if role in self._columns else ""
        return "" if cell in ("-", "\u2013") else cell

    def _bare(self, role: str) -> list[str]:
        """Return a column's cells without the unit that its heading implies."""
        unit = "%" if role.endswith("percent") else self._length(role)[0]
        return [self._cell(row, role).removesuffix(unit).strip() for row in self._table.rows]

    def _length(self, role: str) -> tuple[str, float]:
        """Return the name and size of the unit in a column's heading, or else the model's."""
        heading, unit = (
            self._heading(role) if role in self._columns else "",
            self._network.units.length,
        )
        own = words(" ".join(_BRACKETS.findall(heading))) & _LENGTHS.keys() or words(heading)
        return next((each for each in _LENGTHS.items() if each[0] in own), (unit.name, unit.size))

    def _number(self, row: Row, role: str) -> float | None:
        cell, number = self._cell(row, role), self._numbers[role][row]
        if cell and number is None:
            raise ValueError(f"{cell!r} under {self._heading(role)} is no number.")
        return number

    def _heading(self, role: str) -> str:
        return self._table.headings[self._columns[role]]

    def _link(self, row: Row, role: str) -> str:
        if not (cell := self._cell(row, role)):
            raise ValueError(f"it names no link under {role}.")
        link = self._network.link(self._links.find(cell))
        if isinstance(link, Pipe) and link.check_valve:
            raise ValueError(f"pipe {link.id} has a check valve, which EPANET cannot control.")
        return link.id

    def _tank(self, row: Row) -> Tank:
        if not (cell := self._cell(row, "tank")):
            raise ValueError("it names no tank.")
        found = self._tanks.candidates(cell) or self._tanks.candidates(
            re.sub("(?i)^tank ", "", cell)
        )
        if len(found) > 1:
            raise ValueError(f"{cell!r} could be any of the tanks {listed(found)}.")
        if not found:
            advice = nearest(cell, (tank.id for tank in self._network.tanks))
            raise ValueError(f"the model has no tank {cell!r}. {advice}")
        return cast(Tank, self._network.node(found[0]))

    def _mode(self, row: Row) -> str:
        cell = self._cell(row, "mode")
        if (mode := _MODES.get(cell.lower())) is None:
            raise ValueError(f"the mode is {cell!r}. Write {BY_LEVEL}, {OFF} or {BYPASS}.")
        if self._cell(row, "bypass_of") and mode not in ("", BYPASS):
            raise ValueError(f"bypass_of is filled in, so the mode must be {BYPASS}, not {cell!r}.")
        if _MODES.get(self._cell(row, "setting").lower()) == OFF:
            return OFF
        return mode or (BYPASS if self._cell(row, "bypass_of") else BY_LEVEL)

    def _band_row(self, row: Row, link: str, mode: str) -> _BandRow:
        tank, cell = self._tank(row), self._cell(row, "days")
        if (days := _DAYS.get(re.sub(r"[\W_]", "", cell.lower()))) is None:
            raise ValueError(f"the days are {cell!r}. Write all, weekdays or weekends.")
        on = off = None
        if mode == BY_LEVEL:
            on, off = self._level(row, "on", tank), self._level(row, "off", tank)
            if on >= off:
                show = self._network.units.length.show
                raise ValueError(
                    f"the on level, {show(on)}, must be below the off level, {show(off)}."
                )
        start, end = self._time(row, "from"), self._time(row, "to")
        if start is None and end is not None:
            raise ValueError("the band has an end, but no time from which it holds.")
        band = TriggerBand(start or 0, on, off, self._setting(row, self._network.link(link)))
        return _BandRow(row, tank.id, days, band, end)

    def _time(self, row: Row, role: str) -> int | None:
        """Return seconds since midnight. A bare number is a fraction of a day, or else hours."""
        if not (cell := self._cell(row, role)):
            return None
        seconds = None
        if (number := _as_number(cell)) is None:
            seconds = stamps[0].seconds if len(stamps := parse_times(cell)) == 1 else None
        elif self._times_are_fractions:
            seconds = 60 * round(number * DAY / 60)
        elif not re.fullmatch(r"\d+[.,][1-4]\d?", cell) or cell.endswith("25"):
            seconds = 60 * round(number * HOUR / 60)
        if seconds is None or not 0 <= seconds <= DAY:
            raise ValueError(f"{cell!r} is no time of day. Write it such as 07:30.")
        return seconds % DAY

    def _level(self, row: Row, side: str, tank: Tank) -> float:
        """Return the on or off level in metres, from the level, its per cent, or both."""
        number, percent = self._number(row, f"{side}_level"), self._percent(row, side)
        unit, size = self._length(f"{side}_level")
        depth = tank.max_level - tank.min_level
        if number is None:
            if percent is None:
                raise ValueError(
                    f"it has no {side} level. Give one, or write {OFF} under mode to keep the link "
                    "off in this band."
                )
            level = round((tank.min_level + percent / 100 * depth) / size, 9) * size
            return min(tank.max_level, max(tank.min_level, level))
        level = number * size
        level = next((x for x in (tank.min_level, tank.max_level) if abs(x - level) < 1e-9), level)
        # An on level of 0 lets a link go on running, but never start.
        if not tank.min_level <= level <= tank.max_level and (level or side == "off"):
            raise ValueError(
                f"the {side} level, {number:g} {unit}, is outside tank {tank.id}, whose levels are "
                f"from {tank.min_level / size:g} to {tank.max_level / size:g} {unit}."
            )
        if percent is not None:
            rounding = max(0.5 if percent.is_integer() else 0.05, 0.5 * size / (depth or 1.0))
            if abs(percent_of(level, tank) - percent) > rounding + 1e-6:
                raise ValueError(
                    f"the {side} level, {number:g} {unit}, is {percent_of(level, tank):.1f} % of "
                    f"the range of tank {tank.id}, but {self._heading(f'{side}_percent')} says "
                    f"{percent:g}. Blank the one that you did not mean."
                )
        return level

    def _percent(self, row: Row, side: str) -> float | None:
        """Return a per cent. A workbook keeps a cell that shows 45 % as 0.45."""
        role = f"{side}_percent"
        if (percent := self._number(row, role)) is None:
            return None
        if 0 < percent <= 1 and not self._cell(row, role).endswith("%"):
            if all((each or 0) <= 1 for each in self._numbers["off_percent"].values()):
                return round(100 * percent, 9)
            if not self._table.delimiter and not self._cell(row, f"{side}_level"):
                raise ValueError(
                    f"{percent:g} under {self._heading(role)} may mean {100 * percent:g} %. Write "
                    "it in a cell that is not formatted as a per cent, or give the level."
                )
        if not 0 <= percent <= 100:
            raise ValueError(f"the {side} level, {percent:g} %, is outside the tank.")
        return percent

    def _setting(self, row: Row, link: Link) -> float | None:
        """Return a setting in SI. Without one, a valve has the model's, and a pump full speed."""
        cell = self._cell(row, "setting").lower()
        if cell in ("open", "full"):
            return None
        if not cell or _MODES.get(cell) == OFF:
            return link.setting if isinstance(link, Valve) else None
        share = _as_number(cell[:-1]) if cell.endswith("%") and isinstance(link, Pump) else None
        number = (self._number(row, "setting") if share is None else share / 100) or 0.0
        if isinstance(link, Pipe) or (isinstance(link, Valve) and link.kind == "GPV"):
            if number != 1:
                raise ValueError(f"{link.id} is either open or closed. Leave its setting blank.")
            return None
        if isinstance(link, Pump) and not 0 < number <= _HIGHEST_SPEED:
            raise ValueError(
                f"the setting of pump {link.id} is its relative speed, such as 1 or 0.9, not "
                f"{cell}. To keep it off, write {OFF} under mode."
            )
        if number < 0:
            raise ValueError(f"the setting of valve {link.id} cannot be negative.")
        unit, stated = (
            self._network.setting_unit(link.id),
            _BRACKETS.search(self._heading("setting")),
        )
        if unit.name and stated and stated[1].lower() != unit.name.lower():
            raise ValueError(f"the setting of {link.id} must be in {unit.name}, not {stated[1]}.")
        return number * unit.size

    def _trigger(self, link: str, rows: list[_BandRow]) -> LevelTrigger:
        """Return a link's tables. A row for all days counts for weekdays and for weekends."""
        for each in rows:
            if each.tank != rows[0].tank:
                raise self._table.error(
                    each.row,
                    f"{link} goes by tank {each.tank} here, but by tank {rows[0].tank} in row "
                    f"{rows[0].row.number}. A link has one tank.",
                )
        tables = []
        for days in ("all",) if all(r.days == "all" for r in rows) else ("weekdays", "weekends"):
            own = sorted((r for r in rows if r.days in ("all", days)), key=lambda r: r.band.start)
            if not own:
                raise self._table.error(rows[0].row, f"{link} has no rows for {days}. Add them.")
            for row, cause in _gaps_and_overlaps(own):
                raise self._table.error(row, f"{link} {cause}{f' on {days}' * (days != 'all')}.")
            tables.append(tuple(each.band for each in own))
        return LevelTrigger(link, rows[0].tank, *tables)


def _checked_columns(table: Table) -> dict[str, int]:
    columns = _columns(table.headings)
    for first, *others in columns.values():
        if others:
            names = " and ".join(repr(table.headings[each]) for each in (first, others[0]))
            raise InputError(f"{table.source}: the columns {names} say the same. Delete one.")
    for roles in (["link"], ["tank"], ["on_level", "on_percent"], ["off_level", "off_percent"]):
        if not columns.keys() & roles:
            raise InputError(f"{table.source} has no column headed {' or '.join(roles)}.")
    return {role: places[0] for role, places in columns.items()}


def _as_number(cell: str) -> float | None:
    """Read a cell that is just a number, with either decimal mark."""
    text = bare_number(cell) or ""
    return float(text.replace(",", ".")) if re.fullmatch(r"-?\d*[.,]?\d+", text) else None


def _gaps_and_overlaps(rows: list[_BandRow]) -> Iterator[tuple[Row, str]]:
    """Yield each band that does not end as the next begins. It may end a minute before that."""
    for each, following in zip(rows, (*rows[1:], rows[0]), strict=True):
        start, begins = each.band.start, following.band.start
        if start == begins and each is not following:
            yield (
                following.row,
                f"has a second band from {show_clock(start)}, beside that of row {each.row.number}",
            )
        if each.end is not None:
            length, room = ((edge - start - 1) % DAY + 1 for edge in (each.end, begins))
            if length < room - 60:
                yield (
                    each.row,
                    f"has no band from {show_clock(each.end)} to {show_clock(begins or DAY)}",
                )
            if length > room:
                cause = f"overlaps the band of row {following.row.number} from {show_clock(begins)}"
                yield each.row, f"has a band that {cause}"
