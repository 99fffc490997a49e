import os
import signal
from contextlib import nullcontext
from pathlib import Path

import pytest

from hydro_opt.workers.worker import kept_warm

# Starting workers would be most of these files' time. The others test how workers start and end.
WARM = (
    "acceptance/test_cases acceptance/test_limits acceptance/test_production "
    "acceptance/test_saving_split auto/test_decisions auto/test_parts auto/test_search "
    "auto/test_supply daily/test_band daily/test_forecast daily/test_plugins daily/test_replanning "
    "flow/test_trade_off product/test_manual report/test_page report/test_plots"
)


@pytest.fixture(autouse=True, scope="module")
def _warm_workers(request):
    name = f"{request.path.parent.name}/{request.path.stem}"
    with kept_warm() if name in WARM.split() else nullcontext():
        yield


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
def _usual_ctrl_c():
    """Give each test Python's own handler of Ctrl-C.

    Bonmin takes it over for good in a process that has run it, and a shell starts a background
    job with Ctrl-C ignored.
    """
    signal.signal(signal.SIGINT, signal.default_int_handler)
