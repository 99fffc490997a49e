"""The tables of a study on producing, trading and storing water, and on its velocity."""

from typing import Annotated

from pydantic import Field

from hydro_opt.study import values
from hydro_opt.study.tables import Keys


class SourceKeys(Keys):
    """What a reservoir's water costs, and how it may be drawn."""

    cost: values.Quantity = None
    """The cost of each unit of volume drawn, or with its own unit, such as "0.2 /m3"."""
    capacity: values.Quantity = None
    """The highest flow."""
    daily_limit: values.Quantity = None
    """The most volume in each 24 hours from the start."""
    max_change: values.Quantity = None
    """The most by which the mean flow changes from one period, or else hour, to the next.

    From the last to the first it may change by twice that. 0 holds one rate all day.
    """
    rates: values.Quantities = None
    """The only flows allowed. List 0 to allow a rest."""


class Sources(Keys):
    """Reservoirs whose water is paid for or limited."""

    id: Annotated[dict[str, SourceKeys], values.ById] = Field(default_factory=dict)
    """The sources, by reservoir."""


class DeliveryKeys(Keys):
    """The terms on which water crosses a border."""

    price: values.Quantity = None
    """The price of each unit of volume, earned if it is sold and paid if it is bought."""
    flow: values.Bounds = None
    """The flow as [low, high]. Positive is sold, and negative bought."""
    head: values.Bounds = None
    """The piezometric head at the border junction on our side, as [low, high]."""


class Deliveries(Keys):
    """Borders where water is bought or sold."""

    id: Annotated[dict[str, DeliveryKeys], values.ById] = Field(default_factory=dict)
    """The deliveries, by junction or reservoir."""


class TowerKeys(Keys):
    """The limits on a tower's flows. By default, each would fill the whole tank in an hour."""

    max_inflow: values.Quantity = None
    """The highest flow through its inlet."""
    max_outflow: values.Quantity = None
    """The highest flow through its outlet."""


class Towers(Keys):
    """Tanks that are filled from above and drained from below, through scheduled valves."""

    id: Annotated[dict[str, TowerKeys], values.ById] = Field(default_factory=dict)
    """The towers, by tank. A tower's table may be empty."""


class VelocityKeys(Keys):
    """The limit on the velocity in a pipe or valve."""

    max: values.Quantity = None
    """The highest velocity, either way."""


class Velocity(VelocityKeys):
    """The limit on the velocity in each pipe and valve."""

    id: Annotated[dict[str, VelocityKeys], values.ById] = Field(default_factory=dict)
    """Overrides for single pipes and valves."""
