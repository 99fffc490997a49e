"""Lines of [PUMPS] that EPANET 2.2 and 2.3.5 read differently.

2.2 runs the forms of EPANET 1, with bare numbers, which 2.3.5 refuses. And 2.3.5 converts a metric
POWER from kW to horsepower twice, which `Project` undoes after it has opened a file.
"""

import math
import re
from collections.abc import Iterator
from itertools import count

from hydro_opt.epanet.project import SCALED_POWER
from hydro_opt.files.inp.curves import curves_in, head_curve_fault
from hydro_opt.files.inp.document import Document, InpLine, matches, number_in
from hydro_opt.files.inp.editing import Edit, remark_of
from hydro_opt.network.curves import Points
from hydro_opt.network.units import KILOWATTS_PER_HORSEPOWER, PER_CFS, model_units
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.phrases import some

_FIRST_VALUE = 3  # after the pump's id and its two nodes
_TRUE_POWER = re.compile(rb" ?true power ([\d.e+-]+) kW, " + re.escape(SCALED_POWER))
# EPANET 2.2 takes a POWER such as 20kW for the number with which it begins.
_WITH_A_UNIT = re.compile(rb"(\+?(?:\d+\.?\d*|\.\d+))(kW|hp)", re.IGNORECASE)
_METRIC = (b"SI", *(flow.encode() for flow in PER_CFS if model_units(flow, "m").metric))
_OLD_FORMS = (
    "With bare numbers a pump has one (its power), two (head and flow) or five (shut-off head, "
    "then head and flow twice)"
)


def convert_old_pumps(edit: Edit) -> list[str]:
    """Write the old forms of a pump's line as POWER, or as HEAD and a curve. Return the notes."""
    document, converted = edit.document, []
    old = [line for line in document.lines("PUMPS") if _is_old(line) and not old_pump_fault(line)]
    taken = curves_in(document) if old else {}
    names = (name for n in count(1) if (name := b"hydro-opt-pump-%d" % n) not in taken)
    for line in old:
        start, values = line.tokens[:_FIRST_VALUE], line.tokens[_FIRST_VALUE:]
        if points := _old_points(values):
            edit.replace(line, (*start, b"HEAD", name := next(names)))
            for flow, head in points:
                edit.add("CURVES", (name, b"%.15g" % flow, b"%.15g" % head))
        else:
            edit.replace(line, (*start, b"POWER", values[0]))
        converted.append(line)
    unit = b"KW" if _is_metric(document) else b"HP"
    for line in document.lines("PUMPS"):
        for at in _values_of(line, b"POWER")[-1:]:
            if (found := _WITH_A_UNIT.fullmatch(line.tokens[at])) and found[2].upper() == unit:
                edit.replace(line, _with(line, at, found[1]))
                converted.append(line)
    if not converted:
        return []
    note = (
        f"The line of pump {some(document.show(line.tokens[0]) for line in converted)} is in an "
        "old form, which EPANET 2.2 runs and 2.3.5 refuses. It is written as POWER and a number, "
        "or as HEAD and the curve that it describes."
    )
    return [RoutineNote(note)]


def old_pump_fault(line: InpLine) -> str | None:
    """Say why a line with bare numbers describes no pump, if it is one and does not."""
    if not _is_old(line):
        return None
    values = line.tokens[_FIRST_VALUE:]
    if len(values) in (3, 4) or not all(math.isfinite(number_in(each)) for each in values):
        return f"{_OLD_FORMS}, and no keyword. Or give it HEAD and a curve"
    if points := _old_points(values):
        fault = head_curve_fault(points)
        return fault and f"{_OLD_FORMS}. Here {fault}"
    return None if number_in(values[0]) > 0 else "A pump's power must be above 0"


def _is_old(line: InpLine) -> bool:
    return math.isfinite(number_in(b"".join(line.tokens[_FIRST_VALUE : _FIRST_VALUE + 1])))


def _old_points(values: tuple[bytes, ...]) -> Points:
    """Return the (flow, head) points. EPANET 2.2 ignores a sixth number, the highest flow."""
    x = [number_in(value) for value in values]
    if len(x) == 2:
        return ((x[1], x[0]),)
    return ((0.0, x[0]), (x[2], x[1]), (x[4], x[3])) if len(x) > 2 else ()


def write_power(edit: Edit, may_scale: bool = True) -> list[str]:
    """Give each metric constant-power pump the POWER with which the file is right, and warn.

    That is the true one, for EPANET 2.2. A file that 2.2 cannot read gets the smaller number that
    2.3.5 needs, and the true one in a comment.
    """
    document, names = edit.document, []
    pumps = list(_power_pumps(document)) if _is_metric(document) else []
    scaled = may_scale and bool(pumps) and _needs_version_2_3(document)
    for line, at in pumps:
        names.append(document.show(line.tokens[0]))
        true, remark = _true_power(line, at), _TRUE_POWER.sub(b"", remark_of(line))
        if scaled and true is None:
            power = float(line.tokens[at])
            remark += b" true power %.12g kW, " % power + SCALED_POWER
            smaller = b"%.12g" % (power * KILOWATTS_PER_HORSEPOWER)
            edit.replace(line, _with(line, at, smaller), remark=remark)
        elif not scaled and remark != remark_of(line):
            edit.replace(line, _with(line, at, true or line.tokens[at]), remark=remark)
    if not names:
        return []
    fault = f"EPANET 2.3.5 makes metric constant-power pumps 34 % too strong ({some(names)})."
    if scaled:
        return [
            f"{fault} EPANET 2.2 cannot read this model, so their POWER is written times "
            f"{KILOWATTS_PER_HORSEPOWER}, with which 2.3.5 gives the true power."
        ]
    return [
        f"{fault} Every figure here is for their true power, and the written file keeps it. Run "
        f"that file in EPANET 2.2, or for 2.3.5 multiply their POWER by {KILOWATTS_PER_HORSEPOWER}."
    ]


def pump_surprises(document: Document) -> list[str]:
    """Warn of pumps that have both a curve and a power, as the two versions choose differently."""
    both = [
        document.show(line.tokens[0])
        for line in document.lines("PUMPS")
        if _values_of(line, b"POWER") and _values_of(line, b"HEAD")
    ]
    if not both:
        return []
    return [
        f"Pump {some(both)} has both HEAD and POWER. The figures here follow the curve, as EPANET "
        "2.3.5 does, but EPANET 2.2 follows the power. Delete the one that is not meant."
    ]


def _is_metric(document: Document) -> bool:
    units = [
        line.tokens[1]
        for line in document.lines("OPTIONS")
        if matches(line.tokens[0], b"UNIT") and len(line.tokens) > 1
    ]
    return bool(units) and matches(units[-1], *_METRIC)


def _needs_version_2_3(document: Document) -> bool:
    """Whether a model has a section or a keyword that EPANET 2.2 refuses."""
    options = [b" ".join(line.tokens).upper() for line in document.lines("OPTIONS")]
    return (
        any(section.name == "LEAKAGE" for section in document.sections)
        or any(re.match(rb"BACK|UNIT\S* CMS|PRES\S* (BAR|FEET)", option) for option in options)
        or any(matches(b"".join(line.tokens[4:5]), b"PCV") for line in document.lines("VALVES"))
        or any(
            matches(line.tokens[-1], b"DISABLED") and matches(b"".join(line.tokens[3:4]), b"AT")
            for line in document.lines("CONTROLS")
        )
        or any(matches(line.tokens[0], b"DISABLED") for line in document.lines("RULES"))
    )


def _power_pumps(document: Document) -> Iterator[tuple[InpLine, int]]:
    """Yield each constant-power pump's line, and the place of its power in it."""
    for line in document.lines("PUMPS"):
        for at in _values_of(line, b"POWER")[-1:]:
            if not _values_of(line, b"HEAD") and 0 < number_in(line.tokens[at]) < math.inf:
                yield line, at


def _values_of(line: InpLine, keyword: bytes) -> list[int]:
    places = range(_FIRST_VALUE + 1, len(line.tokens), 2)
    return [at for at in places if matches(line.tokens[at - 1], keyword)]


def _true_power(line: InpLine, at: int) -> bytes | None:
    """Return the power in our comment, unless the user has since typed in another."""
    if not (found := _TRUE_POWER.search(line.comment)):
        return None
    scaled = number_in(found[1]) * KILOWATTS_PER_HORSEPOWER
    return found[1] if math.isclose(scaled, float(line.tokens[at]), rel_tol=1e-3) else None


def _with(line: InpLine, at: int, token: bytes) -> tuple[bytes, ...]:
    return (*line.tokens[:at], token, *line.tokens[at + 1 :])
