"""What looks wrong in a model or in today's run, said before any search begins.

EPANET runs a model with a diameter in the wrong unit or an efficiency of 0.72 % without complaint.
Each check here passes once over the elements, and gives at most one sentence for each kind of
finding, about the worst element. The thresholds lie far outside what real networks have.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.evaluation.acceptance import Verdict, water_warnings
from hydro_opt.network.curves import ConstantPower, PiecewiseCurve, PowerLawCurve
from hydro_opt.network.graph import Junction, Network, Pipe, Pump, Reservoir, Tank, cross_section
from hydro_opt.network.laws import head_loss, pump_efficiency, pump_flow, shutoff_head
from hydro_opt.network.operation import HOUR
from hydro_opt.network.topology import connected_nodes
from hydro_opt.network.units import Unit, Units
from hydro_opt.problem.constraints.demand import diameter_hint, roughly
from hydro_opt.problem.measures import FLOW_NOISE, paid_seconds
from hydro_opt.problem.messages import SeriousWarning
from hydro_opt.problem.phrases import five_digits, minutes, some
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult

# Pipes, in metres and m/s. A short pipe often stands for a fitting, and may have any size.
_SHORT_PIPE, _LONGEST_PIPE, _LEAST_USUAL_LENGTH = 30.0, 100e3, 3.0
_FASTEST, _LARGE_LOSS = 8.0, 30.0
# A diameter that was typed in inches for mm is below the first, and in feet for inches the second.
_THIN_METRIC, _THIN_US = 0.049, 0.023
_WIDEST, _STILL = 1.9, 0.05
# The range of roughness under each law, as it is typed, and the law's name.
_ROUGHNESS = {
    "H-W": (4.0, 250.0, "Hazen-Williams"),
    "D-W": (0.0, 49.0, "Darcy-Weisbach"),
    "C-M": (0.002, 0.04, "Chezy-Manning"),
}
_NO_FRICTION = 999.0  # from here on, the number stands for a pipe without loss
# Pressures and heads, in metres.
_HIGHEST_PRESSURE, _LARGE_STEP, _HIGHEST_HEAD = 400.0, 75.0, 1000.0
_MOST_WATTS = 5e6
# Efficiencies. EPANET takes any below 1 % for 1 %.
_FRACTION, _LOW_EFFICIENCY = 0.01, 0.2
# Shares of a pump's shut-off head: at its duty, far from a stated duty, and at a curve's end.
_DESIGN_HEAD, _FAR_FROM_DUTY, _RUN_OUT = 0.75, 1 / 3, 0.15
_ONE_POINT_EXPONENT = math.log2(1.33334 / 0.33334)
_TOO_MUCH_DEMAND, _TOO_LITTLE_DEMAND = 1.4, 0.005
# Tanks: the metres that are no movement in a run of some length, and the least seconds to fill.
_NO_MOVEMENT, _LONG_RUN, _QUICKEST_FILL = 0.005, 6 * HOUR, 300.0


def findings(problem: Problem, today: Verdict) -> list[str]:
    """Return a sentence on each thing that looks wrong. `today` is the model as it stands."""
    network, run = problem.network, today.trace
    pipes = [link for link in network.links if isinstance(link, Pipe) and link.initially_open]
    serious = (
        *_of_the_fluid(network),
        *_of_efficiencies(network, run),
        *_of_roughness(network, pipes),
        *_of_lengths(network, pipes),
        *_of_diameters(problem, pipes, run),
        *_of_pump_sizes(network),
        *_of_demands(problem),
        *_of_tank_sizes(problem, run),
    )
    return [
        *map(SeriousWarning, serious),
        *water_warnings(today, problem),
        *_of_elevations(network, pipes, run),
        *_of_pump_heads(problem, run),
        *_of_still_tanks(problem, run),
    ]


def _others(names: Sequence[str], noun: str) -> str:
    """Name all but the first of some elements, in a sentence that follows the one about it."""
    if len(names) < 2:
        return ""
    return f" The same holds for {noun}{'s' if names[2:] else ''} {some(names[1:])}."


def _of_the_fluid(network: Network) -> Iterator[str]:
    if not 0.5 <= (gravity := network.options.specific_gravity) <= 2:
        yield (
            f"SPECIFIC GRAVITY is {gravity:g} in [OPTIONS], and water's is 1. Every pump's energy "
            "and cost are multiplied by it."
        )


def _of_efficiencies(network: Network, run: SimulationResult) -> Iterator[str]:
    kinds = defaultdict(list)
    for column, pump in enumerate(network.pumps):
        if found := _of_efficiency(pump, _usual_flow(run, column), network.units.flow):
            kinds[found[0]].append((pump.id, found[1]))
    for pumps in kinds.values():
        yield pumps[0][1] + _others([pump for pump, _ in pumps], "pump")


def _of_efficiency(pump: Pump, flow: float, unit: Unit) -> tuple[str, str] | None:
    """Return a kind of finding, and the sentence on it."""
    curve = pump.efficiency if isinstance(pump.efficiency, tuple) else ()
    best = max(y for _, y in curve) if isinstance(pump.efficiency, tuple) else pump.efficiency
    typed = f"{100 * best:.4g}"
    start = f"The efficiency of pump {pump.id} is {typed} %"
    if curve:
        start = f"The efficiency curve of pump {pump.id} peaks at {typed} %"
    if 0 < best <= _FRACTION * 1.001:
        return "fraction", (
            f"{start}, which looks like a fraction. EPANET takes it for 1 %, so energy and cost "
            f"are about {1e4 * best:.0f} times too high. Write {1e4 * best:.4g} for "
            f"{typed}{', and likewise at each point' if curve else ' in [ENERGY]'}."
        )
    if best > 1 + 1e-9:
        return "high", f"{start}. EPANET takes that for 100 %, so its cost is too low."
    if best < _LOW_EFFICIENCY:
        return "low", f"{start}, far below a real pump's, so its cost may be too high."
    if not flow or len(curve) < 2:
        return None
    first, last, actual = curve[0][0], curve[-1][0], float(pump_efficiency(pump, flow))
    if first / 3 <= flow <= 3 * last and actual >= min(_LOW_EFFICIENCY, best / 2):
        return None
    return "flows", (
        f"Pump {pump.id} runs at {flow / unit.size:.4g} {unit.name} today, at an efficiency of "
        f"{100 * actual:.0f} %. Its efficiency curve goes from {first / unit.size:.4g} to "
        f"{last / unit.size:.4g}: check that those are flows in {unit.name}."
    )


def _usual_flow(run: SimulationResult, column: int) -> float:
    """Return the mean flow at full speed at which a pump moves its water, or 0 if it moves none."""
    flows, speeds = run.pump_flows[:, column], np.nan_to_num(run.settings[:, column], nan=1.0)
    rows = run.converged & (flows > FLOW_NOISE) & (speeds > 0)
    volumes = flows[rows] * run.steps[rows].clip(min=1)
    return float(np.average(flows[rows] / speeds[rows], weights=volumes)) if rows.any() else 0.0


def _of_roughness(network: Network, pipes: Sequence[Pipe]) -> Iterator[str]:
    law = network.options.head_loss
    low, high, name = _ROUGHNESS[law]
    size = network.units.length.size / 1000 if law == "D-W" else 1.0
    odd = [
        pipe
        for pipe in pipes
        if pipe.roughness / size < low
        or (high < pipe.roughness / size < _NO_FRICTION and pipe.length > _SHORT_PIPE)
    ]
    if odd:
        value = odd[0].roughness / size
        other = "H-W" if 40 <= value <= 170 else "C-M" if 0.008 <= value <= 0.025 else "D-W"
        likely = f" It would suit {_ROUGHNESS[other][2]}." if other != law and value <= 170 else ""
        yield (
            f"Pipe {odd[0].id} has a roughness of {value:.4g}, which does not suit the model's "
            f"{name} formula.{likely} Check it, and HEADLOSS in [OPTIONS]."
            + _others([pipe.id for pipe in odd], "pipe")
        )


def _of_lengths(network: Network, pipes: Sequence[Pipe]) -> Iterator[str]:
    unit = network.units.length
    if long := sorted((p for p in pipes if p.length > _LONGEST_PIPE), key=lambda p: -p.length):
        yield (
            f"Pipe {long[0].id} is {unit.show(long[0].length, 0)} long. Check that its length is "
            f"in {unit.name}." + _others([pipe.id for pipe in long], "pipe")
        )
    # A model that is a diagram has short pipes too, but gives them all one length.
    lengths = [pipe.length for pipe in pipes]
    if len(set(lengths)) > 2 and median(lengths) < _LEAST_USUAL_LENGTH and max(lengths) < 50:
        longest = max(pipes, key=lambda pipe: pipe.length)
        yield (
            f"The longest pipe, {longest.id}, is only {unit.show(longest.length)} long. Check that "
            f"lengths are in {unit.name}, and not in {'km' if network.units.metric else 'miles'}."
        )


def _of_diameters(problem: Problem, pipes: Sequence[Pipe], run: SimulationResult) -> Iterator[str]:
    network, units = problem.network, problem.network.units
    peaks = dict(zip(run.gauged, run.peak_flows.values.tolist(), strict=True))
    usual = median(pipe.diameter for pipe in pipes) if pipes else 0.0
    least = _THIN_METRIC if units.metric else _THIN_US
    narrow, wide, in_use = [], [], 0
    for pipe in pipes:
        flow = peaks.get(pipe.id, -1.0)
        speed = flow / cross_section(pipe.diameter)
        # A pipe that is far too narrow may also choke its own flow.
        thin = pipe.diameter < least and (pipe.diameter < usual / 5 or usual < _THIN_US)
        if flow > FLOW_NOISE and (thin or speed > _FASTEST):
            loss = float(head_loss(pipe, flow, network.options))
            narrow += [(loss, speed, pipe)] * (loss > (_LARGE_LOSS / 2 if thin else _LARGE_LOSS))
        elif flow > FLOW_NOISE and _is_very_wide(pipe, units):
            in_use += speed >= _STILL
            wide += [pipe] * (speed < _STILL)
    if wide and in_use:  # then such sizes are real here, unless they are rare
        wide = [pipe for pipe in wide if pipe.diameter > 5 * usual]
    if narrow:
        narrow.sort(key=lambda each: -each[0])
        loss, speed, pipe = narrow[0]
        yield (
            f"Pipe {pipe.id} loses {roughly(loss, units.length)} of head today, at a "
            f"velocity of {roughly(speed, units.velocity, 1)}. {diameter_hint(pipe, network)}"
            + _others([each[2].id for each in narrow], "pipe")
        )
    if wide:
        typed = wide[0].diameter / units.diameter.size
        unit = (
            "mm" if units.metric else "inches, and if the model is metric, set UNITS in [OPTIONS]"
        )
        yield (
            f"Pipe {wide[0].id} has a diameter of {typed:g} {units.diameter.name}, and its water "
            f"hardly moves. Check that the diameter is in {unit}."
            + _others([pipe.id for pipe in wide], "pipe")
        )


def _is_very_wide(pipe: Pipe, units: Units) -> bool:
    # A row of nines, or a round thousand, stands for a pipe without loss.
    typed = round(pipe.diameter / units.diameter.size)
    is_dummy = not str(typed).strip("9") or (units.metric and typed % 1000 == 0)
    return pipe.diameter > _WIDEST and pipe.length > _SHORT_PIPE and not is_dummy


def _of_pump_sizes(network: Network) -> Iterator[str]:
    units, strong, high = network.units, [], []
    for pump in network.pumps:
        if isinstance(pump.curve, ConstantPower):
            strong += [(pump.id, pump.curve.power)] * (pump.curve.power > _MOST_WATTS)
        elif (head := shutoff_head(pump.curve)) > _HIGHEST_HEAD:
            high.append((pump.id, head))
    if strong:
        yield (
            f"Pump {strong[0][0]} has a power of {strong[0][1] / 1e6:.3g} MW. Check that its POWER "
            f"is in {'kW' if units.metric else 'horsepower'}."
            + _others([pump for pump, _ in strong], "pump")
        )
    if high:
        yield (
            f"Pump {high[0][0]} has a shut-off head of {units.length.show(high[0][1], 0)}. Check "
            f"that each point of its curve is a flow, and then a head in {units.length.name}."
            + _others([pump for pump, _ in high], "pump")
        )


def _of_demands(problem: Problem) -> Iterator[str]:
    """Compare the mean demand of each zone that only pumps feed with what they are built for."""
    network, unit, span = problem.network, problem.network.units.flow, max(problem.duration, 1)
    drawing = any(node.has_demand or node.emitter for node in network.junctions)
    reservoirs = len(network.nodes) - len(network.junctions) - len(network.tanks)
    if network.pumps and reservoirs == 1 and not drawing and not problem.deliveries:
        yield "No junction has any demand, so the pumps have nothing to supply. Check [DEMANDS]."
    zones = connected_nodes(network, lambda link: not isinstance(link, Pump))
    built, onward = defaultdict[int, float](float), set()
    fed: dict[int, list[str]] = defaultdict(list)
    for pump in network.pumps:
        start, end = (zones[network.node_index[node]] for node in (pump.start, pump.end))
        if start != end:
            built[end] += _design_flow(pump)
            fed[end].append(pump.id)
            onward.add(start)
    means: dict[str, float] = {}
    drawn, largest = defaultdict[int, float](float), dict[int, tuple[float, str]]()
    for node, zone in zip(network.nodes, zones, strict=True):
        if isinstance(node, Reservoir):
            fed.pop(zone, None)
        elif not isinstance(node, Tank) and zone in fed:
            flow = 0.0
            for demand in node.demands:
                if (pattern := demand.pattern) and pattern.id not in means:
                    means[pattern.id] = pattern.mean(0, span, network.times)
                flow += demand.base * (means[pattern.id] if pattern else 1.0)
            drawn[zone] += flow * network.options.demand_multiplier
            largest[zone] = max(largest.get(zone, (0.0, "")), (flow, node.id))
            onward |= {zone} if node.emitter else set()
    for share, words in ((_TOO_MUCH_DEMAND, "only "), (_TOO_LITTLE_DEMAND, "")):
        odd = [
            zone
            for zone in fed
            if 0 < built[zone] < np.inf
            and drawn[zone] > 0
            and (drawn[zone] > share * built[zone] if words else drawn[zone] < share * built[zone])
            and (words or zone not in onward)
        ]
        for zone in odd[:1]:
            yield (
                f"The demand that pump {some(fed[zone])} must meet averages "
                f"{drawn[zone] / unit.size:.4g} {unit.name}, the largest at junction "
                f"{largest[zone][1]}, but the pumping is built for {words}about "
                f"{built[zone] / unit.size:.4g}. Check that demands and pump curves are both in "
                f"{unit.name}, and that patterns hold multipliers near 1."
            )


def _design_flow(pump: Pump) -> float:
    if isinstance(pump.curve, ConstantPower):
        return np.inf
    last = pump.curve.points[-1][0] if isinstance(pump.curve, PiecewiseCurve) else np.inf
    return min(last, pump_flow(pump.curve, _DESIGN_HEAD * shutoff_head(pump.curve)))


def _of_tank_sizes(problem: Problem, run: SimulationResult) -> Iterator[str]:
    units, tanks = problem.network.units, problem.network.tanks
    flows = np.abs(run.tank_inflows[run.converged]).max(axis=0, initial=0.0)
    small = [
        (tank, flow)
        for tank, flow in zip(tanks, flows.tolist(), strict=True)
        if problem.duration and 0 < _capacity(tank) < _QUICKEST_FILL * flow
    ]
    for tank, flow in small[:1]:
        what = f"its diameter and levels are in {units.length.name}"
        if tank.volume_curve:
            what = f"each point of its curve is a level, and then a volume in {units.volume.name}"
        capacity = _capacity(tank)
        yield (
            f"Tank {tank.id} holds only {five_digits(capacity, units.volume)}, which today's flow "
            f"fills or empties in {minutes(max(1, capacity / flow))}. Check that {what}."
            + _others([each.id for each, _ in small], "tank")
        )
    if heads := [tank for tank in tanks if _LARGE_STEP < tank.elevation <= tank.min_level]:
        yield (
            f"The lowest level of tank {heads[0].id} is {units.length.show(heads[0].min_level, 1)} "
            f"above its elevation of {units.length.show(heads[0].elevation, 1)}. Levels count from "
            "the tank's floor, and not from sea level." + _others([t.id for t in heads], "tank")
        )


def _capacity(tank: Tank) -> float:
    return tank.volume(tank.max_level) - tank.volume(tank.min_level)


def _of_elevations(network: Network, pipes: Sequence[Pipe], run: SimulationResult) -> Iterator[str]:
    """Find junctions with demand that stand far too high or too low."""
    units, junctions, place = network.units, network.junctions, network.node_index
    heights = np.array([junction.elevation for junction in junctions])
    ends = np.array([(place[p.start], place[p.end]) for p in pipes], dtype=np.int64).reshape(-1, 2)
    ends = ends[(ends < len(junctions)).all(axis=1)]
    nearest = np.full(len(junctions), np.inf)
    for side in ends.T:
        np.minimum.at(nearest, side, np.abs(heights[ends[:, 0]] - heights[ends[:, 1]]))
    served = np.array([junction.has_demand for junction in junctions], dtype=bool)
    sources = network.nodes[len(junctions) :]
    top = max(
        x.elevation + x.max_level if isinstance(x, Tank) else x.head
        for x in sources
        if not isinstance(x, Junction)
    )
    best, length = run.highest_pressure.values, units.length
    if (odd := served & (best < -_LARGE_LOSS) & (heights > top + _LARGE_LOSS)).any():
        names = [junctions[each].id for each in np.flatnonzero(odd)]
        yield (
            f"Junction {names[0]} stands at {length.show(heights[odd][0], 1)}, far above the "
            f"highest water level of {length.show(top, 1)}, and never has any pressure. Check "
            f"that its elevation is in {length.name}." + _others(names, "junction")
        )
    if (odd := served & (heights == 0) & np.isfinite(nearest) & (nearest > _LARGE_STEP)).any():
        names = [junctions[each].id for each in np.flatnonzero(odd)]
        yield (
            f"Junction {names[0]} has an elevation of 0, {length.show(nearest[odd][0], 0)} "
            "from its nearest neighbour's. Check that it was given." + _others(names, "junction")
        )
    lowest = np.where(
        served & np.isfinite(run.lowest_pressure.values), run.lowest_pressure.values, 0
    )
    if (odd := lowest > _HIGHEST_PRESSURE).any():
        names = [junctions[each].id for each in np.argsort(-lowest)[: odd.sum()]]
        yield (
            f"Pressure at junction {names[0]} is never under {units.pressure.show(lowest.max(), 0)}"
            f" today. Check that elevations and heads are all in {units.length.name}."
            + _others(names, "junction")
        )


def _of_pump_heads(problem: Problem, run: SimulationResult) -> Iterator[str]:
    units, weak, strong = problem.network.units, [], []
    for column, pump in enumerate(problem.network.pumps):
        on = run.commanded[:, column] & run.converged
        if isinstance(pump.curve, ConstantPower) or not on.any():
            continue
        shutoff, flow = shutoff_head(pump.curve), _usual_flow(run, column)
        if not flow and (run.pump_states[on, column] == codes.STATE_LIFT_TOO_HIGH).all():
            weak.append((pump.id, shutoff))
        elif flow > _run_out_flow(pump):
            strong.append((pump.id, shutoff))
    advice = (
        f"Check that its curve is in {units.flow.name} and {units.length.name}, and the heights"
    )
    for found, what in (
        (weak, "moves no water today, as the lift is always above"),
        (strong, "works at the far end of its curve today, against less than a third of"),
    ):
        for pump_id, shutoff in found[:1]:
            yield (
                f"Pump {pump_id} {what} its shut-off head of {units.length.show(shutoff, 1)}. "
                f"{advice} on both sides." + _others([each for each, _ in found], "pump")
            )


def _run_out_flow(pump: Pump) -> float:
    """Return the flow beyond which a pump is far from its duty, which a single point states."""
    curve = pump.curve
    one_point = (
        isinstance(curve, PowerLawCurve) and abs(curve.exponent - _ONE_POINT_EXPONENT) < 1e-6
    )
    return pump_flow(curve, (_FAR_FROM_DUTY if one_point else _RUN_OUT) * shutoff_head(curve))


def _of_still_tanks(problem: Problem, run: SimulationResult) -> Iterator[str]:
    network, units = problem.network, problem.network.units
    if min(problem.duration, run.times[-1]) < _LONG_RUN:
        return
    volumes = paid_seconds(run, problem) @ np.abs(run.tank_inflows)
    kinds = defaultdict(list)
    for tank, levels, volume in zip(network.tanks, run.tank_levels.T, volumes, strict=True):
        if np.ptp(levels) >= _NO_MOVEMENT or tank.max_level - tank.min_level < 10 * _NO_MOVEMENT:
            continue
        if levels[0] > tank.max_level - _NO_MOVEMENT:
            cause = "It stays full. Check its elevation, and that water can leave it."
        elif levels[0] < tank.min_level + _NO_MOVEMENT:
            cause = "It stays empty. Check its elevation, and that water can reach it."
        elif volume > FLOW_NOISE * problem.duration:
            size = f"diameter is in {units.length.name}"
            size = f"volumes are in {units.volume.name}" if tank.volume_curve else size
            cause = f"It holds {units.volume.show(_capacity(tank), 0)}. Check that its {size}."
        else:
            cause = "No water enters or leaves it. Check that its pipes are open."
        kinds[cause.partition(" ")[2][:8]].append((tank.id, cause))
    for found in kinds.values():
        yield (
            f"The level of tank {found[0][0]} never moves today. {found[0][1]}"
            + _others([tank for tank, _ in found], "tank")
        )
