"""Calculations that run side by side, and share their passes over the data.

Each has a thread, and is written as if it were alone. When it needs a pass, it waits. Once all are
waiting, one pass serves them. Which of them share a pass never depends on the threads' speed.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
Asked = TypeVar("Asked")


def side_by_side(
    calculations: Sequence[Callable[[Callable[[Asked], Any]], T]],
    serve: Callable[[dict[int, Asked]], dict[int, Any]],
    n_jobs: int,
) -> list[T]:
    """Each calculation's result. It is given a function through which it asks for a pass.

    `serve` gets what is asked, by the calculations' numbers, and answers some or all in one pass.
    """
    # Each thread reports what it asks and where to reply, or `None` when it has ended.
    mail: list[queue.SimpleQueue[tuple[Asked, Future[Any]] | None]]
    mail = [queue.SimpleQueue() for _ in calculations]
    turns = threading.Semaphore(n_jobs)

    def work_on(number: int) -> T:
        def ask(asked: Asked) -> Any:
            reply: Future[Any] = Future()
            mail[number].put((asked, reply))
            turns.release()
            try:
                return reply.result()
            finally:
                turns.acquire()

        try:
            with turns:
                return calculations[number](ask)
        finally:
            mail[number].put(None)

    waiting: dict[int, tuple[Asked, Future[Any]]] = {}
    numbers = range(len(calculations))
    busy = set(numbers)

    def hear_from_all() -> None:
        for number in sorted(busy):
            if (message := mail[number].get()) is not None:
                waiting[number] = message
            busy.remove(number)

    with ThreadPoolExecutor(len(calculations), "subsampling-fit") as pool:
        outcomes = [pool.submit(work_on, number) for number in numbers]
        try:
            hear_from_all()
            while waiting:
                for number in set(numbers) - set(waiting):
                    # A calculation that has failed stops the others.
                    outcomes[number].result()
                for number, answer in serve({k: waiting[k][0] for k in sorted(waiting)}).items():
                    busy.add(number)
                    waiting.pop(number)[1].set_result(answer)
                hear_from_all()
        finally:
            while waiting or busy:
                for number in list(waiting):
                    busy.add(number)
                    waiting.pop(number)[1].set_exception(CancelledError())
                hear_from_all()
    return [outcome.result() for outcome in outcomes]
