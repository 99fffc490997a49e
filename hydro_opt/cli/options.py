"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hydro_opt.errors import InputError

Network = Annotated[
    str, Argument(metavar="NETWORK", help="An EPANET .inp file, or a name from the catalogue.")
]
Study = Annotated[
    Path | None, Option(metavar="FILE", help="Limits and prices, in TOML. 'init' writes one.")
]
Tariff = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Prices, in .csv or .xlsx, in place of the study's or the model's."
    ),
]
Date = Annotated[
    str | None, Option(metavar="YYYY-MM-DD", help="The day to take from a dated tariff.")
]
TariffUnit = Annotated[
    str | None, Option(metavar="UNIT", help="The tariff's unit, such as EUR/MWh or p/kWh.")
]
TariffArea = Annotated[
    str | None, Option(metavar="AREA", help="The area to take from a tariff with several.")
]
TariffColumn = Annotated[
    str | None, Option(metavar="NAME", help="The column of the tariff that holds the prices.")
]
DayFirst = Annotated[
    bool | None,
    Option("--day-first/--month-first", help="How to read a tariff's date such as 03/04/2026."),
]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use. Default: all, up to 4.")]
TimeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", help="For the whole process. Default: 50, unless work is limited."),
]
WorkLimit = Annotated[
    int | None,
    Option(metavar="SOLVES", help="Limit hydraulic solves, not time: the run repeats exactly."),
]
Seed = Annotated[int, Option(metavar="N", help="The seed of the random choices.")]
Out = Annotated[Path, Option(metavar="DIR", help="Where to write.")]
MinPressure = Annotated[
    str | None,
    Option(
        metavar="P",
        help="At junctions with demand, in the model's unit or as in '30 m'. "
        "Default: the study's, or 20 m.",
    ),
]
MaxVelocity = Annotated[
    str | None,
    Option(metavar="V", help="In pipes and valves, in the model's unit or as in '2 m/s'."),
]
Method = Annotated[
    str,
    Option(metavar="NAME", help="auto, minlp, hybrid, benders, nlp, convex, flow, or a plug-in."),
]
Solver = Annotated[
    str | None,
    Option(metavar="NAME", help="In place of the method's own, such as bonmin or gurobi."),
]
MethodOptions = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="An option of the method. May be repeated.")
]


def by_name(flag: str, pairs: list[str] | None, form: str) -> dict[str, str]:
    """Read the values of an option that is repeated in a form such as KEY=VALUE."""
    named = {}
    for pair in pairs or ():
        name, equals, value = (part.strip() for part in pair.rpartition("="))
        if not equals:
            raise InputError(f"{flag} takes {form}, not {pair!r}.")
        if name in named:
            raise twice(flag, name)
        named[name] = value
    return named


def method_options(pairs: list[str] | None) -> dict[str, str]:
    """Read the values of --option."""
    return by_name("--option", pairs, "KEY=VALUE, such as variant=b")


def twice(flags: str, name: str) -> InputError:
    """Return the error for a name that is given more than once."""
    return InputError(f"{flags}: {name!r} is given twice. Keep one.")
