"""Finds the table in a CSV file of hourly rows: its separator, header, units and body."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from models.files.text import FileError, is_number, remark
from models.files.times import is_time

_UNIT = re.compile(r"[(\[].*[)\]]|[kmg]?(wh?|j)|-", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    """The header, the units and the rows of the body all have one width."""

    separator: str
    titles: list[Row]
    header: Row
    units: list[str]  # empty strings if there is no row of units
    body: list[Row]


def find_table(path: str | Path, lines: list[str]) -> Table:
    """Titles, comments, repeated headers and notes below the table are left out of its body."""
    separator, rows = _rows(path, lines)
    counted = [row.cells for row in rows if any(map(is_number, row.cells))]
    if not counted:
        raise FileError(path, "holds no loads. Give a header, then a row of numbers for each hour.")
    width = Counter(map(len, counted)).most_common(1)[0][0]
    indent = min(next(j for j, cell in enumerate(cells) if cell) for cells in counted)
    top = _header_index(path, rows, width, indent)
    header, body, units = rows[top], rows[top + 1 :], Row(0, [])
    if body and _is_units(body[0].cells):
        units, *body = body
    repeats = (header.cells, units.cells)
    body = [row for row in body if row.cells not in repeats and not row.cells[0].startswith("#")]
    while body and _is_note(body[-1].cells, width - indent):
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
    used = {row.line for row in (header, units, *body)}
    if unused := [row.line for row in rows if row.line not in used]:
        remark(path, "left out the titles, notes or repeated headers in these lines", unused)
    header, units, *body = (
        Row(line, cells + [""] * (width - len(cells))) for line, cells in (header, units, *body)
    )
    return Table(separator, rows[:top], header, units.cells, body)


def _rows(path: str | Path, lines: list[str]) -> tuple[str, list[Row]]:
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
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(path, f"is not a table ({error}). Check its quotes.", line) from error
    return separator, rows


def _header_index(path: str | Path, rows: list[Row], width: int, indent: int) -> int:
    def opens_data(k: int) -> bool:
        cells = rows[k].cells
        if len(cells) <= indent + (width > indent + 1) or not any(map(is_number, cells)):
            return False
        if is_number(cells[indent]) or is_time(cells[indent]):
            return True
        # A column of words, such as the name of the site, may stand before the time.
        below = rows[k + 1].cells[indent:] if k + 1 < len(rows) else [None]
        return len(cells) >= width and (any(map(is_time, cells)) or cells[indent] in below[:1])

    start = next(filter(opens_data, range(len(rows))), None)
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
        and not _is_units(row.cells)
    ]
    if worded:
        return worded[-1]
    return start - 2 if start > 1 and _is_units(rows[start - 1].cells) else start - 1


def _is_units(cells: list[str]) -> bool:
    """Whether the last cell, or most of those after the first, hold nothing but a unit."""
    found = [bool(_UNIT.fullmatch(cell)) for cell in cells[1:] or cells if cell]
    return not any(map(is_number, cells)) and (found[-1] or sum(found) > len(found) / 2)


def _is_note(cells: list[str], width: int) -> bool:
    """Whether a row is a few words below a table of several columns."""
    first, is_short = next(filter(None, cells)), sum(map(bool, cells)) < width
    return is_short and not re.match(r"\W*\d", first) and not any(map(is_number, cells))
