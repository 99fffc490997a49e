"""The options of the method `nlp`."""

from datetime import timedelta

from pydantic import Field

from hydro_opt.driver.options import MethodOptions
from hydro_opt.study import values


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
