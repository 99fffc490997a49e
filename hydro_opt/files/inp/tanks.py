"""Changes to [TANKS] after which EPANET neither loses water nor makes it up.

EPANET 2.3.5 does so for two reasons. The head that it works out from a full tank's volume can fall
a rounding error short of the top, so that the inlet never shuts: `round_tops` mends that in the
last digits of a level. And it has no tolerance at a tank's limits, which `with_shutting_curves`
gives it.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count

from hydro_opt.epanet.tank_limits import cylinder, foot_in, shut_at_floor, shut_at_top
from hydro_opt.files.inp.curves import curves_in
from hydro_opt.files.inp.document import Document, InpLine, matches, number_in
from hydro_opt.files.inp.editing import Edit, is_ours, remark_of
from hydro_opt.problem.messages import SeriousWarning
from hydro_opt.problem.phrases import some

# The places in a line of [TANKS].
ELEVATION, INITIAL_LEVEL, MIN_LEVEL, MAX_LEVEL, DIAMETER, MIN_VOLUME, CURVE, OVERFLOW = range(1, 9)
_NO_CURVE = b"*"
_LAST_DIGIT, _MOST_TRIES = 1e-11, 40
_ROUNDED = b"last digits set so that EPANET 2.3.5 shuts the full tank"
_SHUTTING = b"this curve lets EPANET 2.3.5 shut the tank at its limits"
_BEFORE = re.compile(rb" ?" + re.escape(_SHUTTING) + rb"; was minimum (\S+), curve (.+)$")
_OUR_CURVE = b"hydro-opt-tank-"


@dataclass(frozen=True)
class TankLine:
    """A line that defines a tank, with its numbers in the model's units."""

    line: InpLine
    elevation: float
    initial_level: float
    min_level: float
    max_level: float
    diameter: float
    min_volume: float

    @property
    def curve(self) -> bytes | None:
        """The id of the volume curve, if there is one."""
        name = b"".join(self.line.tokens[CURVE : CURVE + 1])
        return name if name and not name.startswith(_NO_CURVE) else None

    @property
    def overflows(self) -> bool:
        """Whether the tank is meant to spill."""
        return matches(b"".join(self.line.tokens[OVERFLOW : OVERFLOW + 1]), b"YES")

    def with_tokens(self, changes: Mapping[int, bytes]) -> list[bytes]:
        """Return the line's tokens with some changed, or added at its end."""
        tokens = list(self.line.tokens)
        tokens += [b"0"] * (max(changes) + 1 - len(tokens))
        return [changes.get(place, token) for place, token in enumerate(tokens)]


def tank_lines(document: Document) -> Iterator[TankLine]:
    """Yield the lines that give a tank's levels and diameter, in the order of the file."""
    lines = (*document.lines("TANKS"), *document.lines("RESERVOIRS"))
    for line in sorted(lines, key=lambda line: line.index):
        if len(line.tokens) > DIAMETER:
            numbers = [number_in(token) for token in (*line.tokens, b"0")[ELEVATION:CURVE]]
            yield TankLine(line, *numbers)


def give_diameters(edit: Edit) -> list[str]:
    """Give a diameter to each tank that has a volume curve and none. Warn of any other.

    EPANET takes a tank of diameter 0 for a reservoir. With a curve, any diameter gives one result.
    """
    document, mended, endless = edit.document, list[str](), list[str]()
    for tank in tank_lines(document):
        if tank.diameter == 0 and tank.max_level > tank.min_level:
            (mended if tank.curve else endless).append(document.show(tank.line.tokens[0]))
            if tank.curve:
                edit.replace(tank.line, tank.with_tokens({DIAMETER: b"1"}))
    fault = "has a diameter of 0, so EPANET takes it for a reservoir that never runs out"
    notes: list[str] = []
    if endless:
        notes.append(
            SeriousWarning(
                f"Tank {some(endless)} {fault}. Its water then costs nothing, and costs and "
                "savings are wrong if it is a real tank. Give it a diameter or a volume curve."
            )
        )
    if mended:
        notes.append(
            f"Tank {some(mended)} {fault}, in spite of its volume curve. It is given a diameter "
            "of 1, so that the curve counts."
        )
    return notes


def round_tops(edit: Edit, metric: bool) -> None:
    """Move a level of each round tank whose inlet would never shut, by less than 1e-9."""
    foot = foot_in(metric)
    for tank in tank_lines(edit.document):
        low, high = tank.min_level, tank.max_level
        if tank.curve or tank.overflows or not tank.diameter > 0 or _shuts(tank, low, high, foot):
            continue
        # A tank that starts full must still do so.
        moves_top = tank.initial_level < high
        for n in range(1, _MOST_TRIES):
            text = b"%.15g" % ((high if moves_top else low) + n * _LAST_DIGIT)
            levels = (low, float(text)) if moves_top else (float(text), high)
            if levels[0] <= tank.initial_level and _shuts(tank, *levels, foot):
                tokens = tank.with_tokens({MAX_LEVEL if moves_top else MIN_LEVEL: text})
                remark = remark_of(tank.line).removesuffix(_ROUNDED) + b" " + _ROUNDED
                edit.replace(tank.line, tokens, remark=remark)
                break


def _shuts(tank: TankLine, low: float, high: float, foot: float) -> bool:
    """Work out a full tank's head with EPANET's own arithmetic, and compare it with the top."""
    (_, empty), (_, full) = cylinder(low, high, tank.diameter, tank.min_volume)
    base, across, cube = tank.elevation / foot, tank.diameter / foot, foot * foot * foot
    area = math.pi * (across * across) / 4
    return not area or base + low / foot + (full / cube - empty / cube) / area >= base + high / foot


def with_rounded_tops(inp: bytes, metric: bool) -> bytes:
    """Return a model's text after `round_tops`."""
    edit = Edit(Document(inp, "the model", "latin-1"))
    round_tops(edit, metric)
    return edit.apply()


def with_shutting_curves(
    inp: bytes, metric: bool, tops: Mapping[int, float], floors: Mapping[int, float]
) -> bytes:
    """Return a model's text in which some tanks shut within a tolerance of their limits.

    `tops` and `floors` map a place in `Network.tanks` to the least volume of that tolerance, in
    the model's unit. A tank that has such a curve already is left alone.
    """
    edit, foot = Edit(Document(inp, "the model", "latin-1")), foot_in(metric)
    curves = curves_in(edit.document)
    names = (name for n in count(1) if (name := _OUR_CURVE + b"%d" % n) not in curves)
    tanks = (tank for tank in tank_lines(edit.document) if tank.diameter)
    for place, tank in enumerate(tanks):
        low, high = tank.min_level, tank.max_level
        if not (place in tops or place in floors) or _BEFORE.search(remark_of(tank.line)):
            continue
        own = curves.get(tank.curve or b"") or cylinder(low, high, tank.diameter, tank.min_volume)
        curve, changes = own, {}
        if place in floors:
            curve = shut_at_floor(curve, low, high, tank.elevation, foot, floors[place])
        if curve is not own:
            changes[MIN_LEVEL] = b"%r" % curve[0][0]
            if tank.initial_level < curve[0][0]:
                changes[INITIAL_LEVEL] = changes[MIN_LEVEL]
        if place in tops:
            curve = shut_at_top(curve, low, high, foot, tops[place])
        if curve is not own:
            changes[CURVE] = name = next(names)
            before = tank.line.tokens[MIN_LEVEL], tank.curve or _NO_CURVE
            remark = (
                remark_of(tank.line) + b" " + _SHUTTING + b"; was minimum %s, curve %s" % before
            )
            edit.replace(tank.line, tank.with_tokens(changes), remark=remark)
            for level, volume in curve:
                edit.add("CURVES", (name, b"%r" % level, b"%r" % volume))
    return edit.apply()


def remove_shutting_curves(edit: Edit) -> None:
    """Give tanks their own shape back, in a model that was written with such curves."""
    used = set()
    for tank in tank_lines(edit.document):
        remark, ours = remark_of(tank.line), (tank.curve or b"").startswith(_OUR_CURVE)
        if not ours or not (before := _BEFORE.search(remark)):
            used.add(tank.curve)
            continue
        changes = {CURVE: before[2]}
        if 0 < tank.min_level - number_in(before[1]) < 1e-4:  # or else the user has changed it
            changes[MIN_LEVEL] = before[1]
            if tank.initial_level == tank.min_level:
                changes[INITIAL_LEVEL] = before[1]
        tokens = tank.with_tokens(changes)
        tokens = tokens[:CURVE] if tokens[CURVE:] == [_NO_CURVE] else tokens
        edit.replace(tank.line, tokens, remark=remark[: before.start()])
    for line in edit.document.lines("CURVES"):
        if line.tokens[0].startswith(_OUR_CURVE) and is_ours(line) and line.tokens[0] not in used:
            edit.remove(line)
