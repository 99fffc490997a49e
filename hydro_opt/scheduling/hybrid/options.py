"""The options of `hybrid`."""

from typing import Literal

from pydantic import Field

from hydro_opt.scheduling.period_methods.options import PlanningOptions


class Options(PlanningOptions):
    """The options of `hybrid`."""

    formulation: Literal["convex-combination", "incremental", "logarithmic", "logarithmic-cuts"] = (
        "incremental"
    )
    """How binary variables choose a segment. "logarithmic-cuts" is the thesis's PWL-2."""
    refine: Literal["adaptive", "doubling"] = "adaptive"
    """Add breakpoints only where the error matters, or double them everywhere."""
    segments: int = Field(default=1, ge=1, le=256)
    """The equal segments of each law at first. A flow that may turn round has a breakpoint at 0."""
    tangents: bool = True
    """Whether tangents narrow the error bands."""
    speeds: Literal["decomposition", "reformulation"] = "decomposition"
    """A variable speed lies in one of some intervals, or is one of some listed speeds."""
