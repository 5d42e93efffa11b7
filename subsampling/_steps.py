"""Calculations of several passes, written so that they can share those passes.

Such a calculation is a generator. It yields a function of a block, and is sent the sum of that
function over all blocks. The same code then serves a subsample, which is a single block.
"""

from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")

Summand: TypeAlias = Callable[[Any], tuple[Any, ...]]
Steps: TypeAlias = Generator[Summand, Any, T]
Total: TypeAlias = Callable[[Summand], tuple[Any, ...]]


class _Sums(tuple[Any, ...]):
    def __add__(self, other: Any) -> "_Sums":
        return _Sums(a + b for a, b in zip(self, other, strict=True))


def together(*calculations: Steps[Any]) -> Steps[list[Any]]:
    """One calculation whose every step serves a step of each."""
    results: list[Any] = [None] * len(calculations)
    replies: dict[int, Any] = dict.fromkeys(range(len(calculations)))
    while True:
        requests = {}
        for number, reply in replies.items():
            try:
                requests[number] = calculations[number].send(reply)
            except StopIteration as finished:
                results[number] = finished.value
        if not requests:
            return results
        sums = yield _each_of(list(requests.values()))
        replies = dict(zip(requests, sums, strict=True))


def summed(summand: Summand) -> Steps[tuple[Any, ...]]:
    """The calculation of one step."""
    return (yield summand)


def run_together(total: Total, *calculations: Steps[Any]) -> list[Any]:
    """The calculations' results. `total` makes one pass."""
    steps, reply = together(*calculations), None
    while True:
        try:
            summand = steps.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = total(summand)


def _each_of(summands: list[Summand]) -> Summand:
    return lambda block: tuple(_Sums(summand(block)) for summand in summands)
