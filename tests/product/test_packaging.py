import ast
import configparser
import re
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import hydro_opt
from hydro_opt.files.catalogue import locate

ROOT = Path(__file__).parents[2]


def test_every_import_is_a_declared_dependency():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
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
