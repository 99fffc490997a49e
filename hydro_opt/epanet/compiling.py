"""Compiling the search's inner loops. The cache only saves time, so no fault in it stops a run."""

# mypy: allow-untyped-calls

import hashlib
import logging
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

logger = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """Compile a function on first use, and keep the code between runs if there is a place for it.

    The cache is renewed only when the function's own file changes. The code runs without the GIL,
    so that a worker whose library hangs still notices when its parent is gone.
    """
    dispatcher: Any = njit(nogil=True)(function)
    try:
        dispatcher._cache = _OptionalCache(function)
    except Exception as error:  # such as that neither our folder nor the user's cache is writable
        logger.warning("Compiled code is not kept between runs: %s", error)
    return cast(Function, dispatcher)


class _CheckedCacheFile(IndexDataCacheFile):
    """Stores code with a digest, since damaged machine code would crash or compute nonsense.

    The digest covers the source's stamp and the key too: numba renews the index before the code,
    so on a full disk the index comes to name the code of an older source.
    """

    def save(self, key: object, data: object) -> None:
        code = self._dump(data)
        super().save(key, (self._digest(key, code), code))

    def load(self, key: object) -> object:
        if (stored := super().load(key)) is None:
            return None
        digest, code = stored
        if digest != self._digest(key, code):
            raise ValueError("its digest does not match")
        return pickle.loads(code)

    def _digest(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._source_stamp, key)).encode() + code).digest()

    def _load_index(self) -> object:
        try:
            return dict(super()._load_index())
        except Exception:  # unpickling can raise anything, and the next save writes a new index
            return {}


class _OptionalCache(FunctionCache):
    """Has code compiled anew if it cannot be read, and goes on if it cannot be written."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception as error:
            logger.warning(
                "The code in %s is damaged, and is made anew: %r", self.cache_path, error
            )
            return None

    def save_overload(self, signature: object, result: object) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            logger.warning("Compiled code cannot be kept in %s: %r", self.cache_path, error)
