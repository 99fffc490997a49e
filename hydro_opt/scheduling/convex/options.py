"""The options of `convex`."""

from datetime import timedelta

from pydantic import Field

from hydro_opt.driver.options import MethodOptions
from hydro_opt.study import values


class Options(MethodOptions):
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
