"""The rows of the paper's Table I, by the stopping test of their inner loop."""

from enum import Enum


class StoppingTest(Enum):
    """How Algorithm 2 ends."""

    A_PRIORI = "general"
    A_POSTERIORI = "LQG"
    ONE_STEP = "LQSG"


REGIMES = {
    "general": StoppingTest.A_PRIORI,
    "lqg": StoppingTest.A_POSTERIORI,
    "lqsg_convex": StoppingTest.ONE_STEP,
    "lqsg_strongly_convex": StoppingTest.ONE_STEP,
}
