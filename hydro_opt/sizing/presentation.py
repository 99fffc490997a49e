"""A design of pipe sizes as the user is to see it, in the model's own units."""

import math
from collections.abc import Sequence

import numpy as np

from hydro_opt.analysis.design import Cell, Design, Figure, Listing, ListingColumn, NetworkMap
from hydro_opt.driver.loop import Replayed
from hydro_opt.files.pipe_catalogue import roughness_unit
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import cross_section
from hydro_opt.sizing.task import SizeChoices, SizedDesign

PIPES_FILE = "sized-pipes.csv"
# A headline cost of this size has no decimals.
_WHOLE_FROM = 10_000


def present(choices: SizeChoices, chosen: Replayed[SizedDesign], remarks: Sequence[str]) -> Design:
    """Return the figures, the tables and the map. All that is hydraulic comes from the replay."""
    design = chosen.candidate.design
    network, cost = choices.network, choices.cost(design)
    units, trace = network.units, chosen.verdict.trace
    diameters = choices.diameters(design)
    velocities = trace.peak_flows.values[choices.links] / cross_section(diameters)
    pressures = {
        junction.id: float(pressure) / units.pressure.size
        for junction, pressure in zip(network.junctions, trace.lowest_pressure.values, strict=True)
        if math.isfinite(pressure)
    }
    served = [j.id for j in network.junctions if j.has_demand and j.id in pressures]
    lowest = min(served, key=pressures.__getitem__, default=None)
    before = _cost_as_it_stands(choices)
    pipes = f"{len(design)} pipe{'s' * (len(design) > 1)}"
    extent = f"for {pipes}, {choices.lengths.sum() / units.length.size:,.0f} {units.length.name}"
    missing = "" if chosen.verdict.accepted else ", missing limits"
    figures = [Figure("Cost", _money(cost), extent + missing)]
    if before is not None:
        figures.append(Figure("As it stands", _money(before), "at the catalogue's prices"))
    if lowest is not None:
        value = f"{pressures[lowest]:.2f} {units.pressure.name}"
        figures.append(Figure("Pressure", value, f"at its lowest, at junction {lowest}"))
    if np.isfinite(velocities).all():
        value, fastest = network.units.velocity.show(velocities.max()), velocities.argmax()
        figures.append(
            Figure("Velocity", value, f"at its highest, in pipe {choices.names[fastest]}")
        )
    sized_map = NetworkMap(
        "Diameters and lowest pressures",
        pressures,
        f"pressure ({units.pressure.name})",
        weights=dict(zip(choices.names, (diameters / units.diameter.size).tolist(), strict=True)),
        weight_label=f"sized diameter ({units.diameter.name})",
        marked_nodes={} if lowest is None else {lowest: f"{lowest}: lowest"},
    )
    return Design(
        tuple(figures),
        cost,
        {"cost_as_it_stands": before},
        {"sizes": _sizes(choices, design), "pipes": _pipes(choices, design, velocities)},
        (sized_map,),
        remarks=tuple(remarks),
    )


def _cost_as_it_stands(choices: SizeChoices) -> float | None:
    """Price the model's own diameters, if the catalogue has them all."""
    cost = 0.0
    for pipe in choices.pipes:
        alike = (s for s in choices.sizes if math.isclose(s.diameter, pipe.diameter, rel_tol=1e-4))
        price = min((size.cost for size in alike), default=None)
        if price is None:
            return None
        cost += price * pipe.length
    return cost


def _sizes(choices: SizeChoices, design: Floats) -> Listing:
    length, diameter = choices.network.units.length, choices.network.units.diameter
    rows = []
    for position, size in enumerate(choices.sizes):
        if count := int((design == position).sum()):
            laid = float(choices.lengths[design == position].sum())
            values = (size.diameter / diameter.size, laid / length.size, size.cost * length.size)
            width, extent, price = map(_tidy, values)
            rows.append((width, count, extent, price, _tidy(laid * size.cost)))
    columns = (
        ListingColumn("diameter", f"Diameter ({diameter.name})", "g"),
        ListingColumn("pipes", "Pipes"),
        ListingColumn("length", f"Length ({length.name})", ",.0f"),
        ListingColumn("unit_cost", f"Cost per {length.name}", ",.2f"),
        ListingColumn("cost", "Cost", ",.2f"),
    )
    return Listing("Each size", columns, tuple(rows))


def _pipes(choices: SizeChoices, design: Floats, velocities: Floats) -> Listing:
    network = choices.network
    length, diameter = network.units.length, network.units.diameter
    rows: list[tuple[Cell, ...]] = []
    sizes = choices.chosen(design).values()
    for pipe, size, velocity in zip(choices.pipes, sizes, velocities, strict=True):
        values = (
            pipe.length / length.size,
            size.diameter / diameter.size,
            pipe.diameter / diameter.size,
            (size.roughness or pipe.roughness) / roughness_unit(network).size,
            pipe.length * size.cost,
            round(velocity / length.size, 4),
        )
        rows.append((pipe.id, *map(_tidy, values)))
    columns = (
        ListingColumn("pipe", "Pipe"),
        ListingColumn("length", f"Length ({length.name})", ",.1f"),
        ListingColumn("diameter", f"Diameter ({diameter.name})", "g"),
        ListingColumn("previous_diameter", "In the model", "g"),
        ListingColumn("roughness", "Roughness", "g"),
        ListingColumn("cost", "Cost", ",.2f"),
        ListingColumn("peak_velocity", f"Peak velocity ({network.units.velocity.name})", ".2f"),
    )
    return Listing("Each pipe", columns, tuple(rows), PIPES_FILE)


def _money(amount: float) -> str:
    return f"{amount:,.{0 if amount >= _WHOLE_FROM else 2}f}"


def _tidy(value: float) -> float | None:
    """Drop the last digits, which converting units has disturbed."""
    return float(f"{value:.12g}") if math.isfinite(value) else None
