"""Level set-points: each link is switched by one tank's level, at levels that go by the clock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.network.graph import Network, Tank, Valve
from hydro_opt.network.operation import DAY, Action
from hydro_opt.problem.policies.policy import CALENDAR, Days, LevelRule, Timer, written_state

# At midnight itself, rules still see the calendar of the day before. So where the two tables differ
# then, their rules wait so many seconds. One second would be lost in the file that WNTR writes.
_PAST_MIDNIGHT = 60


@dataclass(frozen=True)
class TriggerBand:
    """From the clock time `start` until the next band's, a link opens below the level `on` and
    closes above the level `off`. Between the two it stays as it is.

    Levels are in metres above the tank's bottom. With no levels, the link is closed throughout.
    `setting` is a pump's relative speed or a valve's setting in SI, and None for fully open.
    """

    start: int
    on: float | None
    off: float | None
    setting: float | None = None


@dataclass(frozen=True)
class LevelTrigger:
    """One link's table, in order of clock time. The last band goes on past midnight.

    If there are `weekend_bands`, they hold on Saturdays and Sundays, from midnight to midnight.
    """

    link: str
    tank: str
    bands: tuple[TriggerBand, ...]
    weekend_bands: tuple[TriggerBand, ...] = ()

    @property
    def tables(self) -> dict[Days, tuple[TriggerBand, ...]]:
        """The bands, by the days on which they hold."""
        if self.weekend_bands:
            return {"weekdays": self.bands, "weekends": self.weekend_bands}
        return {"all": self.bands}

    def band_at(self, clock: int, weekend: bool = False) -> TriggerBand:
        """Return the band in force at a time of day."""
        bands = (weekend and self.weekend_bands) or self.bands
        return next((band for band in reversed(bands) if band.start <= clock), bands[-1])


@dataclass(frozen=True)
class SetPoints:
    """The tables of some links. Each of `bypasses` is a link, and the pump that it bypasses."""

    triggers: tuple[LevelTrigger, ...]
    bypasses: tuple[tuple[str, str], ...] = ()

    @property
    def links(self) -> tuple[str, ...]:
        """The links that the set-points take over, bypasses last."""
        return (*(each.link for each in self.triggers), *(link for link, _ in self.bypasses))

    @property
    def has_weekends(self) -> bool:
        """Whether the model needs a calendar to run them."""
        return any(each.weekend_bands for each in self.triggers)

    def with_bypasses(self, pumps: Mapping[str, str], duration: int) -> "SetPoints":
        """Add some links, each of which is open exactly while its pump is off."""
        return replace(self, bypasses=(*self.bypasses, *pumps.items()))

    def controls(
        self, network: Network, duration: int, begins_again: bool = False
    ) -> list[Timer | LevelRule]:
        """Return a timer for each link's first state, as no rule acts at time 0, and the rules."""
        timers: list[Timer | LevelRule] = []
        rules: list[LevelRule] = []
        weekend = self.has_weekends and _begins_at_a_weekend(network)
        for trigger in self.triggers:
            bypasses = [link for link, pump in self.bypasses if pump == trigger.link]
            tank = network.node(trigger.tank)
            band = trigger.band_at(network.times.start_clock, weekend)
            assert isinstance(tank, Tank)
            runs = band.on is not None and 2 * tank.initial_level < band.on + (band.off or 0.0)
            first = _actions(trigger.link, bypasses, runs, band.setting, network)
            timers += [Timer(each.link, 0, each.opens, each.setting) for each in first]
            rules += _rules(trigger, bypasses, network)
        return timers + rules


def day_spans(bands: tuple[TriggerBand, ...]) -> Iterator[tuple[int, int, TriggerBand]]:
    """Yield the start, the end and the band of each part of a day, from midnight to midnight."""
    if bands[0].start:
        yield 0, bands[0].start, bands[-1]
    for band, end in zip(bands, (*(each.start for each in bands[1:]), DAY), strict=True):
        yield band.start, end, band


def _rules(trigger: LevelTrigger, bypasses: list[str], network: Network) -> Iterator[LevelRule]:
    """Yield the rules that stop a link first, since of two that conflict EPANET takes the first."""
    size, link = network.units.length.size, trigger.link
    stop = _actions(link, bypasses, False, None, network)
    changes_setting = _changes_setting(trigger, network)
    weekday, weekend = (replace(trigger.band_at(0, each), start=0) for each in (False, True))
    for days, bands in trigger.tables.items():
        for start, end, band in day_spans(bands):
            start = start or _PAST_MIDNIGHT * (weekday != weekend)
            own, *others = _actions(link, bypasses, True, band.setting, network)
            if band.on is None or band.off is None or not own.opens:
                yield LevelRule(start, end, days, trigger.tank, None, True, stop)
                continue
            if changes_setting and own.setting is None:
                own = Action(link, True, 1.0)  # OPEN does nothing to a pump that runs
            on, off = (float(f"{level / size:.10g}") for level in (band.on, band.off))
            yield LevelRule(start, end, days, trigger.tank, off, True, stop)
            yield LevelRule(start, end, days, trigger.tank, on, False, (own, *others))
            if changes_setting:
                yield LevelRule(start, end, days, trigger.tank, off, False, (own,), True)


def _changes_setting(trigger: LevelTrigger, network: Network) -> bool:
    """Whether a link that stays open from one band into another may need a new setting."""
    bands = (band for table in trigger.tables.values() for band in table if band.on is not None)
    states = (written_state(network, trigger.link, band.setting) for band in bands)
    settings = {setting for opens, setting in states if opens}
    if len(settings) > 1 and None in settings and isinstance(network.link(trigger.link), Valve):
        raise InputError(
            f"Valve {trigger.link} has a setting in only some of its bands. EPANET's rules cannot "
            "fully open a valve that holds a setting, so give one in every band, or in none."
        )
    return len(settings) > 1


def _actions(
    link: str, bypasses: list[str], runs: bool, setting: float | None, network: Network
) -> tuple[Action, ...]:
    own = Action(link, *written_state(network, link, setting)) if runs else Action(link, False)
    return own, *(Action(bypass, not own.opens) for bypass in bypasses)


def _begins_at_a_weekend(network: Network) -> bool:
    pattern = getattr(network.node(CALENDAR), "head_pattern", None)
    return pattern is not None and pattern.at(0, network.times) > 0
