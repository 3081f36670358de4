"""The program that the solvers get: linearised, within proven bounds, and with complementarity."""

from typing import NamedTuple

import numpy as np

from pyomo_bighype.methods.mip.conditioning import conditioned
from pyomo_bighype.methods.mip.constants import Constants, GivenConstants, choose_constants
from pyomo_bighype.methods.mip.explanations import obstacle_sentence, unproven_sentence
from pyomo_bighype.methods.mip.forms import (
    add_big_m,
    add_sos1,
    binary_columns,
    replace_binary_products,
)
from pyomo_bighype.methods.mip.identities import duality_gaps, products
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.limits import Limits, widened
from pyomo_bighype.methods.mip.program import LARGE, Label, Program, Row, Terms
from pyomo_bighype.presolve.scaling import Scaled

_MODERATE = 1e3  # in a scaled game, the largest proven M that form="auto" prefers to SOS1
_GRID = 1e-3  # proven bounds are rounded outwards to this, since solvers fail on thin boxes


class Formulation(NamedTuple):
    """`program` is a relaxation of the game, unless `caveat` says why it may not be.

    Where numbers had to be relaxed, `obstacle` names the worst, and `unrelaxed` still has them.
    """

    program: Program
    objective_unit: float
    form: str
    caveat: str | None
    obstacle: str | None
    unrelaxed: Program | None


def formulate(
    kkt: Kkt, program: Program, scaled: Scaled, limits: Limits, objective_unit: float,
    given: GivenConstants, form: str,
) -> Formulation:  # fmt: skip
    """`program` is `kkt.program` or its linearisation, and `limits` hold for it."""
    constants = choose_constants(scaled, limits, given.M)
    whole = _within(program, limits)
    # A row that is always active needs no binary, unless the user has an M for it.
    settled = {k for k in whole.open_pairs if limits.slack[k] == 0}
    settled -= set(np.flatnonzero(constants.is_given.any(axis=1)).tolist()) - kkt.cones
    whole.rows += [Row(whole.slacks[k], 0.0, 0.0, Label("follower", k)) for k in sorted(settled)]
    if form == "auto":
        settled |= _by_duality(kkt, whole, settled, constants)
    relaxed, pairs, obstacles, is_bound = conditioned(whole, objective_unit)
    _add_complementarity(relaxed, [k for k in pairs if k not in settled], constants, form)
    replace_binary_products(relaxed)
    obstacle = None
    if obstacles:
        obstacle = obstacle_sentence(kkt, obstacles[0])
        pairs = [k for k in whole.open_pairs if k not in settled]
        _add_complementarity(whole, pairs, constants, form)
    is_big_m = relaxed.binaries or form == "bigm"
    return Formulation(
        relaxed,
        objective_unit,
        "mixed" if relaxed.binaries and relaxed.exclusive else "bigm" if is_big_m else "sos1",
        _caveat(kkt, relaxed, constants, given) if is_bound else obstacle,
        obstacle,
        whole if obstacles else None,
    )


def _within(program: Program, limits: Limits) -> Program:
    """A copy with the proven bounds, but for those so large or so small that they would harm."""
    program = program.copy()
    ends = []
    for stated, proven in (
        (-np.array(program.lower), -limits.lower),
        (program.upper, limits.upper),
    ):
        loose = np.where(proven == 0, 0.0, widened(np.ceil(proven / _GRID + 0.01) * _GRID))
        loose = np.where(program.is_integer, np.floor(loose), loose)
        ends.append(np.minimum(stated, np.where(proven < LARGE, np.maximum(loose, -LARGE), np.inf)))
    program.lower, program.upper = (-ends[0]).tolist(), ends[1].tolist()
    return program


def _by_duality(kkt: Kkt, program: Program, settled: set[int], constants: Constants) -> set[int]:
    """State strong duality for followers that lack an M, and that the leader reaches by binaries.

    The solver then branches on those binaries, and not on each pair. Returns the pairs that this
    settles. It is done only where the program stays linear.
    """
    binaries, owners = binary_columns(program), kkt.game.A_owner
    pairs = np.array([k for k in program.open_pairs if k not in settled], dtype=int)
    lacking = set(owners[pairs[~constants.is_proven[pairs].all(axis=1)]].tolist())
    lacking -= set(owners[constants.is_given.any(axis=1)].tolist())

    def is_switched(terms: Terms) -> bool:
        return not any(map(binaries.isdisjoint, products(terms)))

    parts = (program.objective, *(row.terms for row in program.rows))
    if not (binaries and lacking) or program.functions or not all(map(is_switched, parts)):
        return set()
    gaps = duality_gaps(kkt, program.copy())
    stated = [i for i in sorted(lacking) if is_switched(gaps[i])]
    program.rows += [Row(gaps[i], -np.inf, 0.0, Label("duality", i)) for i in stated]
    return set(pairs[np.isin(owners[pairs], stated)].tolist())


def _add_complementarity(
    program: Program, pairs: list[int], constants: Constants, form: str
) -> None:
    M = constants.M / constants.unit
    is_moderate = np.asarray((constants.is_proven & (M <= _MODERATE)).all(axis=1))
    for k in pairs:
        if form == "bigm" or (form == "auto" and (is_moderate[k] or constants.is_given[k].any())):
            add_big_m(program, k, *M[k].tolist())
        else:
            add_sos1(program, k)


def _caveat(kkt: Kkt, program: Program, constants: Constants, given: GivenConstants) -> str | None:
    """Why the big-M rows may cut off the optimum, if they may."""
    rows, names = np.array(list(program.binaries), dtype=int), kkt.game.names
    if len(unproven := rows[~constants.is_proven[rows].all(axis=1)]):
        if constants.is_given[unproven].any():
            remedy = f"It comes from {given.source}: give a larger one, or none."
        else:
            remedy = "Use form='sos1', which needs no M."
        return f"{unproven_sentence(names, unproven)} {remedy}"
    for k in rows[((constants.M / constants.unit)[rows] > LARGE).any(axis=1)][:1].tolist():
        return (
            f"The M of '{names.row(k)}' is too large for the solver's tolerances, so "
            "the optimum may be cut off. Use a smaller one, or form='sos1'."
        )
    return None
