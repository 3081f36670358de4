"""The beginning and the end of a call that all MPI ranks make together."""

import atexit
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from pyomo_bighype.errors import BilevelError, OptionError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.numerics.ranks import SERIAL, Ranks
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.process import one_blas_thread

_LAST_WORDS = 1.0  # seconds in which other failing ranks can still print their own errors


@cache
def _guard_the_exit() -> None:
    atexit.register(_abort_after_an_uncaught_error)


def _abort_after_an_uncaught_error() -> None:
    """A rank that dies between two calls would leave the others waiting in the second."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not hasattr(sys, "last_value") or hasattr(sys, "ps1"):
        return
    if mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        from mpi4py.run import set_abort_status

        time.sleep(_LAST_WORDS)
        set_abort_status(1)


def is_communicator(value: Any) -> bool:
    mpi = sys.modules.get("mpi4py.MPI")  # whoever has a communicator has imported it
    return mpi is not None and isinstance(value, mpi.Intracomm) and bool(value)


def communicator(value: Any) -> Any:
    """The domain of the option `comm`."""
    if not is_communicator(value):
        raise ValueError("give an intracommunicator of mpi4py, such as MPI.COMM_WORLD")
    return value


@contextmanager
def together(comm: Any, timer: Timer, purpose: str) -> Iterator[Ranks]:
    """The ranks of `comm`, or the serial case. What ends one rank inside this ends all of them."""
    if comm is not None and not is_communicator(comm):
        raise OptionError(f"comm cannot be {comm!r}: give a communicator such as MPI.COMM_WORLD.")
    if comm is None or comm.size == 1:
        with one_blas_thread:
            yield SERIAL
        return
    from pyomo_bighype.parallel.mpi_ranks import MpiRanks

    _guard_the_exit()
    timer.join(ranks := MpiRanks(comm))
    with ExitStack() as settings:
        try:
            settings.enter_context(_deferring_interrupts(ranks))
            settings.enter_context(one_blas_thread)
            if (theirs := ranks.first(purpose)) != purpose:
                raise BilevelError(
                    f"This rank calls {purpose}(), and rank 0 calls {theirs}(). "
                    "Make the same call on all ranks."
                )
            timer.join(ranks, ranks.share_cores())
            yield ranks
        except BaseException as error:
            ranks.leave(error)
            raise
        ranks.leave(None)
    timer.counts.update({"exchanges": ranks.exchanges, "bytes sent": ranks.bytes_sent})


def read_part(
    model: Any, ranks: Ranks, need_objective: bool = True, poll: Callable[[], None] = lambda: None,
    purpose: Purpose = Purpose.DESCEND,
) -> Problem:  # fmt: skip
    """`read_model` for the followers of this rank. All ranks call it together."""
    if ranks.size == 1:
        return read_model(model, need_objective, poll, purpose=purpose)
    from pyomo_bighype.parallel.assembly import read_own_followers

    return read_own_followers(model, ranks, need_objective, poll, purpose)


def require_same_options(ranks: Ranks, options: Mapping[str, Any]) -> None:
    shown = {
        key: "a function" if callable(value) else repr(value) for key, value in options.items()
    }
    for key, theirs in ranks.first(shown).items():
        if shown.get(key) != theirs:
            raise OptionError(
                f"Option '{key}' is {shown.get(key)}, but {theirs} on rank 0. "
                "Give all ranks the same options."
            )


@contextmanager
def _deferring_interrupts(ranks: Ranks) -> Iterator[None]:
    """Ctrl-C takes effect at the next exchange, and never in the middle of one."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def defer(number: int, frame: Any) -> None:
        try:
            previous(number, frame)
        except (KeyboardInterrupt, SystemExit):
            ranks.stop(KeyboardInterrupt())

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
