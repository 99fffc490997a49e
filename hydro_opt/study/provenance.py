"""What a result was made from."""

import hashlib
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Self

_PACKAGES = ("hydro-opt", "epyt", "owa-epanet", "wntr", "highspy", "pyscipopt", "casadi", "pyomo")


@dataclass(frozen=True)
class Checksum:
    """An input, such as the "model" or a "tariff", and the SHA-256 of its bytes as read."""

    role: str
    name: str
    sha256: str

    @classmethod
    def of(cls, role: str, name: str, data: bytes) -> Self:
        """Sum some bytes."""
        return cls(role, name, hashlib.sha256(data).hexdigest())

    @classmethod
    def of_file(cls, role: str, path: Path) -> Self:
        """Sum a file that has just been read. A pipe cannot be read twice, and has no sum."""
        try:
            if path.is_file():
                return cls.of(role, str(path), path.read_bytes())
        except OSError:
            pass
        return cls(role, str(path), "")


@cache
def versions() -> tuple[tuple[str, str], ...]:
    """Return the versions of the packages that bear on a result."""
    return (*((name, _version(name)) for name in _PACKAGES), ("python", python_version()))


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed" if package == "owa-epanet" else "unknown"
