"""The options that say what holds on the day, which several commands take alike."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hydro_opt.cli import options
from hydro_opt.cli.endings import clean_ending

if TYPE_CHECKING:
    from hydro_opt.api.arguments import Conditions


def _repeated(metavar: str, meaning: str) -> object:
    return Option(metavar=metavar, help=f"{meaning} May be repeated.")


def _conditions(
    date: options.Date = None,
    tariff_unit: options.TariffUnit = None,
    tariff_area: options.TariffArea = None,
    tariff_column: options.TariffColumn = None,
    day_first: options.DayFirst = None,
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
    demand_factor: Annotated[
        float | None, Option(metavar="X", help="Multiplies all demand.")
    ] = None,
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
        "levels": options.by_name("--level", level, "TANK=LEVEL, such as T1=3.2") or None,
        "pumps": _pumps(running or [], stopped or [], starts) or None,
        "out_of_service": [] if out_of_service == ["none"] else out_of_service or None,
        "state": state,
        "forecast": forecast,
        "demand_factor": demand_factor,
        "demand_band": demand_band,
    }


def with_conditions(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those options, in place of its last parameter, `conditions`."""
    shared = inspect.signature(_conditions).parameters
    own = list(inspect.signature(command).parameters.values())[:-1]

    @wraps(command)
    def run(**given: object) -> None:
        values = {name: given.pop(name) for name in shared}
        with clean_ending():
            conditions = _conditions(**values)  # type: ignore[arg-type]
        command(**given, conditions=conditions)

    parameters = [*own, *shared.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _pumps(
    running: list[str], stopped: list[str], starts: list[str] | None
) -> dict[str, dict[str, object]]:
    pumps: dict[str, dict[str, object]] = {}
    for text, on in (*((each, True) for each in running), *((each, False) for each in stopped)):
        name, equals, since = text.rpartition("=") if "=" in text else (text, "", "")
        if name in pumps:
            raise options.twice("--running and --stopped", name)
        pumps[name] = {"on": on, "since": since} if equals else {"on": on}
    for name, count in options.by_name("--starts", starts, "PUMP=N, such as P1=2").items():
        pumps.setdefault(name, {})["starts"] = int(count) if count.isdecimal() else count
    return pumps
