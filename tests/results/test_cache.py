"""The cache of compiled code, when it is damaged or cannot be written."""

import errno
import runpy
from pathlib import Path

import pytest
from numba.core import config
from numba.core.caching import IndexDataCacheFile

from hydro_opt.epanet.compiling import compiled


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Give a function that stands for a new run, and returns its answer and its cache hits."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    write_source(1)

    def run():
        module = runpy.run_path(str(tmp_path / "loop.py"), run_name=__name__)
        function = compiled(module["add"])
        return function(2), sum(function.stats.cache_hits.values())

    return run


def write_source(step):
    Path("loop.py").write_text(f"def add(x):\n    return x + {step}\n")


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def one_bit_off(data):
    middle = len(data) // 4
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda data: data[:40]), ("nbc", lambda data: b""), ("nbc", one_bit_off)],
)
def test_a_damaged_cache_is_mended(run, suffix, damage):
    assert run() == (3, 0)
    (file,) = Path("cache").rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(3, 0), (3, 1)]


def test_a_disk_that_fills_up_never_brings_back_older_code(run, monkeypatch):
    assert run() == (3, 0)
    write_source(10)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [run(), run()] == [(12, 0), (12, 0)]


def test_code_runs_with_no_place_for_a_cache(run, monkeypatch):
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", full)
    assert run() == (3, 0)
