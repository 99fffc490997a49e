"""The options of `benders`."""

from typing import Literal

from pydantic import Field

from hydro_opt.scheduling.period_methods.options import PlanningOptions


class Options(PlanningOptions):
    """The options of `benders`."""

    variant: Literal["a", "b"] = "a"
    """Whether the master (GBD-a) or the subproblem (GBD-b) chooses the binary variables."""
    penalty: float | None = Field(default=None, gt=0)
    """The cost of a metre of slack in a period. By default it is chosen, and raised as needed."""
    iterations: int = Field(default=400, ge=1)
    """The most iterations."""
