"""Fits that run side by side, and share their passes over the data.

Each fit has a thread, and is written as if it were alone. When it needs a pass, it waits. Once all
are waiting, one pass reads and encodes each block, and hands it to all of them, with a memo for
what they would all compute. Which fits share a pass never depends on how fast their threads are.
"""

import copy
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design, Work
from subsampling._blocks.memo import Memo
from subsampling._run import Run

T = TypeVar("T")


@dataclass(frozen=True)
class _Request:
    design: Design
    work: Work
    reply: Future[Any] = field(default_factory=Future)

    def reads_the_same_as(self, other: "_Request") -> bool:
        ours, theirs = self.design, other.design
        is_same_data = ours.view is theirs.view and ours.maker is theirs.maker
        return is_same_data and np.array_equal(self.work.rows, other.work.rows)  # type: ignore[arg-type]


def side_by_side(fits: Sequence[Callable[[Run], T]], run: Run) -> list[T]:
    """Each fit's result. It is given a `Run` of its own, through which it waits for passes."""
    # Each thread reports a request, or `None` when it has ended.
    mail: list[queue.SimpleQueue[_Request | None]] = [queue.SimpleQueue() for _ in fits]
    # No more fits compute at once than the call has threads.
    turns = threading.Semaphore(run.n_jobs)

    def work_on(number: int) -> T:
        def wait_for_pass(design: Design, work: Work) -> Any:
            mail[number].put(request := _Request(design, work))
            turns.release()
            try:
                return request.reply.result()
            finally:
                turns.acquire()

        own = copy.copy(run)
        own.shared_pass = wait_for_pass
        try:
            with turns:
                return fits[number](own)
        finally:
            mail[number].put(None)

    waiting: dict[int, _Request] = {}
    busy = set(range(len(fits)))

    def hear_from_all() -> None:
        for number in sorted(busy):
            if (request := mail[number].get()) is not None:
                waiting[number] = request
            busy.remove(number)

    with ThreadPoolExecutor(len(fits), "subsampling-fit") as pool:
        outcomes = [pool.submit(work_on, number) for number in range(len(fits))]
        try:
            hear_from_all()
            while waiting:
                for number in set(range(len(fits))) - set(waiting):
                    # A fit that has failed stops the others.
                    outcomes[number].result()
                served = _next_to_serve(waiting)
                replies = _one_pass([waiting[number] for number in served], run)
                for number, reply in zip(served, replies, strict=True):
                    busy.add(number)
                    waiting.pop(number).reply.set_result(reply)
                hear_from_all()
        finally:
            while waiting or busy:
                for number in list(waiting):
                    busy.add(number)
                    waiting.pop(number).reply.set_exception(CancelledError())
                hear_from_all()
    return [outcome.result() for outcome in outcomes]


def _next_to_serve(waiting: dict[int, _Request]) -> list[int]:
    """Fetching a few rows comes first, so that the fits which need that can join the full pass."""
    first = waiting[min(waiting, key=lambda number: (waiting[number].work.rows is None, number))]
    return [number for number in sorted(waiting) if waiting[number].reads_the_same_as(first)]


def _one_pass(requests: list[_Request], run: Run) -> list[Any]:
    # These travel to Dask's workers, and so must not hold the requests' designs.
    functions = [each.work.function for each in requests]
    merges = [each.work.merge for each in requests]

    def for_all(block: Block) -> list[Any]:
        block.x.memo = Memo() if len(functions) > 1 else None
        try:
            return [function(block) for function in functions]
        finally:
            # A fit may keep the block, and use it on its own thread.
            block.x.memo = None

    def merge(left: list[Any], right: list[Any]) -> list[Any]:
        return [each(a, b) for each, a, b in zip(merges, left, right, strict=True)]

    first = requests[0]
    found = first.design.serve(replace(first.work, function=for_all, merge=merge), run)
    return found or [None] * len(requests)
