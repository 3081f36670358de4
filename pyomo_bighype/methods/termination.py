"""The ways in which a solve can end."""

from enum import Enum


class Termination(Enum):
    LOCAL_OPTIMUM = "local optimum"
    FEASIBLE = "feasible point"  # verified, but not shown to be a local optimum
    GLOBAL_OPTIMUM = "global optimum"
    INFEASIBLE = "infeasible"  # proven
    NOT_FOUND = "no feasible point found"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


class Unbounded(Exception):
    """The leader's objective keeps improving as the point in `args[0]` runs away."""
