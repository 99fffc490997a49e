"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
Workers = Annotated[
    int | None, Option(metavar="N", help="Processes to use. Default: the cores, up to 4.")
]
