"""The published methods' options. They are checked before any solver is imported.

They are checked before a worker starts, so this module must not import Pyomo.
"""

from datetime import timedelta
from typing import Literal

from pydantic import Field

from hydro_opt.driver.options import MethodOptions
from hydro_opt.study import values


class PlanningOptions(MethodOptions):
    """How the model is set up, and how closely it is solved."""

    period: values.Step = timedelta(hours=1)
    """The length of a period, unless the study lists `horizon.periods`."""
    tighten: bool = True
    """Whether to narrow each flow's bounds with linear programs first."""
    gap: float = Field(default=2e-4, ge=0, le=1)
    """The relative gap at which the model counts as solved."""


class MinlpOptions(PlanningOptions):
    """The options of `minlp`."""

    start: bool = True
    """Whether to give the solver a first solution, rounded from a linear relaxation."""


class HybridOptions(PlanningOptions):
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


class BendersOptions(PlanningOptions):
    """The options of `benders`."""

    variant: Literal["a", "b"] = "a"
    """Whether the master (GBD-a) or the subproblem (GBD-b) chooses the binary variables."""
    penalty: float | None = Field(default=None, gt=0)
    """The cost of a metre of slack in a period. By default it is chosen, and raised as needed."""
    iterations: int = Field(default=400, ge=1)
    """The most iterations."""


class ConvexOptions(MethodOptions):
    """The options of `convex`."""

    period: values.Step = timedelta(hours=1)
    """The length of a period, unless the study lists `horizon.periods`."""
    gap: float = Field(default=5e-3, ge=0, le=1)
    """The relative gap at which the model counts as solved."""
    min_flow: float = Field(default=0.3, ge=0, lt=1)
    """A running pump's least flow, as a share of what it gives against the highest tank."""
    cuts: bool = True
    """Whether to strengthen the model with the combinations of pumps."""
    start: bool = True
    """Whether to seek first solutions and a first bound with linear programs."""


class NlpOptions(MethodOptions):
    """How the smooth model is set up and started."""

    period: values.Step = timedelta(hours=1)
    """The length of a period, unless the study lists `horizon.periods`."""
    reduce: bool = True
    """Whether to plan on a reduced network."""
    accuracy: float | None = Field(default=None, ge=0)
    """The head by which one reduced pipe may be off, in the model's m or ft. By default 0.1 m."""
    lp_steps: int = Field(default=3, ge=0, le=50)
    """The number of linear programs that lead to the start. At 0, a known run is the start."""
    short_periods: int | None = Field(default=None, ge=0, le=2)
    """Plan no run or rest of this many periods or fewer. By default the study's limits decide."""
    ramp: float | None = Field(default=None, gt=0)
    """The share of its capacity by which a station's planned flow may change between periods."""
    plans: int = Field(default=4, ge=1)
    """The most times that the model is solved, each followed by dispatch and refinement."""


class FlowOptions(MethodOptions):
    """How the flow becomes runs, and what a switch costs."""

    variant: Literal["minute", "period", "lp"] = "minute"
    """Switch at any step of the grid; only between periods; or place the runs of a linear flow."""
    period: int = Field(default=60, ge=1, le=1440)
    """The longest period of the graph, in minutes."""
    switch_cost: float = Field(default=0.0, ge=0, le=1e9)
    """What the model charges for each start and each stop. It is no part of the bill."""
    plans: int = Field(default=12, ge=1)
    """The most times that the whole horizon is planned, each followed by its corrections."""
