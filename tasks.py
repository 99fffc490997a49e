"""The project's commands, on any system. Each first sets up .venv with all that it needs.

python tasks.py demo         optimise a made-up town
python tasks.py test [...]   run the linters, and then pytest with any further arguments
python tasks.py lint         run ruff, mypy and the check of the layers
python tasks.py notebooks    run the notebooks, and leave them as they are
python tasks.py docs         write the manual's tables of keys
python tasks.py wheels       check that wheels alone install it on each system and Python
"""

import configparser
import os
import subprocess
import sys
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setup import NEWEST, OLDEST, refusal, this_platform

ROOT = Path(__file__).resolve().parent
VENV = ROOT / os.environ.get("VENV", ".venv")
PROGRAMS = VENV / ("Scripts" if sys.platform == "win32" else "bin")
# The oldest release of each system for which there must be wheels, in uv's terms.
SYSTEMS = ("x86_64-pc-windows-msvc", "aarch64-apple-darwin", "x86_64-manylinux_2_28")
OLDEST_MACOS = "14.0"


def run(program: str, *arguments: object) -> None:
    """Run one of the environment's programs, and stop if it fails."""
    print(program, *arguments, flush=True)
    with subprocess.Popen([str(PROGRAMS / program), *map(str, arguments)], cwd=ROOT) as process:
        while process.returncode is None:
            try:
                process.wait()
            except KeyboardInterrupt:  # the program has it too, and may have a result to write
                continue
    if process.returncode:
        sys.exit(process.returncode)


def install(tools: bool) -> None:
    """Install the package, and perhaps the developers' tools, unless they are up to date."""
    plain, with_tools = VENV / ".installed", VENV / ".installed-dev"
    stamp = with_tools if tools else plain
    changed = max((ROOT / name).stat().st_mtime for name in ("setup.cfg", "setup.py"))
    if stamp.exists() and stamp.stat().st_mtime >= changed:
        return
    if not any(PROGRAMS.glob("pip*")):
        problem = refusal(sys.version_info[:2], this_platform())
        if problem:
            sys.exit(problem)
        venv.create(VENV, with_pip=True, symlinks=sys.platform != "win32")
    options = "--disable-pip-version-check", "--only-binary", ":all:"
    run("python", "-m", "pip", "install", *options, "--editable", ".[dev]" if tools else ".")
    plain.touch()
    stamp.touch()


def demo() -> None:
    """Optimise the made-up town."""
    install(tools=False)
    run("python", "-m", "hydro_opt", "schedule", "demo", "--time-limit", 30)


def lint() -> None:
    """Run the linters."""
    install(tools=True)
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")
    run("mypy")
    run("lint-imports")


def test() -> None:
    """Run the linters and the tests."""
    lint()
    run("python", "-m", "pytest", "--numprocesses", 2, *sys.argv[2:])


def notebooks() -> None:
    """Run the notebooks, two at a time."""
    install(tools=True)
    paths = sorted(ROOT.glob("notebooks/*.ipynb"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda path: run("jupyter-execute", "--timeout", 600, path), paths))


def docs() -> None:
    """Write the manual's tables of keys."""
    install(tools=False)
    run("python", Path("docs", "keys.py"))


def wheels() -> None:
    """Resolve the dependencies for each system and Python, with no building from source."""
    install(tools=True)
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg", encoding="utf-8")
    for system in SYSTEMS:
        for minor in range(OLDEST[1], NEWEST[1] + 1):
            command = [str(PROGRAMS / "uv"), "pip", "compile", "-", "--quiet"]
            command += ["--only-binary", ":all:", "--python", sys.executable]
            command += ["--python-platform", system, "--python-version", f"3.{minor}"]
            resolved = subprocess.run(
                command,
                input=settings["options"]["install_requires"].encode(),
                stdout=subprocess.PIPE,
                env=dict(os.environ, MACOSX_DEPLOYMENT_TARGET=OLDEST_MACOS),
            )
            if resolved.returncode:
                sys.exit(f"Wheels alone do not install hydro-opt on {system}, Python 3.{minor}.")
            build = "owa-epanet" if b"owa-epanet==" in resolved.stdout else "EPyT"
            print(f"{system}, Python 3.{minor}: wheels alone, searching with {build}.", flush=True)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (demo, test, lint, notebooks, docs, wheels)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]]()
