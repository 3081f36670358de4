"""Load profiles: a table with a header, one row for each hour and one column for each building."""

import csv
import re
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from models.files.text import FileError, amount, decimal_mark, is_number, number, read_text

_CLOCK = re.compile(r"(?<![\d:])(\d{1,2})(?::(\d\d)[:\d.]*\s*([ap]\.?m)?|\s*([ap]m)\b)", re.I)
_DATE = re.compile(
    r"\d{1,4}([-/.])\s?\w{1,9}\1\s?\d{2,4}|\d{1,2}\.? [^\W\d]{3,9}\.?,? \d{4}"
    r"|[^\W\d]{3,9}\.? \d{1,2},? \d{4}|\d{4}\W?年"
)
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?", re.I)
_HOUR_NAME = re.compile(r"(hours?|hr|h|t|hour.(of.day|ending))(\s*[(\[].*)?", re.I)
_TIME_NAME = re.compile(
    r"((date|time).?(time|stamp|step)?|(week)?day|month|year|period|index|unnamed: 0)"
    r"(\s*[(\[].*)?",
    re.I,
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*", re.I)
_REMARKS = re.compile(r"remarks?|notes?|comments?", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|[km]?wh?|-", re.I)
_ONE_HOUR = (1, 1 / 24, 3600, 3_600_000)  # in hours, a spreadsheet's days, seconds and milliseconds


class Profiles(NamedTuple):
    names: list[str]
    demand: np.ndarray  # (buildings, hours)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_profiles(
    path: str | Path,
    hours: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Profiles:
    """The first `hours` rows of the file, or all of them.

    Titles, remarks, empty rows, totals and columns of dates or hours are recognised and left out.
    `encoding` and `decimal` ("." or ",") are for the files that do not show their own.
    """
    text = read_text(path, encoding)
    separator, rows = _split(path, text.lines)
    header, rows = _table(path, rows)
    names, columns = header.cells, list(zip(*(row.cells for row in rows)))
    kept = [j for j, column in enumerate(columns) if names[j] or any(column)]
    kept = [j for j in kept if not _REMARKS.fullmatch(names[j])]
    times = [j for j in kept if _tells_time(names[j], columns[j])]
    times = times or [j for j in kept[:1] if _counts_hours(names[j], columns[j])]
    loads = [j for j in kept if j not in times and not _TOTAL.fullmatch(names[j])]
    if not loads:  # the total is all there is
        loads = [j for j in kept if j not in times]
    if not loads:
        raise FileError(path, "has no column of loads. Give each building a column.", header.line)
    for j in loads:
        if not names[j]:
            raise FileError(
                path,
                f"the header has no name for column {j + 1}. Name every building; if numbers "
                "have decimal commas, separate the columns with semicolons.",
                header.line,
            )
    if hours is not None and len(rows) < hours:
        raise FileError(path, f"has {len(rows)} hours, and {hours} are needed. Ask for fewer.")
    decimal = decimal or decimal_mark(
        path,
        ((row.line, row.cells[j]) for row in rows for j in loads),
        points_are_usual=separator not in ";\t",
        remedy="Give the decimal mark with --decimal.",
    )
    rows = rows[:hours]
    demand = [
        [amount(path, row.line, f"the load of '{names[j]}'", row.cells[j], decimal) for j in loads]
        for row in rows
    ]
    _require_hourly(path, rows, times)
    found = [names[j] for j in loads]
    if text.guessed and (odd := next((name for name in found if not name.isascii()), None)):
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If the name '{odd}' looks wrong, "
            "give the code page with --encoding.",
            stacklevel=2,
        )
    return Profiles(found, np.array(demand).T)


def _split(path: str | Path, lines: list[str]) -> tuple[str, list[_Row]]:
    """The separator, and the rows that hold anything."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        separator, lines = declared[1], ["", *lines[1:]]
    else:
        # A comma or a space may stand within a number or a date, so these two are tried last.
        numeric = [line.strip() for line in lines if re.match(r"\W*\d", line)] or lines
        most = len(numeric) / 2
        separator = next((s for s in "\t;|, " if sum(s in line for line in numeric) > most), ",")
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            cells = [" ".join(cell.split()) for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(path, f"is not a table ({error}). Check its quotes.", line) from error
    return separator, rows


def _table(path: str | Path, rows: list[_Row]) -> tuple[_Row, list[_Row]]:
    """The header and the hours' rows, all of one width."""
    counted = [row.cells for row in rows if any(map(is_number, row.cells))]
    if not counted:
        raise FileError(path, "holds no loads. Give a header, then a row of numbers for each hour.")
    width = Counter(map(len, counted)).most_common(1)[0][0]
    indent = min(next(j for j, cell in enumerate(cells) if cell) for cells in counted)

    def opens_data(cells: list[str]) -> bool:
        wide = len(cells) > indent + (width > indent + 1)
        return wide and any(map(is_number, cells)) and _is_label(cells[indent])

    start = next((k for k, row in enumerate(rows) if opens_data(row.cells)), None)
    if start is None:
        raise FileError(
            path, "has no row that starts with an hour, a date or a load. Put the hours in rows."
        )
    if start == 0:
        raise FileError(
            path, "has no header. Add a first row that names the buildings in words.", rows[0].line
        )
    # A row that starts with a word but holds numbers is a faulty hour, if a header stands above.
    worded = [
        k
        for k, row in enumerate(rows[:start])
        if len(row.cells) >= width
        and not any(map(is_number, row.cells))
        and not _UNIT.fullmatch(row.cells[-1])
    ]
    top = worded[-1] if worded else start - 1
    header, body = rows[top], rows[top + 1 :]
    if body and _UNIT.fullmatch(body[0].cells[-1]):
        if any(re.fullmatch(r"\W*m?wh?\W*", cell, re.I) for cell in body[0].cells):
            raise FileError(path, "the loads are not in kWh. Convert them.", body[0].line)
        body = body[1:]
    body = [row for row in body if row.cells != header.cells and not row.cells[0].startswith("#")]
    while body and _is_footer(body[-1].cells, width - indent):
        body.pop()
    if not body:
        raise FileError(path, "has no rows below its header.", header.line)
    width = max(width, len(header.cells))
    for row in body:
        if len(row.cells) > width:
            raise FileError(
                path,
                f"has {len(row.cells)} cells, and the table has {width} columns. Remove the extra "
                "cells; if numbers have decimal commas, separate the columns with semicolons.",
                row.line,
            )
    padded = [_Row(line, cells + [""] * (width - len(cells))) for line, cells in (header, *body)]
    return padded[0], padded[1:]


def _is_stamp(cell: str) -> bool:
    return bool(_CLOCK.search(cell) or _DATE.search(cell) or _WEEKDAY.fullmatch(cell))


def _is_label(cell: str) -> bool:
    return is_number(cell) or _is_stamp(cell)


def _is_footer(cells: list[str], width: int) -> bool:
    """A total, or a note below a table of several columns."""
    first = next(filter(None, cells))
    short = sum(map(bool, cells)) < width
    note = short and not re.match(r"\W*\d", first) and not any(map(is_number, cells))
    return note or bool(_TOTAL.fullmatch(first))


def _tells_time(name: str, column: tuple[str, ...]) -> bool:
    named = len(name) > 1 and (_HOUR_NAME.fullmatch(name) or _TIME_NAME.fullmatch(name))
    return bool(named) or all(map(_is_stamp, column))


def _counts_hours(name: str, column: tuple[str, ...]) -> bool:
    """Whether a first column of any name is the time. Loads of 3, 4, 5 may be chance."""
    if not name or _is_stamp(column[0]):
        return True
    steps = _steps(column)
    hourly = sum(map(_is_one_hour, steps))
    enough = 0 if _HOUR_NAME.fullmatch(name) else 1 if column[0] in ("0", "1") else 6
    return hourly > max(enough, len(steps) / 2)


def _steps(column: tuple[str, ...] | list[str]) -> list[float]:
    values = [number(cell.replace(",", "."), ".") for cell in column]
    return [np.nan if a is None or b is None else b - a for a, b in pairwise(values)]


def _is_one_hour(step: float) -> bool:
    return step == -23 or any(abs(step / hour - 1) < 0.01 for hour in _ONE_HOUR)


def _require_hourly(path: str | Path, rows: list[_Row], times: list[int]) -> None:
    """Refuse quarter hours, days, gaps and rows out of order, where a column shows them."""
    columns = [[row.cells[j] for row in rows] for j in times]
    # The surest evidence decides: a clock, or else any column that counts, or else the dates.
    clocks = [
        (cells, [(b - a) % 1440 == 60 for a, b in pairwise(map(_minutes, cells))])
        for cells in columns
        if any(map(_CLOCK.search, cells))
    ]
    counters = [
        (cells, list(map(_is_one_hour, _steps(cells))))
        for cells in columns
        if all(map(is_number, cells))
    ]
    days = [
        (cells, [a == b for a, b in pairwise(cells)])
        for cells in columns
        if all(map(_DATE.search, cells)) and len(set(cells)) > len(cells) / 24 + 2
    ]
    cells, fits = max(clocks or counters or days or [([], [])], key=lambda pair: sum(pair[1]))
    if not all(fits):
        k = fits.index(False) + 1
        cause = f"'{cells[k]}' is not one hour after '{cells[k - 1]}'."
        raise FileError(path, f"{cause} Give each hour one row, in order.", rows[k].line)


def _minutes(cell: str) -> int:
    """The time of day. Spreadsheets write midnight as a bare date."""
    if (clock := _CLOCK.search(cell)) is None:
        return 0
    hour, half = int(clock[1]), (clock[3] or clock[4] or "").lower()
    return 60 * (hour % 12 + 12 * half.startswith("p") if half else hour) + int(clock[2] or 0)
