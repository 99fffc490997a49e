"""From sites to a file that holds in EPANET: optimise each time step, run it, and correct it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydro_opt.epanet.network_states import NetworkStates
from hydro_opt.files.inp import InpFile, with_solver_option
from hydro_opt.files.inp.new_valves import Fitting, write_valves
from hydro_opt.network.arrays import Flags, Floats, Integers
from hydro_opt.network.graph import Junction, Network
from hydro_opt.network.laws import head_loss
from hydro_opt.network.topology import connected_nodes
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.constraints.velocity import VELOCITY_TOLERANCE
from hydro_opt.problem.policies.policy import Timer
from hydro_opt.valves.context import PlacementContext
from hydro_opt.valves.controlled_zone import ControlledZone, ValveSite
from hydro_opt.valves.fitting import ends_of, fittings_of
from hydro_opt.valves.reduction import eliminate_trees
from hydro_opt.valves.setting_optimisation import STILL, ValveStates
from hydro_opt.valves.task import PlacedValve, ValveDesign
from hydro_opt.valves.zone_pressure import time_shares

_MOST_ROUNDS = 12
# The share of acceptance's tolerance that EPANET's own rounding may use.
_USED_TOLERANCE = 0.5
# Metres: a gain that is worth another round, and the first step back where a solve fails.
_WORTHWHILE, _FIRST_BACK_OFF = 2e-3, 0.01

# With a DAMPLIMIT, EPANET looks at its PRVs only once the flows have nearly converged.
_DAMP_LIMITS = (0.01, 0.1)
_TRIALS = 1000

# A valve that is to be wide open or shut is set so many metres from where it would just begin to
# act. At that very point EPANET may never settle on its status.
_CLEAR = 0.2
_WIDE_OPEN = 1e-4


class CorrectedDesign(NamedTuple):
    """A file, whether it `holds` in the run made here, and its average zone pressure there."""

    holds: bool
    pressure: float
    design: ValveDesign


def correct_settings(
    context: PlacementContext, sites: Sequence[ValveSite], throttles: Floats | None = None
) -> CorrectedDesign:
    """Return the best settings at some sites. `throttles` are a start, by time step and site.

    The zone is read anew from each run, so leaks and demands follow the lower pressure.
    """
    started, network = time.monotonic(), context.task.problem.network
    fittings, zone = fittings_of(sites, network), context.zone
    best: CorrectedDesign | None = None
    for number in range(_MOST_ROUNDS):
        began = time.monotonic()
        core = eliminate_trees(zone, context.forest, {site.link for site in sites})
        states = context.optimiser(core, limited=False).at_sites(sites, throttles)
        valves = _placed_valves(sites, fittings, states, core, network)
        inp = write_valves(context.document, network, fittings, _timers_for(valves))
        inp, simulated, notes = _simulate_damped(context, inp)
        tighter = _tightened(context, zone, simulated, _FIRST_BACK_OFF * 2**number)
        this = CorrectedDesign(
            tighter is None, _mean_pressure(zone, simulated), ValveDesign(inp, valves, notes)
        )
        last = best
        if best is None or (this.holds and not (best.holds and best.pressure <= this.pressure)):
            best = this
        if _is_final(this, last, states, zone, simulated) or _late(
            context, time.monotonic() - began
        ):
            break
        zone, throttles = _updated(context, tighter or zone, simulated), states.throttles
    context.reserve = 1.3 * (time.monotonic() - started)
    assert best is not None
    return best


def _is_final(
    this: CorrectedDesign,
    last: CorrectedDesign | None,
    states: ValveStates,
    zone: ControlledZone,
    simulated: NetworkStates,
) -> bool:
    """Whether another round promises nothing."""
    same_demands = simulated.demands.shape != zone.demands.shape or np.allclose(
        simulated.demands[~zone.fixed], zone.demands[~zone.fixed], rtol=1e-5, atol=1e-9
    )
    if not this.holds:
        return bool(states.excess.any()) and same_demands
    as_planned = abs(states.pressure @ zone.shares - this.pressure) < _WORTHWHILE
    stalled = last is not None and last.holds and this.pressure > last.pressure - _WORTHWHILE
    return (as_planned and same_demands) or stalled


def _late(context: PlacementContext, seconds_a_round: float) -> bool:
    deadline = context.task.deadline
    return deadline is not None and time.monotonic() + seconds_a_round > deadline


def _mean_pressure(zone: ControlledZone, simulated: NetworkStates) -> float:
    if not simulated.finished:
        return np.inf
    return float(zone.weights @ simulated.heads @ time_shares(simulated.times) + zone.constant[0])


def _tightened(
    context: PlacementContext, zone: ControlledZone, simulated: NetworkStates, back_off: float
) -> ControlledZone | None:
    """Return the zone with limits that make up for what a run misses, or None if it holds."""
    network, limits = context.task.problem.network, context.zone
    steps = np.searchsorted(limits.times, simulated.times, side="right") - 1
    failed = np.zeros(len(limits.times), dtype=bool)
    failed[steps[~simulated.converged]] = True
    failed[min(len(failed) - 1, steps[-1] + 1 if steps.size else 0)] |= not simulated.finished
    if not simulated.converged.any():
        return replace(zone, lowest=zone.lowest + back_off * failed)
    steps, heads = steps[simulated.converged], simulated.heads[:, simulated.converged]
    rows = [network.link_index[link.id] for link in limits.laws.links]
    peaks = np.abs(simulated.flows[rows][:, simulated.converged]).max(axis=1)
    allowed = _USED_TOLERANCE * PRESSURE_TOLERANCE * network.units.pressure.size
    slack = _USED_TOLERANCE * VELOCITY_TOLERANCE * network.units.velocity.size * limits.laws.areas
    low, high = np.zeros((2, *limits.lowest.shape))
    np.maximum.at(low.T, steps, (limits.lowest[:, steps] - heads).T)
    np.maximum.at(high.T, steps, (heads - limits.highest[:, steps]).T)
    fast = (peaks - limits.most_flow).clip(0)
    if not (failed.any() or max(low.max(), high.max()) > allowed or (fast > slack).any()):
        return None
    # A large miss is no error of the model: EPANET has found other statuses, which a nudge changes.
    most = 10 * back_off
    return replace(
        zone,
        lowest=zone.lowest + low.clip(max=most) * (low > allowed) + back_off * failed,
        highest=zone.highest - high.clip(max=most) * (high > allowed),
        most_flow=zone.most_flow - 1.2 * fast.clip(max=0.1 * peaks),
    )


def _updated(
    context: PlacementContext, zone: ControlledZone, simulated: NetworkStates
) -> ControlledZone:
    """Take the demands, the fixed heads and the laws from a run, if all its solves converged."""
    if not (simulated.converged.all() and np.array_equal(simulated.times, zone.times)):
        return zone
    new = context.zone_of(simulated)
    if not np.array_equal(new.start, zone.start):
        return zone
    return replace(zone, heads=new.heads, demands=new.demands, laws=new.laws)


def _simulate_damped(
    context: PlacementContext, inp: bytes
) -> tuple[bytes, NetworkStates, tuple[str, ...]]:
    """Run a file. If it does not balance, return it with the options that do best, and a note."""
    task = context.task
    best: tuple[bytes, NetworkStates, tuple[str, ...]] = inp, context.simulated(inp), ()
    for limit in _DAMP_LIMITS:
        if _failures(best[1]) == (False, 0):
            break
        model = InpFile(task.name, None, "", task.encoding, task.problem.network, (), inp)
        trials = max(_TRIALS, model.network.options.trials)
        model = with_solver_option(with_solver_option(model, "TRIALS", trials), "DAMPLIMIT", limit)
        simulated = context.simulated(model.inp)
        if _failures(simulated) < _failures(best[1]):
            note = (
                "With the model's own options EPANET does not balance the new valves, so "
                f"DAMPLIMIT {limit} and TRIALS {trials} are written into [OPTIONS]."
            )
            best = model.inp, simulated, (note,)
    return best


def _failures(simulated: NetworkStates) -> tuple[bool, int]:
    return not simulated.finished, int((~simulated.converged).sum())


def _placed_valves(
    sites: Sequence[ValveSite],
    fittings: Sequence[Fitting],
    states: ValveStates,
    zone: ControlledZone,
    network: Network,
) -> tuple[PlacedValve, ...]:
    """Return the valves with their settings. There is a state for each time step."""
    shut = _shut(states, zone, network)
    offsets = np.select([shut, states.throttles < _WIDE_OPEN], [-_CLEAR, _CLEAR])
    flows, valves = states.speeds * zone.laws.areas[states.links], []
    for column, (site, fitting) in enumerate(zip(sites, fittings, strict=True)):
        heads = states.outlet_heads[:, column] + offsets[:, column]
        if fitting.tail:
            heads += head_loss(fitting.tail, flows[:, column], network.options)
        held = fitting.junctions[-1] if fitting.tail else network.node(fitting.valve.end)
        assert isinstance(held, Junction)
        settings = ((heads - held.elevation).clip(0) / network.units.pressure.size).round(4)
        changes = np.diff(settings, prepend=np.nan) != 0
        timed = zip(zone.times[changes].tolist(), settings[changes].tolist(), strict=True)
        ends = ends_of(site, network)
        valves.append(PlacedValve(site.link, fitting.valve.id, *ends, site.sign > 0, tuple(timed)))
    return tuple(valves)


def _timers_for(valves: Sequence[PlacedValve]) -> list[Timer]:
    """Return a timer for each setting."""
    return [Timer(v.valve, time, True, setting) for v in valves for time, setting in v.settings]


def _shut(states: ValveStates, zone: ControlledZone, network: Network) -> Flags:
    """Mark the valves that pass no water, unless they alone hold the head of a still zone."""
    shut = states.speeds < STILL
    outlets = np.where(states.signs > 0, zone.end[states.links], zone.start[states.links])
    for step in np.flatnonzero(shut.any(axis=1)):
        passing = ~zone.laws.closed[:, step]
        passing[states.links[step, shut[step]]] = False
        parts = _connected_parts(zone, passing, network)
        shut[step] &= np.isin(parts[outlets[step]], parts[zone.fixed])
    return shut


def _connected_parts(zone: ControlledZone, passing: Flags, network: Network) -> Integers:
    """Number the parts of a zone that its `passing` links join, and return each node's number."""
    joining = {zone.laws.links[row].id for row in np.flatnonzero(passing)}
    return np.array(connected_nodes(network, lambda link: link.id in joining))[zone.nodes]
