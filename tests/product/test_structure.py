"""The rules of the package's layout that import-linter does not check."""

import ast
from collections import defaultdict
from pathlib import Path

import grimp
import networkx as nx

import hydro_opt

PACKAGE = Path(hydro_opt.__file__).parent


def test_no_class_name_has_two_meanings():
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(path.name)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_no_modules_import_each_other_in_a_circle():
    found = grimp.build_graph("hydro_opt", cache_dir=None)
    graph = nx.DiGraph(
        {name: found.find_modules_directly_imported_by(name) for name in found.modules}
    )
    assert [group for group in nx.strongly_connected_components(graph) if len(group) > 1] == []
