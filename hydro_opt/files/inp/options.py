"""Changing a model's [OPTIONS]: how the solver iterates, the demand multiplier, and emitters."""

from dataclasses import replace
from typing import Literal

from hydro_opt.files.inp.document import Document, matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.inp_file import InpFile

SolverOption = Literal[
    "TRIALS", "UNBALANCED", "CHECKFREQ", "MAXCHECK", "DAMPLIMIT", "HEADERROR", "FLOWCHANGE"
]
# As much of a keyword as EPANET compares, where that is not all of it.
_STEMS = {"TRIALS": "TRIAL", "UNBALANCED": "UNBA"}


def with_solver_option(
    model: InpFile, option: SolverOption, value: float | str, reason: str = ""
) -> InpFile:
    """Return the model with one entry of [OPTIONS] set, and a note that begins with the reason."""
    edit = Edit(model.document)
    entry = f"{option} {value}"
    edit.set("OPTIONS", [_STEMS.get(option, option).encode()], entry.encode().split())
    network = model.network
    if option == "TRIALS":
        network = replace(network, options=replace(network.options, trials=int(value)))
    note = f"{reason} {entry} is written into [OPTIONS].".lstrip()
    return replace(model, network=network, notes=(*model.notes, note), inp=edit.apply())


def with_demand_multiplier(inp: bytes, multiplier: float) -> bytes:
    """Return a model's text with this demand multiplier, and no other change."""
    edit = Edit(Document(inp, "the model", "latin-1"))
    for line in edit.document.lines("OPTIONS"):
        if matches(line.tokens[0], b"DEMA") and not matches(b"".join(line.tokens[1:2]), b"MODEL"):
            edit.remove(line)
    edit.add("OPTIONS", (b"DEMAND", b"MULTIPLIER", b"%.12g" % multiplier))
    return edit.apply()


def without_backflow(inp: bytes) -> bytes:
    """Return a model's text in which no emitter draws water in. Only EPANET 2.3 reads it."""
    edit = Edit(Document(inp, "the model", "latin-1"))
    edit.set("OPTIONS", [b"BACK"], (b"BACKFLOW", b"ALLOWED", b"NO"))
    return edit.apply()
