import hashlib
import os
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pooch
import pytest

from hydro_opt.errors import InputError
from hydro_opt.files import catalogue
from hydro_opt.files.catalogue import CATALOGUE, Installed, Public, locate

TEXT = b"[TITLE]\nA public network\n"
PUBLIC = [entry for entry in CATALOGUE if isinstance(entry, Public)]


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A catalogue whose only network is served from a folder, over loopback."""
    site = tmp_path / "site"
    site.mkdir()
    (site / "town.inp").write_bytes(TEXT)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/town.inp"
    entry = Public("town", "", "", url, hashlib.sha256(TEXT).hexdigest())
    monkeypatch.setattr(catalogue, "CATALOGUE", (entry,))
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("HYDRO_OPT_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield site / "town.inp"
    server.shutdown()
    server.server_close()


def test_our_own_network_brings_its_study():
    found = locate("demo")
    assert found.path.is_file()
    assert found.study.is_file()


def test_every_installed_network_is_there():
    for entry in CATALOGUE:
        if isinstance(entry, Installed):
            found = locate(entry.name)
            assert b"[JUNCTIONS]" in found.path.read_bytes()
            assert found.study is None


def test_locating_imports_no_simulator():
    code = (
        "import sys; from hydro_opt.files.catalogue import locate; locate('net1'); locate('hanoi');"
        "print({'wntr', 'epyt', 'pooch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_names_ignore_case_and_dashes():
    assert locate("Richmond-Skeleton") == locate("richmond_skeleton") == locate("RICHMOND")


def test_a_file_wins_over_a_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").write_bytes(TEXT)
    (tmp_path / "net1").mkdir()
    assert locate("demo").path.read_bytes() == TEXT
    assert locate("demo").study is None
    assert locate("net1").path.name == "Net1.inp"


def test_a_mistake_is_answered_with_the_nearest_name_or_file(tmp_path):
    (tmp_path / "north zone.inp").write_bytes(TEXT)
    with pytest.raises(InputError, match="Did you mean 'van_zyl'"):
        locate("van_zil")
    with pytest.raises(InputError, match=r"Did you mean '.*north zone\.inp'"):
        locate(tmp_path / "north zon.inp")
    with pytest.raises(InputError, match="hydro-opt networks"):
        locate(tmp_path / "nowhere" / ("x" * 300))
    with pytest.raises(InputError, match="is a folder"):
        locate(tmp_path)


def test_a_download_is_kept(served):
    assert locate("town").path.read_bytes() == TEXT
    served.unlink()
    assert locate("town").path.read_bytes() == TEXT


def test_the_data_folder_comes_first(served, tmp_path, monkeypatch):
    monkeypatch.setenv("HYDRO_OPT_DATA", str(served.parent))
    assert locate("town").path == served
    assert not (tmp_path / "cache").exists()
    served.write_bytes(TEXT + b"edited")
    with pytest.raises(InputError, match="not the published 'town'"):
        locate("town")


def test_a_wrong_or_missing_download_is_refused_and_leaves_nothing(served, tmp_path):
    served.write_bytes(b"something else")
    with pytest.raises(InputError, match=r"wrong SHA-256.*HYDRO_OPT_DATA"):
        locate("town")
    served.unlink()
    with pytest.raises(InputError, match="answered 404"):
        locate("town")
    assert not list((tmp_path / "cache").iterdir())


def test_a_server_that_is_down_is_bad_input(served, monkeypatch):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{not_listening.getsockname()[1]}/town.inp"
        monkeypatch.setattr(catalogue, "CATALOGUE", (replace(catalogue.CATALOGUE[0], url=url),))
        with pytest.raises(InputError, match="could not be reached"):
            locate("town")


@pytest.mark.parametrize("entry", PUBLIC, ids=lambda entry: entry.name)
def test_the_published_files_have_the_listed_hashes(entry):
    if entry.source != "HYDRO_OPT_DATA":
        pytest.skip(f"HYDRO_OPT_DATA names no folder with {entry.name}.inp")
    assert locate(entry.name).path.parent.samefile(os.environ["HYDRO_OPT_DATA"])
