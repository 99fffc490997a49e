"""The public function `reduce`, its result, and the folder that it writes."""

import csv
import io
import math
import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

from hydro_opt.api.arguments import check_path
from hydro_opt.api.inputs import PathLike
from hydro_opt.api.output_folder import OutputFolder, check_files, write_files
from hydro_opt.api.record import GENERATOR
from hydro_opt.errors import InputError
from hydro_opt.evaluation.reduction_errors import Comparison, compare
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import InpFile, read_model
from hydro_opt.files.inp.reduced import needed_by_text, write_reduced
from hydro_opt.files.schedule_file.link_names import guarded
from hydro_opt.hydraulics.reduction import Reduction, reduce_network
from hydro_opt.network.graph import Network, Pipe, Reader
from hydro_opt.problem.phrases import some
from hydro_opt.study.faults import nearest
from hydro_opt.workers.worker import Worker

FORMAT = 1
_DEFAULT_ACCURACY = 0.1  # m
_PLACEHOLDER = 0.001  # m of diameter, below which a pipe is yet to be sized


@dataclass(frozen=True)
class NetworkSize:
    """How many of something the model had, and how many are left."""

    original: int
    reduced: int


@dataclass(frozen=True, repr=False, eq=False)
class ReducedModel:
    """What `reduce` returns. Heads and levels are in `unit`, the model's unit of length.

    `inp` is the smaller file. The maps give the reduced id for each original one, or None for a
    pipe that went into a node. `inputs` are the files that `save` never overwrites.
    """

    model: str
    inp: bytes
    accuracy: float
    unit: str
    nodes: NetworkSize
    links: NetworkSize
    node_map: Mapping[str, str]
    link_map: Mapping[str, str | None]
    comparisons: tuple[Comparison, ...]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...] = ()
    reader: Reader = "epanet"

    def to_dict(self) -> dict[str, Any]:
        """Return the content of reduction.json."""
        return {
            "format": FORMAT,
            "generator": GENERATOR,
            "command": "reduce",
            "model": self.model,
            "reader": self.reader,
            "accuracy": self.accuracy,
            "unit": self.unit,
            "nodes": asdict(self.nodes),
            "links": asdict(self.links),
            "comparisons": [asdict(comparison) for comparison in self.comparisons],
            "warnings": list(self.warnings),
        }

    def save(self, folder: PathLike) -> tuple[Path, ...]:
        """Write reduced.inp, id-map.csv and reduction.json, and return their paths."""
        check_path("folder", folder)
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(("kind", "original", "reduced"))
        for kind, ids in (("node", self.node_map), ("link", self.link_map)):
            writer.writerows((kind, guarded(old), guarded(new or "")) for old, new in ids.items())
        return save_reduction(Path(folder), self.inp, text.getvalue(), self.to_dict(), self.inputs)

    def __repr__(self) -> str:
        return (
            f"<ReducedModel of {self.model}: {self.nodes.reduced} of {self.nodes.original} nodes>"
        )


def reduce(
    network: PathLike | object,
    accuracy: float | None = None,
    *,
    keep: Iterable[str] = (),
    out: PathLike | None = None,
) -> ReducedModel:
    """Make a smaller model that behaves like this one, and measure in EPANET how closely.

    `network` is a path, a catalogue name, a WNTR model or an EPyT object. `accuracy` is the head by
    which any one new pipe may be off, in the model's unit of length: 0.1 m by default, and 0 for
    exact steps only. `keep` names nodes and links that must stay. `out` is a folder to save to.
    """
    _check_accuracy(accuracy)
    check_path("out", out)
    inputs: tuple[Path, ...] = ()
    if isinstance(network, str | os.PathLike):
        network = locate(network).path
        inputs = (network.absolute(),)
    folder = None if out is None else check_reduction_folder(Path(out), inputs)
    with Worker() as worker:
        model = read_model(network, worker)
        length = model.network.units.length
        head = _DEFAULT_ACCURACY / length.size if accuracy is None else float(accuracy)
        kept = _known_ids(keep, model) | needed_by_text(model) | {*_unsized(model.network)}
        reduction = reduce_network(model.network, head * length.size, kept)
        inp = write_reduced(model, reduction.network)
        comparisons = compare(model, reduction, inp, worker)
    result = ReducedModel(
        model=model.name,
        inp=inp,
        accuracy=head,
        unit=length.name,
        nodes=NetworkSize(len(model.network.nodes), len(reduction.network.nodes)),
        links=NetworkSize(len(model.network.links), len(reduction.network.links)),
        node_map=MappingProxyType(reduction.node_map),
        link_map=MappingProxyType(reduction.link_map),
        comparisons=tuple(one.in_units_of(length.size) for one in comparisons),
        warnings=(*model.notes, *_warnings(reduction, comparisons)),
        inputs=inputs,
        reader=model.reader,
    )
    if folder:
        folder.save(result.save)
    return result


def _check_accuracy(accuracy: object) -> None:
    if accuracy is None:
        return
    is_number = isinstance(accuracy, numbers.Real) and not isinstance(accuracy, bool)
    if not (is_number and 0 <= accuracy < math.inf):  # type: ignore[operator]
        raise InputError(f"accuracy must be a head of 0 or more, such as 0.1, not {accuracy!r}.")


def _known_ids(keep: object, model: InpFile) -> set[str]:
    if isinstance(keep, str | bytes) or not isinstance(keep, Iterable):
        raise InputError(f"keep must be a list of ids, not {keep!r}.")
    ids, known = list(keep), {**model.network.node_index, **model.network.link_index}
    for name in ids:
        if not isinstance(name, str):
            raise InputError(f"keep must hold ids as text, not {name!r}.")
        if name not in known:
            raise InputError(
                f"{model.name} has no node or link {name!r} to keep. {nearest(name, known)}"
            )
    return set(ids)


def _unsized(network: Network) -> list[str]:
    """Return the pipes that are too narrow for the reference states to tell their flows."""
    return [k.id for k in network.links if isinstance(k, Pipe) and k.diameter < _PLACEHOLDER]


def _warnings(reduction: Reduction, comparisons: Iterable[Comparison]) -> list[str]:
    warnings = [
        f"The comparison '{one.operation}' leaves out {one.planned - one.times} of {one.planned} "
        "times, at which EPANET had halted or did not balance one of the two files."
        for one in comparisons
        if one.times < one.planned
    ]
    if unsized := _unsized(reduction.original):
        warnings.append(f"Pipe {some(unsized)} has a placeholder diameter, under 1 mm, and stays.")
    if reduction.original.options.pressure_driven:
        warnings.append("Demand depends on pressure in this model, so junctions with demand stay.")
    return warnings


MODEL, ID_MAP, RECORD = "reduced.inp", "id-map.csv", "reduction.json"


def check_reduction_folder(folder: Path, inputs: Collection[Path]) -> OutputFolder:
    """Raise `InputError` if a reduction might not be saved here. Nothing is created."""
    return check_files(folder, (MODEL, ID_MAP), RECORD, inputs, "the model to reduce")


def save_reduction(
    folder: Path, inp: bytes, id_map: str, record: Mapping[str, object], inputs: Collection[Path]
) -> tuple[Path, ...]:
    """Write all three files or none."""
    return write_files(folder, {MODEL: inp, ID_MAP: id_map.encode()}, RECORD, record, inputs)
