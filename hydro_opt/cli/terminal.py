"""Writing to the terminal, where what comes from a user's file stays plain text."""

from rich.console import Console
from rich.text import Text

from hydro_opt.report.wording import printable

_LABEL_WIDTH = 14


class Terminal:
    """Standard output or standard error, in whatever encoding it has."""

    def __init__(self, *, stderr: bool = False) -> None:
        self.console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)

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
