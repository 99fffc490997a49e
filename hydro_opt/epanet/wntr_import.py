"""Importing as much of WNTR as reading a model needs.

`import wntr` takes seconds, nearly all of them for the libraries behind its plots, maps, statistics
and tables. Its parser uses none of those.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from types import ModuleType

_UNUSED = (
    "geopandas",
    "networkx",
    "pandas",
    "scipy.optimize",
    "wntr.epanet.msx",
    "wntr.epanet.toolkit",
    "wntr.gis.network",
)


class _Unused(type):
    """A class of which nothing is an instance, and whose attributes are more such classes."""

    def __getattr__(cls, name: str) -> "_Unused":
        if name.startswith("__"):
            raise AttributeError(name)
        setattr(cls, name, inner := _Unused(name, (), {}))
        return inner


class _UnusedModule(ModuleType):
    """Stands in for a module whose names are imported and tested for, but never called."""

    def __getattr__(self, name: str) -> _Unused:
        if name.startswith("__"):
            raise AttributeError(name)
        setattr(self, name, unused := _Unused(name, (), {}))
        return unused


@cache
def wntr_for_reading() -> ModuleType:
    """Return the package, with at least `wntr.network`. Call this in a `Worker`.

    What is imported here stays private, so a later `import wntr` gets all of it.
    """
    spec = None if "wntr" in sys.modules else find_spec("wntr")
    if spec is None:
        return import_module("wntr")
    package = module_from_spec(spec)  # its own code would import every subpackage
    stand_ins = {name: _UnusedModule(name) for name in _UNUSED if name not in sys.modules}
    try:
        with _imported_for_now({"wntr": package, **stand_ins}):
            import_module("wntr.epanet")
    except Exception:  # another release of WNTR may need more
        return import_module("wntr")
    return package


@contextmanager
def _imported_for_now(modules: dict[str, ModuleType]) -> Iterator[None]:
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name in (*modules, *(name for name in sys.modules if name.startswith("wntr."))):
            sys.modules.pop(name, None)
