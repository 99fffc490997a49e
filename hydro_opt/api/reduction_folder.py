"""Writing a reduction's files, with a record of their own."""

from collections.abc import Collection, Mapping
from pathlib import Path

from hydro_opt.api.output_folder import check_files, write_files

MODEL, ID_MAP, RECORD = "reduced.inp", "id-map.csv", "reduction.json"


def check_reduction_folder(folder: Path, inputs: Collection[Path]) -> None:
    """Raise `InputError` if a reduction might not be saved here. Nothing is created."""
    check_files(folder, (MODEL, ID_MAP), RECORD, inputs, "the model to reduce")


def save_reduction(
    folder: Path, inp: bytes, id_map: str, record: Mapping[str, object], inputs: Collection[Path]
) -> tuple[Path, ...]:
    """Write all three files or none."""
    return write_files(folder, {MODEL: inp, ID_MAP: id_map.encode()}, RECORD, record, inputs)
