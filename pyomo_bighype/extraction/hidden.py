"""Variables, rows and followers that extraction adds to the game, and that the model never holds.

Each stands for a part of a user's component, whose name it carries into messages and files.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo_bighype.extraction.atoms import Atoms
from pyomo_bighype.extraction.expressions import Form
from pyomo_bighype.modeling.shared import SharedValue


class Hidden:
    """The `number`-th part with this `role` of the component `source`, such as a row of an abs."""

    def __init__(self, source: Any, role: str, number: int = 1) -> None:
        self.source, self.role, self.number = source, role, number

    @property
    def name(self) -> str:
        return f"{self.role}{f' {self.number}' * (self.number > 1)} of {self.source.name}"

    @property
    def identity(self) -> tuple[int, str, int]:
        """The same in each reading of one model."""
        return id(self.source), self.role, self.number

    def __repr__(self) -> str:
        return self.name


class HiddenVariable(Hidden):
    """A column of the game. It reads like a Var, and its value follows from the model's values."""

    bounds: tuple[float, float]
    is_binary: bool
    evaluate: Callable[[], float | None]

    @property
    def value(self) -> float | None:
        """None where a variable that it depends on has no value, or a function is undefined."""
        try:
            found = self.evaluate()
            return None if found is None or math.isnan(found) else float(found)
        except (ArithmeticError, ValueError, TypeError):
            return None


class Additions:
    """Makes the hidden things of one reading. `Reader.restrict` states their rows.

    `players` holds the source and the cost of each player after the model's followers.
    """

    def __init__(self, atoms: Atoms, followers: int) -> None:
        self._atoms, self._followers = atoms, followers
        self._counts: Counter[tuple[int, str]] = Counter()
        self.players: list[tuple[Any, Form]] = []

    def __bool__(self) -> bool:
        return bool(self._counts)

    def row(self, source: Any, role: str) -> Hidden:
        """The source to give a hidden row."""
        return Hidden(*self._numbered(source, role))

    def variable(
        self, owner: int, source: Any, role: str, evaluate: Callable[[], float | None],
        bounds: tuple[float, float] = (-math.inf, math.inf), is_binary: bool = False,
    ) -> int:  # fmt: skip
        """The atom of a new variable of a follower, or of `LEADER`.

        `evaluate` gives its value from those that the model holds, for starts and for `verify`.
        """
        variable = HiddenVariable(*self._numbered(source, role))
        variable.bounds = (0.0, 1.0) if is_binary else bounds
        variable.is_binary, variable.evaluate = is_binary, evaluate
        return self._atoms.add(variable, owner)

    def follower(self, source: Any, role: str) -> tuple[int, Form]:
        """The index of a new follower, and the empty cost that it minimises, to be filled."""
        return self.player(Hidden(*self._numbered(source, role)))

    def player(self, source: Any) -> tuple[int, Form]:
        self.players.append((source, cost := Form()))
        return self._followers + len(self.players) - 1, cost

    def _numbered(self, source: Any, role: str) -> tuple[Any, str, int]:
        source = component_of(source)
        source = source.constraint if isinstance(source, SharedValue) else source
        self._counts[id(source), role] += 1
        return source, role, self._counts[id(source), role]


def component_of(thing: Any) -> Any:
    """The user's component that a hidden thing stands for. Any other is its own."""
    while isinstance(thing, Hidden):
        thing = thing.source
    return thing


def shown(pairs: Iterable[tuple[Any, float]]) -> Iterator[tuple[Any, float]]:
    """The components with their values, without the hidden ones."""
    return (pair for pair in pairs if not isinstance(pair[0], Hidden))
