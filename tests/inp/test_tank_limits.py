"""EPANET 2.3.5 must neither lose water at a full tank nor make it up at an empty one.

EPANET 2.2 has neither fault, and so gives the right values.
"""

import random
from contextlib import closing

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.epanet import codes, stepping
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.network_reader import read_network
from hydro_opt.epanet.outputs import OutputRequest
from hydro_opt.epanet.recording import RecordingRequest, record
from hydro_opt.epanet.simulator import Simulator
from hydro_opt.evaluation.water_balance import balanced_run, imbalances
from hydro_opt.files.inp.tanks import with_rounded_tops, with_shutting_curves
from hydro_opt.problem.policies.schedule import Run, Schedule
from tests.inp.support import FAULTS, changed, in_force, run

HILL = "HILL 146 2.5 0.4 5 18 0"
SPILL = (FAULTS / "spill_in_baseline.inp").read_text()
# The tank is a fraction of a second from its top, so EPANET does not cut the first step.
NEARLY_FULL = changed((HILL, "HILL 146 4.999995 0 5 18 0"), text=SPILL)
# The pump is too weak to keep the tank from emptying, but then serves the demand alone.
DRAINING = changed(("PC 42 55", "PC 16 50"), ("M2 HILL B", "M2 A B"), text=SPILL)
US = ("LPS", "GPM"), (" 250 125", " 3 125"), (" 200 125", " 3 125")


def recorded(inp, engine=Engine.REPLAY):
    return record(inp, RecordingRequest.of(read_network(inp, "ascii"), ()), engine)


def kwh(trace):
    return trace.pump_power.sum(axis=1) @ trace.steps / 3600


def shapes(text, count, curve=False):
    """Yield the model with tanks of other heights and widths."""
    draw = random.Random(1).uniform
    for _ in range(count):
        line = (
            f"HILL {draw(144, 147):.2f} 2.5 {draw(0, 1):.1f} {draw(3, 6):.2f} {draw(9, 14):.1f} 0"
        )
        if curve:
            line += f" VC\n[CURVES]\nVC 0 0\nVC 2 {draw(200, 300):.0f}\nVC 7 900"
        yield changed((HILL, line), text=text).encode()


def validate(folder, text, schedule=None):
    (folder / "model.inp").write_bytes(text.encode() if isinstance(text, str) else text)
    return ho.validate(folder / "model.inp", schedule, tariff=FAULTS / "two_rate.csv", workers=1)


@pytest.mark.parametrize(
    ("text", "curve"),
    [(SPILL, False), (DRAINING, False), (DRAINING, True), (changed(*US, text=DRAINING), False)],
    ids=["full", "empty", "empty with a curve", "empty in feet"],
)
def test_tanks_of_any_shape_keep_their_water(text, curve):
    faulty = 0
    for inp in shapes(text, 25, curve):
        network, as_it_is = read_network(inp, "ascii"), recorded(inp)
        written, trace = balanced_run(inp, network, recorded)
        assert not imbalances(recorded(written), network)
        if not imbalances(as_it_is, network):
            assert written == inp
        elif not imbalances(before := recorded(inp, Engine.PREVIOUS), network):
            faulty += 1
            assert kwh(trace) == pytest.approx(kwh(before), rel=1e-3)
            assert kwh(recorded(written, Engine.PREVIOUS)) == pytest.approx(kwh(before), rel=1e-3)
    assert faulty >= 2


def test_the_last_digits_alone_shut_a_full_tank_in_both_builds():
    moved = 0
    for inp in shapes(SPILL, 40):
        rounded, network = with_rounded_tops(inp, metric=True), read_network(inp, "ascii")
        moved += rounded != inp
        assert read_network(rounded, "ascii") == network
        assert with_rounded_tops(rounded, metric=True) == rounded
        for engine in (Engine.REPLAY, Engine.SEARCH):
            assert not imbalances(recorded(rounded, engine), network)
    assert 2 <= moved < 20


def test_a_tank_that_starts_full_still_does():
    full = changed((HILL, "HILL 146 5 0.4 5 18 0"), text=SPILL).encode()
    rounded = with_rounded_tops(full, metric=True)
    assert any(line.startswith("HILL 146 5 0.40000") for line in in_force(rounded))
    assert kwh(recorded(rounded)) == pytest.approx(kwh(recorded(full, Engine.PREVIOUS)), rel=1e-4)


def test_today_costs_what_it_does_in_the_previous_version(tmp_path):
    result = validate(tmp_path, SPILL)
    assert result.cost == pytest.approx(72.57, abs=0.005)
    assert any("would lose 1224.0 m3" in warning for warning in result.warnings)


@pytest.mark.parametrize("text", [SPILL, NEARLY_FULL], ids=["rounding", "nearly full"])
def test_the_delivered_file_loses_no_water_and_reads_back_as_the_same_model(tmp_path, read, text):
    result = validate(tmp_path, text, Schedule(("PU",), (Run("PU", 0, 24 * 3600),)))
    network, delivered = result.outcome.problem.network, result.outcome.inp
    assert imbalances(recorded(text.encode()), network)
    assert not imbalances(recorded(delivered), network)
    assert result.energy_kwh == pytest.approx(kwh(recorded(text.encode(), Engine.PREVIOUS)), 1e-4)
    assert result.outcome.baseline.bill.cost == pytest.approx(result.cost)
    assert read(delivered).network.tanks == network.tanks


def test_today_is_a_baseline_although_a_tank_runs_empty(tmp_path):
    inp = next(
        inp for inp in shapes(DRAINING, 25) if imbalances(recorded(inp), read_network(inp, "ascii"))
    )
    result = validate(tmp_path, inp)
    assert result.outcome.verdict.fault is None
    assert result.energy_kwh == pytest.approx(kwh(recorded(inp, Engine.PREVIOUS)), rel=1e-3)
    assert any("would make up" in warning for warning in result.warnings)


def test_a_file_with_such_curves_survives_being_saved_with_six_decimals():
    inp = with_shutting_curves(SPILL.encode(), True, {0: 0.0}, {0: 0.0})
    points = [line.split() for line in in_force(inp) if line.startswith("hydro-opt-tank")]
    levels = [float(f"{float(level):.6f}") for _, level, _ in points]
    assert len(set(levels)) == len(levels) == 6
    assert with_shutting_curves(inp, True, {0: 0.0}, {0: 0.0}) == inp


def test_the_search_runs_what_the_replay_runs():
    inp = NEARLY_FULL.encode()
    network = read_network(inp, "ascii")
    timers = np.array([(network.link_index["PU"] + 1, 0, codes.SET_OPEN)], dtype=float)
    with closing(Simulator(inp, network, ["PU"], OutputRequest((), (), ()))) as simulator:
        rows = simulator.run(timers, 200)
        power = rows[:, simulator.columns.power]
    replay = run(balanced_run(inp, network, recorded)[0])
    assert rows[:, stepping.TIME].tolist() == replay.times.tolist() != run(inp).times.tolist()
    np.testing.assert_allclose(power[:, 0], replay.power[:, -1], atol=1e-4)
