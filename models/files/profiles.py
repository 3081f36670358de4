"""Load profiles: a table with a header, one row for each hour and one column for each building."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from models.files.roles import (
    SUMMARY_NAME,
    TIME_ROLES,
    Role,
    agrees,
    column_roles,
    summary_columns,
)
from models.files.table import Row, Table, find_table
from models.files.text import FileError, amount, decimal_mark, is_number, number, read_text, remark
from models.files.times import Column, counts, first_gap, hourly_steps, is_time

# A mean power over one hour is that hour's energy.
_KWH = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6, "j": 1 / 3.6e6}
_KWH |= {"kj": 1 / 3600, "mj": 1 / 3.6, "gj": 1000 / 3.6}
_UNIT = re.compile(
    r"\s*[(\[](?:in )?([kmg]?(?:w|j))h?(?:/h)?[)\]]|(?:^|[\s_,/]+(?:in )?)([kmg]w|w(?=h))h?\b"
    r"|(?:_| in )([kmg]?[wj])$",
    re.I,
)


class Profiles(NamedTuple):
    names: list[str]
    demand: np.ndarray  # (buildings, hours), in kWh


def read_profiles(
    path: str | Path,
    hours: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Collection[str] | None = None,
) -> Profiles:
    """The first `hours` rows of the file, or all of them.

    Whatever is no building's load is recognised, left out and reported to the logger
    "models.files". `columns` names the buildings, where that recognition is not wanted.
    `encoding` and `decimal` ("." or ",") are for the files that do not show their own.
    """
    text = read_text(path, encoding)
    table = find_table(path, text.lines)
    roles = _roles(path, table, columns)
    loads = [j for j, role in enumerate(roles) if role == Role.LOAD]
    decimal = decimal or decimal_mark(
        path,
        ((row.line, row.cells[j]) for row in table.body for j in loads),
        points_are_usual=table.separator not in ";\t",
        remedy="Give the decimal mark with --decimal.",
    )
    rows = _without_summaries(path, table.body, roles, decimal)
    if hours is not None and len(rows) < hours:
        raise FileError(path, f"has {len(rows)} hours, and {hours} are needed. Ask for fewer.")
    _refuse_stacked_buildings(path, table.header, rows, roles)
    rows, names = rows[:hours], table.header.cells
    demand = np.array(
        [
            [amount(path, line, f"the load of '{names[j]}'", cells[j], decimal) for j in loads]
            for line, cells in rows
        ]
    )
    _require_hourly(path, rows, roles)

    found, factors = _in_kwh(path, table, loads)
    demand *= factors
    if columns is None:
        for k in summary_columns(found, demand, factors * _rounding(rows, loads, decimal)):
            roles[loads[k]] = Role.SUMMARY
    kept = [k for k, j in enumerate(loads) if roles[j] == Role.LOAD]
    profiles = Profiles([found[k] for k in kept], demand[:, kept].T)
    _report(path, names, roles, profiles)
    if text.guessed and (odd := next((n for n in profiles.names if not n.isascii()), None)):
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If the name '{odd}' looks wrong, "
            "give the code page with --encoding.",
            stacklevel=2,
        )
    return profiles


def _roles(path: str | Path, table: Table, asked: Collection[str] | None) -> list[Role]:
    line, names = table.header
    # A row of totals would hide what the columns hold.
    rows = [row for row in table.body if not _is_named_summary(row)] or table.body
    roles = column_roles(names, table.units, list(zip(*(row.cells for row in rows))))
    if asked is not None:
        for name in (name for name in asked if name not in names):
            raise FileError(path, f"has no column '{name}'. It has: {', '.join(names[:20])}.", line)
        others = [Role.UNASKED if role == Role.LOAD else role for role in roles]
        roles = [Role.LOAD if name in asked else role for name, role in zip(names, others)]
    if Role.LOAD not in roles:
        cause = "has no column of loads. Give each building a column, or name them with --columns."
        raise FileError(path, cause, line)
    for j, (name, role) in enumerate(zip(names, roles)):
        if role == Role.LOAD and not name:
            raise FileError(
                path,
                f"the header has no name for column {j + 1}. Name every building; if numbers "
                "have decimal commas, separate the columns with semicolons.",
                line,
            )
    return roles


def _is_named_summary(row: Row) -> bool:
    return bool(SUMMARY_NAME.fullmatch(next(filter(None, row.cells))))


def _rounding(rows: list[Row], loads: list[int], decimal: str) -> np.ndarray:
    """Half of the last digit that each column shows."""
    digits = [max(len(row.cells[j].partition(decimal)[2]) for row in rows) for j in loads]
    return 0.5 * 10.0 ** -np.array(digits)


def _without_summaries(
    path: str | Path, rows: list[Row], roles: list[Role], decimal: str
) -> list[Row]:
    """The rows but those that are named as a summary, or have no time and summarise the rest."""
    times = [j for j, role in enumerate(roles) if role in TIME_ROLES]
    loads = [j for j, role in enumerate(roles) if role == Role.LOAD]
    hours = [row for row in rows if not _is_named_summary(row)]
    if times:
        timed = [j for j in times if roles[j] != Role.ROW_NUMBER] or times
        suspects = [
            row
            for row in hours
            if not any(is_number(row.cells[j]) or is_time(row.cells[j]) for j in timed)
        ]
        statistics: list[Any] = [np.sum, np.mean, np.median, np.max, np.min]
    else:  # an hour may well equal the largest or the mean, but hardly the sum of three others
        suspects, statistics = hours[3:][-1:], [np.sum]
    if suspects and (rest := [row for row in hours if row not in suspects]):

        def values(row: Row) -> np.ndarray:
            return np.array([number(row.cells[j], decimal) for j in loads], dtype=float)

        table = np.array([values(row) for row in rest])
        expected = [statistic(table, axis=0) for statistic in statistics]
        for row in suspects:
            room = _rounding([row], loads, decimal) + len(rest) * _rounding(rest, loads, decimal)
            if any(agrees(values(row), each, room if times else 0.0) for each in expected):
                hours.remove(row)
    if not hours:
        raise FileError(path, "has totals, but no hours. Give each hour one row.", rows[0].line)
    if left_out := sorted({row.line for row in rows} - {row.line for row in hours}):
        remark(path, "left out the totals or other summaries in these lines", left_out)
    return hours


def _refuse_stacked_buildings(
    path: str | Path, header: Row, rows: list[Row], roles: list[Role]
) -> None:
    """Refuse a table in which one column names the building, and each has the same hours."""
    times = [j for j, role in enumerate(roles) if role in (Role.STAMP, Role.HOUR)]
    if not times or roles.count(Role.LOAD) > 1:
        return
    for j in (j for j, role in enumerate(roles) if role == Role.WORDS):
        hours_of = defaultdict(list)
        for row in rows:
            hours_of[row.cells[j]].append([row.cells[k] for k in times])
        first, *others = hours_of.values()
        is_dated = Role.CALENDAR in roles or is_time(next(iter(hours_of)))
        if others and not is_dated and all(hours == first for hours in others):
            cause = f"the same hours come again for each '{header.cells[j]}'."
            raise FileError(path, f"{cause} Give each building a column.", header.line)


def _require_hourly(path: str | Path, rows: list[Row], roles: list[Role]) -> None:
    """Refuse quarter hours, days, gaps and rows out of order, where a column shows them."""

    def having(wanted: Role) -> list[Column]:
        return [[row.cells[j] for row in rows] for j, role in enumerate(roles) if role == wanted]

    gap = first_gap(*map(having, (Role.STAMP, Role.HOUR, Role.CALENDAR, Role.ROW_NUMBER)))
    for column in having(Role.MINUTE):
        values = counts(column)
        changes = (k for k, value in enumerate(values) if value % 60 != values[0] % 60)
        gap = min(gap or len(rows), next(changes, len(rows))) % len(rows) or None
    if gap is not None:
        shown = [j for j, role in enumerate(roles) if role in TIME_ROLES]
        shown = [j for j in shown if roles[j] != Role.ROW_NUMBER] or shown
        this, last = (" ".join(rows[k].cells[j] for j in shown) for k in (gap, gap - 1))
        cause = f"'{this}' is not one hour after '{last}'."
        raise FileError(path, f"{cause} Give each hour one row, in order.", rows[gap].line)


def _in_kwh(path: str | Path, table: Table, loads: list[int]) -> tuple[list[str], np.ndarray]:
    """Each load's name, and the kWh in its unit, which the header, its units or a title gives."""

    def unit(text: str) -> list[str]:
        return [next(filter(None, groups)).lower() for groups in _UNIT.findall(text)]

    titles = {line: set(unit(" ".join(cells))) for line, cells in table.titles}
    general = set[str]().union(*titles.values())
    names, factors, converted = [], [], []
    # Among names without a unit, "wing_W" and "Block (J)" are names too.
    all_have_units = all(unit(table.header.cells[j]) for j in loads)
    for j in loads:
        name = table.header.cells[j]
        is_letter = not all_have_units and re.search(r"[\W_][wj]\W?$", name, re.I)
        own = unit(f"({table.units[j].strip('()[]')})") or ([] if is_letter else unit(name))
        if not own and len(general) > 1:
            cause = f"the titles name several units. Give one in the header, as in '{name} (kWh)'."
            raise FileError(path, cause, next(line for line in titles if titles[line]))
        factors.append(_KWH[[*general, *own][-1]] if own or general else 1.0)
        if factors[-1] != 1:
            converted.append(f"'{name}' (times {factors[-1]:.4g})")
            name = _UNIT.sub("", name) or name
        names.append(name)
    if converted:
        remark(path, "converted to kWh", converted)
    return names, np.array(factors)


def _report(path: str | Path, names: list[str], roles: list[Role], profiles: Profiles) -> None:
    left_out = [
        f"'{name}' ({role.value})" if name else f"column {j + 1} ({role.value})"
        for j, (name, role) in enumerate(zip(names, roles))
        if role not in (Role.LOAD, Role.EMPTY, Role.UNASKED)
    ]
    if left_out:
        remark(path, "left out these columns, which --columns can keep", left_out)
    steps = np.diff(profiles.demand, axis=1)
    is_rising = (steps >= 0).all(axis=1) & ((steps > 0).sum(axis=1) > 20)
    doubtful = [
        f"'{name}'"
        for name, load, rises in zip(*profiles, is_rising)
        if rises or (len(load) > 2 and all(hourly_steps(load[:24].tolist())))
    ]
    if doubtful:
        remark(
            path, "read as loads, though they rise like a counter or a meter's reading", doubtful
        )
