"""Lets a time limit reach the long set-up of a large game, in code that knows no clock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_poll: ContextVar[Callable[[], None]] = ContextVar("poll", default=lambda: None)


@contextmanager
def checkpoints(poll: Callable[[], None]) -> Iterator[None]:
    """Within this, and in this thread, each `checkpoint()` calls `poll`, which may raise."""
    token = _poll.set(poll)
    try:
        yield
    finally:
        _poll.reset(token)


def checkpoint() -> None:
    _poll.get()()
