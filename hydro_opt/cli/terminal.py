"""Writing to the terminal, where what comes from a user's file stays plain text."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from hydro_opt.report.wording import printable

_LABEL_WIDTH = 14
_LOG_LINE = "%(asctime)s %(levelname)-7s %(processName)s %(name)s: %(message)s"


class Terminal:
    """Standard output or standard error, in whatever encoding it has."""

    # While a live line is shown, the console that draws it. Only that one can write above it.
    _live_console: ClassVar[Console | None] = None

    def __init__(self, *, stderr: bool = False) -> None:
        live = Terminal._live_console if stderr else None
        self.console = live or Console(stderr=stderr, markup=False, emoji=False, highlight=False)

    @contextmanager
    def live(self, line: RenderableType) -> Iterator[None]:
        """Keep a line up to date at the foot of standard error, and erase it at the end."""
        Terminal._live_console = self.console
        try:
            with Live(line, console=self.console, transient=True, redirect_stdout=False):
                yield
        finally:
            Terminal._live_console = None

    def text(self, line: str, style: str = "") -> Text:
        """Make a line safe: no markup, no control characters, nothing that cannot be encoded."""
        encoding = self.console.encoding
        return Text(printable(line).encode(encoding, "backslashreplace").decode(encoding), style)

    def say(self, message: str = "", style: str = "") -> None:
        """Write a message. Its lines are not broken, so that a path or a log line stays whole."""
        for line in message.split("\n"):
            self.console.print(self.text(line, style), soft_wrap=True)

    def labelled(self, label: str, lines: list[str], style: str = "", wrap: bool = True) -> None:
        """Write lines in a column beside their label. Only a terminal has them wrapped."""
        for number, line in enumerate(lines):
            margin = Text((label if number == 0 else "").ljust(_LABEL_WIDTH), style or "bold")
            text = self.text(line)
            width = self.console.width - _LABEL_WIDTH
            wrapped = wrap and self.console.is_terminal and width > _LABEL_WIDTH
            for piece in text.wrap(self.console, width) if wrapped else [text]:
                piece.rstrip()
                self.console.print(Text.assemble(margin, piece), soft_wrap=True)
                margin = Text(" " * _LABEL_WIDTH)


class LogHandler(logging.Handler):
    """Writes each record to standard error with its time and its process, above any live line."""

    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter(_LOG_LINE))

    def emit(self, record: logging.LogRecord) -> None:
        """Write a record. This is called from the threads that listen to workers, too."""
        try:
            Terminal(stderr=True).say(self.format(record))
        except Exception:
            self.handleError(record)
