"""The text of a model that the caller built or loaded with WNTR."""

import copy
import sys
import tempfile
from pathlib import Path
from typing import Any

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.tokens import matches

_JOULES_PER_KWH = 3.6e6


def write_wntr_model(source: object) -> tuple[str, bytes]:
    """Return a name for a WNTR model, and its text with prices at full precision."""
    wntr = sys.modules.get("wntr")  # whoever holds such a model has imported it
    if wntr is None or not isinstance(source, wntr.network.WaterNetworkModel):
        raise InputError(
            f"A model is a path or a wntr WaterNetworkModel, not a {type(source).__name__}."
        )
    model = copy.deepcopy(source)  # the writer keeps state in the model
    name = Path(str(model.name)).name if model.name else "the WNTR model"
    with tempfile.TemporaryDirectory(prefix="hydro-opt-") as folder:
        path = Path(folder, "model.inp")
        try:
            wntr.network.write_inpfile(model, str(path))
        except Exception as error:
            raise InputError(f"{name}: WNTR cannot write this model: {error!r}") from error
        document = Document(path.read_bytes(), name, "utf-8")
    return name, _with_exact_prices(document, model)


def _with_exact_prices(document: Document, model: Any) -> bytes:  # noqa: ANN401
    """Undo the rounding of prices to four decimals, and of their patterns to six."""
    edit, energy, patterns = Edit(document), model.options.energy, set()

    def restore(values: list[float]) -> None:
        first = len(line.tokens) - len(values)
        if [float(token) for token in line.tokens[first:]] != values:
            edit.replace(line, (*line.tokens[:first], *(b"%r" % value for value in values)))

    for line in document.lines("ENERGY"):
        if matches(line.tokens[0], b"DEMAN"):
            restore([float(energy.demand_charge)])
        elif matches(line.tokens[-2], b"PATT"):
            patterns.add(line.tokens[-1])
        elif matches(line.tokens[-2], b"PRICE"):
            is_global = matches(line.tokens[0], b"GLOB")
            price = (
                energy.global_price
                if is_global
                else model.get_link(line.tokens[1].decode()).energy_price
            )
            restore([float(f"{price * _JOULES_PER_KWH:.15g}")])
    left = {name: iter(model.get_pattern(name).multipliers) for name in model.pattern_name_list}
    for line in document.lines("PATTERNS"):
        if line.tokens[0] in patterns:
            restore([float(next(left[line.tokens[0].decode()])) for _ in line.tokens[1:]])
    return edit.apply()
