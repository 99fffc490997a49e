"""Taking a method of the user's own from the caller's process to those that run scenarios."""

import hashlib
import inspect
import pickle
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hydro_opt.api import plugins
from hydro_opt.errors import InputError
from hydro_opt.scheduling.registry import METHODS


@dataclass(frozen=True)
class PackedMethod:
    """A plug-in has its `pickled` function, and a `digest` that changes when it is edited."""

    slow: bool
    pickled: bytes | None = None
    digest: str = ""


def packed(name: str) -> PackedMethod:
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


def adopt(name: str, pickled: bytes) -> None:
    """Register a packed plug-in in this process."""
    try:
        function = pickle.loads(pickled)
    except Exception as error:
        raise InputError(
            f"The method {name} does not load where the scenario runs ({error}). Install its "
            "package there."
        ) from None
    plugins.register_method(name, function)
