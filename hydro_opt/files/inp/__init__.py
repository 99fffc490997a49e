"""Reading an EPANET model, and writing changes into its own text."""

from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.inp.patching import patch, patch_for_search, patch_notes
from hydro_opt.files.inp.reading import read_model
from hydro_opt.files.inp.solver_options import with_solver_option
from hydro_opt.files.inp.timers import Timer, timers_of

__all__ = [
    "InpFile",
    "Timer",
    "patch",
    "patch_for_search",
    "patch_notes",
    "read_model",
    "timers_of",
    "with_solver_option",
]
