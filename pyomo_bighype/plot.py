"""Pictures of a solve. They need the extra `plot`."""

from collections.abc import Sequence
from itertools import groupby, product
from typing import Any

import numpy as np

from pyomo_bighype.analysis.settling import leader_violation, settle
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.extraction.problem import Problem, required
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.numerics.arrays import Array
from pyomo_bighype.numerics.timer import Timer

__all__ = ["convergence", "objective"]

_NAMED_STARTS = 6  # more than these would crowd the legend


def convergence(results: Any, *, against: str = "iteration", ax: Any = None) -> Any:
    """Draw the leader's objective by outer "iteration" or by "time", with a line for each start.

    `results` comes from "bighype", through either of Pyomo's factories. A dashed line marks the
    verified answer. Returns Matplotlib's `Axes`.
    """
    if against not in ("iteration", "time"):
        raise BilevelError(f"Cannot plot against {against!r}. Use 'iteration' or 'time'.")
    info = getattr(results, "extra_info", None)
    history = getattr(info, "history", None)
    if not history:
        raise BilevelError(
            "These results hold no iterations. Pass what SolverFactory('bighype').solve returned, "
            "from a solve that took at least one step."
        )
    ax = _axes(ax)
    starts = sorted({row.start for row in history})
    for start, group in groupby(sorted(history, key=lambda r: r.start), lambda r: r.start):
        rows = list(group)
        ax.plot(
            [row.time if against == "time" else row.number for row in rows],
            [row.objective for row in rows],
            marker=".",
            markersize=4,
            linewidth=1,
            label=f"start {start}" if len(starts) <= _NAMED_STARTS else None,
        )
    for best in getattr(info, "local_optima", [])[:1]:
        label = f"verified: {best.objective:.6g}"
        ax.axhline(best.objective, color="black", linestyle="--", linewidth=1, label=label)
    ax.set_xlabel("seconds" if against == "time" else "outer iteration")
    ax.set_ylabel("leader's objective")
    if against == "iteration":
        ax.locator_params(axis="x", integer=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def objective(
    model: Any,
    x: Any,
    y: Any = None,
    *,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
    points: int | None = None,
    ax: Any = None,
) -> Any:
    """Draw the leader's objective along its variable `x`, or as a map over `x` and `y`.

    The followers' game is solved at each of `points` values of a variable (101 on a line, 21 on a
    map) between its bounds or limits, with the leader's other variables at their current values.
    A variable without bounds needs `xlim` or `ylim`. Returns Matplotlib's `Axes`.

    Decisions that are infeasible or have no equilibrium are gaps, so a variable that an equality
    ties to others has only gaps around its value. Where followers are indifferent, the picture
    shows the reply that `equilibrium` gives.
    """
    variables = [x] if y is None else [x, y]
    if points is None:
        points = 101 if y is None else 21
    if not isinstance(points, int | np.integer) or points < 2:
        raise BilevelError(f"Cannot plot {points!r} points. Give a whole number of at least 2.")
    if x is y:
        raise BilevelError(f"Both axes are '{x}'. Give two different variables.")
    problem = read_model(model, purpose=Purpose.SCAN)
    columns = [_column(problem, variable) for variable in variables]
    grids = [
        _grid(variable, limits, keyword, points)
        for variable, limits, keyword in zip(variables, (xlim, ylim), ("xlim", "ylim"))
    ]
    values = _scan(problem, columns, grids)

    ax = _axes(ax)
    here = [variable.value for variable in variables]
    shown = all(v is not None and g[0] <= v <= g[-1] for v, g in zip(here, grids))
    # Names are the user's text, in which a dollar sign starts no formula.
    ax.set_xlabel(x.name, parse_math=False)
    if y is None:
        ax.plot(grids[0], values, marker=".", markersize=3, linestyle="" if x.is_integer() else "-")
        ax.set_ylabel(problem.objective.name, parse_math=False)
        ax.update_datalim([(grids[0][0], 0), (grids[0][-1], 0)], updatey=False)  # keep end gaps
        ax.autoscale_view()
        if shown:
            ax.axvline(here[0], color="C3", linestyle=":", label="current value")
    else:
        mesh = ax.pcolormesh(*grids, np.ma.masked_invalid(values.T), shading="nearest")
        ax.figure.colorbar(mesh, ax=ax).set_label(problem.objective.name, parse_math=False)
        ax.set_ylabel(y.name, parse_math=False)
        if shown:
            ax.plot(*here, "o", color="C3", markeredgecolor="white", label="current value")
    if shown:  # above the axes, where its marker cannot be taken for a point
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise BilevelError("Plots need matplotlib. Install it, or the extra 'plot'.") from error
    return pyplot.subplots(layout="constrained")[1]


def _column(problem: Problem, variable: Any) -> int:
    for k, candidate in enumerate(problem.x):
        if candidate is variable:
            return k
    raise BilevelError(
        f"'{getattr(variable, 'name', variable)}' is not a decision of the leader. Give one of "
        "the leader's variables that is not fixed, with its index if it has one."
    )


def _grid(variable: Any, limits: Sequence[float] | None, keyword: str, points: int) -> Array:
    ends = np.array(variable.bounds if limits is None else limits, dtype=float)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise BilevelError(
            f"'{variable.name}' has no finite range to plot. Give {keyword}=(low, high)."
        )
    grid = np.linspace(ends[0], ends[1], points)
    return np.unique(grid.round()) if variable.is_integer() else grid


def _scan(problem: Problem, columns: list[int], grids: list[Array]) -> Array:
    """The objective as written at each point of the grids' product, with NaN for a gap."""
    needed = problem.used_x.copy()
    needed[columns] = False
    decision, values, reason = required(problem.x, needed), [], "the objective is undefined."
    for coordinates in product(*grids):
        decision[columns] = coordinates
        try:
            with np.errstate(all="ignore"):
                values.append(_evaluate(problem, decision))
        except BilevelError as error:
            values.append(np.nan)
            reason = str(error)
    if not np.isfinite(values).any():
        raise BilevelError(f"No point of the plot is feasible. At the last one: {reason}")
    return np.where(np.isfinite(values), values, np.nan).reshape([len(grid) for grid in grids])


def _evaluate(problem: Problem, decision: Array) -> float:
    game = problem.game
    v = game.stack(*settle(game, decision, Timer()).point)
    if (name := leader_violation(game, v)) is not None:
        raise BilevelError(f"It violates '{name}'. Change the limits, or the other values.")
    return problem.sense * float(game.objective(v)[0])
