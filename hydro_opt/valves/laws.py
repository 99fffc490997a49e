"""What each link does at each time step, as arrays with a row for each link."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.codes import VALVE_ACTIVE
from hydro_opt.epanet.survey import Survey
from hydro_opt.hydraulics.arcs import LEAST_SLOPE, Arcs, minor_resistance
from hydro_opt.hydraulics.state import BoundaryConditions, Command, Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import HydraulicOptions, Link, Network, Pipe, Pump, cross_section
from hydro_opt.network.head_loss import Friction

# Metres per m3/s across a closed link, as in EPANET.
CLOSED_SLOPE = 1e9
# Still water has no slope, so none is taken to be less than it is at this many m/s.
_CREEPING_VELOCITY = 0.002


@dataclass(frozen=True)
class Laws:
    """A link loses its friction, plus `resistance` Q |Q|, plus `offset`, unless it is `closed`.

    A `one_way` link shuts against reverse flow. A PRV that `reduces` and a PSV that `sustains` do
    so to the head `held`, and an FCV passes at most `capacity`.
    """

    links: tuple[Link, ...]
    options: HydraulicOptions
    resistance: Floats
    offset: Floats
    closed: Flags
    one_way: Flags
    reduces: Flags
    sustains: Flags
    held: Floats
    capacity: Floats

    @classmethod
    def of(cls, network: Network, survey: Survey, opened: Collection[str]) -> Self:
        """Take the links' statuses and settings from a run, but leave some valves fully open.

        A pump or a valve with a curve gets the parabola that touches its curve at the run's flow.
        """
        arcs, count = Arcs(network), len(network.links)
        is_pipe = np.array([isinstance(link, Pipe) for link in network.links])
        minor = [minor_resistance(link) for link in network.links]
        columns, told, now = [], b"", arcs
        for step in range(len(survey.times)):
            states, settings = survey.states[:, step], survey.settings[:, step]
            if told != (told := states.tobytes() + settings.tobytes()):
                commands = _commands(network, states, settings) | dict.fromkeys(
                    opened, Command(True)
                )
                now = arcs.under(
                    BoundaryConditions(survey.demands[:, 0], survey.heads[:, 0], commands)
                )
            flows = now.opening_flows(np.append(survey.heads[:, step], 0.0))
            seen = survey.flows[:, step]
            flows[:count] = np.where(np.abs(seen) > 0.01 * flows[:count], seen, flows[:count])
            resistance, offset = (part[:count] for part in _parabolas(now, flows))
            lower, upper = now.lower[:count], now.upper[:count]
            closed = lower == upper
            columns.append(
                (
                    np.where(is_pipe, minor, resistance),
                    np.where(is_pipe | closed, 0.0, offset),
                    closed,
                    (lower == 0) & ~closed,
                    now.reduces[:count],
                    now.sustains[:count],
                    now.held_head[:count],
                    np.where(closed, np.inf, upper),
                )
            )
        tables = (np.column_stack(table) for table in zip(*columns, strict=True))
        return cls(network.links, network.options, *tables)

    def of_links(self, kept: Indices) -> Self:
        """Return the laws of some of the links."""
        tables = (getattr(self, table.name)[kept] for table in fields(self)[2:])
        return type(self)(tuple(self.links[link] for link in kept), self.options, *tables)

    @cached_property
    def regulating(self) -> Flags:
        """The links that at some time shut, or hold a head or a flow, by themselves."""
        return np.asarray((self.one_way | np.isfinite(self.capacity)).any(axis=1))

    @cached_property
    def areas(self) -> Floats:
        """The cross-sections. A pump counts as a 100 mm pipe."""
        diameters = [0.1 if isinstance(link, Pump) else link.diameter for link in self.links]
        return cross_section(np.array(diameters, float))

    def losses(self, flows: Floats, steps: Indices) -> tuple[Floats, Floats]:
        """Return the losses and their slopes. Each column of flows belongs to one of `steps`."""
        pipes, friction, least_slopes = self._friction
        per_flow = self.resistance[:, steps] * np.abs(flows)
        losses, slopes = (per_flow + LEAST_SLOPE) * flows + self.offset[:, steps], 2 * per_flow
        along_walls, wall_slopes = friction(flows[pipes].T)
        losses[pipes] += along_walls.T
        slopes[pipes] += wall_slopes.T
        np.maximum(slopes, least_slopes[:, None], out=slopes)
        shut = np.nonzero(self.closed[:, steps])
        losses[shut], slopes[shut] = CLOSED_SLOPE * flows[shut], CLOSED_SLOPE
        return losses, slopes

    @cached_property
    def _friction(self) -> tuple[Indices, Friction, Floats]:
        pipes = np.flatnonzero([isinstance(link, Pipe) for link in self.links])
        friction = Friction([link for link in self.links if isinstance(link, Pipe)], self.options)
        least_slopes = np.full(len(self.links), LEAST_SLOPE)
        least_slopes[pipes] += friction(_CREEPING_VELOCITY * self.areas[pipes])[1]
        return pipes, friction, least_slopes


def _parabolas(arcs: Arcs, flows: Floats) -> tuple[Floats, Floats]:
    """Return the resistances and offsets that give the arcs' losses and slopes at some flows."""
    losses, slopes = arcs.losses(flows)
    resistance = (slopes - LEAST_SLOPE).clip(0) / (2 * np.abs(flows)).clip(1e-12)
    return resistance, losses - (resistance * np.abs(flows) + LEAST_SLOPE) * flows


def _commands(network: Network, states: Floats, settings: Floats) -> dict[str, Command]:
    commands = {}
    for link, state, setting in zip(network.links, states.tolist(), settings.tolist(), strict=True):
        opens = state != codes.STATE_CLOSED
        if isinstance(link, Pipe):
            if not link.check_valve and opens != link.initially_open:
                commands[link.id] = Command(opens)
        elif setting > 0 or state == VALVE_ACTIVE:
            shuts_itself = not isinstance(link, Pump) and link.kind in ("PRV", "PSV")
            size = network.setting_unit(link.id).size
            commands[link.id] = Command(opens or shuts_itself, setting * size)
        else:  # a valve that is fixed open or closed reads as set to 0
            commands[link.id] = Command(opens)
    return commands
