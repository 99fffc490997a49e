"""The tables of a study, with the meaning and the default of every key."""

from datetime import timedelta
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field

from hydro_opt.study import values
from hydro_opt.study.clock import WEEKDAYS


class Keys(BaseModel):
    """A table of keys. It is frozen, and refuses keys that it does not know."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True
    )

    def gives(self, key: str) -> bool:
        """Whether the user set this key, if only to its default."""
        return key in self.model_fields_set

    def over(self, overall: "Keys") -> Self:
        """Return one element's keys, with those it lacks taken from the table for all elements."""
        shared = overall.model_fields_set & type(self).model_fields.keys()
        lacking = shared - self.model_fields_set
        return self.model_copy(update={key: getattr(overall, key) for key in lacking})


class Horizon(Keys):
    """The stretch of time to schedule. It begins at the model's start clock."""

    duration: values.Step = timedelta(hours=24)
    """Length of the horizon, at most 31 days. With periods, their sum by default."""
    switch_every: values.Step = timedelta(minutes=5)
    """The grid on which links may switch."""
    periods: values.Periods = None
    """The lengths of periods, such as ["4h", "6h", "14h"]. Links switch only at their edges."""
    date: values.Date = None
    """Its first day, such as 2026-01-15, for a dated tariff or for weekend bands."""

    @property
    def length(self) -> timedelta:
        """The duration, which the periods set if it is not given."""
        if self.periods and not self.gives("duration"):
            return sum(self.periods, timedelta())
        return self.duration


class Band(Keys):
    """One price, and the hours and days on which it holds."""

    price: values.Number
    """The price during the band."""
    hours: values.Window = "00:00-24:00"
    """A window of clock time, which may cross midnight."""
    days: values.Days = WEEKDAYS
    """The calendar days of the band: "all", "weekdays", "weekends", "mon-thu" or a list."""


class PriceKeys(Keys):
    """Where prices come from, and how to read them."""

    price: values.OptionalNumber = None
    """One price for all hours."""
    hourly: values.Hourly = None
    """24 prices by clock hour, from 00:00."""
    bands: Annotated[tuple[Band, ...] | None, values.Listed] = None
    """Prices by time of day and day of the week, which together cover every hour once."""
    file: values.File = None
    """A CSV or .xlsx file of prices, relative to the study."""
    unit: values.UnitName = None
    """The unit of the prices, such as "EUR/MWh" or "p/kWh". By default the file's, or per kWh."""
    column: values.Name = None
    """The heading of the file's price column, or a part of it."""
    area: values.Name = None
    """The bidding area to take from a file with several, in rows or in columns."""
    sequence: values.Count = None
    """The auction to take from a file with `Sequence 1` and `Sequence 2` rows."""
    day_first: values.OptionalFlag = None
    """Whether 01/02/2026 in the file is 1 February."""
    time_zone: values.TimeZone = None
    """The zone of the model's clock, into which a file's UTC times are converted."""


class ChargeKeys(Keys):
    """A charge on peak power."""

    demand_charge: values.OptionalAmount = None
    """The charge for each kW of the pumps' summed peak, once over the horizon."""
    peak_so_far: values.Quantity = None
    """The peak in kW already reached in this billing period. Only what is added is charged."""


class PumpTariff(PriceKeys, ChargeKeys):
    """One pump's own prices, and a charge on its own peak."""


class Tariff(PumpTariff):
    """The prices for all pumps, and the charge on their summed peak."""

    id: Annotated[dict[str, PumpTariff], values.ById] = Field(default_factory=dict)
    """Tariffs of single pumps."""


class PumpKeys(Keys):
    """What a pump may do."""

    scheduled: values.Flag = True
    """False leaves the pump to its own controls. It is still costed."""
    max_starts: values.Count = 4
    """Starts per day, or "none". The horizon repeats: off at its end and on at 0 is a start."""
    min_on: values.Duration = timedelta(minutes=30)
    """The shortest run."""
    min_off: values.Duration = timedelta(minutes=30)
    """The shortest rest."""
    speed: values.Speed = None
    """A relative speed, or a range [low, high] to choose from. By default, today's speed."""
    unavailable: values.Windows = ()
    """Windows of clock time, such as "08:00-12:00", in which the pump is off every day."""
    start_cost: values.Amount = 0.0
    """The cost of each start, in whole currency."""
    max_power: values.Quantity = None
    """The most kW that the pump may draw."""
    tank: values.Name = None
    """For set-points, the tank whose level switches it. By default as today, or that fed most."""


class Pumps(PumpKeys):
    """What each pump may do."""

    id: Annotated[dict[str, PumpKeys], values.ById] = Field(default_factory=dict)
    """Overrides for single pumps."""


class LinkKeys(Keys):
    """What a valve or a pipe may do."""

    scheduled: values.Flag = False
    """True makes its status or setting a decision. A check valve cannot be scheduled."""
    setting: values.Setting = None
    """A valve's setting while open, or a range [low, high]. By default, as it opens today."""
    max_starts: values.Count = None
    """Openings per day."""
    min_on: values.Duration = timedelta(0)
    """The shortest time open."""
    min_off: values.Duration = timedelta(0)
    """The shortest time closed."""
    bypass_of: values.Bypass = None
    """A scheduled pump's id, or false. By default, a bypass is detected."""
    tank: values.Name = None
    """For set-points, the tank whose level switches it. By default as today, or that fed most."""

    @property
    def keeps_out(self) -> bool:
        """Whether the keys forbid scheduling the link."""
        return not self.scheduled and (self.gives("scheduled") or self.bypass_of is not None)


class Links(Keys):
    """Valves and pipes. Those not named keep their own controls."""

    id: Annotated[dict[str, LinkKeys], values.ById] = Field(default_factory=dict)
    """The keys of single valves and pipes."""


class TankKeys(Keys):
    """The limits on a tank's level."""

    final: values.Final = "initial"
    """The lowest level at the end.

    "initial" is the level in the model, and "baseline" the lower of that and today's last level.
    It may also be "free", or a level.
    """
    reserve: values.Share = 0.1
    """The share of the level range kept above the minimum, as 0.2 or "20 %"."""
    may_fill: values.Flag = True
    """Whether the tank may reach its top, where EPANET shuts its inlet."""


class Tanks(TankKeys):
    """The limits on each tank's level."""

    id: Annotated[dict[str, TankKeys], values.ById] = Field(default_factory=dict)
    """Overrides for single tanks."""


class PressureKeys(Keys):
    """The limits on a junction's pressure, in the model's unit or with their own."""

    min: values.Quantity = "20 m"
    """The lowest pressure at junctions with demand, or "none"."""
    max: values.Quantity = None
    """The highest pressure there."""


class Pressure(PressureKeys):
    """The limits on pressure at each junction with demand."""

    id: Annotated[dict[str, PressureKeys], values.ById] = Field(default_factory=dict)
    """Limits at single junctions, with or without demand."""


class DemandKeys(Keys):
    """The demand to plan for."""

    factor: values.Factor = 1.0
    """Multiplies every demand of the model."""
    band: values.Share = 0.0
    """The limits must also hold with all demand higher, and lower, by this share."""


class StationKeys(ChargeKeys):
    """Pumps behind one electricity meter."""

    pumps: values.Names = ()
    """The ids of its pumps, which must be given."""
    max_power: values.Quantity = None
    """The most kW that its pumps may draw together."""


class Stations(Keys):
    """Groups of pumps whose summed power is charged for or capped."""

    id: Annotated[dict[str, StationKeys], values.ById] = Field(default_factory=dict)
    """The stations, under names of your choice."""


class Sizing(Keys):
    """Which pipes `size-pipes` may change. The others keep their diameters, and cost nothing."""

    pipes: values.OptionalNames = None
    """The ids of the pipes that are open to sizing. By default, all."""
    exclude: values.Names = ()
    """The ids of pipes that are not."""


class Valves(Keys):
    """Where `place-valves` must and must not put its valves."""

    sites: values.Names = ()
    """The ids of pipes or throttle valves that get a PRV, or of PRVs that get new settings."""
    exclude: values.Names = ()
    """The ids of links that get none."""
    leakage_exponent: values.Amount = 1.0
    """The power of pressure with which leaks grow, for the estimate of their drop."""


class SetPointKeys(Keys):
    """The tables that `set-points` may write, and the error in demand that they must bear."""

    max_bands: values.BandCount = 6
    """The most bands in a day. With 1, the levels are the same all day."""
    bands: values.Clocks = ()
    """The clock times at which the bands begin, such as ["07:00", "23:00"]. By default, chosen."""
    demand_error: values.Share = 0.1
    """The limits must hold with a day's demand off by this share, and an hour's by half of it."""


class ReplayKeys(Keys):
    """How a schedule is proven."""

    require_fine_step: values.Flag = False
    """Whether the limits must also hold in the replay at a 1-minute step."""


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
