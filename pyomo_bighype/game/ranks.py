"""The one place through which sums over followers pass."""

from typing import Any


class Ranks:
    """The processes that hold a game's followers. This class is the serial case: one process.

    Each method takes this process's part, a number or an array, and returns the value over all
    processes, the same on each of them bit for bit.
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


SERIAL = Ranks()
