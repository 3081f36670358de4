"""Turns descents into verified points, and the best of them into a tested local optimum."""

from pyomo_bighype.followers.blocks.solver import Mix
from pyomo_bighype.methods.incumbents import Candidate
from pyomo_bighype.methods.relaxation.continuation import FINE, Continuation, Run
from pyomo_bighype.methods.relaxation.limit import limit_test
from pyomo_bighype.methods.relaxation.objective import Replies
from pyomo_bighype.methods.relaxation.scales import Scales
from pyomo_bighype.methods.search import Search

_RESUMPTIONS = 20  # from better points that the test finds


class Finish:
    def __init__(self, search: Search, descents: Continuation, scales: Scales) -> None:
        self._search, self._descents, self._scales = search, descents, scales
        self._early: tuple[float, Mix] | None = None  # the best that was verified on the way

    def offer_early(self, mix: Mix) -> None:
        """Verify an equilibrium, for a time limit to load.

        Where a bound on a sum may yet bind, the barrier may have to take the game, and it is
        called only if this plan has offered nothing.
        """
        if len(self._descents.solver.blocks.elimination.limited):
            return
        found = self._search.incumbents.offer(self._descents.settle(mix), False)
        if found and (self._early is None or found.objective < self._early[0]):
            self._early = found.objective, mix

    def conclude(self, run: Run, start: int) -> None:
        """Tighten the relaxation, and test its end. Go on from any better point that turns up."""
        search, descents, incumbents = self._search, self._descents, self._search.incumbents
        run = descents.with_ties_broken(descents.follow(run, FINE, start))
        for left in reversed(range(_RESUMPTIONS)):
            if not (found := incumbents.check(descents.settle(run.last.reply.exact), False)):
                break
            if not run.budget:
                incumbents.keep(found)
                break
            test, better = limit_test(search, self._scales, run.function, run.last, found.point)
            if better is None and self._early and self._early[0] < found.objective - test.allowed:
                mix, self._early = self._early[1], None
                better = run.function.at(mix.u[: search.game.m], Replies(mix, mix))
            if better is None or not left:
                self._keep(found._replace(converged=True, stationarity=test), test.allowed)
                break
            incumbents.keep(found)
            descents.log(run := run._replace(last=better, budget=run.budget - 1), start)
            ahead = descents.with_ties_broken(descents.follow(run, FINE, start))
            if len(search.feasible_set.outside) or ahead.last.objective < better.objective:
                run = ahead
        if incumbents.candidates and run.budget:  # no limit has ended the search
            incumbents.keep(incumbents.candidates[0]._replace(converged=True))

    def _keep(self, tested: Candidate, allowed: float) -> None:
        """An untested point that is better by less than the test allows makes way."""
        incumbents = self._search.incumbents
        for other in [c for c in incumbents.candidates if c.stationarity is None]:
            if other.objective >= tested.objective - allowed:
                incumbents.supersede(other, tested)
        incumbents.keep(tested)
