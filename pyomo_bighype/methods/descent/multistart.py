"""The default method's global search: several starts, then moves away from the best optimum.

How much it tries never depends on the clock, so the same model gives the same answer.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_bighype.certify.gate import leader_violation
from pyomo_bighype.followers.newton.exact import exact_equilibrium
from pyomo_bighype.game.structure import unknowns
from pyomo_bighype.methods.descent.continuation import Run, first_mu
from pyomo_bighype.methods.incumbents import Candidate
from pyomo_bighype.methods.search import Search
from pyomo_bighype.methods.starts import Start, perturbed, spread_starts
from pyomo_bighype.methods.strategy import Plan
from pyomo_bighype.numerics.arrays import Array, largest

_RETRIES = 4  # times the starts, where a small game has shown no feasible point yet
_ROUNDS_OF_FLIPS = 10
_WORSE, _ANOTHER_REPLY = 1e-7, 1e-4  # relative differences that are no rounding errors
_PERTURBATION_WORK, _MOST_PERTURBATIONS = 2_000_000, 150  # the work is their number times unknowns
_PATIENCE = 3  # perturbations in a row without a gain, for each variable of the leader
_PERTURBED_MU = 0.01  # of the first mu: enough to smooth kinks, too little to forget the optimum
_PRUNED = 0.05  # a perturbation that is this much worse after a stage is given up


def search_by_descent(search: Search, x: Array) -> None:
    """Descend from x and from the strategy's other starts, and offer every optimum."""
    strategy, candidates = search.strategy, lambda: search.incumbents.candidates
    retries = strategy.plan is Plan.ACTIVE_SET and not search.settings.starts
    mu, best = first_mu(search, x), None
    for number, start in enumerate(_starts(search, x)):
        run = Run(search, number).explore(start._replace(mu=start.mu * mu))
        if run.conclude() is not None and (best is None or run.value < best.value):
            best = run
        if number + 1 >= strategy.starts * (_RETRIES if retries and not candidates() else 1):
            break
    if search.settings.starts != 1 and best is not None and best.steps_left > 0 and len(x):
        if strategy.plan is Plan.PRICING:
            _iterate_locally(search, best, mu * _PERTURBED_MU)
        for candidate in candidates()[: 1 + strategy.starts // 10] if strategy.flips else []:
            _flip(search, candidate)
    if candidates() and _ties_mattered(search, candidates()[0]):
        search.notes.append(
            "A follower has other replies that are as good for it and worse for the leader; "
            "the tie went to the leader."
        )


def _starts(search: Search, x: Array) -> Iterator[Start]:
    """Each start's `mu` is a factor on the first."""
    plan = search.strategy.plan
    yield Start(x, 1.0, False)
    if search.strategy.has_ties and plan in (Plan.BFGS, Plan.LBFGS):
        # The barrier spreads such followers over options that they would not use, and can mislead.
        yield Start(x, 0.01, False)
    for start in spread_starts(search.game, search.feasible_set, search.settings.seed):
        # Without a search over active sets that walks far, too little smoothing is lost work.
        yield start if plan is Plan.ACTIVE_SET else start._replace(mu=np.sqrt(start.mu))


def _iterate_locally(search: Search, best: Run, mu: float) -> None:
    """Iterated local search, on the smoothed objective. Only a clear gain is concluded."""
    assert best.current is not None
    first, random = search.strategy.starts, np.random.default_rng(search.settings.seed)
    size, failures = best.function.term_size(best.current), 0
    best = concluded = Run(search, first).explore(Start(best.current.x, mu, False))

    def is_pruned(run: Run) -> bool:
        return run.value > best.values.get(run.function.mu, np.inf) + _PRUNED * size

    for number in range(min(_MOST_PERTURBATIONS, _PERTURBATION_WORK // unknowns(search.game))):
        if best.current is None or (failures := failures + 1) > _PATIENCE * search.game.m:
            break
        start = Start(perturbed(best.current.x, search.feasible_set, random), mu, False)
        run = Run(search, first + 1 + number).explore(start, is_pruned)
        if len(run.values) == len(best.values) and run.value < best.value - 1e-5 * size:
            best = run
            if best.value < concluded.value - 1e-3 * size:
                failures, concluded = 0, best
                best.conclude()
    best.conclude()


def _flip(search: Search, optimum: Candidate) -> None:
    """Leave an optimum through each of its rows in turn, while that gains."""
    with search.timer("finish"):
        for _ in range(_ROUNDS_OF_FLIPS):
            found = map(search.incumbents.offer, search.active_sets.pivots(optimum.point))
            better = next(filter(None, found), optimum)
            if better.objective >= optimum.objective:
                break
            optimum = better


def _ties_mattered(search: Search, best: Candidate) -> bool:
    """Whether followers who are blind to the leader would reply worse for it at the optimum."""
    game, may_tie = search.game, search.strategy.has_ties or search.game.D.shape[0]
    with search.timer("verification"):
        if not may_tie or (neutral := exact_equilibrium(search.newton, best.point.x)) is None:
            return False
    v = game.stack(*neutral)
    is_worse = game.objective(v)[0] > best.objective + _WORSE * (1 + abs(best.objective))
    differs = game.ranks.max(largest(v - game.stack(*best.point))) > _ANOTHER_REPLY
    return bool(differs and (is_worse or leader_violation(game, v) is not None))
