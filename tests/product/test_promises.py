"""What users have stored, and what their programs call, must keep working.

Nothing is ever taken out of the records that these tests read. `surface.txt` has the names of the
first release and never changes. New names go in `surface_added.txt`, and a new format gets a folder
of its own.
"""

import inspect
import json
from pathlib import Path

import pytest
from typer.main import get_command

import hydro_opt as ho
from hydro_opt.cli.main import app
from tests.acceptance.support import BASE

DATA = Path(__file__).parents[1] / "data"
INTERNAL = {"Result.outcome", "Result.inputs", "Result.schedule_file"}


def surface():
    """Yield every public name, argument, attribute and option."""
    for name in ho.__all__:
        yield name
        thing = getattr(ho, name)
        if inspect.isfunction(thing):
            for place, argument in enumerate(inspect.signature(thing).parameters.values()):
                by_place = argument.kind is argument.POSITIONAL_OR_KEYWORD
                if argument.kind is argument.VAR_KEYWORD:
                    keywords = argument.annotation.__args__[0].__annotations__
                    yield from (f"{name}({keyword})" for keyword in keywords)
                else:
                    yield f"{name}({argument.name}{f' at {place}' * by_place})"
        elif not issubclass(thing, Exception):
            members = (
                thing.model_fields
                if thing is ho.Study
                else {*vars(thing), *inspect.get_annotations(thing)}
            )
            yield from {f"{name}.{each}" for each in members if each[0] != "_"} - INTERNAL
    for name, command in get_command(app).commands.items():
        yield f"hydro-opt {name}"
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        yield from (f"hydro-opt {name} {flag}" for flag in flags if flag.startswith("--"))


def test_the_public_surface_is_the_recorded_one():
    released, added = (
        set((DATA / name).read_text().splitlines()) for name in ("surface.txt", "surface_added.txt")
    )
    assert not released & added
    assert set(surface()) == released | added


def keys(value, path=""):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield f"{path}/{key}"
        yield from keys(inner, f"{path}/{key}")


@pytest.mark.parametrize("folder", sorted(DATA.glob("format_*")), ids=lambda path: path.name)
def test_stored_files_open_whole_and_mean_the_same(folder):
    stored = json.loads((folder / "result.json").read_text())
    for state in (None, folder / "state.toml"):
        result = ho.validate(BASE, folder, folder / "study.toml", state=state, workers=1)
        assert (result.accepted, result.cost) == (True, pytest.approx(stored["cost"]))
    lost = set(keys(stored)) - set(keys(result.to_dict()))
    assert {key for key in lost if not key.startswith(("/files", "/safety/"))} == set()
    tomorrow = ho.validate(BASE, state=folder, workers=1)
    assert tomorrow.tank_levels.iloc[0].to_dict() == pytest.approx(stored["final_levels"])
