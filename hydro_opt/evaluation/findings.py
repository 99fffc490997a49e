"""Names that have moved."""

from hydro_opt.problem.phrases import minutes as minutes
from hydro_opt.problem.phrases import some as some
