"""What the design commands share, tried with a design that only narrows one pipe."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.analysis.design import Chart, Design, Figure, Listing, ListingColumn, NetworkMap
from hydro_opt.api.running import DesignRequest, run_design
from hydro_opt.cli.summary import print_summary
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.design_case import DesignSpace
from hydro_opt.driver.loop import Driver
from hydro_opt.files.study_file import DesignLimits, load_problem
from hydro_opt.network.graph import Junction, Pipe
from hydro_opt.report.network_map import draw_maps, positions
from tests.study.support import town

MODEL = """[JUNCTIONS]
A 10 20
<B> 15 10
[RESERVOIRS]
R 60
[PIPES]
1 R A 1000 300 120
2 A <B> 1000 200 120
[OPTIONS]
UNITS LPS
"""


class Diameters(DesignSpace):
    """The candidate is the diameter of pipe 2, and its own objective."""

    def file_of(self, candidate):
        return self.case.document().data.replace(b"1000 200", b"1000 %d" % candidate)

    def objective(self, replayed):
        return replayed.candidate


def narrowed(tmp_path, out=None, proofs=(), more="", **limits):
    path = tmp_path / "two.inp"
    path.write_text(MODEL + more)

    def find(case, study, progress):
        driver = Driver(case, Diameters(case))
        driver.offer(100)
        chosen = driver.best or driver.closest
        trace = chosen.verdict.trace
        design = Design(
            (Figure("Price", "7.00", "for one pipe"),),
            7.0,
            {"own_key": 1},
            {"pipes": Listing("Pipes", (ListingColumn("pipe", "Pipe"),), (("2",),), "listed.csv")},
            (NetworkMap("After", {"<B>": 1.0}, "Pressure", marked_links={"2": "<2>"}),),
            (Chart("At A", "m", {"A": (trace.times, trace.pressures[:, 0])}),),
        )
        run = {"command": "size-pipes", "method": "narrowing", "seed": 0, "workers": 1}
        return driver.conclude(chosen, proofs=proofs, design=design, **run)

    budget, limits = Budget(time.monotonic()), DesignLimits(**limits)
    return run_design(
        DesignRequest(path, None, budget, limits, out=out, extras=["pressures"]), find
    )


def test_a_design_has_the_files_and_keys_of_any_result(tmp_path, capsys):
    out = tmp_path / "out"
    result = narrowed(tmp_path, out, min_pressure="2 bar")
    assert (result.accepted, result.cost, list(result.pipes.index)) == (True, 7.0, ["2"])
    assert result.outcome.verdict.trace.times.tolist() == [0]
    assert result.schedule.empty
    record = json.loads((out / "result.json").read_text())
    assert set(record) >= set(ho.validate(tmp_path / "two.inp").to_dict())
    assert (record["cost"], record["own_key"], record["pipes"]) == (7.0, 1, [{"pipe": "2"}])
    assert set(record["files"]) == {"optimized.inp", "listed.csv", "report.html"}
    page = (out / "report.html").read_text()
    assert "for one pipe" in page and "&lt;2&gt;" in page and "<B>" not in page
    print_summary(result.outcome, ())
    assert "7.00 for one pipe" in capsys.readouterr().out

    ho.validate(tmp_path / "two.inp", out=out)
    assert not (out / "listed.csv").exists()
    assert (out / "earlier-1-listed.csv").read_text() == "pipe\n2\n"


def test_the_velocity_is_that_in_the_changed_pipe(tmp_path):
    out, day = tmp_path / "out", "[TIMES]\nDURATION 3\n"
    result = narrowed(tmp_path, out, ["A proof."], day, max_velocity=1)
    (violation,) = result.violations
    assert (result.status, violation.element) == ("impossible", "2")
    assert violation.amount == pytest.approx(0.01 / (np.pi * 0.05**2) - 1, rel=1e-4)
    assert result.outcome.verdict.trace.pressures.shape == (4, 2)
    assert {path.name for path in out.iterdir()} == {"report.html", "result.json"}


def test_only_stated_limits_on_pumps_and_tanks_bind_a_design():
    network = town()
    free = load_problem(network, design=DesignLimits()).problem
    assert (free.decisions, free.duration) == ((), network.times.duration)
    assert all(free.tanks[t.id].lowest == t.min_level for t in network.tanks)
    assert all(limits.final is None for limits in free.tanks.values())
    study = ho.Study(pumps={"max_starts": 2}, tanks={"final": "initial"}, pressure={"min": 5})
    study = study.model_copy(update={"horizon": ho.Study(horizon={"duration": "6h"}).horizon})
    held = load_problem(network, study, design=DesignLimits("25")).problem
    assert {(d.max_starts, d.min_on) for d in held.decisions} == {(2, 0)}
    assert all(held.tanks[t.id].final == t.initial_level for t in network.tanks)
    assert (set(held.min_pressure.values()), held.duration) == ({25.0}, 6 * 3600)


@pytest.mark.parametrize(
    "limits", [{"min_pressure": "30 kg"}, {"min_pressure": "high"}, {"max_velocity": 0}]
)
def test_a_bad_limit_is_refused_by_its_flag(limits):
    with pytest.raises(ho.InputError, match="--" + next(iter(limits)).replace("_", "-")):
        load_problem(town(), design=DesignLimits(**limits))


def grid(side):
    nodes = tuple(Junction(str(number), 0.0) for number in range(side * side))
    pairs = [(n, n + 1) for n in range(side * side) if (n + 1) % side]
    pairs += [(n, n + side) for n in range(side * side - side)]
    links = tuple(Pipe(f"{a}-{b}", str(a), str(b), 1.0, 0.1, 100.0) for a, b in pairs)
    return replace(town(), nodes=nodes, links=links)


@pytest.mark.parametrize("side", [4, 55])
def test_a_network_without_coordinates_is_laid_out_and_its_map_is_small(side):
    network = grid(side)
    points, to_scale = positions(network)
    first, next_one, far_corner = points[[0, 1, -1]]
    assert not to_scale
    assert np.hypot(*(far_corner - first)) > side * np.hypot(*(next_one - first)) > 0
    values = {node.id: float(node.id) for node in network.nodes}
    (drawn,) = draw_maps(network, (NetworkMap("Grid", values, "Number"),))
    assert drawn.svg.count("h0") == side * side
    assert len(drawn.svg) < 150_000
