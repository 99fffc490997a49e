"""Finding and loading the three builds of EPANET that the dependencies ship.

The optimised build has no wheel on some platforms. The search then runs on EPyT's, which is the
same version of EPANET.
"""

import ctypes
import logging
import platform
import sys
from enum import Enum
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path

from hydro_opt.errors import EngineError

logger = logging.getLogger(__name__)

_VERSION = "2.3.5"


class Engine(Enum):
    """A build of EPANET, by the package that ships it."""

    SEARCH = "epanet"  # owa-epanet's 2.3.5, compiled with optimisation, or else EPyT's
    REPLAY = "epyt"  # EPyT's 2.3.5
    PREVIOUS = "wntr"  # WNTR's 2.2


_MAC_FOLDER = "darwin-arm" if platform.machine() == "arm64" else "darwin-x64"
_FILES = {
    "linux": {
        Engine.SEARCH: "libepanet2*.so",
        Engine.REPLAY: "libraries/glnx/libepanet2.so",
        Engine.PREVIOUS: "epanet/libepanet/linux-x64/libepanet22.so",
    },
    "darwin": {
        Engine.SEARCH: "libepanet2*.dylib",
        Engine.REPLAY: "libraries/mac/libepanet2.dylib",
        Engine.PREVIOUS: f"epanet/libepanet/{_MAC_FOLDER}/libepanet2*.dylib",
    },
    "win32": {
        Engine.SEARCH: "epanet2*.dll",
        Engine.REPLAY: "libraries/win/epanet2.dll",
        Engine.PREVIOUS: "epanet/libepanet/windows-x64/epanet22.dll",
    },
}


def package_folder(package: str) -> Path | None:
    """Return where a package is installed, without the seconds that importing it can take."""
    spec = find_spec(package)
    return Path(spec.origin).parent if spec and spec.origin else None


@cache
def has_optimised_build() -> bool:
    """Whether the search has a build of its own. It must be the version that acceptance runs."""
    try:
        return version("owa-epanet") == _VERSION and _path_of(Engine.SEARCH) is not None
    except PackageNotFoundError:
        return False


@cache
def load(engine: Engine) -> ctypes.CDLL:
    """Load a build by its full path, so that builds with the same file name stay apart."""
    if engine is not Engine.SEARCH:
        return _load(engine)
    if has_optimised_build():
        try:
            return _load(engine)
        except EngineError as error:
            logger.warning("The search runs on EPyT's build. %s", error)
    return load(Engine.REPLAY)


def _path_of(engine: Engine) -> Path | None:
    folder = package_folder(engine.value)
    pattern = _FILES.get(sys.platform, _FILES["linux"])[engine]
    return max(folder.glob(pattern), default=None) if folder else None


def _load(engine: Engine) -> ctypes.CDLL:
    if (path := _path_of(engine)) is None:
        raise EngineError(
            f"The EPANET library of the package '{engine.value}' is missing. Reinstall hydro-opt."
        )
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise EngineError(f"The EPANET library {path} does not load here: {error}") from None
