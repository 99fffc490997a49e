"""The `hydro-opt` command. Each command imports what it needs, so that `--help` answers at once."""

import os
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from hydro_opt.cli import options
from hydro_opt.cli.batch_command import batch
from hydro_opt.cli.compare_command import compare
from hydro_opt.cli.design_commands import place_valves, reduce, size_pipes
from hydro_opt.cli.hints import HintingGroup
from hydro_opt.cli.invocation import as_command
from hydro_opt.cli.options import Command
from hydro_opt.cli.schedule_commands import schedule, trade_off, validate
from hydro_opt.cli.set_points_command import set_points
from hydro_opt.errors import InputError
from hydro_opt.workers import interrupts

_WIDTH_IN_A_PIPE = 160

app = typer.Typer(
    cls=HintingGroup, add_completion=False, no_args_is_help=True, rich_markup_mode=None
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"hydro-opt {version('hydro-opt')}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
def _overview(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Cheaper pump schedules for EPANET models, proven by replay. Try: hydro-opt schedule demo

    Exit status: 0 accepted; 2 bad input or usage; 3 rejected, or nothing acceptable found.
    """


def init(
    network: options.Network,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Default: the network's name with .toml, here.")
    ] = None,
) -> None:
    """Write a commented study file for a network."""
    from hydro_opt.api.file_system import check_name, long_form
    from hydro_opt.cli.terminal import Terminal
    from hydro_opt.files.catalogue import locate
    from hydro_opt.files.inp import read_model
    from hydro_opt.files.study_template import study_template
    from hydro_opt.workers.worker import Worker

    model_path = locate(network).path
    path = out or Path(f"{Path(network).stem}.toml")
    try:
        check_name(path)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{path}: the study cannot be written there: {cause}.") from None
    if os.path.lexists(long_form(path)):
        raise InputError(f"{path} exists, and is left as it is. Name another file with --out.")
    with Worker() as worker:
        text = study_template(read_model(model_path, worker).network, model_path.name)
    interrupts.hold()
    try:
        long_form(path.parent).mkdir(parents=True, exist_ok=True)
        with ExitStack() as unless_whole:
            with long_form(path).open("x", encoding="utf-8", errors="replace") as file:
                unless_whole.callback(long_form(path).unlink)
                file.write(text)
            unless_whole.pop_all()
    except OSError as error:
        raise InputError(f"{path}: the study cannot be written there: {error.strerror}.") from None
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    advice = join(["hydro-opt", "schedule", network, "--study", str(path)])
    Terminal().say(f"Wrote {path}. Edit it, then run:\n  {advice}")


def networks() -> None:
    """List the networks that are known by name."""
    from rich.table import Table

    from hydro_opt.cli.terminal import Terminal
    from hydro_opt.files.catalogue import CATALOGUE, DATA_VARIABLE

    terminal = Terminal()
    if not terminal.console.is_terminal:
        terminal.console.width = _WIDTH_IN_A_PIPE
    table = Table(box=None, pad_edge=False)
    table.add_column("Name", style="bold", no_wrap=True)
    table.add_column("Network", overflow="fold")
    table.add_column("From", no_wrap=True)
    table.add_column("Credit", overflow="fold")
    for entry in CATALOGUE:
        table.add_row(entry.name, entry.description, entry.source, entry.credit)
    terminal.console.print(table)
    terminal.say(f"\nA download is made once, unless the folder in {DATA_VARIABLE} has NAME.inp.")


_COMMANDS: tuple[Command, ...] = (
    schedule,
    set_points,
    validate,
    compare,
    init,
    networks,
    batch,
    trade_off,
    place_valves,
    size_pipes,
    reduce,
)
for _command in _COMMANDS:
    app.command()(as_command(_command))
