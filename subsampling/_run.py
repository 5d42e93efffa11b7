"""A call's threads and those of BLAS, its progress, and its cancellation."""

import functools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from subsampling._checks import choose, whole_number
from subsampling._typing import Progress

_COLUMNS_WORTH_THREADS = 1_500
T = TypeVar("T")
Item = TypeVar("Item")

_QUIET_SECONDS = 2.0


class SharedSetting:
    """A setting of the whole process: the first holder makes it, and the last one undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()
        self._value: Any = None

    def __enter__(self) -> Any:
        with self._lock:
            if not self._holders:
                self._value = self._undo.enter_context(self._setting())
            self._holders += 1
            return self._value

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


# Starting a thread takes as long as a product of a sample does, so a fit keeps those it has
# started.
_PRODUCT_THREADS = SharedSetting(lambda: ThreadPoolExecutor(thread_name_prefix="subsampling"))


@contextmanager
def threads_for(width: int) -> Iterator[None]:
    """BLAS threads slow small products down, and then spin while a pass needs the cores."""
    is_wide = width >= _COLUMNS_WORTH_THREADS
    with _PRODUCT_THREADS, nullcontext() if is_wide else single_threaded_blas():
        yield


def map_briefly(task: Callable[[Item], T], items: Sequence[Item], n_jobs: int) -> list[T]:
    """For tasks of a millisecond or so. The caller works too, and waits for no thread to wake."""
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        while True:
            try:
                number, item = waiting.popleft()
            except IndexError:
                return
            results[number] = task(item)

    with _PRODUCT_THREADS as pool, single_threaded_blas():
        helpers = [pool.submit(work) for _ in range(min(n_jobs, len(items)) - 1)]
        try:
            work()
        finally:
            waiting.clear()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
    return results


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Run:
    """The threads and the progress display of one call."""

    def __init__(self, n_jobs: int | None = None, progress: Progress = "auto") -> None:
        choose("progress", progress, ["auto", True, False])
        self.n_jobs = _usable_cores() if n_jobs in (None, -1) else whole_number("n_jobs", n_jobs)
        self.passes = 0
        # Set for a fit that runs beside others: it takes a design and its work, and waits for them.
        self.shared_pass: Callable[[Any], Any] | None = None
        # Long tasks poll this between blocks, so that Ctrl-C or an error stops them promptly.
        self.cancelled = threading.Event()
        self._visible = _someone_is_watching() if progress == "auto" else progress
        self._show_from = time.monotonic() + (_QUIET_SECONDS if progress == "auto" else 0)

    @contextmanager
    def bar(self, title: str, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
        """Yield a thread-safe function that reports work done. Short calls never show a bar."""
        lock = threading.Lock()
        done = 0
        shown: Any = None

        def advance(amount: int) -> None:
            nonlocal done, shown
            with lock:
                done += amount
                if shown is not None:
                    shown.update(amount)
                elif self._visible and time.monotonic() >= self._show_from:
                    shown = _bar_class()(
                        desc=title,
                        total=total,
                        initial=done,
                        unit=f" {unit}",
                        unit_scale=True,
                        leave=False,
                    )

        try:
            yield advance
        finally:
            if shown is not None:
                shown.close()

    def next_pass(self, label: str, n_rows: int | None) -> Any:
        """Count one more pass over the data, and return its `bar`."""
        self.passes += 1
        return self.bar(f"pass {self.passes}: {label}", n_rows, "rows")

    def fold(
        self,
        task: Callable[[Item], T | None],
        items: Iterable[Item],
        merge: Callable[[T, T], T],
        *,
        parallel: bool = True,
    ) -> T | None:
        """Merge the tasks' results in the items' order, so that threads cannot change a sum."""
        if self.n_jobs == 1 or not parallel:
            return merge_all(map(task, items), merge)
        with single_threaded_blas(), ThreadPoolExecutor(self.n_jobs, "subsampling") as pool:
            try:
                return merge_all(_in_order(pool, task, items, 2 * self.n_jobs), merge)
            except BaseException:
                self.cancelled.set()
                pool.shutdown(cancel_futures=True)
                self.cancelled.clear()
                raise


def merge_all(parts: Iterable[T | None], merge: Callable[[T, T], T]) -> T | None:
    """Merge parts from left to right; `None` stands for a part without rows."""
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else merge(total, part)
    return total


def read_ahead(items: Iterable[T]) -> Iterator[T]:
    """The same items, none of which is `None`. A thread makes the next while one is in use."""
    source = iter(items)
    with ThreadPoolExecutor(1, "subsampling") as pool:
        coming = pool.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, source, None)
            yield item


def add_each(left: Any, right: Any) -> Any:
    """The merge for a tuple of sums."""
    return tuple(a + b for a, b in zip(left, right, strict=True))


def _in_order(
    pool: ThreadPoolExecutor, task: Callable[[Item], T], items: Iterable[Item], ahead: int
) -> Iterator[T]:
    # Executor.map would queue every item at once, and hold every result.
    pending: deque[Future[T]] = deque()
    for item in items:
        pending.append(pool.submit(task, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@functools.cache
def _bar_class() -> Any:
    import warnings

    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and falls back to a text bar, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    # tqdm's monitor thread would outlive the call.
    return type("Bar", (tqdm,), {"monitor_interval": 0})
