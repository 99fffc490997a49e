"""The options of every method on the planning model."""

from datetime import timedelta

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
