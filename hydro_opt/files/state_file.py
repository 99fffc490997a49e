"""The state to plan from: a TOML or JSON file, or a dict, and the arguments that go over it."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.origin import RECORD
from hydro_opt.files.study_toml import located, parse_toml, read_text
from hydro_opt.study.faults import Key, StudyError
from hydro_opt.study.state import ReportedState


@dataclass(frozen=True)
class GivenState:
    """A state, with the name and the text of its file, and the keys that were given apart."""

    state: ReportedState = field(default_factory=ReportedState)
    source: str = "The state"
    text: str = ""
    apart: Mapping[str, object] = field(default_factory=dict)
    file: Path | None = None

    @contextmanager
    def blamed(self, model_name: str) -> Iterator[None]:
        """Give the faults that are found in the state their file and their lines."""
        try:
            yield
        except StudyError as error:
            filed = [fault for fault in error.faults if not self._is_apart(fault.key)]
            rest = [fault for fault in error.faults if fault not in filed]
            groups = ((filed, self.text, self.source), (rest, "", "The state"))
            errors = (
                StudyError(located(faults, text, model_name), source)
                for faults, text, source in groups
                if faults
            )
            raise InputError("\n".join(map(str, errors))) from None

    def _is_apart(self, key: Key) -> bool:
        table = self.apart.get(str(key[0]))
        return key[1] in table if isinstance(table, Mapping) and key[1:] else table is not None


def read_state(source: object, apart: Mapping[str, object]) -> GivenState:
    """Read a state, or a result's final one. The keys given `apart` from it go over its own."""
    name, text, file = "The state", "", None
    if isinstance(source, str | os.PathLike):
        file = Path(source, RECORD) if os.path.isfile(Path(source, RECORD)) else Path(source)
        name, text = str(file), read_text(file)
        is_json = text.lstrip().startswith("{")
        source, text = (_json(name, text), "") if is_json else parse_toml(file, text)
        if isinstance(source, Mapping) and "generator" in source:
            source = source.get("final_state")
        if not source:
            raise InputError(f"{name} holds no state. It may have been written only in part.")
    if not isinstance(source, Mapping | None):
        raise InputError(f"state must be a path or a dict, not a {type(source).__name__}.")
    with GivenState(source=name, text=text).blamed("the model"):
        own = ReportedState.of(source or {}, name)
    return GivenState(ReportedState.of(apart, "The state").after(own), name, text, apart, file)


def _json(name: str, text: str) -> object:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not a state: it is too deep, or a number too long.") from None
