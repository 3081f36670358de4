"""The search for prices: a population descends on logit followers, and its best are made exact."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_bighype.followers.simplex.replies import NoReply
from pyomo_bighype.methods.linear.best_prices import best_prices
from pyomo_bighype.methods.linear.logit import Logit
from pyomo_bighype.methods.linear.perturbation import search_in_turns
from pyomo_bighype.methods.linear.pricing import Pricing
from pyomo_bighype.methods.linear.schedule import Schedule
from pyomo_bighype.numerics.arrays import Array

if TYPE_CHECKING:
    from pyomo_bighype.methods.search import Search

_TEMPERATURES = 0.16 / 2.0 ** np.arange(7)  # in margins
_FIRST = (1, 2, 2, 3, 3, 4)  # where children begin: the warmer, the more they forget their parents
_ASKING = 4  # the stages after these move too little to need new vertices
_STEPS = 12  # at each temperature
_CHILDREN = 32
_MOST_BLOCKS = 100  # more followers even out the objective, and a smaller population serves
_ALIKE = 0.03  # parents differ in at least this share of what the blocks bring the leader
_RAISED = 0.15  # the share of children whose prices move against the followers
_PATIENCE, _REPEATS = 12, 3
_GAIN = 1e-9  # relative

# Work is counted in units of about a microsecond: a fixed part, and one for each entry.
_BUDGET, _LEAST_BUDGET = 250.0, 1.5e6  # for each y; a cold solve of the followers takes about 5
_LARGE = 100_000  # variables, above which the budget grows as their square root
_PATH_WORK, _SIMPLEX_WORK = 0.04, 0.6  # for each y, in one question to the followers
_QUESTION_WORK, _STAGE_WORK, _STEP_WORK, _ENTRY_WORK, _FINISH_WORK = 300, 2000, 300, 0.02, 5000


def search_pool(search: "Search", x: Array) -> None:
    """Offer the best point of each start, and the best mixture of them all."""
    try:
        with search.timer("simplex"):
            _Population(search).run(x)
    except NoReply:  # some prices leave a follower unbounded, and the dual program knows which
        search_in_turns(search, x)


class _Population:
    """Decisions are the columns of an array. Each part of the game has its own ranking of them."""

    def __init__(self, search: "Search") -> None:
        self._search, game = search, search.game
        self._pricing = Pricing(game, search.timer)
        self._random = np.random.default_rng(search.settings.seed)
        budget = max(_BUDGET * game.n * min(1.0, (_LARGE / game.n) ** 0.5), _LEAST_BUDGET)
        self._schedule = Schedule(search, budget, min(_PATIENCE, 2 * game.m), _REPEATS)
        self._best: Array | None = None  # verified
        self._seen: set[bytes] = set()
        self._asked = 0
        children = _CHILDREN * _MOST_BLOCKS // np.bincount(self._pricing.block_part).max()
        self._size = int(np.clip(children, 4, _CHILDREN))

    def run(self, x: Array) -> None:
        pricing, schedule = self._pricing, self._schedule
        pricing.survey(x)
        best = self._improved(None, x)
        for start in schedule.starts():
            if self._search.settings.starts == 1:
                parents = self._cooled(x[:, None], 0)
            else:
                parents = self._selected(self._cooled(self._newcomers(x), 0, 2))
            best = self._record(self._improved(None if start else best, parents[:, 0]))
            while schedule.goes_on():
                children = self._cooled(self._children(parents), self._random.choice(_FIRST))
                parents = self._selected(np.c_[parents, children])
                best = self._record(self._improved(best, parents[:, 0]))
            for parent in parents.T[1:4]:
                best = self._improved(best, parent)
            self._offer(best, not schedule.is_cut_short)
        if self._best is not None:
            self._offer(self._best, not schedule.is_cut_short)

    def _offer(self, x: Array, converged: bool) -> bool:
        return self._search.incumbents.offer(self._pricing.point(x), converged) is not None

    def _record(self, x: Array) -> Array:
        pool = self._pricing.pool
        pace = _PATH_WORK if pool.replies.network else _SIMPLEX_WORK
        each = _QUESTION_WORK + pace * self._search.game.n
        self._schedule.spend((pool.questions - self._asked) * each)
        self._asked = pool.questions
        self._schedule.record(x, self._pricing.constant + self._pricing.losses(x).sum())
        return x

    def _improved(self, best: Array | None, x: Array) -> Array:
        """`best`, with the parts in which x is better once its prices are exact."""
        if best is not None and x.tobytes() in self._seen:
            return best
        self._seen.add(x.tobytes())
        search = self._search
        x = best_prices(self._pricing, search.feasible_set.project(x), search.timer)
        self._schedule.spend(_FINISH_WORK + search.game.n)
        mixed = self._mixed(self._best, x)
        if mixed is not self._best and self._offer(mixed, False):
            self._best = mixed
        return self._mixed(best, x)

    def _mixed(self, ours: Array | None, theirs: Array) -> Array:
        if ours is None:
            return theirs
        losses = self._pricing.losses(ours)
        gains = self._pricing.losses(theirs) < losses - _GAIN * abs(losses)
        return np.where(gains[self._pricing.part], theirs, ours) if gains.any() else ours

    def _cooled(self, decisions: Array, first: int, questions: int = 1) -> Array:
        """Descend at falling temperatures, and ask for the replies to a few of the results."""
        count = decisions.shape[1]
        for stage in range(first, len(_TEMPERATURES)):
            self._search.timer.poll()
            logit = Logit(self._pricing, decisions, _TEMPERATURES[stage])
            decisions = logit.descend(decisions, _STEPS)
            entries = count * (logit.size + len(decisions))
            self._schedule.spend(_STAGE_WORK + _STEPS * (_STEP_WORK + _ENTRY_WORK * entries))
            if stage < _ASKING or questions > 1:
                self._pricing.pool.ask(decisions[:, self._random.permutation(count)[:questions]])
        return decisions

    def _newcomers(self, x: Array) -> Array:
        """x, and random prices, from small ones up to more than a margin."""
        pricing, shape = self._pricing, (self._size - 1, len(x))
        sizes = self._random.random(shape) * 10 ** self._random.uniform(-1.3, 0.2, (shape[0], 1))
        drawn = pricing.bounds.clip(pricing.rest + sizes * pricing.margins[0])
        pricing.pool.ask(drawn[::3].T)
        return np.c_[x, drawn.T]

    def _children(self, parents: Array) -> Array:
        """Blends of two parents, with some or all prices moved in the followers' favour, and noise.

        A price that has lost a customer has no gradient, so descent never wins that one back.
        """
        pricing, random, shape = self._pricing, self._random, (self._size, 1)
        x, other = parents.T[random.integers(parents.shape[1], size=(2, self._size))]
        x = x + (other - x) * random.random(shape) * (random.random(shape) < 0.5)
        share = random.choice([0.1, 0.3, 1.0], shape)
        cut = (
            random.random(shape) * np.where(share < 1, 1.0, 0.5) * (random.random(x.shape) < share)
        )
        cut *= np.where(random.random(shape) < _RAISED, -(10 ** random.random(shape)), 1.0)
        reach = np.maximum(abs(x), pricing.margins[0] / 4)
        generous = pricing.bounds.clip(np.where(pricing.is_charge, x - reach, x + reach)) - x
        moves = np.where(cut > 0, generous, np.where(pricing.is_charge, -reach, reach))
        noise = 10 ** random.uniform(-2, -0.5, shape) * (random.random(shape) < 0.5)
        noise = noise * random.standard_normal(x.shape) * pricing.margins[0]
        return pricing.bounds.clip(x + cut * moves + noise).T

    def _selected(self, decisions: Array) -> Array:
        """The best that are unlike each other, best first. The pool holds their replies."""
        pricing = self._pricing
        for _ in range(3):
            logit = Logit(pricing, decisions, _TEMPERATURES[-1])
            order = _ranking(*logit.losses(decisions), pricing.block_part)[
                :, : max(self._size // 4, 2)
            ]
            selected = np.take_along_axis(decisions, order[pricing.part], axis=1)
            if not pricing.pool.ask(selected):
                break
        return selected


def _ranking(by_block: Array, by_part: Array, block_part: Array) -> Array:
    """For each part, the columns from best to worst, but with those last that resemble a better."""
    order = np.argsort(by_part, axis=1, kind="stable")
    by_block = np.take_along_axis(by_block, order[block_part], axis=1)
    is_copy = np.zeros(order.shape, dtype=bool)
    for k in range(order.shape[1] - 1):
        distances = np.zeros((len(order), order.shape[1] - k - 1))
        np.add.at(distances, block_part, abs(by_block[:, k + 1 :] - by_block[:, [k]]))
        near = _ALIKE * np.bincount(block_part, abs(by_block[:, k]), len(order))
        is_copy[:, k + 1 :] |= (distances <= near[:, None]) & ~is_copy[:, [k]]
    return np.take_along_axis(order, np.argsort(is_copy, axis=1, kind="stable"), axis=1)
