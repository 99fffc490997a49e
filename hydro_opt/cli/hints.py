"""Hints on a mistyped command or option, by the same rule as every other hint."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer.core import TyperGroup

from hydro_opt.study.faults import close_names

# Typer's contexts and errors are Click's in some versions, and private classes in others.
_Context = Any


class HintingGroup(TyperGroup):
    """Suggests only close names, where Typer would offer `--date` for `--ratchet`."""

    def resolve_command(self, ctx: _Context, args: list[str]) -> tuple[str | None, Any, list[str]]:
        """Find the command that the first argument names."""
        if args and args[0] not in self.commands and not args[0].startswith("-"):
            close = " or ".join(map(repr, close_names(args[0], self.commands)))
            ctx.fail(f"No such command {args[0]!r}." + f" Did you mean {close}?" * bool(close))
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: _Context, args: list[str]) -> list[str]:
        """Read the options before the command."""
        with _close_options():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: _Context) -> object:
        """Read the command's own options, and run it."""
        with _close_options():
            return super().invoke(ctx)


@contextmanager
def _close_options() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        fault: Any = error
        if hasattr(fault, "possibilities") and hasattr(fault, "option_name") and fault.ctx:
            options = fault.ctx.command.get_params(fault.ctx)
            names = [name for each in options for name in (*each.opts, *each.secondary_opts)]
            known = [name for name in names if name.startswith("--")]
            fault.possibilities = close_names(fault.option_name, known)
        raise
