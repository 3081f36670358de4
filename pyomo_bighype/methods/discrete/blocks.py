"""Subgames of road networks and their like, from the routes that a neighbour has in use."""

import numpy as np

from pyomo_bighype.followers.blocks.solver import BlockSolver, Mix
from pyomo_bighype.followers.blocks.structure import find_blocks
from pyomo_bighype.methods.discrete.barrier import Barrier
from pyomo_bighype.methods.discrete.subgames import Subgames, Trial
from pyomo_bighype.methods.feasible_set import EmptySet, FeasibleSet
from pyomo_bighype.methods.relaxation.continuation import FINE, ROUGH, Continuation
from pyomo_bighype.methods.relaxation.objective import Relaxation, Replies
from pyomo_bighype.methods.relaxation.scales import measure
from pyomo_bighype.numerics.arrays import Array, Box
from pyomo_bighype.numerics.projections import ProjectionFailed

# First weights and radii: for a descent from afar, and for one that stays near its start.
_FAR, _NEAR = (10.0, 1.0), (0.25, 0.3)


class Routes:
    """A `Solver` whose warm starts are mixes. The barrier takes the decisions at which it fails."""

    def __init__(self, subgames: Subgames, solvers: list[BlockSolver], first: Mix) -> None:
        """`solvers` are those of the relaxed game and of the held one."""
        self._subgames, self._solvers, self._first = subgames, solvers, first
        self._scales = [measure(s, FeasibleSet(s.game, s.timer), first) for s in solvers]
        self._barrier = Barrier(subgames)

    @classmethod
    def of(cls, subgames: Subgames, x: Array) -> "Routes | None":
        """None unless the game has networks for blocks, whose equilibrium at x is found."""
        solvers = []
        for game in (subgames.relaxed, subgames.held):
            if (blocks := find_blocks(game)) is None or not blocks.is_network.any():
                return None
            solvers.append(BlockSolver(game, blocks, subgames.timer))
        return (first := solvers[0].solve(x)) and cls(subgames, solvers, first)

    def _start(self, near: Trial | None) -> Mix:
        return near.warm if near is not None and isinstance(near.warm, Mix) else self._first

    def hold(self, x: Array, near: Trial | None, cutoff: float = np.inf) -> Trial:
        solver, scales = self._solvers[True], self._scales[True]
        if (mix := solver.solve(x, self._start(near))) is not None:
            if not solver.blocks.is_curved.all():  # the leader may care for what they do not
                leaning = Relaxation(solver, scales.leader, FINE, scales.weight)
                if (at := leaning.at(x, Replies(mix, mix))) is not None:
                    mix = solver.solve(x, at.reply.relaxed) or mix
            if not (trial := self._subgames.trial(solver.point(mix), mix)).is_open:
                return trial
        return self._barrier.hold(x, near)

    def descend(self, box: Box, x: Array, near: Trial | None, cutoff: float) -> Trial:
        subgames, mix = self._subgames, self._start(near)
        search, is_held = subgames.search(box, subgames.root.strategy), subgames.holds_integers(box)
        scales = self._scales[is_held]
        descents = Continuation(search, self._solvers[is_held], scales)
        weight, radius = _NEAR if cutoff < np.inf else _FAR
        cutoff /= scales.objective
        try:
            x = search.feasible_set.project(x)
            run = descents.begin(x, Replies(mix, mix), scales.leader, weight, radius, 0)
            if run is None:
                return self.hold(x, near)
            run = descents.follow(run, ROUGH, 0, cutoff)
            if is_held and run.last.value <= cutoff:
                run = descents.with_ties_broken(descents.follow(run, FINE, 0, cutoff))
        except (EmptySet, ProjectionFailed):
            return Trial(x)
        return self.hold(run.last.x, Trial(x, warm=run.last.reply.exact))

    def slope(self, x: Array, near: Trial) -> Array | None:
        solver = self._solvers[True]
        if (mix := solver.solve(x, self._start(near))) is None:
            return None
        return solver.adjoint(mix, solver.blocks.objective.gradient(mix.u, np.ones(1)))
