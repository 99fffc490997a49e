"""The manual: its examples run, its links lead somewhere, and its keys are the schema's.

Each page's blocks run in order, in a folder that holds `town.inp` and `prices.csv`. A block that
is headed with a file's name, as in "```toml town.toml", is saved under it.
"""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import hydro_opt as ho
from docs import keys
from hydro_opt.api import arguments, plugins
from hydro_opt.cli.main import app
from hydro_opt.driver.budget import Budget
from hydro_opt.files.catalogue import locate
from hydro_opt.study import tables
from hydro_opt.study.carbon import CarbonKeys

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# In place of an example's time limit, so that it is quick and ends the same on any machine.
WORK = {"place-valves.md": 20, "size-pipes.md": 100, "trade-off.md": 1000}
USUAL_WORK = 4000
# The methods that solve models have tests of their own. Here they need only start and end well.
SECONDS = dict.fromkeys(("convex.md", "flow.md", "methods.md", "nlp.md", "planning.md"), 3.0)


def text_of(page):
    return page.read_text(encoding="utf-8")


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("hydro-opt ")]


def has_examples(page):
    blocks = BLOCK.findall(text_of(page))
    return any(kind in ("python", "toml") or commands(body) for kind, _, body in blocks)


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    seconds = SECONDS.get(page.name)
    work = None if seconds else WORK.get(page.name, USUAL_WORK)
    monkeypatch.setattr(arguments, "Budget", lambda started, *_: Budget(started, seconds, work))
    monkeypatch.setattr(arguments, "_DEFAULT_WORKERS", 1)
    monkeypatch.setattr(plugins, "_registered", {})
    monkeypatch.setattr("hydro_opt.scheduling.front._MOST_SEARCHES", 1)
    monkeypatch.chdir(tmp_path)
    shutil.copy(locate("demo").path, "town.inp")
    Path("prices.csv").write_text("time,price\n07:00,0.14\n16:00,0.28\n20:00,0.14\n23:00,0.06\n")
    names = {}
    for kind, name, body in BLOCK.findall(text_of(page)):
        if name:
            Path(name).write_text(body, encoding="utf-8")
        elif kind == "python":
            exec(compile(body, page.name, "exec"), names)
        elif kind == "toml":
            ho.Study(**tomllib.loads(body))
        elif not kind:
            for words in commands(body):
                done = CliRunner().invoke(app, words)
                assert done.exit_code in ((0, 3) if seconds else (0,)), f"{words}\n{done.output}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_to_every_page():
    for page in (*PAGES, *(ROOT / "notebooks").glob("*.ipynb")):
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))
        ):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []


def test_the_tables_of_keys_are_those_of_the_schema():
    for page in PAGES:
        assert text_of(page) == keys.brought_up_to_date(text_of(page)), "Run `make docs`."
    study = text_of(ROOT / "docs" / "study.md")
    for table in (*vars(tables).values(), CarbonKeys):
        if isinstance(table, type) and issubclass(table, tables.Keys):
            for key, field in table.model_fields.items():
                assert field.description
                assert key == "id" or f"| `{key}` |" in study
    assert all(f"## [{table}" in study for table in ho.Study.model_fields)


def test_every_public_name_and_option_is_in_the_manual():
    manual = "".join(map(text_of, PAGES))
    options = (
        flag
        for command in get_command(app).commands.values()
        for parameter in command.params
        for flag in parameter.opts
        if flag.startswith("--")
    )
    attributes = (name for name in dir(ho.Result) if not name.startswith("_"))
    assert {name for name in (*ho.__all__, *options, *attributes) if name not in manual} == set()
