"""One line that says how a long solve is going, for a person who is waiting for it."""

import multiprocessing
import os
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from pyomo.common.config import Bool, ConfigValue

from pyomo_bighype.numerics.timer import Timer

_DELAY, _INTERVAL = 3.0, 0.5  # seconds before the line appears, and between its updates
_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
# These phases alternate many times a second, so the line has one word for all of them.
_SEARCH = (
    "other",
    "linear algebra",
    "derivatives",
    "leader step",
    "simplex",
    "vertices",
    "followers",
)
_line = threading.Lock()  # of several solves at once, one has the line


def declare_progress(config: Any) -> None:
    description = (
        "Whether a solve that takes more than three seconds shows its phase, best objective and "
        "time in a terminal or a notebook. With `tee`, in a pipe or in a log it never does."
    )
    config.declare("progress", ConfigValue(default=True, domain=Bool, description=description))


@contextmanager
def showing_progress(timer: Timer, config: Any) -> Iterator[None]:
    """A thread draws the line, so that it goes on while a library compiles or solves."""
    comm = config.comm if "comm" in config else None
    is_wanted = config.progress and not config.tee and (comm is None or comm.rank == 0)
    if not is_wanted or (screen := _screen()) is None or not _line.acquire(blocking=False):
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_draw, args=(timer, screen, done), daemon=True)
    try:
        thread.start()
        yield
    finally:
        done.set()
        _line.release()
        if thread.is_alive():
            thread.join()


def _screen() -> TextIO | None:
    """The stream that a person watches, if there is one."""
    if "PYTEST_CURRENT_TEST" in os.environ or multiprocessing.parent_process() is not None:
        return None
    if any(os.environ.get(name, "0") != "0" for name in _RANKS):
        return None
    if type(sys.stdout).__module__.startswith("ipykernel."):
        return sys.stdout
    with suppress(AttributeError, ValueError):  # a stream may be None, or closed
        if sys.stdout.isatty() and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            return sys.stderr
    return None


def _draw(timer: Timer, screen: TextIO, done: threading.Event) -> None:
    width = 0
    with suppress(OSError, ValueError):  # a lost terminal must not end the solve
        while not done.wait(_INTERVAL if width else _DELAY):
            text = _status(timer)[: max(shutil.get_terminal_size().columns - 1, 1)]
            width = max(width, len(text))
            print(f"\r{text:{width}}", end="", file=screen, flush=True)
        if width:
            print(f"\r{'':{width}}\r", end="", file=screen, flush=True)


def _status(timer: Timer) -> str:
    parts = ["search" if (phase := timer.phase) in _SEARCH else phase]
    if (found := timer.objective) is not None:
        value, is_verified = found
        parts.append(f"best {value:.8g}" if is_verified else f"objective about {value:.8g}")
    minutes, seconds = divmod(int(timer.elapsed), 60)
    return f"bighype: {', '.join(parts)}, {minutes}:{seconds:02}"
