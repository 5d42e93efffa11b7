"""When BLAS may use threads of its own."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

_COLUMNS_WORTH_THREADS = 128
_blas_lock = threading.Lock()
_blas_holders = 0
_blas_limiter: Any = None


@functools.cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Holders are counted, as the setting belongs to the process."""
    global _blas_holders, _blas_limiter
    with _blas_lock:
        if not _blas_holders:
            _blas_limiter = _blas_controller().limit(limits=1, user_api="blas")
        _blas_holders += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_holders -= 1
            if not _blas_holders:
                _blas_limiter.restore_original_limits()


def blas_for(width: int) -> Any:
    """BLAS threads slow small products down, and then spin while a pass needs the cores."""
    return single_threaded_blas() if width < _COLUMNS_WORTH_THREADS else nullcontext()
