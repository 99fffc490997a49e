"""A small network built by hand, so that these tests need no EPANET."""

from dataclasses import replace
from pathlib import Path

from hydro_opt.network.curves import ConstantPower
from hydro_opt.network.graph import Demand, Junction, Network, Pipe, Pump, Reservoir, Tank, Valve
from hydro_opt.network.operation import DAY, HOUR, Times
from hydro_opt.network.units import model_units
from hydro_opt.problem.billing import Prices

TARIFFS = Path(__file__).parents[1] / "data" / "tariffs"
THREE_RATES = Prices((0, 7 * HOUR, 16 * HOUR, 20 * HOUR, 23 * HOUR), (0.06, 0.14, 0.28, 0.14, 0.06))
HOURLY = [0.06] * 7 + [0.14] * 9 + [0.28] * 4 + [0.14] * 3 + [0.06]


def pump(name, **changes):
    return Pump(name, "R", "J1", ConstantPower(1e4), **changes)


def town(pumps=None, start_hour=0, us=False, **changes):
    network = Network(
        title="town",
        nodes=(
            Junction("J1", 0.0),
            Junction("J2", 0.0, (Demand(0.01),)),
            Junction("J3", 0.0, (Demand(0.01),)),
            Reservoir("R", 0.0),
            Tank("T1", 40.0, 3.0, 1.0, 6.0, 10.0),
            Tank("T2", 40.0, 2.0, 0.0, 4.0, 10.0),
        ),
        links=(
            Pipe("L1", "J1", "T1", 100.0, 0.3, 120.0),
            Pipe("CV", "T1", "J2", 100.0, 0.3, 120.0, check_valve=True),
            *((pump("P1", price=0.1), pump("P2", price=0.1)) if pumps is None else pumps),
            Valve("PRV", "J2", "J3", "PRV", 0.2, 30.0),
            Valve("FCV", "J1", "J3", "FCV", 0.2, 0.02),
        ),
        units=model_units("GPM", "psi") if us else model_units("LPS", "m"),
        times=Times(DAY, HOUR, HOUR, 0, HOUR, 360, start_hour * HOUR),
    )
    return replace(network, **changes)


def saved(folder, content, name="file.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(folder, *sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"
