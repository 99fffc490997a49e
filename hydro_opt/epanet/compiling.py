"""Compiling the search's inner loops."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """Compile a function on first use, and keep the code between runs if there is a place for it.

    The cache is renewed only when the function's own file changes. The code runs without the GIL,
    so that a worker whose library hangs still notices when its parent is gone.
    """
    try:
        return cast(Function, njit(cache=True, nogil=True)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, njit(nogil=True)(function))
