"""The catalogue as a table."""

from rich.table import Table

from hydro_opt.cli.terminal import Terminal
from hydro_opt.files.catalogue import CATALOGUE, DATA_VARIABLE

_WIDTH_IN_A_PIPE = 160


def print_catalogue() -> None:
    """Write each network's name, description, source and credit."""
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
