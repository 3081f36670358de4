"""Why a model is read, which decides how its kinks and definitions are stated."""

from enum import Enum, auto


class Purpose(Enum):
    DESCEND = auto()
    PROVE = auto()  # by a MIP
    TRANSFORM = auto()  # into Pyomo components
    WRITE = auto()  # into a file, which has room for one follower
    SCAN = auto()  # for the followers' reply at any decision of the leader
    DECISION = auto()  # for their reply at the leader's current values
    POINT = auto()  # for a test of the current values of all players

    @property
    def moves_leader(self) -> bool:
        """Whether the leader's problem is to be solved, so that its kinks must become smooth."""
        return self in (Purpose.DESCEND, Purpose.PROVE, Purpose.TRANSFORM, Purpose.WRITE)

    @property
    def is_solve(self) -> bool:
        """Whether only the answer is seen, so that a variable of the leader may be substituted."""
        return self in (Purpose.DESCEND, Purpose.PROVE)

    @property
    def holds_leader(self) -> bool:
        """Whether a kink of the leader's variables alone is known to stay on its current piece."""
        return self in (Purpose.DECISION, Purpose.POINT)

    @property
    def keeps_columns(self) -> bool:
        """Whether another solver is to find the value of each variable of the leader."""
        return self in (Purpose.TRANSFORM, Purpose.WRITE)
