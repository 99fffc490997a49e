import ast
import configparser
import re
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

import hydro_opt
from hydro_opt.files.catalogue import locate
from setup import refusal

ROOT = Path(__file__).parents[2]


@pytest.fixture
def settings():
    parser = configparser.ConfigParser()
    parser.read(ROOT / "setup.cfg", encoding="utf-8")
    return parser


@pytest.mark.parametrize("minor", range(9, 16))
def test_a_python_that_pip_would_refuse_is_refused_in_plain_words(minor, settings):
    said = refusal((3, minor), "win-amd64")
    assert (f"3.{minor}.1" in SpecifierSet(settings["options"]["python_requires"])) == (not said)
    assert not said or f"needs Python 3.11 to 3.13, and this is Python 3.{minor}." in said


@pytest.mark.parametrize("system", ["win32", "win-arm64", "macosx-x86_64", "linux-aarch64"])
def test_a_platform_without_an_epanet_library_is_refused(system):
    assert f"this one is for {system}." in refusal((3, 12), system)


def test_the_optimised_build_is_asked_for_only_where_it_has_a_wheel(settings):
    lines = settings["options"]["install_requires"].splitlines()
    markers = [Requirement(line).marker for line in lines if line.startswith("owa-epanet")]
    assert [
        (system, python)
        for system in ("win32", "darwin", "linux")
        for python in ("3.11", "3.12", "3.13")
        if any(m.evaluate({"sys_platform": system, "python_version": python}) for m in markers)
    ] == [("darwin", "3.11"), ("linux", "3.11"), ("linux", "3.12")]


def test_every_import_is_a_declared_dependency(settings):
    listed = settings["options"]["install_requires"] + settings["options.extras_require"]["cluster"]
    declared = set(re.findall(r"^[\w-]+", listed, re.MULTILINE))
    declared = {name.replace("-", "_") for name in declared}
    imported = set()
    for path in (ROOT / "hydro_opt").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.split(".")[0])
    providers = packages_distributions()
    undeclared = {
        name
        for name in imported - sys.stdlib_module_names - {"hydro_opt"}
        if not declared
        & {provider.lower().replace("-", "_") for provider in providers.get(name, [])}
    }
    assert not undeclared


def test_the_demo_keeps_the_default_limits_today_and_ends_where_it_began():
    result = hydro_opt.validate(locate("demo").path)
    assert result.accepted
    assert not result.eased
    levels = result.tank_levels
    assert levels.iloc[-1].tolist() == pytest.approx(levels.iloc[0].tolist(), abs=0.1)
    assert (result.pump_power.max() > 0).all()
    assert all(
        side.verdict.bill.cost == pytest.approx(result.cost, rel=1e-3)
        for side in result.outcome.side_replays
    )
