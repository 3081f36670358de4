"""The one place through which sums over followers pass."""

from typing import Any

from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.factors import Factors, factors_for


class Ranks:
    """The processes that hold a game's followers. This class is the serial case: one process.

    `sum`, `max`, `gather` and `first` take this process's part, a number or an array, and return
    the value over all processes, the same on each of them bit for bit. All processes must make
    the same calls in the same order.
    """

    size = 1
    rank = 0

    def sum(self, part: Any) -> Any:
        return part

    def max(self, part: Any) -> Any:
        return part

    def gather(self, part: Any) -> list[Any]:
        """Every process's part, which may be any small Python object, in the order of the ranks."""
        return [part]

    def first(self, part: Any) -> Any:
        """The part of rank 0, which may be any Python object."""
        return part

    def factors(self, rows: Array, columns: Array, order: int, shared: int) -> Factors:
        """Factors of a matrix with this pattern, whose last `shared` rows sum over processes."""
        return factors_for(rows, columns, order)

    def stop(self, reason: BaseException) -> None:
        """Raise a time limit or an interrupt: with several processes, on all at their next call."""
        raise reason

    def poll(self) -> None:
        """Raise what `stop` or an error elsewhere has left waiting, if no call comes to do so."""

    def finish(self) -> None:
        """From here on only errors are raised, so that the processes can conclude together."""


SERIAL = Ranks()
