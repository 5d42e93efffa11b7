"""Run a function over the parts of a pass: threads, progress and cancellation."""

import functools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from subsampling._blas import single_threaded_blas
from subsampling._checks import choose, whole_number
from subsampling._typing import Progress

T = TypeVar("T")
Item = TypeVar("Item")

_QUIET_SECONDS = 2.0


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
