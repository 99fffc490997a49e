"""The options of the method `flow`."""

from typing import Literal

from pydantic import Field

from hydro_opt.driver.options import MethodOptions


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
