"""Recognises followers that are independent polyhedra, joined only by a cost in a few sums."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_bighype.followers.blocks.elimination import Elimination
from pyomo_bighype.followers.blocks.potential import common_potential
from pyomo_bighype.followers.blocks.routes import incidence
from pyomo_bighype.followers.blocks.sums import curved_sums, in_sums
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows
from pyomo_bighype.numerics.graphs import column_components

# A reply is a mix of at most one vertex for each block and one for each curved sum. The sums count
# as few with this many variables for each that joins blocks, and for each within one block.
_VARIABLES_PER_SUM = np.array([1.5, 4.0])
# The barrier's LDL' eliminates each block, which leaves a dense border of its rows times the sums.
# With borders of 25 to 600 entries, vertices from a linear program took 1.2 to 4 times as long as
# the barrier, and from 1800 up they were the faster. Routes are faster at any size.
_LARGE_BORDER = 1000

_known: "WeakKeyDictionary[Game, Blocks | None]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Blocks:
    """The followers' equilibria are the z that minimise potential(x, sums @ z) over a polyhedron.

    The polyhedron does not depend on x, and is a product: `label` gives each free variable's
    block. The leader's `objective` and `constraints` are functions of u = (x, sums @ z) too.
    Follower i's multipliers are `weights[i]` times those of that minimisation.
    """

    elimination: Elimination
    label: Array
    row_label: Array
    is_network: Array  # by block
    sums: Sparse
    is_curved: Array  # the sums in which the potential or the leader's functions are not linear
    potential: Functions
    weights: Array
    objective: Functions
    constraints: Functions


def find_blocks(game: Game) -> Blocks | None:
    """The game's blocks, or None if it has none that pay to split. The answer is kept."""
    if game not in _known:
        with np.errstate(all="ignore"):
            _known[game] = _find(game)
    return _known[game]


def _find(game: Game) -> Blocks | None:
    if game.ranks.size > 1 or game.is_price_player.any() or game.y_integer.any():
        return None
    if game.has_curves:
        return None
    if game.R_x.count_nonzero() or game.D.shape[0] or (game.y_lower > game.y_upper).any():
        return None
    if not (game.pseudo_gradient.columns >= game.m).any():  # linear programs
        return None
    if (found := common_potential(game)) is None:
        return None
    elimination = Elimination.of(game)
    sums, functions = in_sums(game, [found[0], game.objective, game.constraints], elimination)
    by_potential, *by_leader = (curved_sums(f, game.m) for f in functions)
    is_curved = by_potential | by_leader[0] | by_leader[1]
    label, count = column_components(elimination.polyhedron.rows), sums.shape[1]
    rows = entry_rows(sums)
    beyond = label[sums.indices] != label[sums.indices[sums.indptr[rows]]]
    is_common = np.bincount(rows, beyond, len(is_curved)) > 0
    load = _VARIABLES_PER_SUM[np.where(is_common, 0, 1)] @ is_curved
    if not (is_common & by_potential).any() or load > count:
        return None
    rows = elimination.polyhedron.rows
    row_label = label[rows.indices[rows.indptr[:-1]]]
    is_network = incidence(elimination.polyhedron, label, row_label).is_network
    border = len(row_label) / len(is_network) * (is_common & is_curved).sum()
    if is_network[label].mean() < 0.5 and border < _LARGE_BORDER:
        return None
    return Blocks(
        elimination, label, row_label, is_network, sums, is_curved, functions[0], found[1],
        *functions[1:],
    )  # fmt: skip
