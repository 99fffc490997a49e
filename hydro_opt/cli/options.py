"""The arguments and options that several commands share, among them the day's conditions."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hydro_opt.errors import InputError

if TYPE_CHECKING:
    from hydro_opt.api.arguments import Conditions


# A command's function returns the exit status, or None for success.
Command = Callable[..., int | None]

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
DemandFactor = Annotated[float | None, Option(metavar="X", help="Multiplies all demand.")]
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
Strict = Annotated[bool, Option("--strict", help="Ease no default limit: fail instead.")]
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
Verbose = Annotated[
    int,
    Option(
        "--verbose",
        "-v",
        count=True,
        metavar="",
        show_default=False,
        help="Write a log to standard error. Give it twice for more detail.",
    ),
]


def _by_name(flag: str, pairs: list[str] | None, form: str) -> dict[str, str]:
    """Read the values of an option that is repeated in a form such as KEY=VALUE."""
    named = {}
    for pair in pairs or ():
        name, equals, value = (part.strip() for part in pair.rpartition("="))
        if not equals:
            raise InputError(f"{flag} takes {form}, not {pair!r}.")
        if name in named:
            raise _twice(flag, name)
        named[name] = value
    return named


def method_options(pairs: list[str] | None) -> dict[str, str]:
    """Read the values of --option."""
    return _by_name("--option", pairs, "KEY=VALUE, such as variant=b")


def _twice(flags: str, name: str) -> InputError:
    """Return the error for a name that is given more than once."""
    return InputError(f"{flags}: {name!r} is given twice. Keep one.")


def _repeated(metavar: str, meaning: str) -> object:
    return Option(metavar=metavar, help=f"{meaning} May be repeated.")


def _conditions(
    date: Date = None,
    tariff_unit: TariffUnit = None,
    tariff_area: TariffArea = None,
    tariff_column: TariffColumn = None,
    day_first: DayFirst = None,
    at: Annotated[
        str | None, Option(metavar="HH:MM", help="Begin at this time of day, or 'now'.")
    ] = None,
    ahead: Annotated[
        str | None, Option(metavar="LENGTH", help="Such as 24h. Default: to the horizon's end.")
    ] = None,
    level: Annotated[list[str] | None, _repeated("TANK=LEVEL", "A measured level.")] = None,
    running: Annotated[
        list[str] | None, _repeated("PUMP[=HH:MM]", "A pump that is on, and since when.")
    ] = None,
    stopped: Annotated[
        list[str] | None, _repeated("PUMP[=HH:MM]", "A pump that is off, and since when.")
    ] = None,
    starts: Annotated[list[str] | None, _repeated("PUMP=N", "Its starts so far today.")] = None,
    out_of_service: Annotated[
        list[str] | None, _repeated("PUMP", "It cannot run; or 'none'.")
    ] = None,
    state: Annotated[
        Path | None,
        Option(metavar="FILE", help="All these, in TOML or JSON; or a result to go on from."),
    ] = None,
    forecast: Annotated[
        Path | None, Option(metavar="FILE", help="Demand over time, overall or by pattern.")
    ] = None,
    demand_factor: DemandFactor = None,
    demand_band: Annotated[
        str | None,
        Option(metavar="SHARE", help="Such as 10%: limits must hold with demand that far off."),
    ] = None,
) -> "Conditions":
    return {
        "date": date,
        "tariff_unit": tariff_unit,
        "tariff_area": tariff_area,
        "tariff_column": tariff_column,
        "day_first": day_first,
        "at": at,
        "ahead": ahead,
        "levels": _by_name("--level", level, "TANK=LEVEL, such as T1=3.2") or None,
        "pumps": _pumps(running or [], stopped or [], starts) or None,
        "out_of_service": [] if out_of_service == ["none"] else out_of_service or None,
        "state": state,
        "forecast": forecast,
        "demand_factor": demand_factor,
        "demand_band": demand_band,
    }


def with_conditions(command: Command) -> Command:
    """Give a command those options, in place of its last parameter, `conditions`."""
    shared = inspect.signature(_conditions).parameters
    own = list(inspect.signature(command).parameters.values())[:-1]

    @wraps(command)
    def run(**given: object) -> int | None:
        values = {name: given.pop(name) for name in shared}
        return command(**given, conditions=_conditions(**values))  # type: ignore[arg-type]

    return with_parameters(run, [*own, *shared.values()])


def with_parameters(command: Command, parameters: list[inspect.Parameter]) -> Command:
    """Show Typer these parameters in place of the function's own."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _pumps(
    running: list[str], stopped: list[str], starts: list[str] | None
) -> dict[str, dict[str, object]]:
    pumps: dict[str, dict[str, object]] = {}
    for text, on in (*((each, True) for each in running), *((each, False) for each in stopped)):
        name, equals, since = text.rpartition("=") if "=" in text else (text, "", "")
        if name in pumps:
            raise _twice("--running and --stopped", name)
        pumps[name] = {"on": on, "since": since} if equals else {"on": on}
    for name, count in _by_name("--starts", starts, "PUMP=N, such as P1=2").items():
        pumps.setdefault(name, {})["starts"] = int(count) if count.isdecimal() else count
    return pumps
