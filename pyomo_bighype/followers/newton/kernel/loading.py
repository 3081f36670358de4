"""Compiles the kernel or loads it from Numba's cache, and holds the threads that run it."""

import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.process import allowed_cores

_THREAD = "bighype-compile"
_lock = threading.Lock()
_loading: list[Future[Any]] = []
_compiling = threading.Event()
_pools: dict[int, ThreadPoolExecutor] = {}


class _NotCached(Exception):
    """The kernel would have to be compiled."""


def is_loaded() -> bool:
    with _lock:
        return bool(_loading) and _loading[0].done() and _loading[0].exception() is None


def kernel(timer: Timer, may_compile: bool = True) -> Any:
    """The module of compiled functions, or None where the user has switched Numba off.

    Without `may_compile` it is also None where Numba's cache lacks them. It loads in a thread, so
    that a time limit still holds.
    """
    while True:
        with _lock:
            if not _loading or (may_compile and _has_missed(_loading[0])):
                _loading[:] = [Future()]
                threading.Thread(target=_load, args=(*_loading, may_compile), name=_THREAD).start()
            attempt = _loading[0]
        announced = False
        with timer("compilation"):
            while not attempt.done():
                if _compiling.is_set() and not may_compile:
                    return None
                if _compiling.is_set() and not announced:
                    timer.say("Compiling the kernel. This happens once after an install.")
                    announced = True
                timer.poll()
                wait([attempt], timeout=0.05)
        if not _has_missed(attempt):
            return attempt.result()
        if not may_compile:
            return None


def _has_missed(attempt: Future[Any]) -> bool:
    return attempt.done() and isinstance(attempt.exception(), _NotCached)


def _load(result: Future[Any], may_compile: bool) -> None:
    try:
        from numba import config, types
        from numba.core import event

        if config.DISABLE_JIT:
            return result.set_result(None)
        from pyomo_bighype.followers.newton.kernel import compiled

        class Announce(event.Listener):
            def on_start(self, _: Any) -> None:
                if threading.current_thread().name != _THREAD:  # the user's own functions
                    return
                if not may_compile:
                    raise _NotCached
                _compiling.set()

            def on_end(self, _: Any) -> None:
                pass

        table, vector, real, flag = types.f8[:, ::1], types.f8[::1], types.f8, types.b1
        group = (types.u4[::1], table, table, table, types.i8, types.i8, table, vector, real)
        with event.install_listener("numba:compile", Announce()):
            compiled.first_half.compile((*group, real, real, flag, vector, vector, vector))
            compiled.second_half.compile((*group, flag, table, table, vector, vector))
            compiled.iterate_locally.compile((*group, real, real, table, vector, vector))
        result.set_result(compiled)
    except BaseException as error:  # raised again in the thread that waits
        result.set_exception(error)


def _before_fork() -> None:
    """A child has no compiling thread, and would wait for ever on the locks that it held."""
    _lock.acquire()
    if threading.current_thread().name != _THREAD:
        wait(_loading)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def pool() -> ThreadPoolExecutor:
    """This process's worker threads. Numba's own cannot serve two solves at once, or a fork."""
    with _lock:
        if os.getpid() not in _pools:
            _pools[os.getpid()] = ThreadPoolExecutor(
                len(allowed_cores()), thread_name_prefix="bighype"
            )
        return _pools[os.getpid()]
