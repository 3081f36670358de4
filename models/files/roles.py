"""Tells what each column of a table of loads holds, from its values and from its name."""

import re
from bisect import bisect_left
from enum import Enum
from itertools import pairwise

import numpy as np

from models.files.text import is_number
from models.files.times import Column, counts, has_clock, hourly_steps, is_stamp, is_time


class Role(Enum):
    """Each value is the reason that the user is given for a column that was left out."""

    LOAD = "a load"
    EMPTY = "empty"
    STAMP = "dates or times"
    HOUR = "counts the hours"
    ROW_NUMBER = "numbers the rows"
    CALENDAR = "part of the date"
    MINUTE = "minutes"
    WORDS = "words"
    QUANTITY = "not an energy"
    SUMMARY = "a sum or mean of other columns"
    UNASKED = "not asked for"


TIME_ROLES = (Role.STAMP, Role.HOUR, Role.ROW_NUMBER, Role.CALENDAR, Role.MINUTE)
SUMMARY_NAME = re.compile(
    r"((grand|daily|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|average|avg|mean"
    r"|mittel(wert)?|moyenne|median|max(imum)?|min(imum)?|peak)"
    r"([ _](load|demand|consumption|energy|use|usage))?\W*",
    re.I,
)
_TOTAL_WORD = re.compile(r"total|(?<![a-z])sum(?![a-z])|summe\b|gesamt", re.I)
_NAMES = {
    Role.HOUR: r"hours?|hr|hour.?(of.?(day|year)|end(ing)?|begin(ning)?|start(ing)?)|stunde|heure"
    r"|hora|(date.?)?time.?(stamp|step)?|period",
    Role.ROW_NUMBER: r"index|unnamed: \d+|row|id|no\.?|nr\.?|#",
    Role.CALENDAR: r"date|(week)?day|day.?(of.?(week|month|year)|type)|week|month|year",
    Role.MINUTE: r"minut\w{1,2}|seconds?",
    Role.WORDS: r"remarks?|notes?|comments?",
    Role.QUANTITY: r"(out(door|side).)?temp(erature?)?|price|tariff|humidity",
}
_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]")
_OTHER_UNIT = re.compile(
    r"[°%€$£]|\b(eur|usd|chf|gbp|ct|deg ?[cf]|hz|[km]?varh?)\b|/[km]wh|/m[2²]|m/s|m³", re.I
)
_MISSING = re.compile(r"\W*(n\W?a\w?|null|none|missing|error|inf|#\S+)?\W*", re.I)
_SURE_STEPS = 6  # so many steps of exactly one hour are no chance, wherever the count starts
_SURE_ROWS = 3  # a sum that holds in so many rows is no chance


def column_roles(names: list[str], units: list[str], columns: list[Column]) -> list[Role]:
    """The role of each column. `summary_columns` finds the sums that no name gives away."""
    roles = [_evident_role(*column) for column in zip(names, units, columns)]
    _add_times(names, columns, roles)
    loads = [j for j, role in enumerate(roles) if role == Role.LOAD]
    named = [j for j in loads if SUMMARY_NAME.fullmatch(_BRACKETS.sub("", names[j]))]
    if named != loads:  # a total may be all there is
        roles = [Role.SUMMARY if j in named else role for j, role in enumerate(roles)]
    return roles


def _add_times(names: list[str], columns: list[Column], roles: list[Role]) -> None:
    """Give their roles to the columns whose values show them to be part of the time."""
    for j, column in enumerate(columns):
        if roles[j] == Role.LOAD and (role := _counter_role(j, names[j], roles, columns)):
            roles[j] = role
        elif (
            roles[j] == Role.HOUR and _stands_still(column) and _has_other_hours(j, roles, columns)
        ):
            roles[j] = Role.CALENDAR  # such as a "period" that is the year
    hours = [j for j, role in enumerate(roles) if role in (Role.HOUR, Role.STAMP)]
    if not hours:
        return
    # Year, month and day stand before the hour in any language, and the minute after it.
    before = [j for j in range(hours[-1]) if roles[j] == Role.LOAD]
    if all(_stands_still(columns[j]) for j in before) and Role.LOAD in roles[hours[-1] :]:
        roles[:] = [Role.CALENDAR if j in before else role for j, role in enumerate(roles)]
    after = hours[-1] + 1
    if roles[hours[-1]] == Role.HOUR and roles[after : after + 2] == [Role.LOAD] * 2:
        is_split = roles.count(Role.CALENDAR) >= 3  # so the minute would have a column too
        if is_split and set(columns[after]) in ({"0"}, {"00"}, {"30"}, {"60"}):
            roles[after] = Role.MINUTE


def _evident_role(name: str, unit: str, column: Column) -> Role:
    filled = [cell for cell in column if cell]
    if not name and not filled:
        return Role.EMPTY
    sample = filled[:48]  # two days tell as much as a year
    if sum(map(is_stamp, sample)) > len(sample) / 2:
        return Role.STAMP
    if sum(map(is_time, sample)) > len(sample) / 2:
        return Role.HOUR
    bare = _BRACKETS.sub("", name)
    named = next((role for role, known in _NAMES.items() if re.fullmatch(known, bare, re.I)), None)
    if _OTHER_UNIT.search(" ".join([unit, *_BRACKETS.findall(name)])):
        return Role.QUANTITY
    # A load with a unit or a typing error starts with a digit, and is refused later.
    has_numbers = any(is_number(cell) or re.match(r"\W*\d", cell) for cell in filled)
    if not has_numbers and (named or not all(map(_MISSING.fullmatch, filled))):
        return Role.WORDS
    return named or Role.LOAD


def _has_other_hours(j: int, roles: list[Role], columns: list[Column]) -> bool:
    return any(
        (role == Role.HOUR and not _stands_still(column))
        or (role == Role.STAMP and has_clock(column))
        for k, (role, column) in enumerate(zip(roles, columns))
        if k != j and role != Role.LOAD
    )


def _counter_role(j: int, name: str, roles: list[Role], columns: list[Column]) -> Role | None:
    """The role of a column that counts, if it does.

    Loads of 3, 4, 5 may be chance. So a short count needs more: a date beside it that lacks an
    hour, a place before the loads, a start at 0 or 1, or a step from 23 to 0.
    """
    if not name:
        return Role.ROW_NUMBER if Role.LOAD not in roles[:j] else None
    values = [value for value in counts(columns[j][:100]) if not np.isnan(value)]
    steps, hourly = np.diff(values), sum(hourly_steps(values))
    if len(steps) > 1 and values[0] > 1e9 and steps[0] > 0 and (steps == steps[0]).all():
        return Role.HOUR  # seconds since 1970, at whatever interval
    if not hourly:
        return None
    is_leading = all(_stands_still(columns[k]) for k in range(j) if roles[k] == Role.LOAD)
    is_dated = Role.STAMP in roles or Role.CALENDAR in roles
    could_be_hours = is_dated and all(value in range(25) for value in values)
    # Quarter hours give each hour's number four times. Such a file is refused, not misread.
    repeats_hours = could_be_hours and is_leading and set(steps) <= {0, 1, -23}
    if hourly <= len(steps) / 2 and not repeats_hours:
        return None
    starts_a_count = values[0] in (0, 1)
    is_no_load = hourly > 1 and (-23 in steps or 1 not in steps)  # it wraps, or steps by 3600
    if _has_other_hours(j, roles, columns):
        if is_leading and any(role in TIME_ROLES for role in roles[j + 1 :]):
            return Role.ROW_NUMBER
        is_sure = hourly >= _SURE_STEPS and (starts_a_count or is_no_load)
    elif is_leading:
        is_sure = could_be_hours or is_no_load or name.lower() in ("h", "t")
        is_sure |= hourly >= (2 if starts_a_count else _SURE_STEPS)
    else:
        is_sure = is_no_load or (could_be_hours and hourly > 1) or (starts_a_count and hourly > 2)
    return Role.HOUR if is_sure else None


def _stands_still(column: Column) -> bool:
    """Whether whole numbers change at most once a day, as those of days and months do."""
    cells = [cell for cell in column if is_number(cell)]
    changes = sum(a != b for a, b in pairwise(cells))
    return all(map(str.isdecimal, cells)) and changes <= min(len(cells) - 2, len(cells) / 24 + 1)


def summary_columns(names: list[str], loads: np.ndarray, rounding: np.ndarray) -> list[int]:
    """The columns of `loads` (hours, columns) that sum or average others.

    `rounding` is half of each column's last digit. A sum is that of all other columns, or of a run
    next to it. If all parts have one shape, a building may equal their sum, so the name decides.
    """
    kept, hinted = list(range(len(names))), [bool(_TOTAL_WORD.search(name)) for name in names]
    totals = loads.sum(axis=0)

    def is_summary(j: int, parts: list[int], weight: float = 1.0) -> bool:
        if len(parts) < 2 or not agrees(
            loads[:, j], weight * loads[:, parts].sum(axis=1), rounding[[j, *parts]].sum()
        ):
            return False
        shapes = [loads[:, k] / totals[k] for k in parts if totals[k] > 0]
        differ = len(shapes) > 1 and np.ptp(shapes, axis=0).max() * len(loads) > 0.05
        return hinted[j] or (differ and len(loads) >= _SURE_ROWS)

    for _ in ("from the left", "from the right"):
        found: list[int] = []
        running = [0.0]  # loads are not negative, so two runs of neighbours come closest
        for j in kept:
            start = bisect_left(running, running[-1] - totals[j])
            if not any(is_summary(j, found[k:]) for k in (start, max(start - 1, 0))):
                found.append(j)
                running.append(running[-1] + totals[j])
        kept = found[::-1]
    for j, is_mean in ((max(kept, key=totals.__getitem__), False), (kept[-1], True)):
        others = [k for k in kept if k != j]
        if others and is_summary(j, others, 1 / len(others) if is_mean else 1.0):
            kept = others
    return sorted(set(range(len(names))) - set(kept))


def agrees(found: np.ndarray, expected: np.ndarray, rounding: np.ndarray | float) -> bool:
    """Whether the numbers are equal but for rounding, which may explain 2% at most."""
    room = np.minimum(rounding, 0.02 * abs(expected)) + 1e-9 * abs(expected)
    return bool((abs(found - expected) <= room).all() and expected.any())
