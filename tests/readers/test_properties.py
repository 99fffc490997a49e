"""Random files read back as they were written, and damaged ones raise only `InputError`."""

import json
import re
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file import with_forecast
from hydro_opt.files.inp import read_model
from hydro_opt.files.pipe_catalogue import read_catalogue
from hydro_opt.files.schedule_file import read_schedule, schedule_table, write_schedule
from hydro_opt.files.state_file import read_state
from hydro_opt.files.study_file import load_problem
from hydro_opt.files.study_template import study_template
from hydro_opt.files.tariff_file import read_tariff
from hydro_opt.files.time_series import read_quantity
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.study.state import ReportedState
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import CalendarPeriod
from hydro_opt.workers.worker import Worker
from tests.inp.support import CASES, run
from tests.study.support import TARIFFS, saved, town

from .support import ENCODINGS, NEWLINES, cut_days, damaged, decimals, dialects, seeded
from .test_quantity import CARBON

WHOLE_DAY = CalendarPeriod(None, 0, DAY)
QUARTERS = np.arange(0, DAY, 900)
PRICE_UNITS = {"Price (€/kWh)": 1, "EUR/MWh": 1000, "Rate (p/kWh)": 100}
CARBON_UNITS = {"kg/kWh": 1, "Carbon intensity (gCO2/kWh)": 1000, "CO2 kg per MWh": 1000}


@pytest.fixture(scope="module")
def model():
    with Worker() as worker:
        return read_model(CASES / "base.inp", worker)


@pytest.fixture(scope="module")
def problem():
    return load_problem(town()).problem


def in_force(starts, values, times=QUARTERS):
    return [values[np.searchsorted(starts, time, side="right") - 1] for time in times]


@st.composite
def series_files(draw, units, numbers):
    """Draw a file of one column of numbers, its day, and its values in the base unit."""
    day, heading = draw(cut_days()), draw(st.sampled_from(list(units)))
    values = [draw(numbers) for _ in day.starts]
    rows = day.rows([heading], [[value * units[heading]] for value in values])
    return draw(dialects).content(rows), day, values


tariffs = series_files(PRICE_UNITS, decimals(-0.1, 0.9))
intensities = series_files(CARBON_UNITS, decimals(0, 1.2))
forecasts = series_files({"factor": 1, "demand (%)": 100, "DEM factor": 1}, decimals(0.6, 1.5))


@seeded
@given(tariffs, st.integers(0, 23), st.integers(1, 3))
def test_a_tariff_reads_back(tmp_path, file, start_hour, count):
    content, day, prices = file
    period = CalendarPeriod(day.date, start_hour * HOUR, count * DAY)
    found = read_tariff(saved(tmp_path, content), PriceKeys(), period).prices
    times = np.arange(0, period.duration, 900)
    expected = in_force(day.starts, prices, (times + period.start_clock) % DAY)
    assert list(found.at(times)) == pytest.approx(expected)


@seeded
@given(intensities)
def test_another_quantity_reads_back(tmp_path, file):
    content, day, values = file
    found = read_quantity(saved(tmp_path, content), CARBON, WHOLE_DAY).prices
    assert list(found.at(QUARTERS)) == pytest.approx(in_force(day.starts, values))


@seeded
@given(forecasts)
def test_epanet_draws_what_a_forecast_says(tmp_path, model, file):
    content, day, factors = file
    inp, _ = with_forecast(model, saved(tmp_path, content), WHOLE_DAY)
    before, after = (run(text) for text in (model.inp, inp))
    ratios = np.divide(*(in_force(each.times, each.demands[:, 1]) for each in (after, before)))
    expected = in_force(day.starts, factors)
    steps = {later - earlier for earlier, later in pairwise(day.starts)}
    if len(day.starts) > 2 and len(steps) == 1 and day.headings[-1] == "start":
        # Evenly spaced rows last one step each, and then the model's own demand stays.
        expected = in_force([*day.starts, day.starts[-1] + min(steps)], [*factors, 1])
    assert list(ratios) == pytest.approx(expected, rel=1e-5)


@st.composite
def schedule_files(draw):
    """Draw a table, a list of events or a list of runs, its day, and each pump's speeds."""
    day, pumps = draw(cut_days()), ["P1", "P2"]
    speeds = {pump: [draw(st.sampled_from([0, 1, 0.85])) for _ in day.starts] for pump in pumps}
    off, on = draw(st.sampled_from([("off", "on"), ("0", "1"), ("FALSE", "TRUE")]))
    cells = {p: [{0: off, 1: on}.get(speed, speed) for speed in speeds[p]] for p in pumps}
    if draw(st.booleans()):
        rows = day.rows(pumps, [list(row) for row in zip(*cells.values(), strict=True)])
    else:
        first, second = (day.rows(["pump", "status"], [[p, c] for c in cells[p]]) for p in pumps)
        rows = first + second[1:]
    return draw(dialects).content(rows), day, speeds


@seeded
@given(schedule_files())
def test_a_schedule_reads_back(tmp_path, problem, file):
    content, day, speeds = file
    schedule, _ = read_schedule(saved(tmp_path, content), problem)
    for pump, own in speeds.items():
        runs = schedule.runs_of(pump)
        found = [sum(each.setting for each in runs if each.start <= t < each.end) for t in QUARTERS]
        assert found == in_force(day.starts, own)


@st.composite
def catalogue_files(draw):
    """Draw a catalogue, and its diameters in metres with their costs per metre."""
    inches = sorted(draw(st.sets(st.integers(2, 60), min_size=1, max_size=8)))
    sizes = [(inch * 0.0254, draw(decimals(1, 3000))) for inch in inches]
    diameter, width = draw(st.sampled_from([("Diameter (mm)", 0.001), ("size_in", 0.0254)]))
    cost, length = draw(st.sampled_from([("cost", 1), ("Preis (€/km)", 1000), ("$/ft", 0.3048)]))
    rows = [[size / width, price * length] for size, price in draw(st.permutations(sizes))]
    rows, step = [[diameter, cost], *rows], draw(st.sampled_from([1, -1]))
    return draw(dialects).content([row[::step] for row in rows]), sizes


@seeded
@given(catalogue_files())
def test_a_catalogue_reads_back(tmp_path, file):
    content, sizes = file
    found = read_catalogue(saved(tmp_path, content), town()).sizes
    assert np.allclose([(size.diameter, size.cost) for size in found], sizes, rtol=1e-3, atol=0)


def toml_content(draw, tables):
    """Write tables of keys under headings, with dots or inline, in some encoding."""
    lines, style = ["# Übersicht"], draw(st.sampled_from(["headings", "dots", "inline"]))
    for name, keys in tables.items():
        pairs = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        lines += {
            "headings": [f"[{name}]", *pairs],
            "dots": [f"{name}.{pair}" for pair in pairs],
            "inline": [f"{name} = {{ {', '.join(pairs)} }}"],
        }[style]
    return draw(st.sampled_from(NEWLINES)).join(lines).encode(draw(st.sampled_from(ENCODINGS)))


@st.composite
def study_files(draw):
    """Draw a study, and its horizon in hours, its price per kWh and its limit on starts."""
    hours, price, starts = (
        draw(st.integers(1, 72)),
        draw(decimals(0.01, 1)),
        draw(st.integers(1, 9)),
    )
    duration = draw(st.sampled_from([f"{hours}h", f"{hours * 60} min", f"{hours}:00"]))
    unit, factor = draw(st.sampled_from([("kWh", 1), ("EUR/MWh", 1000), ("p/kWh", 100)]))
    tables = {
        "horizon": {"duration": duration},
        "tariff": {"price": price * factor, "unit": unit},
        "pumps": {"max_starts": starts},
    }
    return toml_content(draw, tables), hours, price, starts


@seeded
@given(study_files())
def test_a_study_reads_back(tmp_path, file):
    content, hours, price, starts = file
    found = load_problem(town(), saved(tmp_path, content, "study.toml")).problem
    assert found.duration == hours * HOUR
    assert found.billing.prices["P1"].values == pytest.approx((price,))
    assert {decision.max_starts for decision in found.decisions} == {starts}


@st.composite
def state_files(draw):
    """Draw a state as TOML or as JSON, and its keys."""
    keys = {
        "levels": {"T1": draw(decimals(1, 6)), "T2": f"{draw(decimals(0, 4))} m"},
        "pumps": {"P1": draw(st.booleans()), "P2": draw(st.booleans())},
    }
    if draw(st.booleans()):
        return toml_content(draw, keys), keys
    keys |= {"time": f"{draw(st.integers(0, 23))}:30", "ahead": f"{draw(st.integers(1, 48))}h"}
    text = json.dumps(keys, indent=draw(st.sampled_from([None, 2])))
    return text.encode(draw(st.sampled_from(ENCODINGS))), keys


@seeded
@given(state_files())
def test_a_state_reads_back(tmp_path, file):
    content, keys = file
    found = read_state(saved(tmp_path, content, "state"), {}).state
    assert found.model_dump() == ReportedState.of(keys, "The state").model_dump()
    assert {pump: state.on for pump, state in found.pumps.items()} == keys["pumps"]


def whole_files(kind):
    """Return a strategy for undamaged files of a kind: random ones, and realistic samples."""
    runs = (Run("P1", 0, 3900, 1.0), Run("P2", 60, DAY, 0.7), Run("PRV", HOUR, 9 * HOUR, 31.7))
    schedule = Schedule(("P1", "P2", "PRV"), runs)
    table = schedule_table(schedule, town(), DAY)
    lines = study_template(town(), "town").splitlines()
    drawn, samples = {
        "tariff": (tariffs, [path.read_bytes() for path in sorted(TARIFFS.glob("*.csv"))]),
        "quantity": (intensities, ["days,from,to,g/kWh,unit\nall,7:00,7:00,200,g/kWh\n"]),
        "forecast": (
            forecasts,
            ["time,pattern,value\n0:00,DEM,1\n9:00,DEM,2\n", "pattern,%\nall,90"],
        ),
        "schedule": (
            schedule_files(),
            [
                *(write_schedule(schedule, town()), table.to_csv(), table.T.to_csv()),
                "pump;on;off\nP1;11 PM;6:30 AM\nP2;1:00;2:00\n",
                "pump,date,start,duration\nP1,2026-01-15,0630,90\nP2,2026-01-15,1200,1:00\n",
            ],
        ),
        "catalogue": (catalogue_files(), ['size,unit,cost per 100 ft,C\n1 1/2,in,"$1,200",130\n']),
        "study": (
            study_files(),
            ["\n".join(line.removeprefix("#") for line in lines if not line.startswith("# "))],
        ),
        "state": (state_files(), [(TARIFFS.parent / "format_1" / "state.toml").read_bytes()]),
    }[kind]
    contents = [each.encode() if isinstance(each, str) else each for each in samples]
    return st.sampled_from(contents) | drawn.map(lambda file: file[0])


@pytest.mark.parametrize(
    "kind", ["tariff", "quantity", "forecast", "schedule", "catalogue", "study", "state"]
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, model, kind):
    network = town(start_hour=7)
    problem, outcomes = load_problem(network).problem, set()
    read = {
        "tariff": lambda path: load_problem(network, None, path),
        "quantity": lambda path: read_quantity(path, CARBON, CalendarPeriod(None, 7 * HOUR, DAY)),
        "forecast": lambda path: with_forecast(model, path, WHOLE_DAY),
        "schedule": lambda path: read_schedule(path, problem),
        "catalogue": lambda path: read_catalogue(path, network),
        "study": lambda path: load_problem(network, path),
        "state": lambda path: read_state(path, {}),
    }[kind]

    @settings(seeded, max_examples=3 * seeded.max_examples)
    @given(damaged(whole_files(kind)))
    def check(content):
        try:
            read(saved(tmp_path, content, "damaged"))
        except InputError as error:
            assert re.search(r"\bdamaged\b", str(error))
            outcomes.add("refused")
        else:
            outcomes.add("read")

    check()
    assert outcomes == {"read", "refused"}
