"""Power grids in MATPOWER's case format, as PGLib-OPF publishes them, for a DC power flow."""

import math
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from models.files.matlab import Matrix, Row, read_matrices
from models.files.text import FileError, number, remark

# The columns in use, by the names of MATPOWER's manual, and the fewest columns of each matrix.
_COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4},
    "gen": {"GEN_BUS": 0, "GEN_STATUS": 7, "PMAX": 8, "PMIN": 9},
    "branch": {"F_BUS": 0, "T_BUS": 1, "BR_X": 3, "RATE_A": 5, "TAP": 8, "SHIFT": 9}
    | {"BR_STATUS": 10, "ANGMIN": 11, "ANGMAX": 12},
}
_WIDTHS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5}
_MAY_BE_INFINITE = ("RATE_A", "ANGMIN", "ANGMAX")
_NO_EFFECT = ("version", "areas", "gentype", "genfuel")
_ISOLATED, _PIECEWISE, _POLYNOMIAL = 4, 1, 2  # a bus type, and the two models of cost
_SLOPE_ROUNDING = 1e-4  # published points are rounded, so a straight line may bend this much


class Unit(NamedTuple):
    """An output p between `minimum` and `capacity` MW costs cost * p + curvature * p^2 an hour.

    A generator with a piecewise linear cost has one unit for each piece.
    """

    generator: int  # its row in the file's matrix, from 1
    bus: int
    minimum: float
    capacity: float
    cost: float
    curvature: float = 0.0


class Line(NamedTuple):
    """reactance * flow = angle[start] - angle[end] - shift, for a flow in MW within the limits.

    Angles are in radians times the case's base power.
    """

    start: int
    end: int
    reactance: float
    lowest: float
    highest: float
    shift: float = 0.0


class Grid(NamedTuple):
    load: dict[int, float]  # MW, for every bus
    units: list[Unit]
    lines: list[Line]


def read_case(path: str | Path) -> Grid:
    """The buses, generators and branches that are in service.

    A shunt's conductance adds to the load, and limits on an angle difference become limits on the
    flow. Whatever else is left out is reported to the logger "models.files".
    """
    matrices = read_matrices(path)
    for name in ("bus", "baseMVA", "gen", "gencost", "branch"):
        if name not in matrices or not (matrices[name].rows or name == "branch"):
            cause = f"has no 'mpc.{name}'. Give a MATPOWER case with costs, as PGLib-OPF's are."
            raise FileError(path, cause)
    base_row = matrices["baseMVA"].rows[0]
    if (base := _value(path, base_row, 0, "baseMVA")) <= 0:
        raise FileError(path, "baseMVA must be positive.", base_row.line)

    buses: dict[int, dict[str, float]] = {}
    for line, bus in _records(path, "bus", matrices["bus"]):
        if bus["BUS_I"] in buses or not bus["BUS_I"].is_integer():
            cause = f"the bus number {bus['BUS_I']:g} is not whole, or was used above."
            raise FileError(path, f"{cause} Give each bus a number of its own.", line)
        buses[int(bus["BUS_I"])] = bus
    load = {n: bus["PD"] + bus["GS"] for n, bus in buses.items() if bus["BUS_TYPE"] != _ISOLATED}

    def in_service(name: str, status: str, *ends: str) -> dict[int, tuple[int, dict[str, float]]]:
        """The line and the values of each row in service, by its number from 1."""
        records = dict(enumerate(_records(path, name, matrices[name]), 1))
        for line, record in records.values():
            for end in (end for end in ends if record[end] not in buses):
                raise FileError(path, f"{end} is {record[end]:g}, and there is no such bus.", line)
        kept = {
            k: (line, record)
            for k, (line, record) in records.items()
            if record[status] > 0 and all(record[end] in load for end in ends)
        }
        if idle := [k for k in records if k not in kept]:
            remark(path, f"left out these rows of mpc.{name}, which are out of service", idle)
        return kept

    costs, count = matrices["gencost"], len(matrices["gen"].rows)
    if len(costs.rows) not in (count, 2 * count):  # a second half prices reactive power
        cause = f"mpc.gencost has {len(costs.rows)} rows for {count} generators. Give each one row."
        raise FileError(path, cause, costs.line)
    units = [
        unit
        for k, (line, generator) in in_service("gen", "GEN_STATUS", "GEN_BUS").items()
        for unit in _units(path, k, line, generator, costs.rows[k - 1])
    ]
    branches = in_service("branch", "BR_STATUS", "F_BUS", "T_BUS").values()
    lines = [_line(path, line, branch, base) for line, branch in branches]

    joined = {unit.bus for unit in units}.union(*(line[:2] for line in lines))
    load = {n: mw for n, mw in load.items() if n in joined or mw > 0}
    if isolated := [n for n in buses if n not in load]:
        remark(path, "left out these buses, which are isolated", isolated)
    known = (*_WIDTHS, *_NO_EFFECT, "baseMVA")
    if unused := [n for n, m in matrices.items() if m.rows and n not in known and "name" not in n]:
        remark(path, "left out these fields, which the market does not model", unused)
    return Grid(load, units, lines)


def _value(path: str | Path, row: Row, column: int, name: str) -> float:
    cell = row.cells[column]
    if name in _MAY_BE_INFINITE and cell.lower().lstrip("+-") == "inf":
        return float(cell)
    if (value := number(cell, ".")) is None:
        raise FileError(path, f"{name} is '{cell[:40]}'. Write a plain finite number.", row.line)
    return value


def _records(path: str | Path, name: str, matrix: Matrix) -> list[tuple[int, dict[str, float]]]:
    """Each row's line, and the values that are used. Columns beyond a short row count as 0."""
    widths = [len(row.cells) for row in matrix.rows]
    width = max(_WIDTHS[name], max(sorted(set(widths)), key=widths.count, default=0))
    for row in (row for row in matrix.rows if len(row.cells) != width):
        cause = f"this row of mpc.{name} has {len(row.cells)} columns, where {width} are expected."
        raise FileError(path, cause, row.line)
    columns = _COLUMNS[name].items()
    return [
        (row.line, {key: _value(path, row, j, key) if j < width else 0.0 for key, j in columns})
        for row in matrix.rows
    ]


def _units(
    path: str | Path, k: int, line: int, generator: dict[str, float], costs: Row
) -> list[Unit]:
    """Generator k as units. A fixed cost changes no dispatch, and is not kept."""
    bus, low, high = int(generator["GEN_BUS"]), generator["PMIN"], generator["PMAX"]
    if low > high:
        raise FileError(path, f"PMIN is {low:g}, and so above PMAX, {high:g}.", line)
    what = f"the cost of generator {k}"
    values = [_value(path, costs, j, what) for j in range(len(costs.cells))]
    model, _, _, count, *values = values + [0.0] * (4 - len(values))
    needed = int(count) * (2 if model == _PIECEWISE else 1)
    if model not in (_PIECEWISE, _POLYNOMIAL):
        cause = f"{what} has the MODEL {model:g}. Use 1 for piecewise linear, or 2 for polynomial."
        raise FileError(path, cause, costs.line)
    if count < 1 or not count.is_integer() or len(values) < needed or any(values[needed:]):
        cause = (
            f"{what} has {len(values)} numbers after an NCOST of {count:g}, which do not fit it."
        )
        raise FileError(path, cause, costs.line)
    if model == _POLYNOMIAL:
        *higher, curvature, cost, _ = [0.0, 0.0, *values[:needed]]
        if any(higher) or curvature < 0:
            cause = f"{what} is concave, or of a degree above 2. Give a convex quadratic."
            raise FileError(path, cause, costs.line)
        return [Unit(k, bus, low, high, cost, curvature)] if low or high else []

    points = list(zip(values[:needed:2], values[1:needed:2]))
    if len(points) < 2 or any(a >= b for (a, _), (b, _) in pairwise(points)):
        raise FileError(path, f"{what} needs two or more points of rising output.", costs.line)
    slopes = [(g - f) / (b - a) for (a, f), (b, g) in pairwise(points)]
    if any(b < a - _SLOPE_ROUNDING * abs(a) for a, b in pairwise(slopes)):
        raise FileError(path, f"{what} is not convex. Give slopes that rise.", costs.line)
    # The first and the last piece go on beyond their points, as in MATPOWER.
    edges = [low, *(min(max(output, low), high) for output, _ in points[1:-1]), high]
    pieces = [(a, b, slope) for (a, b), slope in zip(pairwise(edges), slopes) if b > a]
    (_, top, slope), *rest = pieces or [(low, high, slopes[0])]
    return [Unit(k, bus, low, top, slope), *(Unit(k, bus, 0.0, b - a, c) for a, b, c in rest)]


def _line(path: str | Path, line: int, branch: dict[str, float], base: float) -> Line:
    start, end = int(branch["F_BUS"]), int(branch["T_BUS"])
    if start == end or branch["RATE_A"] < 0:
        raise FileError(path, "a branch needs two buses, and a RATE_A of at least 0.", line)
    # MATPOWER writes 0 for no transformer, for no rating, and twice for no limit on the angle.
    reactance, rating = branch["BR_X"] * (branch["TAP"] or 1), branch["RATE_A"] or math.inf
    shift, lowest, highest = base * math.radians(branch["SHIFT"]), -rating, rating
    if reactance and (branch["ANGMIN"] or branch["ANGMAX"]):
        angles = (
            math.radians(angle) if abs(angle) < 360 else math.copysign(math.inf, angle)
            for angle in (branch["ANGMIN"], branch["ANGMAX"])
        )
        flows = [(base * angle - shift) / reactance for angle in angles]
        low, high = flows if reactance > 0 else flows[::-1]
        lowest, highest = max(lowest, low), min(highest, high)
    if lowest > highest:
        raise FileError(path, "no flow meets ANGMIN, ANGMAX and RATE_A together.", line)
    return Line(start, end, reactance, lowest, highest, shift)
