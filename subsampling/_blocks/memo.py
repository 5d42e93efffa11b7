"""What several fits ask of one block in a shared pass, computed once."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# Bounds the memory and the searching, where many fits ask for different things.
_MOST_KEPT = 16


class Memo:
    """It lives as long as its block, on one thread. Arrays in a key are compared by value."""

    def __init__(self) -> None:
        self._known: list[tuple[tuple[Any, ...], Any]] = []

    def get(self, key: tuple[Any, ...], compute: Callable[[], T]) -> T:
        for known, value in self._known:
            if known[0] == key[0] and all(map(_is_same, known, key)):
                return value
        value = compute()
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        self._known = [*self._known[-_MOST_KEPT:], (key, value)]
        return value


def once(x: Any, key: tuple[Any, ...], compute: Callable[[], T]) -> T:
    """`compute()`, unless another fit has asked this matrix for the same name and arguments."""
    memo = getattr(x, "memo", None)
    return compute() if memo is None else memo.get((*key, x.layout), compute)


def _is_same(left: Any, right: Any) -> bool:
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return np.array_equal(left, right)
    return left == right
