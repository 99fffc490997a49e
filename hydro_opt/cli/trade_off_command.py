"""The `trade-off` command."""


def trade_off() -> None:
    """Not built yet."""
    raise NotImplementedError
