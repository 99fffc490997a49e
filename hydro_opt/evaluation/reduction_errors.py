"""How far a reduced model's heads and tank levels are from the original's, measured in EPANET."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.network_states import states_at
from hydro_opt.epanet.recording import RecordingRequest, record
from hydro_opt.files.inp import InpFile
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.timers import write_timers
from hydro_opt.hydraulics.reduction import Reduction
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.workers.worker import Worker

Operation = Literal["as written", "same switching"]

_MOST_HEADS = 5_000_000  # in memory from one run
_PATIENCE = 3600.0  # seconds


@dataclass(frozen=True)
class Deviation:
    """The largest and the mean absolute error, and the element and second of the largest."""

    largest: float
    mean: float
    element: str
    time: int


@dataclass(frozen=True)
class Comparison:
    """Two runs, compared at `times` of the `planned` times: those at which both converged.

    A deviation is None where there was nothing to compare.
    """

    operation: Operation
    times: int
    planned: int
    kept_junctions: Deviation | None = None
    removed_junctions: Deviation | None = None
    tank_levels: Deviation | None = None

    def in_units_of(self, size: float) -> "Comparison":
        """Return the comparison in a unit of length of this many metres."""

        def scaled(one: Deviation | None) -> Deviation | None:
            return one and replace(one, largest=one.largest / size, mean=one.mean / size)

        return replace(
            self,
            kept_junctions=scaled(self.kept_junctions),
            removed_junctions=scaled(self.removed_junctions),
            tank_levels=scaled(self.tank_levels),
        )


def compare(
    model: InpFile, reduction: Reduction, inp: bytes, worker: Worker
) -> tuple[Comparison, ...]:
    """Compare the two files under the same switching, if links switch, and then as written.

    Under level controls the least error moves a switch, and the runs then differ by a whole pump.
    So first both files get, as timers, what the original's controls and rules did.
    """
    network, duration = model.network, model.network.times.duration
    pairs: dict[Operation, Sequence[bytes]] = {}
    links = tuple(sorted(network.operated))
    if links and duration:
        probe = RecordingRequest.of(network, links)
        trace = worker.call(record, model.inp, probe, Engine.SEARCH, timeout=_PATIENCE)
        if trace.ending == "finished":
            timers = trace.schedule_of(links).controls(network, duration)
            edits = [Edit(model.document), Edit(Document(inp, model.name, model.encoding))]
            for edit in edits:
                take_over(edit, links)
                write_timers(edit, timers)
            pairs["same switching"] = [edit.apply() for edit in edits]
    pairs["as written"] = model.inp, inp
    return tuple(_compare(name, texts, reduction, worker) for name, texts in pairs.items())


def _compare(
    operation: Operation, texts: Sequence[bytes], reduction: Reduction, worker: Worker
) -> Comparison:
    network, planned = reduction.original, _report_times(reduction.original)
    full, small = (
        worker.call(states_at, text, network.units, planned, timeout=_PATIENCE) for text in texts
    )
    shared, in_full, in_small = np.intersect1d(full.times, small.times, return_indices=True)
    times = shared.tolist()
    if not times:
        return Comparison(operation, 0, len(planned))
    true = full.heads.T[in_full]
    heads, flows = small.heads.T[in_small], small.flows.T[in_small]
    errors = np.abs(reduction.expand(times, heads, flows)[0] - true)
    # The head of a junction that is cut off from every source means nothing.
    elevations = [junction.elevation for junction in network.junctions]
    count = len(elevations)
    errors[:, :count][true[:, :count] - elevations < CUT_OFF_PRESSURE] = np.nan
    kept = [junction.id for junction in reduction.network.junctions]
    removed = [node.id for node in network.nodes if node.id not in reduction.network.node_index]
    groups = kept, removed, [tank.id for tank in network.tanks]
    deviations = (
        _deviation(errors[:, [network.node_index[name] for name in ids]], ids, times)
        for ids in groups
    )
    return Comparison(operation, len(times), len(planned), *deviations)


def _report_times(network: Network) -> range:
    """Return the times at which every run solves, thinned out if they would not fit in memory."""
    duration, step = network.times.duration, network.times.report_step
    stride = math.ceil((duration // step + 1) * len(network.nodes) / _MOST_HEADS)
    return range(0, duration + 1, step * stride)


def _deviation(errors: Floats, ids: Sequence[str], times: Sequence[int]) -> Deviation | None:
    if np.isnan(errors).all():
        return None
    row, column = divmod(int(np.nanargmax(errors)), len(ids))
    return Deviation(float(errors[row, column]), float(np.nanmean(errors)), ids[column], times[row])
