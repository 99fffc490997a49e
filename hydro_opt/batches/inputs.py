"""What scenarios name: each file and plug-in is read once, checked, and packed for its jobs."""

import datetime
import hashlib
import inspect
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from hydro_opt.api import plugins
from hydro_opt.api.arguments import TariffOptions
from hydro_opt.batches.job import Attachment
from hydro_opt.batches.table import InputSource, ScenarioSettings
from hydro_opt.errors import InputError
from hydro_opt.files.catalogue import locate
from hydro_opt.files.forecast_file import with_forecast
from hydro_opt.files.inp import InpFile, read_model
from hydro_opt.files.inp.faults import MAX_BYTES
from hydro_opt.files.inp.reading import write_model
from hydro_opt.files.study_file import load_problem, named_file, reading_keys
from hydro_opt.files.study_toml import parse_toml, read_text
from hydro_opt.files.table.frames import as_csv, is_pandas, series_table
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.text import read_bytes
from hydro_opt.files.tariff_file import tariff_days
from hydro_opt.scheduling.registry import METHODS
from hydro_opt.study.schema import Study, sift
from hydro_opt.study.tables import Keys
from hydro_opt.study.tariff import CalendarPeriod
from hydro_opt.workers.worker import Worker

T = TypeVar("T")
KeyTable = TypeVar("KeyTable", bound=Keys)


@dataclass(frozen=True)
class PackedNetwork:
    """A model, its file, and the study that it brings, if it is one of our own."""

    model: InpFile
    file: Attachment
    study: Path | None


@dataclass(frozen=True)
class PackedStudy:
    """A study as `given`, and as its `keys`, which name the `attachments` in place of its files."""

    given: Path | Study | None
    keys: Study
    file: Attachment | None = None
    attachments: tuple[Attachment, ...] = ()
    price_file: Path | None = None


@dataclass(frozen=True)
class PackedMethod:
    """A plug-in has its `pickled` function, and a `digest` that changes when it is edited."""

    slow: bool
    pickled: bytes | None = None
    digest: str = ""


@dataclass(frozen=True)
class ProblemDigest:
    """What is known of one scenario's problem. `digest` changes only if the problem does."""

    digest: str
    duration: int
    decisions: int
    priced: bool


class InputCache:
    """Answers from memory, errors included, once it has been asked."""

    def __init__(self, options: TariffOptions) -> None:
        self.paths: set[Path] = set()
        self._reading: dict[str, Any] = {
            name.removeprefix("tariff_"): value
            for name, value in options.items()
            if value is not None
        }
        self._known: dict[object, Any] = {}
        self._worker = Worker()

    def close(self) -> None:
        """End the process that reads models."""
        self._worker.close()

    def attachment(self, path: object) -> Attachment:
        """Return a file, packed. A table from pandas travels as a CSV file."""
        if isinstance(path, Table) or is_pandas(path):
            return self._once(("table", id(path)), lambda: _packed_table(path))
        file = Path(str(path))

        def pack() -> Attachment:
            if file.exists() and not (file.is_file() or file.is_dir()):
                raise InputError(f"{file} can be read only once. Save it as a file.")
            self.paths.add(file.absolute())
            return Attachment.of(str(file), read_bytes(file, MAX_BYTES))

        return self._once(("file", file), pack)

    def network(self, source: InputSource) -> PackedNetwork:
        """Return a scenario's model."""
        return self._once(("network", source), lambda: self._network(source.value))

    def study(self, scenario: ScenarioSettings) -> PackedStudy:
        """Return a scenario's study. Its faults show only against a network, in `day`."""
        given = scenario.study.value if scenario.study else self.network(scenario.network).study
        return self._once(("study", scenario.study or given), lambda: self._study(given))

    def days(self, scenario: ScenarioSettings) -> list[datetime.date]:
        """Return the whole days of a scenario's price file, if it has one with dates."""
        study = self.study(scenario)
        path = _prices(scenario) or study.price_file
        if path is None:
            return []
        options = Study(tariff=self._reading)
        keys = (
            reading_keys(options, study.keys)
            if scenario.tariff
            else options.tariff.over(study.keys.tariff)
        )
        return self._once(
            ("days", scenario.tariff or path, repr(keys)), lambda: tariff_days(path, keys)
        )

    def day(self, scenario: ScenarioSettings) -> ProblemDigest:
        """Resolve a scenario's study and prices against its network."""
        key = "day", scenario.network, scenario.study, scenario.tariff, scenario.date
        return self._once(key, lambda: self._day(scenario))

    def forecast(self, scenario: ScenarioSettings, day: ProblemDigest) -> str:
        """Return a digest of what a scenario's forecast says of its day."""
        if scenario.forecast is None:
            return ""
        model, given = self.network(scenario.network).model, cast(Any, scenario.forecast.value)
        period = CalendarPeriod(scenario.date, model.network.times.start_clock, day.duration)
        return self._once(
            ("forecast", scenario.network, scenario.forecast, period),
            lambda: hashlib.sha256(with_forecast(model, given, period)[0]).hexdigest(),
        )

    def _once(self, key: object, make: Callable[[], T]) -> T:
        if key not in self._known:
            try:
                self._known[key] = make(), None
            except InputError as error:
                self._known[key] = None, str(error)
        value: T
        value, fault = self._known[key]
        if fault is not None:
            raise InputError(fault)
        return value

    def _network(self, given: object) -> PackedNetwork:
        if self._worker.closed:  # an earlier model has crashed it
            self._worker = Worker()
        if not isinstance(given, str | os.PathLike):
            name, text = write_model(given)
            # WNTR's note of the time would make the same model another one in every run.
            file = Attachment.of(name, re.sub(rb"(?m)^; Created: .*\n", b"", text, count=1))
            return PackedNetwork(read_model(given, self._worker), file, None)
        located = locate(given)
        model = read_model(located.path, self._worker)
        return PackedNetwork(model, self.attachment(located.path), located.study)

    def _study(self, given: object) -> PackedStudy:
        if given is None:
            return PackedStudy(None, Study())
        if isinstance(given, Study):
            return self._packed(PackedStudy(given, given), Path())
        path = Path(str(given))
        file = self.attachment(path)
        keys, _ = sift(parse_toml(path, read_text(path))[0])
        return self._packed(PackedStudy(path, keys, file), path.parent)

    def _packed(self, study: PackedStudy, folder: Path) -> PackedStudy:
        attachments = []

        def packed(name: object) -> object:
            # A file that is missing is no fault if other prices take its place.
            if not isinstance(name, Path) or not os.path.isfile(named_file(name, folder)):
                return name
            attachments.append(self.attachment(named_file(name, folder)))
            return attachments[-1].path

        def moved(keys: KeyTable) -> KeyTable:
            """Return a table with each file that it, or a table in it, names attached."""
            update: dict[str, object] = {}
            for key in sorted(keys.model_fields_set):
                if isinstance(value := getattr(keys, key), dict):
                    update[key] = {name: moved(inner) for name, inner in value.items()}
                else:
                    update[key] = moved(value) if isinstance(value, Keys) else packed(value)
            return keys.model_copy(update=update)

        keys, tariff = moved(study.keys), study.keys.tariff
        if not keys.gives("tariff"):  # the digests of stored batches are of a study that has one
            keys = keys.model_copy(update={"tariff": tariff})
        return replace(
            study,
            keys=keys,
            attachments=tuple(attachments),
            price_file=named_file(tariff.file, folder) if tariff.file else None,
        )

    def _day(self, scenario: ScenarioSettings) -> ProblemDigest:
        model, study = self.network(scenario.network).model, self.study(scenario)
        problem = load_problem(
            model.network,
            study.given,
            _prices(scenario),
            date=scenario.date,
            model_name=model.name,
            **self._reading,
        ).problem
        # Of a price file only the day's prices count, so that a longer or mended one redoes little.
        files: Any = {"tariff": {"file": True, "id": {"__all__": {"file"}}}}
        keys = study.keys.model_dump(exclude_unset=True, exclude=files, warnings=False)
        further = [repr(term) for term in problem.cost_terms if term.measure]
        facts = json.dumps([keys, repr(problem.billing), *further], sort_keys=True, default=repr)
        digest = hashlib.sha256(facts.encode()).hexdigest()
        priced = problem.billing.source != "none"
        return ProblemDigest(digest, problem.duration, len(problem.decisions), priced)


def _prices(scenario: ScenarioSettings) -> Path | Table | None:
    if scenario.tariff is None:
        return None
    given = scenario.tariff.value
    return given if isinstance(given, Table) else Path(str(given))


def _packed_table(given: object) -> Attachment:
    """Pack prices, which are a table already, or a forecast."""
    table = (
        given if isinstance(given, Table) else series_table(given, "the forecast table", "factor")
    )
    return Attachment.of(table.source, as_csv(table))


def pack_method(name: str) -> PackedMethod:
    """Return the method of this name, or raise `InputError`."""
    slow = plugins.choose(name, None, {}).slow
    if name in METHODS:
        return PackedMethod(slow)
    # Unlike pickle, this takes a function from a script or a notebook.
    import cloudpickle

    function, source = plugins.plugin_named(name), b""
    try:
        pickled = cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f"The method {name} cannot be sent to another process ({error}). Define it in a module "
            "that can be imported."
        ) from None
    # Of a function that can be imported, only the name is pickled.
    module = inspect.getmodule(getattr(function, "func", function))
    if module and module.__name__ != "__main__":
        with suppress(OSError, TypeError):
            source = Path(inspect.getfile(module)).read_bytes()
    return PackedMethod(slow, pickled, hashlib.sha256(pickled + source).hexdigest())
