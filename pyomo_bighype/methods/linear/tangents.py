"""The search of a market whose leader has convex quadratic constraints, through their tangents."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.game.quadrics import Quadric, quadrics
from pyomo_bighype.methods.incumbents import Candidate, Incumbents
from pyomo_bighype.methods.linear.alternation import FIRM, Alternation
from pyomo_bighype.methods.linear.climbing import climb
from pyomo_bighype.methods.linear.kkt import Kkt
from pyomo_bighype.methods.linear.perturbation import search_in_turns
from pyomo_bighype.methods.linear.programs import Programs
from pyomo_bighype.methods.search import Search, Settings
from pyomo_bighype.methods.termination import Unbounded
from pyomo_bighype.numerics.arrays import Array, from_entries

_SEARCHES = 2  # the first shows where the curves matter, and the second sees them closely there
_ROUNDS = 40  # on a circle each quarters the violation, so about a dozen reach the margin
_MARGIN = 1e-8  # scaled; tangents cut this far into the set, so that a corner comes to lie in it


def search_by_tangents(search: Search, x: Array) -> None:
    """Search within the tangents so far, and add more until the best point meets the curves.

    One descent goes first, so that a time limit finds a verified point early.
    """
    outline, settings, incumbents = _Outline(search), search.settings, search.incumbents
    longer = [] if settings.starts == 1 else [settings] * _SEARCHES
    try:
        for start, effort in enumerate([settings._replace(starts=1), *longer]):
            if (best := outline.search(x, effort)) is None:
                continue
            count = outline.count
            incumbents.offer(outline.tightened(best.point, start), best.converged)
            if start and outline.count == count:  # no curve has cut this point off
                break
            x = (incumbents.candidates or [best])[0].point.x
    except Unbounded:  # the curves may stop what their tangents do not, so this proves nothing
        incumbents.candidates.clear()


class _Outline:
    """The game with tangents in place of the leader's curves. At first they make a box."""

    def __init__(self, search: Search) -> None:
        self._search, self._curves = search, quadrics(search.game) or []
        self._tangents: list[tuple[Array, Array, float]] = []
        for curve in self._curves:
            for axis in (*curve.axes, *-curve.axes):
                self._add(curve, curve.centre + axis)

    @property
    def count(self) -> int:
        return len(self._tangents)

    def search(self, x: Array, settings: Settings) -> Candidate | None:
        """The best point that two programs in turn find within the tangents."""
        root = self._search
        found = Incumbents(replace(root.incumbents.scaled, game=self._game()), root.timer, None)
        search_in_turns(Search(found, settings), x)
        return found.candidates[0] if found.candidates else None

    def tightened(self, point: Point, start: int) -> Point | None:
        """Cut the point off and descend from it, until no curve is violated."""
        root, game = self._search, self._search.game
        for _ in range(_ROUNDS):
            v = game.stack(*point)
            root.incumbents.log(point.x, float(game.objective(v)[0]), start)
            if not (violated := [curve for curve in self._curves if curve(v[curve.columns]) > 0]):
                break
            for curve in violated:
                self._add(curve, v[curve.columns])
            with root.timer("simplex"):
                programs = Programs(kkt := Kkt(self._game()), root.timer)
                z = np.r_[v[: kkt.first_multiplier], point.multipliers]
                if (inside := _descended(kkt, programs, z)) is None:
                    return None
            point = kkt.point(inside)
        return point

    def _add(self, curve: Quadric, u: Array) -> None:
        normal, limit = curve.tangent(u)
        length = float(np.linalg.norm(normal)) or 1.0
        self._tangents.append((curve.columns, normal / length, limit / length - _MARGIN))

    def _game(self) -> Game:
        game = self._search.game
        kept, count = np.flatnonzero(game.constraints.degree == 1), self.count
        columns, normals, limits = zip(*self._tangents)
        rows = np.repeat(np.arange(count), [len(each) for each in columns])
        added = from_entries(np.hstack(normals), rows, np.hstack(columns), (count, game.width))
        constraints = Functions.affine(
            sp.vstack([game.constraints.linear[kept], added], format="csr"),
            np.r_[game.constraints.constant[kept], np.zeros(count)],
        )
        own, names = game.scales, game.names
        return replace(
            game, constraints=constraints,
            lower=np.r_[game.lower[kept], np.full(count, -np.inf)],
            upper=np.r_[game.upper[kept], limits],
            scales=own and own._replace(constraint=np.r_[own.constraint[kept], np.ones(count)]),
            names=names._replace(
                constraint=lambda k: names.constraint(kept[k]) if k < len(kept) else "a tangent"
            ),
        )  # fmt: skip


def _descended(kkt: Kkt, programs: Programs, z: Array) -> Array | None:
    """A local optimum near a point that new tangents have cut off."""
    alternation = Alternation(kkt, programs)
    if (entered := alternation.entered(z, 1 / FIRM)) is None:
        return None
    z = alternation.descend(entered, np.full(kkt.game.p, FIRM), 0)
    return climb(kkt, programs, z) if kkt.is_complementary(z) else None
