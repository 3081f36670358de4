"""Threads that run the solvers.

They last, because SCIP crashes once some dozens of different threads have called it. Python's own
executor does not serve, because it refuses work after the main thread has ended.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from queue import Empty, LifoQueue, SimpleQueue
from typing import Any


def submit(task: Callable[[], None]) -> Future[None]:
    """Run the task in an idle thread, or in a new one."""
    idle = _idle_workers(os.getpid())
    try:
        inbox = idle.get_nowait()
    except Empty:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox, idle), name="bighype.mip", daemon=True).start()
    future: Future[None] = Future()
    inbox.put((task, future))
    return future


@cache
def _idle_workers(process: int) -> LifoQueue[Any]:
    """The inbox of each idle thread. A forked process has none of its parent's threads."""
    return LifoQueue()


def _serve(inbox: SimpleQueue[Any], idle: LifoQueue[Any]) -> None:
    while True:
        _perform(lambda: idle.put(inbox), *inbox.get())


def _perform(release: Callable[[], None], task: Callable[[], None], future: Future[None]) -> None:
    """The thread is released before the caller wakes, so that its next task needs no new one."""
    try:
        task()
    except BaseException as error:
        release()
        future.set_exception(error)
    else:
        release()
        future.set_result(None)
