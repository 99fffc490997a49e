"""Writing a scenario's changes into a model's text."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hydro_opt.epanet.network_reader import read_network
from hydro_opt.files.inp.demands import scale_bases, write_multipliers
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.options import with_demand_multiplier
from hydro_opt.files.inp.patterns import in_lookup_order, period_starts
from hydro_opt.files.inp.remove_controls import take_over
from hydro_opt.files.inp.restart import write_levels
from hydro_opt.files.inp.timers import hours_and_minutes, write_timers
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY, HOUR, Pattern, Times
from hydro_opt.problem.policies.policy import Timer
from hydro_opt.problem.scenario import (
    DailyDemand,
    DemandDraw,
    DemandLevel,
    PumpOutage,
    Scenario,
    StartingLevels,
)
from hydro_opt.study.forecast import demand_groups, multipliers


class ScenarioWriter:
    """Writes one model under any scenario. `Scenario.step` is left for the toolkit to set.

    A draw of demand needs the network that this very text holds. `read` returns it, and by default
    loads the EPANET library. The `encoding` matters only to a change that names an element.
    """

    def __init__(
        self,
        inp: bytes,
        encoding: str = "latin-1",
        read: Callable[[bytes, str], Network] = read_network,
    ) -> None:
        self._inp, self._encoding, self._read = inp, encoding, read

    def text(self, scenario: Scenario) -> bytes:
        """Return the model with a scenario's changes."""
        inp = self._inp
        draw, outage = scenario.change(DemandDraw), scenario.change(PumpOutage)
        daily, start = scenario.change(DailyDemand), scenario.change(StartingLevels)
        if draw or outage or daily or start:
            edit = Edit(self._document)
            if draw:
                self._write_draw(edit, draw)
            elif daily:
                self._write_days(edit, daily)
            if start:
                self._write_start(edit, start)
            if outage:
                take_over(edit, (outage.pump, *outage.bypasses))
                opened = (Timer(link, 0, True) for link in outage.bypasses)
                write_timers(edit, [Timer(outage.pump, 0, False), *opened])
            inp = edit.apply()
        level = scenario.change(DemandLevel)
        return with_demand_multiplier(inp, level.multiplier) if level else inp

    @cached_property
    def _document(self) -> Document:
        return Document(self._inp, "the model", self._encoding)

    @cached_property
    def _network(self) -> Network:
        return self._read(self._inp, self._encoding)

    def _write_draw(self, edit: Edit, draw: DemandDraw) -> None:
        """Write errors that keep each demand within a band around the model's own.

        A demand is multiplied by three factors. With e the band's half-width, and g, p and j
        uniform between -1 and 1:

            c = 1 + e g    one for the whole network and horizon
            1 + s p        one for each pattern and hour
            1 + s j        one for each junction

        s is as large as the band allows: c (1 + s)^2 = c + e (1 - |g|). So the product stays
        within 1 - e and 1 + e, and a draw whose common error is near an end of the band stays
        near that end.
        """
        random = np.random.default_rng([draw.seed, draw.number])
        shared = random.uniform(-1, 1)
        common, slack = 1 + draw.error * shared, draw.error * (1 - abs(shared))
        spread = math.sqrt(1 + slack / common) - 1 if slack else 0.0
        self._scale_patterns(
            edit,
            lambda hours: common * (1 + spread * random.uniform(-1, 1, hours)),
            self._network.times,
        )
        junctions = [junction.id for junction in self._network.junctions]
        local = 1 + spread * random.uniform(-1, 1, len(junctions))
        scale_bases(edit, dict(zip(junctions, local.tolist(), strict=True)))

    def _write_days(self, edit: Edit, daily: DailyDemand) -> None:
        """Write one factor for each hour, which all demands share."""
        times = self._network.times
        hours = times.duration // HOUR + 2
        errors = np.random.default_rng(daily.seed).uniform(-1, 1, hours) * daily.hourly_error
        factors = np.take(daily.factors, np.arange(hours) // 24, mode="wrap") * (1 + errors)
        if daily.first_day:
            times = times.later(daily.first_day * DAY)
            start = hours_and_minutes(times.pattern_start).encode()
            edit.set("TIMES", [b"PATT", b"STAR"], (b"PATTERN", b"START", start))
        self._scale_patterns(edit, lambda _: factors.round(6), times)

    def _write_start(self, edit: Edit, start: StartingLevels) -> None:
        begun = start.applied_to(self._network).tanks
        write_levels(edit, self._network, {tank.id: tank.initial_level for tank in begun})

    def _scale_patterns(self, edit: Edit, factors: Callable[[int], Floats], times: Times) -> None:
        """Multiply each demand pattern, hour by hour, by what `factors` gives for so many hours."""
        groups = demand_groups(self._network)
        starts = np.array(period_starts(times, times.duration + 1))
        hours = (starts + times.pattern_start) // HOUR - times.pattern_start // HOUR
        patterns: dict[Pattern | None, Floats] = {
            pattern: factors(hours[-1] + 1)[hours]
            for pattern in dict.fromkeys(group.pattern for group in groups)
        }
        own = multipliers(replace(self._network, times=times), groups, (), starts)
        new = {
            group: in_lookup_order((values * patterns[group.pattern]).tolist(), times)
            for group, values in zip(groups, own, strict=True)
        }
        write_multipliers(edit, new, times, times)


def scenario_text(inp: bytes, scenario: Scenario) -> bytes:
    """Return a model under one scenario. For a draw of demand, call it in a worker."""
    return ScenarioWriter(inp).text(scenario)
