import io
import re
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import hydro_opt
from hydro_opt.network.laws import WATER_WEIGHT
from hydro_opt.report.canvas.marks import Axis, Mark, Panel, Style, clock_axis, fitted_axis, pieces
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.plots import PLOTS
from hydro_opt.report.plots.pump_curves import duty, mean_efficiency

from .support import BASE, CASES, FREE, HOUR, SHORTER, marked, validated

LINE = Style("line", "#000")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(set(PLOTS) - {"flows"}))
def test_each_plot_is_a_figure_with_a_legend_that_can_be_saved(predicted, name):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        settings = dict(matplotlib.rcParams.copy())
        figure = getattr(predicted, f"plot_{name}")()
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert dict(matplotlib.rcParams.copy()) == settings
    assert isinstance(figure, Figure)
    assert figure.canvas.manager is None
    (legend,) = figure.legends
    assert {text.get_fontsize() for text in legend.get_texts()} == {9}


def test_ids_are_no_formulas_in_a_figure(tmp_path):
    result = validated(tmp_path, BASE.replace("P1", r"_$\frac{$"))
    figure = result.plot_schedule()
    figure.savefig(io.BytesIO(), format="pdf")
    assert [text.get_text() for text in figure.axes[-1].get_yticklabels()] == [r"_$\frac{$"]


def test_the_page_does_without_matplotlib_and_the_figures_without_pyplot():
    script = (
        "import sys, hydro_opt.report.page\n"
        "assert 'matplotlib' not in sys.modules\n"
        "import hydro_opt.report.canvas.figure\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.parametrize(
    ("name", "reason"), [("flows", "names no source"), ("model", "no model predicted")]
)
def test_a_plot_with_nothing_to_draw_says_why(cheaper, name, reason):
    with pytest.raises(hydro_opt.InputError, match=f"model.inp: .*{reason}"):
        getattr(cheaper, f"plot_{name}")()


def test_a_figure_holds_the_replay_in_the_models_units(net1):
    (axes,) = net1.plot_tank_levels().axes
    (line,) = (line for line in axes.lines if line.get_label() == "the model's own controls")
    assert line.get_xdata() == pytest.approx(net1.tank_levels.index.to_numpy())
    assert line.get_ydata() == pytest.approx(net1.tank_levels["2"].to_numpy())


def test_bars_lie_where_the_pump_runs(cheaper):
    _, rows = PLOTS["schedule"](cheaper.outcome).panels
    for label, hours in (("the schedule", [(0, 7), (20, 22)]), ("today", [(0, 7), (20, 24)])):
        bars = pieces(marked(rows, label))
        assert [(bar[:, 0].min() / HOUR, bar[:, 0].max() / HOUR) for bar in bars] == hours


def test_the_area_under_the_power_is_the_energy(tmp_path):
    study = f"{FREE}[pumps]\nmax_power = 20\n"
    result = validated(tmp_path, study=study, schedule=SHORTER)
    (panel,) = PLOTS["power"](result.outcome).panels
    times, power = marked(panel, "the schedule").T
    assert np.trapezoid(power, times) / HOUR == pytest.approx(result.energy_kwh)
    assert marked(panel, "peak")[0, 1] == pytest.approx(result.pump_power["P1"].max())
    assert list(marked(panel, "cap")[:, 1]) == [20, 20]
    assert panel.alarm == "passes its cap"


def test_the_envelope_reaches_the_levels_at_both_ends_of_the_band(replanned):
    (panel,) = PLOTS["tank_levels"](replanned.outcome).panels
    outline = marked(panel, "with demand -10 % to +10 %")
    sides = (side for side in replanned.outcome.side_replays if side.demand_factor != 1)
    low, high = sorted(side.verdict.trace.tank_levels[-1, 0] for side in sides)
    assert low < replanned.final_levels["T1"] < high
    assert outline[outline[:, 0] == outline[:, 0].max(), 1] == pytest.approx([low, high])


@pytest.mark.parametrize("case", ["pump_speed", "multipoint_curve", "engine/power_speed"])
def test_operating_points_give_the_power_that_epanet_reports(tmp_path, case):
    result = validated(tmp_path, (CASES / f"{case}.inp").read_text())
    units = result.outcome.problem.network.units
    (panel,) = PLOTS["pump_curves"](result.outcome).panels
    flows, heads = marked(panel, "the model's own controls").T
    solves = [np.abs(result.pump_flows["P1"].to_numpy() - flow).argmin() for flow in flows]
    watts = WATER_WEIGHT * flows * units.flow.size * heads * units.length.size / 0.75
    assert watts / 1000 == pytest.approx(result.pump_power["P1"].to_numpy()[solves], rel=1e-3)
    assert flows.max() < panel.x.high
    assert heads.max() < panel.y.high


def test_the_mean_efficiency_is_the_waters_share_of_the_energy(tmp_path):
    result = validated(tmp_path, (CASES / "engine" / "speed_efficiency.inp").read_text())
    problem = result.outcome.problem
    (pump,), points = problem.network.pumps, duty(result.outcome.verdict.trace, [0], problem)
    curve, speeds, power = pump.curve, points.speeds, result.pump_power["P1"].to_numpy()[:-1]
    heads = speeds**2 * curve.shutoff_head - curve.coefficient * points.flows**2
    given = WATER_WEIGHT * points.flows * heads / 1000 @ (points.kwh / power[power > 0])
    assert len(set(speeds)) > 1
    assert mean_efficiency(pump, points) == pytest.approx(given / result.energy_kwh, rel=1e-3)


def test_twins_share_a_panel(tmp_path):
    model = BASE.replace("P1 R1 J1 HEAD HC", "P1 R1 J1 HEAD HC\nP2 R1 J1 HEAD HC")
    (panel,) = PLOTS["pump_curves"](validated(tmp_path, model).outcome).panels
    assert panel.title == "P1 and P2"


def test_the_map_puts_each_junction_in_the_class_of_its_pressure(net1, cheaper):
    network, trace = net1.outcome.problem.network, net1.outcome.verdict.trace
    lowest = trace.lowest_pressure.values / network.units.pressure.size
    plot, seen = PLOTS["map"](net1.outcome), []
    for mark in (mark for mark in plot.panels[0].marks if mark.style.shape == "dot"):
        edges = [float(edge) for edge in re.findall(r"[\d.]+", mark.label)]
        low, high = (0, *edges) if "under" in mark.label else (*edges, np.inf)[:2]
        nodes = [network.node_index[tip.split()[1].rstrip(":")] for tip in mark.tips]
        assert all(low <= lowest[node] < high for node in nodes)
        seen += nodes
    assert sorted(seen) == list(range(len(network.junctions)))
    assert "lacks coordinates" not in plot.remark
    assert "lacks coordinates" in PLOTS["map"](cheaper.outcome).remark


def horizon(result, start, duration):
    network = result.outcome.problem.network
    network = replace(network, times=replace(network.times, start_clock=start))
    return replace(result.outcome.problem, network=network, duration=duration)


def test_the_axis_reads_the_clock(cheaper):
    ticks = clock_axis(horizon(cheaper, int(7.5 * HOUR), 24 * HOUR), most=4).ticks
    assert [tick.text for tick in ticks] == ["12:00", "18:00", "00:00", "06:00"]
    assert ticks[0].value == 4.5 * HOUR
    ticks = clock_axis(horizon(cheaper, int(7.5 * HOUR), 168 * HOUR), most=8).ticks
    assert [tick.text for tick in ticks] == [f"day {number}" for number in range(2, 9)]
    assert ticks[0].value == 16.5 * HOUR


def test_any_horizon_has_a_few_ticks_and_fewer_on_a_narrow_page(cheaper):
    random = np.random.default_rng(0)
    for _ in range(200):
        start, duration = 300 * int(random.integers(288)), 300 * int(1e5 ** random.random())
        for most in (4, 8, 14):
            ticks = clock_axis(horizon(cheaper, start, duration), most).ticks
            assert 1 <= len(ticks) <= most + 1
            assert 1 <= sum(not tick.minor for tick in ticks) <= 8
            assert 0 <= ticks[0].value <= ticks[-1].value <= duration


def test_any_values_fit_an_axis_whose_ticks_say_where_they_are():
    random = np.random.default_rng(0)
    for _ in range(200):
        middle, spread = 10.0 ** random.uniform(-6, 6, 2) * random.choice([-1, 0, 1], 2)
        values = middle + spread * random.random(3)
        axis = fitted_axis("", [Mark(LINE, range(3), values)], from_zero=random.random() < 0.5)
        assert axis.low < values.min() <= values.max() < axis.high
        assert 2 <= len(axis.ticks) <= 8
        for tick in axis.ticks:
            assert axis.share(float(tick.text)) == pytest.approx(axis.share(tick.value), abs=1e-6)


def test_a_long_line_is_thinned_for_the_page_but_keeps_its_peaks():
    values = np.random.default_rng(0).uniform(0.4, 0.6, 100_000)
    values[[12_345, 77_777]] = 0.95, 0.05
    line = Mark(LINE, np.linspace(0, 1, len(values)), values)
    (path,) = re.findall(r' d="([^"]*)"', Plot("", [Panel("", Axis(0, 1), Axis(0, 1), [line])]).svg)
    points = np.array(re.findall(r"-?\d+", path), dtype=int).reshape(-1, 2).cumsum(axis=0) / 2000
    assert len(points) < 4100
    assert points[points[:, 1].argmin()] == pytest.approx([0.12345, 1 - 0.95], abs=1e-3)
    assert points[points[:, 1].argmax()] == pytest.approx([0.77777, 1 - 0.05], abs=1e-3)
    assert (points[0, 0], points[-1, 0]) == (0, 1)
