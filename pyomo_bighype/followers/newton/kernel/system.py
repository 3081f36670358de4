"""The KKT system as blocks by group, joined by a Schur complement in the aggregates."""

from collections.abc import Callable
from concurrent.futures import wait
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.followers.newton.kernel.groups import Group, in_lanes
from pyomo_bighype.followers.newton.kernel.plan import BEHIND, LANES, MEASURES, STATIC, Plan
from pyomo_bighype.followers.newton.system import Step, layout
from pyomo_bighype.game.game import Game
from pyomo_bighype.numerics.arrays import Array, entry_rows, index_type
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.process import allowed_cores

_TASK_ENTRIES = 150_000  # a task holds at least this much of the factors, to be worth a thread
_PIECE = 32_768  # indices, which stay in the processor's cache
_FEW_BEHIND = 0.5  # while more lag, the aggregates still move too much to be held fixed
_PROXIMAL, _MOST_PROXIMAL = 0.1, 1e4  # times the static one: per unit of multiplier, and at most
_MOST_TASKS = 16  # per group. The split does not depend on the threads, so neither does the answer


class _Task(NamedTuple):
    """Consecutive rows of one group's tables, and the buffers of the thread that takes them."""

    arguments: tuple[Array, Array, Array, Array, int, int]
    span: slice  # the group's part of a state
    aggregates: Array
    cells: Array  # where `sums` goes in the Schur system
    z: Array
    sums: Array
    measures: Array
    errors: Array  # of the last step, by row of the tables

    def table(self, state: Array) -> Array:
        return state[self.span].reshape(len(self.arguments[1]), -1)


class KernelSystem:
    """A `System` for groups of like followers with few aggregates between them."""

    static_regularisation = _proximal = STATIC  # the second is that of y alone

    def __init__(self, game: Game, groups: list[tuple[Group, Plan]], timer: Timer) -> None:
        self._game, self._kernel = game, loading.kernel(timer)
        kinds, n, rows = layout(game), game.n, game.p + game.r
        self._width = width = len(game.coupling)
        entries = len(game.pseudo_gradient.rows)
        states, sources, tables = [], [], []
        for group, _ in groups:
            slacks = n + rows + group.rows[: group.block.p]
            states.append(in_lanes(np.vstack([group.y, n + group.rows, slacks])))
            kinds_of_data = [group.own, group.shared, entries + group.y, entries + n + group.rows]
            sources.append(in_lanes(np.vstack(kinds_of_data)))
        self._sources = _flat(sources).astype(index_type(entries + n + rows))
        self._gather = _flat(states).astype(index_type(n + rows + game.p))
        self._varying = _aligned(len(self._sources))
        places = np.empty(n + rows + game.p, dtype=np.int64)
        places[self._gather[::-1]] = np.arange(len(self._gather))[::-1]  # spare lanes lose
        self.y_places, self.multiplier_places, self.slack_places = np.split(places, [n, n + rows])
        self._places = places[: n + rows]
        self._K = kinds.K_rows, kinds.K_values, self.y_places[kinds.K_columns]
        self._identity = np.eye(width)

        state_start = source_start = 0
        is_varying = game.is_curved[entry_rows(game.R)]
        numbers = np.where(is_varying, np.cumsum(is_varying) - 1, -1)
        self._curved: list[tuple[Array, Array, Array]] = []  # a table, places in it, their values
        for (group, plan), state, source in zip(groups, states, sources):
            span = slice(state_start, state_start + state.size)
            varying = self._varying[source_start : source_start + source.size].reshape(source.shape)
            state_start, source_start = span.stop, source_start + source.size
            real = in_lanes(np.arange(len(group.members))[None, :]).ravel()
            real = (real == np.arange(len(real))).reshape(-1, 1, LANES)
            K = in_lanes(kinds.K_values[group.K]).reshape(len(real), -1, LANES) * real
            parts = (
                in_lanes(game.R.data[group.R]),
                K.reshape(len(real), -1),
                in_lanes(kinds.is_regularised[group.rows]),
            )
            fixed = _aligned(len(real), sum(part.shape[1] for part in parts))
            fixed[:] = np.hstack(parts)
            if is_varying[group.R].any():
                chunk, item = np.nonzero((which := in_lanes(numbers[group.R])) >= 0)
                self._curved.append(
                    (fixed.reshape(-1), chunk * fixed.shape[1] + item, which[chunk, item])
                )
            memory = _aligned(len(real), (plan.slots + 2 * group.block.rows + plan.order) * LANES)
            tables.append((group, plan, (plan.schedule, fixed, varying, memory), span))
        self._tasks = [task for table in tables for task in self._split(*table)]
        self._cells = np.concatenate([task.cells for task in self._tasks] + [np.zeros(0, int)])
        size = sum(table[2][3].size for table in tables)
        most = min(len(self._tasks), size // _TASK_ENTRIES)
        self._threads = max(1, min(timer.threads or len(allowed_cores()), most))
        self._result, self._full_step = (_aligned(len(self._gather)) for _ in range(2))

    def _split(
        self, group: Group, plan: Plan, tables: tuple[Array, ...], span: slice
    ) -> list[_Task]:
        memory, own, width = tables[3], group.aggregates, self._width
        count = int(np.clip(memory.size // _TASK_ENTRIES, 1, min(_MOST_TASKS, len(memory))))
        ends = np.linspace(0, len(memory), count - count % 2 * (count > 1) + 1).astype(int).tolist()
        cells = np.r_[own, (width + own[:, None] * width + own).ravel()]
        return [
            _Task(
                (*tables, start, stop),  # type: ignore[arg-type]
                span,
                own,
                cells,
                _aligned(plan.order * max(len(own), 1) * LANES),
                _aligned(len(cells) * LANES),
                _aligned(MEASURES * LANES),
                np.zeros(stop - start),
            )
            for start, stop in pairwise(ends)
        ]

    def pack(self, y: Array, multipliers: Array, slacks: Array) -> Array:
        return _take((y, multipliers, slacks), self._gather, np.empty(len(self._gather)))

    def load(self, entries: Array, constant: Array, rhs: Array) -> None:
        _take((entries, constant, rhs), self._sources, self._varying)

    def load_rows(self, values: Array, multiplier: float) -> None:
        """Large multipliers come with tiny pivots, which a tiny one of y would drown."""
        self._proximal = STATIC * min(max(_PROXIMAL * multiplier, 1.0), _MOST_PROXIMAL)
        for table, places, which in self._curved:
            table[places] = values[which]

    def step(self, state: Array, mu: float, reg: float) -> Step:
        ranks, width = self._game.ranks, self._width
        rows, values, places = self._K
        sigma = ranks.sum(np.bincount(rows, values * state[places], width).astype(float))
        sums = self._first_half(state, sigma, mu, reg, False)
        if width:
            schur = sums[width:].reshape(width, width) + self._identity
            self._schur = dgetrf(schur.T, overwrite_a=True)[:2]  # LAPACK reads by columns
        full_step = self._full_step  # which may be the state
        self._sigma_ahead = sigma + self._second_half(state, sums[:width], mu, False, full_step)
        measures = reduce(np.maximum, [task.measures[:5] for task in self._tasks] or [np.zeros(5)])
        blocking, error, size, residual, norm = ranks.max(measures).tolist()
        return Step(self._result, blocking, error, size, residual, norm, full_step)

    def iterate_locally(self, state: Array, mu: float, reg: float) -> None:
        errors = np.concatenate([task.errors for task in self._tasks] + [_NONE])
        if not 0 < np.count_nonzero(errors > BEHIND * mu) <= _FEW_BEHIND * len(errors):
            return

        def run(task: _Task) -> None:
            self._kernel.iterate_locally(
                *task.arguments, task.table(state), self._sigma_ahead[task.aggregates], mu, reg,
                self._proximal, task.table(self._result), task.measures, task.errors,
            )  # fmt: skip

        self._run(run)

    def solve_transposed(self, right: Array) -> Array:
        given = self._full_step
        given.fill(0.0)  # for the spare lanes
        given[self._places] = right
        sums = self._first_half(given, np.zeros(self._width), 0.0, 0.0, True)
        self._second_half(given, sums[: self._width], 0.0, True, given)
        return self._result[self._places]

    def _first_half(
        self, given: Array, sigma: Array, mu: float, reg: float, transposed: bool
    ) -> Array:
        def run(task: _Task) -> None:
            self._kernel.first_half(
                *task.arguments, task.table(given), sigma[task.aggregates], mu, reg,
                self._proximal, transposed, task.z, task.sums, task.measures,
            )  # fmt: skip

        self._run(run)
        width = self._width
        parts = [task.sums[: len(task.cells)] for task in self._tasks]
        sums = np.bincount(self._cells, np.concatenate([*parts, _NONE]), width * (width + 1))
        return self._game.ranks.sum(sums[:width] if transposed else sums)

    def _second_half(
        self, state: Array, right: Array, mu: float, transposed: bool, full_step: Array
    ) -> Array:
        change = dgetrs(*self._schur, right, int(not transposed))[0] if self._width else _NONE

        def run(task: _Task) -> None:
            self._kernel.second_half(
                *task.arguments, task.table(state), change[task.aggregates], mu, transposed,
                task.table(self._result), task.table(full_step), task.measures, task.errors,
            )  # fmt: skip

        self._run(run)
        return change

    def _run(self, run: Callable[[_Task], None]) -> None:
        def share(thread: int) -> None:
            for task in self._tasks[thread :: self._threads]:
                run(task)

        if self._threads == 1:
            return share(0)
        others = [loading.pool().submit(share, thread) for thread in range(1, self._threads)]
        try:
            share(0)
        finally:
            wait(others)
        for other in others:
            other.result()


_NONE = np.zeros(0)


def _take(parts: tuple[Array, ...], index: Array, out: Array) -> Array:
    """out = the joined parts at the index, in pieces, since NumPy widens a narrow index first."""
    whole = np.concatenate(parts, dtype=float)
    for start in range(0, len(index), _PIECE):
        piece = slice(start, start + _PIECE)
        whole.take(index[piece], out=out[piece], mode="clip")
    return out


def _flat(tables: list[Array]) -> Array:
    return np.concatenate([table.ravel() for table in tables] + [np.zeros(0, dtype=np.int64)])


def _aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    start = -spare.ctypes.data % (8 * LANES) // 8
    return spare[start : start + size].reshape(shape)
