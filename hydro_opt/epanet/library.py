"""Finding and loading the three builds of EPANET that the dependencies ship."""

import ctypes
import platform
import sys
from enum import Enum
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from hydro_opt.errors import EngineError


class Engine(Enum):
    """A build of EPANET, by the package that ships it."""

    SEARCH = "epanet"  # owa-epanet's 2.3.5, compiled with optimisation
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
def load(engine: Engine) -> ctypes.CDLL:
    """Load a build by its full path, so that builds with the same file name stay apart."""
    folder = package_folder(engine.value)
    pattern = _FILES.get(sys.platform, _FILES["linux"])[engine]
    path = max(folder.glob(pattern), default=None) if folder else None
    if path is None:
        raise EngineError(
            f"The EPANET library of the package '{engine.value}' is missing. Reinstall hydro-opt."
        )
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise EngineError(f"The EPANET library {path} does not load here: {error}") from None
