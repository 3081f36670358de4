"""The command `bighype`."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_bighype._version import VERSION
from pyomo_bighype.errors import BilevelError
from pyomo_bighype.formats.reading import read_mps

_NOT_PROVEN, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 for a proven optimum, 1 for any other result, and 2 for input that is refused."""
    given = _parser().parse_args(arguments)
    try:
        return _solve(given)
    except (BilevelError, OSError) as error:
        print(f"bighype: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("bighype", description="Solves bilevel problems in files.")
    parser.add_argument("--version", action="version", version=VERSION)
    solve = parser.add_subparsers(dest="command", required=True).add_parser(
        "solve",
        help="solve a problem in MibS's MPS + AUX format",
        description="Solves a problem in MibS's MPS + AUX format, and prints the status, the "
        "objective and the bound. The exit code is 0 for a proven optimum, 1 for any other "
        "result, and 2 for input that is refused.",
    )
    add = solve.add_argument
    add("file", type=Path, help="the MPS file, which may be packed by gzip")
    add("--aux", type=Path, metavar="FILE", help="the AUX file, if it is not beside the MPS file")
    add("--solution", type=Path, metavar="FILE", help="write the result and the values as JSON")
    add("--solver", choices=("gurobi", "highs", "scip"), help="by default the best one installed")
    add("--time-limit", type=float, metavar="SECONDS", help="stop with the best point so far")
    add("--mip-gap", type=float, metavar="FRACTION", help="the relative gap at which to stop")
    add("--tee", action="store_true", help="show the solver's log")
    return parser


def _solve(given: argparse.Namespace) -> int:
    model = read_mps(given.file, given.aux)
    if (target := given.solution) is not None:  # a long solve should not be lost to a slip
        if target.is_dir() or not target.parent.is_dir():
            raise BilevelError(f"{target}: give --solution a file in a folder that exists.")
        if target.suffix.lower() in (".mps", ".aux", ".lp", ".gz") or (
            target.exists() and any(map(target.samefile, filter(None, (given.file, given.aux))))
        ):
            raise BilevelError(f"{target} is a problem's file. Give --solution another name.")
    options = {name: getattr(given, name) for name in ("solver", "time_limit", "mip_gap", "tee")}
    results = pyo.SolverFactory("bighype.mip").solve(
        model, **{name: value for name, value in options.items() if value is not None}
    )
    ends = results.problem.lower_bound, results.problem.upper_bound
    bound, objective = map(_finite, ends[:: int(model.objective.sense)])
    report: dict[str, Any] = {
        "status": str(results.solver.termination_condition),
        "objective": objective,
        "bound": bound,
        "message": results.extra_info.message,
    }
    for name, value in report.items():
        text = f"{value:.10g}" if isinstance(value, float) else value or "none"
        print(f"{name + ':':10} {text}")
    if target is not None:
        for name, variables in (("leader", model.x), ("follower", model.follower.y)):
            report[name] = None if objective is None else variables.extract_values()
        target.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return 0 if report["status"] == "optimal" else _NOT_PROVEN


def _finite(value: Any) -> float | None:
    return float(value) + 0.0 if value is not None and math.isfinite(value) else None
