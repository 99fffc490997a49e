from types import SimpleNamespace

import pytest

from tests.batches.support import days_on_demo, prices


@pytest.fixture(scope="package")
def unbroken(tmp_path_factory):
    """Five days, of which the third has a gap in its prices."""
    folder = tmp_path_factory.mktemp("unbroken")
    tariff, counts = prices(folder), []
    result = days_on_demo(tariff, out=folder / "out", progress=lambda *count: counts.append(count))
    table = (folder / "out" / "summary.csv").read_bytes()
    return SimpleNamespace(
        tariff=tariff, out=folder / "out", result=result, counts=counts, table=table
    )
