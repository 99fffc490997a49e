"""Reading an EPANET model, and writing changes into its own text."""

from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.options import with_solver_option
from hydro_opt.files.inp.patching import patch, patch_for_search, patch_notes
from hydro_opt.files.inp.reading import read_model

__all__ = [
    "InpFile",
    "patch",
    "patch_for_search",
    "patch_notes",
    "read_model",
    "with_solver_option",
]
