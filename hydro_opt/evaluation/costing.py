"""Names that have moved."""

from hydro_opt.problem.measures import count_starts as count_starts
