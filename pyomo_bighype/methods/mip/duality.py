"""Removes products of a price and a quantity from the leader's objective, by strong duality.

Stationarity and complementarity give y' F + multipliers' levels = 0 for each group of variables
that rows tie together. Where the leader earns what a linear follower pays, a multiple of that
identity cancels the revenue's products, and a pricing problem becomes a linear MIP.
"""

import math

from pyomo_bighype.methods.mip.bases import groups
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import Terms, add_to


def simplest_objective(kkt: Kkt) -> Terms:
    """It equals the program's objective wherever complementarity holds."""
    stated = kkt.program.objective
    if not _products(stated):
        return stated
    objective = _without_aggregates(kkt, stated)
    for identity in _identities(kkt):
        products = _products(identity)
        ratios = [objective.get(key, 0.0) / identity[key] for key in products]
        if ratios and all(math.isclose(ratio, ratios[0], rel_tol=1e-11) for ratio in ratios):
            add_to(objective, identity, -ratios[0])
            for key in products:
                objective.pop(key, None)
    return objective if len(_products(objective)) < len(_products(stated)) else stated


def _products(terms: Terms) -> list[tuple[int, ...]]:
    return [key for key in terms if len(key) == 2]


def _without_aggregates(kkt: Kkt, terms: Terms) -> Terms:
    """With each product of an x and an aggregate written out."""
    program = kkt.program
    result: Terms = {}
    for key, factor in terms.items():
        kinds = [program.labels[j].kind for j in key]
        if kinds == ["x", "aggregate"] and isinstance(total := program.definitions[key[1]], dict):
            add_to(result, _times(total, key[0]), factor)
        else:
            add_to(result, {key: factor})
    return result


def _identities(kkt: Kkt) -> list[Terms]:
    """Those of degree two at most."""
    game = kkt.game
    of_rows, of_variables = groups(game.R)
    sums: dict[int, Terms] = {}
    for j, (group, gradient) in enumerate(zip(of_variables.tolist(), kkt.gradient)):
        add_to(sums.setdefault(group, {}), _times(gradient, game.m + j))
    for group, level, column in zip(of_rows.tolist(), kkt.rhs, kkt.program.multipliers):
        add_to(sums.setdefault(group, {}), _times(level, column))
    return [terms for terms in sums.values() if all(len(key) <= 2 for key in terms)]


def _times(terms: Terms, column: int) -> Terms:
    return {tuple(sorted((*key, column))): factor for key, factor in terms.items()}
