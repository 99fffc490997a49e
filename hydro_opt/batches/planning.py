"""From a table and its defaults to jobs. Every fault is found before any work is done."""

import datetime
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from hydro_opt.api.arguments import TariffOptions
from hydro_opt.batches import naming
from hydro_opt.batches.inputs import InputCache, ProblemDigest, pack_method
from hydro_opt.batches.job import ScenarioJob
from hydro_opt.batches.table import ScenarioSettings, TableFaults, TableRow
from hydro_opt.driver.budget import DEFAULT_TIME_LIMIT
from hydro_opt.errors import InputError
from hydro_opt.network.operation import DAY
from hydro_opt.study.provenance import versions

# The default work is so many solves for each scheduled link and day, but no less than the least.
# A solve takes longer the more nodes there are, so their product is bounded too.
_WORK_A_LINK, _LEAST_WORK, _MOST_NODE_SOLVES = 20_000, 60_000, 200_000_000
_MOST_SCENARIOS = 100_000
_TOO_MANY = f"A batch may have at most {_MOST_SCENARIOS:,} scenarios."
_SAMPLED_DAYS = 16
# After so many faults a row's other days are not looked at, since the batch will be refused.
_MOST_FAULTY_DAYS = 400


@dataclass(frozen=True)
class BatchRequest:
    """`defaults` has, by column, the values that a row without its own is run with in turn."""

    rows: Sequence[TableRow]
    defaults: Mapping[str, Sequence[Any]]
    first_day: datetime.date | None
    last_day: datetime.date | None
    options: TariffOptions
    consecutive: bool
    reports: bool
    strict: bool = False


@dataclass(frozen=True)
class PlannedScenario:
    """A scenario with its defaults filled in. `key` sums up all that its result depends on.

    One whose day has no prices has that `fault` in place of a job.
    """

    scenario: ScenarioSettings
    job: ScenarioJob | None
    key: str = ""
    fault: str = ""
    priced: bool = True
    volume_unit: str = ""
    folder: str = ""


@dataclass(frozen=True)
class BatchPlan:
    """The scenarios in the table's order, the places of each group's, and the files read."""

    scenarios: tuple[PlannedScenario, ...]
    groups: Mapping[str, Sequence[int]]
    inputs: frozenset[Path]
    consecutive: bool


@dataclass(frozen=True)
class _DaySeries:
    """The days on which a row is run, under one `variant` of the defaults."""

    row: TableRow
    variant: Mapping[str, Any]
    base: ScenarioSettings
    dates: Sequence[datetime.date | None]


def plan(request: BatchRequest, faults: TableFaults) -> BatchPlan:
    """Return the scenarios, or raise `InputError` with every fault."""
    planned: list[PlannedScenario] = []
    variants: list[object] = []
    _check_names(request.rows, faults)
    with closing(InputCache(request.options)) as inputs:
        planner = _BatchPlanner(request, inputs, faults)
        for series in planner.all_series():
            found = planner.scenarios(series)
            planned += found
            variants += [series.variant.get("demand_factor")] * len(found)
    faults.check()
    if not planned:
        raise InputError("No scenario has a date between --from and --to.")
    scenarios = [each.scenario for each in planned]
    names = naming.names_of(scenarios)
    named = (
        replace(each, scenario=replace(each.scenario, name=name), folder=folder)
        for each, name, folder in zip(planned, names, naming.folders_of(names), strict=True)
    )
    groups = naming.grouped(scenarios, variants, request.consecutive)
    return BatchPlan(tuple(named), groups, frozenset(inputs.paths), request.consecutive)


def _variants(row: TableRow, defaults: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    """Yield each combination of the defaults for the columns that a row leaves empty."""
    lacking = {name: values for name, values in defaults.items() if name not in row.values}
    return (dict(zip(lacking, values, strict=True)) for values in product(*lacking.values()))


def _check_names(rows: Sequence[TableRow], faults: TableFaults) -> None:
    first: dict[str, int] = {}
    for row in rows:
        name = row.values.get("name")
        if name and first.setdefault(name, row.number) != row.number:
            faults.add(row, "name", f"{name!r} is the name of row {first[name]} too.")


class _BatchPlanner:
    def __init__(self, request: BatchRequest, inputs: InputCache, faults: TableFaults) -> None:
        self._request, self._inputs, self._faults = request, inputs, faults
        self._method = cache(pack_method)

    def all_series(self) -> list[_DaySeries]:
        """Return each row's days under each variant. Too many are refused before any is planned."""
        found, count = [], 0
        for row in self._request.rows:
            for variant in _variants(row, self._request.defaults):
                values = {"name": "", **variant, **row.values}
                if not self._readable(row, values):
                    continue
                base = self._with_the_study(ScenarioSettings(**values))
                with self._faults.caught(row, self._blamed(row, "tariff", "study")):
                    found.append(_DaySeries(row, variant, base, self._dates(base)))
                    count += len(found[-1].dates)
                if count > _MOST_SCENARIOS:
                    raise InputError(
                        f"{_TOO_MANY} Rows, days, methods and demand factors multiply out to more."
                    )
        return found

    def scenarios(self, series: _DaySeries) -> list[PlannedScenario]:
        """Return a scenario for each day, or note why there are none."""
        several = [name for name in series.variant if len(self._request.defaults[name]) > 1]
        found, faults_before = [], self._faults.count
        for date in series.dates:
            scenario = replace(series.base, date=date)
            apart = naming.described(scenario, ["date"] * (len(series.dates) > 1) + several)
            if scenario.name and apart:
                scenario = replace(scenario, name=f"{scenario.name}, {apart}")
            found += self._planned(series.row, scenario)
            if self._faults.count - faults_before > _MOST_FAULTY_DAYS:
                break
        return found

    def _readable(self, row: TableRow, values: Mapping[str, Any]) -> bool:
        """Check each cell that names something, apart from the others."""
        inputs, faults, before = self._inputs, self._faults, self._faults.count
        with faults.caught(row, "method"):
            self._method(values.get("method", "auto"))
        for column in ("study", "tariff", "forecast"):
            if column in values:
                with faults.caught(row, column):
                    if isinstance(values[column].value, str | Path):
                        inputs.attachment(values[column].value)
        if "network" in values:
            with faults.caught(row, "network"):
                inputs.network(values["network"])
        elif "network" not in row.unread and row.number:
            cause = "there is no network. Name one in this column, or give --network."
            faults.add_at(row.number, "network", cause)
        if faults.count == before and "network" in values:
            with faults.caught(row, "study"):
                inputs.study(ScenarioSettings("", values["network"], values.get("study")))
        return faults.count == before and "network" in values and not row.unread

    def _with_the_study(self, scenario: ScenarioSettings) -> ScenarioSettings:
        demand = self._inputs.study(scenario).keys.demand
        factor, band = scenario.demand_factor, scenario.demand_band
        return replace(
            scenario,
            demand_factor=demand.factor if factor is None else factor,
            demand_band=demand.band if band is None else band,
        )

    def _dates(self, scenario: ScenarioSettings) -> list[datetime.date | None]:
        """Return a row's own day, or else the study's, or else every day that has prices."""
        first, last = self._request.first_day, self._request.last_day
        start, end = first or datetime.date.min, last or datetime.date.max
        if scenario.date:
            return [scenario.date] if start <= scenario.date <= end else []
        stated = self._inputs.study(scenario).keys.horizon.date
        if stated and not (first or last):
            return [stated]
        if days := self._inputs.days(scenario):
            if not any(start <= day <= end for day in days):
                raise InputError(
                    f"the prices are for {days[0]} to {days[-1]}, and none of those days is "
                    "between --from and --to."
                )
            return [day for day in days if start <= day <= end]
        if not (first or last):
            return [None]
        if not (first and last):
            raise InputError("the prices have no dates, so give both --from and --to.")
        if (count := (last - first).days + 1) > _MOST_SCENARIOS:
            self._faults.add(None, "to", f"{first} to {last} is {count:,} days. {_TOO_MANY}")
            return []
        return [first + datetime.timedelta(days) for days in range(count)]

    def _planned(self, row: TableRow, scenario: ScenarioSettings) -> list[PlannedScenario]:
        inputs, faults = self._inputs, self._faults
        try:
            day = inputs.day(scenario)
        except InputError as error:
            return self._unresolved(row, scenario, str(error))
        if self._request.consecutive and day.duration != DAY:
            cause = f"consecutive days need a horizon of 24 h, not {day.duration / 3600:g} h."
            faults.add(row, self._blamed(row, "study"), cause)
        with faults.caught(row, "forecast"):
            return [self._with_job(scenario, day, inputs.forecast(scenario, day))]
        return []

    def _unresolved(
        self, row: TableRow, scenario: ScenarioSettings, cause: str
    ) -> list[PlannedScenario]:
        """A gap in a price file fails its day alone. Anything else is a fault of the table."""
        days: list[datetime.date] = []
        with suppress(InputError):
            days = self._inputs.days(scenario)
        samples = days[:: len(days) // _SAMPLED_DAYS + 1]
        others_resolve = any(self._resolves(replace(scenario, date=day)) for day in samples)
        if others_resolve and scenario.date in days:
            unit = self._inputs.network(scenario.network).model.network.units.volume.name
            return [PlannedScenario(scenario, None, fault=cause, volume_unit=unit)]
        about_prices = scenario.tariff and cause.startswith(str(scenario.tariff.value))
        column = "date" if others_resolve else "tariff" if about_prices else "study"
        self._faults.add(row, self._blamed(row, column, "study"), cause)
        return []

    def _resolves(self, scenario: ScenarioSettings) -> bool:
        try:
            self._inputs.day(scenario)
        except InputError:
            return False
        return True

    def _blamed(self, row: TableRow, *columns: str) -> str:
        """Return the first of some columns that the row or the arguments give, or the network."""
        given = (*row.values, *self._request.defaults)
        return next((column for column in columns if column in given), "network")

    def _limits(
        self, scenario: ScenarioSettings, day: ProblemDigest
    ) -> tuple[float | None, int | None]:
        """Return the limits on time and work. A method that calls a solver counts little work."""
        if scenario.time_limit or scenario.work_limit:
            return scenario.time_limit, scenario.work_limit
        if self._method(scenario.method).slow:
            return DEFAULT_TIME_LIMIT, None
        nodes = len(self._inputs.network(scenario.network).model.network.nodes)
        work = _WORK_A_LINK * day.decisions * -(-day.duration // DAY)
        return None, min(max(work, _LEAST_WORK), _MOST_NODE_SOLVES // nodes)

    def _with_job(
        self, scenario: ScenarioSettings, day: ProblemDigest, forecast: str
    ) -> PlannedScenario:
        inputs, method = self._inputs, self._method(scenario.method)
        network, study = inputs.network(scenario.network), inputs.study(scenario)
        named = {"tariff": scenario.tariff, "forecast": scenario.forecast}
        files = {name: inputs.attachment(each.value) for name, each in named.items() if each}
        daily = {"date": scenario.date, "demand_factor": scenario.demand_factor}
        search = {column: getattr(scenario, column) for column in ("demand_band", "method", "seed")}
        search["time_limit"], search["work_limit"] = self._limits(scenario, day)
        if self._request.strict:  # else left out, so that earlier runs keep their keys
            search["strict"] = True
        job = ScenarioJob(
            model=network.file,
            study=study.keys,
            study_file=study.file,
            attachments=(network.file, *study.attachments, *files.values()),
            conditions={**self._request.options, **daily} | {n: f.path for n, f in files.items()},
            search=search,
            plugin=method.pickled,
            with_report=self._request.reports,
        )
        libraries = [each for each in versions() if each[0] != "python"]
        facts = network.file.sha256, day.digest, forecast, daily, search, method.digest, libraries
        key = hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()
        unit = network.model.network.units.volume.name
        return PlannedScenario(scenario, job, key, priced=day.priced, volume_unit=unit)
