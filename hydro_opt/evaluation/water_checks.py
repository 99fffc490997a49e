"""Names that have moved."""

from hydro_opt.problem.measures import flow_tolerance as flow_tolerance
