"""When BLAS may use threads of its own, and how other settings of the process are shared."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

_COLUMNS_WORTH_THREADS = 1_500


class SharedSetting:
    """A setting of the whole process: the first holder makes it, and the last one undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._setting())
            self._holders += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _libraries(per_thread: bool) -> list[Any]:
    """MKL and OpenMP may keep a limit for each thread. The others keep one for the process."""
    return [
        each
        for each in _controller().lib_controllers
        if per_thread
        == (each.internal_api == "mkl" or getattr(each, "threading_layer", None) == "openmp")
    ]


def _set_threads(counts: Sequence[tuple[Any, int]]) -> None:
    for library, count in counts:
        library.set_num_threads(count)
    if counts:
        # threadpoolctl 3.8 lets only the thread that last set a limit set another, until that
        # thread leaves a `with` block. An empty one hands the right back.
        with _controller().select(prefix=[]).limit():
            pass


@contextmanager
def _one_thread(per_thread: bool) -> Iterator[None]:
    before = [(each, n) for each in _libraries(per_thread) if (n := each.num_threads) != 1]
    _set_threads([(each, 1) for each, _ in before])
    # A limit that another thread holds is not changed, and so is not ours to restore.
    changed = [(each, count) for each, count in before if each.num_threads == 1]
    try:
        yield
    finally:
        _set_threads(changed)


_ONE_THREAD_IN_PROCESS = SharedSetting(lambda: _one_thread(per_thread=False))


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Any number of threads may do so at once."""
    with _ONE_THREAD_IN_PROCESS, _one_thread(True) if _libraries(True) else nullcontext():
        yield


def blas_for(width: int) -> Any:
    """BLAS threads slow small products down, and then spin while a pass needs the cores."""
    return single_threaded_blas() if width < _COLUMNS_WORTH_THREADS else nullcontext()
