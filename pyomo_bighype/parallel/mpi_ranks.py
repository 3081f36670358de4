"""Sums over followers that lie on several MPI ranks.

Every call is one *exchange*: the parts are combined up a binomial tree, and rank 0's result goes
down it again. MPI's own collectives would not do. They promise neither the same bits on all ranks
nor to wait without spinning, and a rank that has failed cannot know which of them the others are
in. Here it sends its failure in place of a part, and every rank raises it.
"""

import operator
import pickle
import socket
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.factors import Factors
from pyomo_bighype.numerics.ranks import Ranks
from pyomo_bighype.parallel.schur import SchurFactors
from pyomo_bighype.process import allowed_cores

_PART, _ALARM = 0, 1  # message tags
# Seconds. A short spin on a core of its own would have the ranks wake each other at every exchange.
_SPIN, _CROWDED_SPIN, _LONGEST_NAP = 1e-3, 5e-5, 2e-3
_OVERDUE = 0.2  # seconds that a stop waits for a regular exchange to carry it

# Of several reasons to stop, the last in this order is the one that all ranks raise.
_ALARMED, _LIMIT, _INTERRUPT, _OUT_OF_STEP, _ERROR = range(5)


class _Stop(NamedTuple):
    urgency: int
    rank: int
    kind: type[BaseException] = BilevelError
    text: str = ""


class _Message(NamedTuple):
    """What some ranks say together."""

    call: tuple[Any, ...]  # the operation and the shape, which must be the same on all
    value: Any
    stop: _Stop | None
    unanimous: bool  # whether they all stop with the same text
    leaving: bool  # whether one of them makes no further exchange
    alarms: tuple[int, ...]  # those that have sent an alarm to all the others


class MpiRanks(Ranks):
    """The ranks of an mpi4py communicator, for one solve. Each of them must `leave` at the end.

    `exchanges` and `bytes_sent` count this rank's traffic.
    """

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._status = MPI.Status()
        self.size, self.rank = comm.size, comm.rank
        self.exchanges = self.bytes_sent = 0
        self.is_crowded = True  # whether other ranks may need this one's core
        self._comm, request = comm.Idup()  # our messages must not meet the user's
        self._wait(request.Test)
        lowest_bit = self.rank & -self.rank or self.size
        steps = [1 << k for k in range(self.size.bit_length()) if 1 << k < lowest_bit]
        self._children = [self.rank + step for step in steps if self.rank + step < self.size]
        self._parent = self.rank - lowest_bit
        self._pending: _Stop | None = None
        self._since = self._listened = time.perf_counter()
        self._finishing = self._was_interrupted = False
        self._failure: BaseException | None = None  # what ended the last exchange of all

    def sum(self, part: Any) -> Any:
        return self._reduce("sum", part, np.add)

    def max(self, part: Any) -> Any:
        return self._reduce("max", part, np.maximum)

    def gather(self, part: Any) -> list[Any]:
        return self._exchange(("gather",), [part], operator.add)

    def first(self, part: Any) -> Any:
        return self._exchange(("first",), None if self.rank else part, lambda left, _: left)

    def factors(self, rows: Array, columns: Array, order: int, shared: int) -> Factors:
        return SchurFactors(rows, columns, order, shared, self)

    def share_cores(self) -> int:
        """This rank's cores, divided among the ranks of its machine that may run on them."""
        allowed = allowed_cores()
        host, mask = socket.gethostname(), sum(1 << core for core in allowed)
        everyone = self.gather((host, mask))
        share = len(allowed) // sum(other == host and bool(bits & mask) for other, bits in everyone)
        self.is_crowded = not share
        return max(share, 1)

    def stop(self, reason: BaseException) -> None:
        """Safe in a signal handler. Raising at once would leave the ranks at different places."""
        stop = self._as_stop(reason)
        # One Ctrl-C reaches the ranks at different moments, and must count once.
        if not (stop.urgency == _INTERRUPT and self._was_interrupted):
            self._hold(stop)

    def poll(self) -> None:
        now = time.perf_counter()
        if self._pending is None:
            if now > self._listened + 0.1 * _OVERDUE:
                self._listened = now
                if self._comm.Iprobe(tag=_ALARM):
                    self._hold(_Stop(_ALARMED, self.rank))
        elif now > self._since + _OVERDUE and not self._finishing:
            self._exchange(("stop",), None, None, alarm=True)

    def finish(self) -> None:
        self._finishing = True

    def leave(self, error: BaseException | None) -> None:
        """The last exchange. Raises on every rank if any brings an error, or has an interrupt."""
        self._finishing = False
        if self._pending is not None and self._pending.urgency < _INTERRUPT:
            self._pending = None
        if error is not None:
            self._hold(self._as_stop(error, _ERROR))
        try:
            self._exchange(("leave",), None, None, alarm=error is not None, error=error)
        finally:
            self._comm.Free()

    def _as_stop(self, reason: BaseException, urgency: int = _LIMIT) -> _Stop:
        if isinstance(reason, KeyboardInterrupt):
            return _Stop(_INTERRUPT, self.rank, KeyboardInterrupt)
        if urgency == _LIMIT or isinstance(reason, BilevelError):
            ours = type(reason).__module__.startswith(__name__.partition(".")[0])
            return _Stop(urgency, self.rank, type(reason) if ours else BilevelError, str(reason))
        return _Stop(urgency, self.rank, BilevelError, f"{type(reason).__name__}: {reason}")

    def _hold(self, stop: _Stop) -> None:
        if self._pending is None:
            self._since = time.perf_counter()
        if self._pending is None or stop.urgency > self._pending.urgency:
            self._pending = stop

    def _reduce(self, name: str, part: Any, combine: Callable[[Any, Any], Any]) -> Any:
        array = np.asarray(part)
        result = self._exchange((name, array.shape), array, combine)
        return np.array(result) if array.ndim else result.item()

    def _exchange(
        self, call: tuple[Any, ...], part: Any, combine: Any, alarm: bool = False,
        error: BaseException | None = None,
    ) -> Any:  # fmt: skip
        """The parts combined in the order of the ranks. `error` is the one that ends this rank."""
        if self._failure is not None:
            raise self._failure
        stop = None if self._finishing else self._pending
        alarm = alarm and not self._comm.Iprobe(tag=_ALARM)
        others = [rank for rank in range(self.size) if rank != self.rank] if alarm else []
        alarms = [self._comm.Isend(b"", rank, _ALARM) for rank in others]
        message = _Message(
            call, None if stop else part, stop, True, call == ("leave",), (self.rank,) * alarm
        )
        message = self._up_and_down(message, combine)
        for rank in message.alarms:
            if rank != self.rank:
                self._comm.Recv(bytearray(), rank, _ALARM)
        for request in alarms:
            self._wait(request.Test)
        if message.stop is None:
            return message.value
        raise self._agreed(message, message.stop, error)

    def _agreed(self, message: _Message, stop: _Stop, error: BaseException | None) -> BaseException:
        if self._pending is not None and self._pending.urgency <= stop.urgency:
            self._pending = None
        self._was_interrupted |= stop.urgency == _INTERRUPT
        if error is None or not message.unanimous:
            is_local = stop.urgency == _ERROR and not message.unanimous
            error = stop.kind(f"On rank {stop.rank}: " * is_local + stop.text)
        if message.leaving or stop.urgency >= _OUT_OF_STEP:
            self._failure = error
        return error

    def _up_and_down(self, message: _Message, combine: Any) -> _Message:
        self.exchanges += 1
        for child in self._children:
            theirs = _Message(*pickle.loads(self._receive(child)))
            message = _merged(message, theirs, combine)
        data: Any = pickle.dumps(tuple(message), pickle.HIGHEST_PROTOCOL)
        if self.rank:
            self._send(data, [self._parent])
            data = self._receive(self._parent)
            message = _Message(*pickle.loads(data))
        self._send(data, self._children[::-1])
        return message

    def _send(self, data: Any, ranks: list[int]) -> None:
        self.bytes_sent += len(data) * len(ranks)
        for request in [self._comm.Isend(data, rank, _PART) for rank in ranks]:
            self._wait(request.Test)

    def _receive(self, rank: int) -> bytearray:
        self._wait(lambda: self._comm.Iprobe(rank, _PART, self._status))
        data = bytearray(self._status.Get_count())
        self._comm.Recv(data, rank, _PART)
        return data

    def _wait(self, is_done: Callable[[], bool]) -> None:
        """Spin briefly, and then sleep for a small part of the time waited, to free the core."""
        started, spin = time.perf_counter(), _CROWDED_SPIN if self.is_crowded else _SPIN
        while not is_done():
            waited = time.perf_counter() - started
            if waited > spin:
                time.sleep(min(waited / 20, _LONGEST_NAP))


def _merged(left: _Message, right: _Message, combine: Any) -> _Message:
    stops, value = [stop for stop in (left.stop, right.stop) if stop is not None], None
    same = len(stops) == 2 and stops[0][2:] == stops[1][2:]
    if not stops and left.call != right.call:
        text = (
            f"The ranks are out of step: one is at {left.call}, and another at {right.call}. Make "
            "the same call on all ranks, with the same versions of the packages."
        )
        stops = [_Stop(_OUT_OF_STEP, 0, BilevelError, text)]
    elif not stops and combine is not None:
        with np.errstate(all="ignore"):
            value = combine(left.value, right.value)
    return _Message(
        left.call,
        value,
        max(stops, key=lambda stop: stop.urgency, default=None),
        same and left.unanimous and right.unanimous,
        left.leaving or right.leaving,
        left.alarms + right.alarms,
    )
