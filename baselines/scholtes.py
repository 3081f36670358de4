"""Scholtes's relaxation with CasADi's Ipopt: the strongest local rival.

    python -m baselines.scholtes 9x24

It solves the leader's problem subject to the followers' KKT conditions, with
slack * multiplier <= t for a falling t. Ipopt gets what "bighype" gets: the same scaling, the
aggregates as single variables, and exact sparse derivatives. Each stage starts from the primal and
dual solution of the one before, and a last one lands on the active set.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse as sp

from models.demand_response import build, community
from pyomo_bighype import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.loader import Loader
from pyomo_bighype.extraction.problem import current
from pyomo_bighype.followers.equilibrate import equilibrate
from pyomo_bighype.game.functions import Functions
from pyomo_bighype.game.game import Game, Point
from pyomo_bighype.numerics.arrays import Array, Sparse, inside
from pyomo_bighype.numerics.timer import Timer

RELAXATIONS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 1000,
    "mu_strategy": "adaptive",
    "tol": 1e-9,
    "bound_relax_factor": 1e-10,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
}


class Result(NamedTuple):
    """`objective` is Ipopt's own. `compare` re-evaluates it at an exact equilibrium."""

    converged: bool
    status: str  # Ipopt's, at the last relaxation that it ran
    objective: float
    seconds: float
    iterations: int


def solve(
    model: Any, time_limit: float | None = None, relaxations: Sequence[float] = RELAXATIONS
) -> Result:
    """Solve a bilevel model from its own values, and load the last point, converged or not."""
    timer, problem = Timer(time_limit), read_model(model)
    if problem.game.x_integer.any():
        raise BilevelError("Ipopt cannot move a discrete variable. Fix it, or use 'bighype.mip'.")
    with np.errstate(all="ignore"):
        scaled = equilibrate(problem.game, current(problem.x), Timer())
    game = scaled.game
    held = np.r_[current(problem.x) / scaled.x_scale, current(problem.y) / scaled.y_scale]
    stages = _Stages(game, held, timer)
    for t in relaxations:
        converged = stages.relax(t)
        if timer.remaining <= 0:
            converged = converged and t == relaxations[-1]
            break
    status = stages.status
    converged = (timer.remaining > 0 and stages.land()) or converged
    point = stages.point()
    Loader(problem, scaled.up(point)).load_solution()
    objective = problem.sense * scaled.objective_scale * game.objective(game.stack(*point))[0]
    return Result(converged, status, float(objective), timer.elapsed, stages.iterations)


class _Stages:
    """One NLP in (x, y, sigma, multipliers), whose bounds alone change from stage to stage."""

    def __init__(self, game: Game, held: Array, timer: Timer) -> None:
        self._game, self.status, self.iterations = game, "", 0
        m, n, k, p = game.m, game.n, game.K.shape[0], game.p
        z = casadi.SX.sym("z", m + n + k + p + game.r)
        x, y, sigma, multipliers = casadi.vertsplit(z, [0, m, m + n, m + n + k, z.numel()])
        v = casadi.vertcat(x, y, sigma, _times(game.D, multipliers))
        slacks = np.r_[game.b, game.d] + _times(game.R_x, x) - _times(game.R, y)
        pulls = _times(game.R.T, multipliers)
        if game.curves is not None:
            curves = _values(game.curves, z[: m + n, 0])
            slacks -= curves
            pulls += casadi.jtimes(curves, y, multipliers, True)
        stated = np.flatnonzero(np.r_[~game.is_bound, np.ones(game.r, dtype=bool)])
        rows: list[tuple[Any, Any, Any]] = [
            (slacks[:p, 0] * multipliers[:p, 0], -np.inf, np.inf),
            (slacks[stated.tolist(), 0], 0.0, np.where(stated < p, np.inf, 0.0)),
            (_pseudo_gradient(game, v) + pulls, 0.0, 0.0),
            (_times(game.K, y) - sigma, 0.0, 0.0),
            (_values(game.constraints, v), game.lower, game.upper),
        ]
        lbg, ubg = (
            np.concatenate([np.broadcast_to(row[side], row[0].numel()) for row in rows])
            for side in (1, 2)
        )
        lower, upper = np.r_[game.x_lower, game.y_lower], np.r_[game.x_upper, game.y_upper]
        self._bounds = {
            "lbx": np.r_[lower, np.full(k, -np.inf), np.zeros(p), np.full(game.r, -np.inf)],
            "ubx": np.r_[upper, np.full(k + p + game.r, np.inf)],
            "lbg": lbg,
            "ubg": ubg,
        }
        start = np.where(np.isfinite(held), held, inside(lower, upper, np.zeros(m + n), 0.5))
        self._start = {"x0": np.r_[start, game.K @ start[m:], np.ones(p), np.zeros(game.r)]}
        nlp = {
            "x": z,
            "f": casadi.densify(_values(game.objective, v)),
            "g": casadi.densify(casadi.vertcat(*(row[0] for row in rows))),
        }
        options = {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False}
        if timer.remaining < np.inf:
            self._clock = options["iteration_callback"] = _Clock(timer, z.numel(), len(lbg))
        self._ipopt = casadi.nlpsol("scholtes", "ipopt", nlp, options)

    def relax(self, t: float) -> bool:
        self._bounds["ubg"][: self._game.p] = t
        return self._run(self._bounds, keep_failure=True)

    def land(self) -> bool:
        """Hold each row's slack or its multiplier at zero, whichever is the smaller."""
        game, (x, y, multipliers) = self._game, self.point()
        p, bounds = game.p, {name: ends.copy() for name, ends in self._bounds.items()}
        active = multipliers[:p] > game.slacks(x, y)
        first = len(bounds["ubx"]) - p - game.r
        bounds["ubx"][first + np.flatnonzero(~active)] = 0.0
        bounds["ubg"][:p] = np.inf
        bounds["ubg"][p + np.flatnonzero(active[~game.is_bound])] = 0.0
        for at in game.A.indptr[:-1][active & game.is_bound]:
            j = game.m + game.A.indices[at]
            bounds["lbx"][j] = bounds["ubx"][j] = bounds["ubx" if game.A.data[at] > 0 else "lbx"][j]
        return self._run(bounds, keep_failure=False)

    def point(self) -> Point:
        game, z = self._game, self._start["x0"]
        return Point(z[game.parts[0]], z[game.parts[1]], z[game.parts[2].stop :])

    def _run(self, bounds: dict[str, Array], keep_failure: bool) -> bool:
        found, stats = self._ipopt(**self._start, **bounds), self._ipopt.stats()
        self.status = stats["return_status"]
        self.iterations += stats["iter_count"]
        if stats["success"] or keep_failure:
            names = ("x", "lam_x", "lam_g") if stats["success"] else ("x",)
            self._start = {f"{name}0": found[name].full().ravel() for name in names}
        return stats["success"]


class _Clock(casadi.Callback):
    """Stops Ipopt at the deadline. Its own limit would start anew with each stage."""

    def __init__(self, timer: Timer, variables: int, constraints: int) -> None:
        super().__init__()
        self._timer = timer
        self._sizes = {"f": 1, "x": variables, "g": constraints, "p": 0}
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> Any:
        return casadi.Sparsity.dense(self._sizes[casadi.nlpsol_out(i)[-1]])

    def eval(self, arguments: Any) -> list[int]:
        return [int(self._timer.remaining <= 0)]


def _times(matrix: Sparse, vector: Any) -> Any:
    columns = sp.csc_array(matrix)
    columns.sum_duplicates()
    pattern = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.mtimes(casadi.DM(pattern, casadi.DM(columns.data)), vector)


def _terms(functions: Functions, v: Any) -> list[tuple[Any, Any, Any]]:
    """Each batch, with its terms' weighted values, and their slopes in the operands."""
    operands, result = _times(functions.operands, v) + functions.offset, []
    for batch, block in functions.blocks():
        count, arity = block.shape
        u, weight = casadi.SX.sym("u", arity), casadi.SX.sym("weight")
        value = weight * batch.template.apply(casadi.vertsplit(u), casadi)
        term = casadi.Function("term", [u, weight], [value, casadi.gradient(value, u)])
        own = casadi.reshape(operands[block.ravel().tolist(), 0], arity, count)
        values, slopes = term.map(count)(own, batch.weights[None, :])
        result.append((batch, values.T, casadi.vec(slopes)))
    return result


def _values(functions: Functions, v: Any) -> Any:
    total = _times(functions.linear, v) + functions.constant
    for batch, values, _ in _terms(functions, v):
        total += _times(sp.eye_array(len(functions), format="csc")[:, batch.rows], values)
    return total


def _pseudo_gradient(game: Game, v: Any) -> Any:
    costs = game.costs
    slopes = casadi.vertcat(casadi.SX(0, 1), *(slopes for _, _, slopes in _terms(costs, v)))
    constant = game.own_part(costs.linear, np.arange(game.N)).sum(axis=0)
    return _times(game.own_part(costs.operands, costs.operand_rows).T, slopes) + constant


def case(text: str) -> tuple[int, int]:
    """The buildings and hours in a text such as 9x24."""
    sizes = text.split("x")
    if len(sizes) != 2 or not all(size.isdecimal() and int(size) > 0 for size in sizes):
        raise argparse.ArgumentTypeError("give BUILDINGSxHOURS, such as 2x24")
    return int(sizes[0]), int(sizes[1])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=case, help="of the demand-response game, as BUILDINGSxHOURS")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS")
    args = parser.parse_args(argv)
    print(solve(build(community(*args.case)), args.time_limit))


if __name__ == "__main__":
    main()
