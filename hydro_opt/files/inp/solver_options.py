"""Changing how EPANET's solver iterates, for a model that does not balance as it stands."""

from dataclasses import replace
from typing import Literal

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
