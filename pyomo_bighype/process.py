"""Settings of the whole process that a solve changes while it runs.

Several threads may solve at once, so the first to enter makes a change and the last undoes it.
"""

import gc
import os
import sys
import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from functools import cache
from typing import Any

_DEPTH = 200_000  # Python frames; a chain of named expressions takes a few for each link
_RARER = 20  # the factor on Python's own interval between full collections


def allowed_cores() -> set[int]:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


class _Setting(ContextDecorator):
    """A context manager or decorator. `change` returns the function that undoes it."""

    def __init__(self, change: Callable[[], Callable[[], None]]) -> None:
        self._change, self._lock, self._users = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._change()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


@_Setting
def reading() -> Callable[[], None]:
    """Allow deep expressions, and keep the collector from walking a large model again and again."""
    depth, collecting = sys.getrecursionlimit(), gc.isenabled()
    sys.setrecursionlimit(max(depth, _DEPTH))
    gc.disable()

    def undo() -> None:
        sys.setrecursionlimit(depth)
        if collecting:
            gc.enable()

    return undo


@_Setting
def rare_collections() -> Callable[[], None]:
    """One walk of the collector over Pyomo and the model can take longer than the solve."""
    thresholds = gc.get_threshold()
    gc.set_threshold(*thresholds[:2], _RARER * thresholds[2])
    return lambda: gc.set_threshold(*thresholds)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@_Setting
def one_blas_thread() -> Callable[[], None]:
    """Our dense matrices are small. BLAS's threads would only spin on the cores that the kernel
    and other ranks need, and make the rounding depend on the machine."""
    return _libraries().limit(limits=1, user_api="blas").restore_original_limits
