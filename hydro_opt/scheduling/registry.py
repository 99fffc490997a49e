"""The scheduling methods by name. Each is imported only when it is used."""

from importlib import import_module

from hydro_opt.errors import InputError
from hydro_opt.scheduling.method import Method

METHODS = {"auto": ("hydro_opt.scheduling.auto.search", "auto")}


def find_method(name: str) -> Method:
    """Return the method of this name."""
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}. Choose from: {', '.join(METHODS)}.")
    module, function = METHODS[name]
    method: Method = getattr(import_module(module), function)
    return method
