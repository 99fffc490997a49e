"""The `reduce` command."""


def reduce() -> None:
    """Not built yet."""
    raise NotImplementedError
