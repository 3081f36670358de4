"""The default method's global search: several starts, then moves away from the best optimum.

How much it tries never depends on the clock, so the same model gives the same answer.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_bighype.methods.descent.continuation import Run, first_mu
from pyomo_bighype.methods.incumbents import Candidate
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import Start, spread_starts
from pyomo_bighype.methods.strategy import Plan
from pyomo_bighype.numerics.arrays import Array

_ROUNDS_OF_FLIPS = 10
_SHARPER = 0.1  # so that the first mu is at most that of a search over active sets


def search_by_descent(search: Search, x: Array) -> None:
    """Descend from x and from the strategy's other starts, and offer every optimum."""
    strategy, incumbents, (mu, *near) = search.strategy, search.incumbents, first_mu(search, x)
    earlier: list[Run] = []
    for count, start in enumerate(_starts(search, x), 1):
        run = Run(search, count - 1)
        run.explore(start._replace(mu=start.mu * mu), near.pop() if near else None, earlier)
        if (found := run.conclude()) and found.converged and _shares_stages(search):
            earlier.append(run)
        # Another optimum is likely for as long as most starts have found a new value.
        is_open = not incumbents.candidates or 2 * incumbents.distinct_values() > count
        if count >= (strategy.most_starts if is_open else strategy.starts):
            break
    if search.settings.starts != 1 and strategy.flips and len(x):
        for candidate in incumbents.candidates[: 1 + strategy.starts // 10]:
            if candidate.converged:
                _flip(search, candidate)


def _starts(search: Search, x: Array) -> Iterator[Start]:
    """Each start's `mu` is a factor on the first."""
    plan = search.strategy.plan
    yield Start(x, 1.0, False)
    if search.strategy.has_ties and plan in (Plan.BFGS, Plan.LBFGS):
        # The barrier spreads such followers over options that they would not use, and can mislead.
        yield Start(x, 0.01, False)
    for start in spread_starts(search.game, search.feasible_set, search.settings.seed):
        if search.game.D.shape[0] and not search.strategy.polishes:
            # Smoothing blurs the jumps of multipliers most, and no later search will find them.
            yield start._replace(mu=_SHARPER * start.mu)
            continue
        # Without a search over active sets that walks far, too little smoothing is lost work.
        mu = start.mu if plan is Plan.ACTIVE_SET else np.sqrt(start.mu)
        yield start._replace(mu=10.0 ** round(np.log10(mu)) if _shares_stages(search) else mu)


def _shares_stages(search: Search) -> bool:
    """Whether starts are compared stage by stage. Those that the user asks for all run in full."""
    return search.strategy.plan is Plan.DIAGONAL and search.settings.starts is None


def _flip(search: Search, optimum: Candidate) -> None:
    """Leave an optimum through each of its rows in turn, while that gains."""
    with search.timer("finish"):
        for _ in range(_ROUNDS_OF_FLIPS):
            found = map(search.incumbents.offer, search.active_sets.pivots(optimum.point))
            better = next(filter(None, found), optimum)
            if better.objective >= optimum.objective:
                break
            optimum = better
