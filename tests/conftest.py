import os
import signal
from pathlib import Path

import pytest


@pytest.fixture
def public_network():
    """Return a function that finds a public network, or skips the test."""

    def find(name):
        path = Path(os.environ.get("HYDRO_OPT_DATA", ""), f"{name}.inp")
        if "HYDRO_OPT_DATA" not in os.environ or not path.is_file():
            pytest.skip(f"HYDRO_OPT_DATA names no folder with {name}.inp")
        return path

    return find


@pytest.fixture(autouse=True)
def _ctrl_c_as_it_was():
    """Bonmin takes Ctrl-C over for good in a process that has run it."""
    handler = signal.getsignal(signal.SIGINT)
    yield
    signal.signal(signal.SIGINT, handler)
