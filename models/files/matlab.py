"""The matrices and numbers that a MATLAB file assigns, each row with its line.

The file is not run, so a statement that computes anything is refused. The Python readers of
MATPOWER cases, matpowercaseframes and Egret, skip such statements and keep no line numbers.
"""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from models.files.text import FileError, read_text

_STRING = r"""'[^']*'|"[^"]*\""""
_ASSIGNMENT = re.compile(r"(?:[A-Za-z]\w*\.)?([A-Za-z][\w.]*)\s*=\s*")
_NO_EFFECT = re.compile(r"function\b.*|(end(function)?|return|define_constants)\b|[;,\s]+")
_CLOSING = {"[": "]", "{": "}"}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Matrix(NamedTuple):
    line: int
    rows: list[Row]


def read_matrices(path: str | Path) -> dict[str, Matrix]:
    """Each field by its name, such as "bus" for `mpc.bus`. A number is a matrix of one cell."""
    matrices: dict[str, Matrix] = {}
    lines = _code(read_text(path).lines)
    for line, text in lines:
        while text:
            if skipped := _NO_EFFECT.match(text):
                text = text[skipped.end() :]
                continue
            if (assignment := _ASSIGNMENT.match(text)) is None:
                if not matrices:
                    break  # a title
                cause = f"'{text[:40]}' is not plain data, and the file is not run as a program."
                remedy = "Start a comment with %, or let MATPOWER's savecase write the case."
                raise FileError(path, f"{cause} {remedy}", line)
            name, text = assignment[1], text[assignment.end() :]
            matrices[name] = matrix = Matrix(line, [])
            if (closing := _CLOSING.get(text[:1])) is None:
                value, _, text = text.partition(";")
                matrix.rows.append(Row(line, [value.strip()]))
                continue
            line, text = _read_body(path, name, matrix, closing, text[1:], lines)
    return matrices


def _read_body(
    path: str | Path,
    name: str,
    matrix: Matrix,
    closing: str,
    opening: str,
    lines: Iterator[tuple[int, str]],
) -> tuple[int, str]:
    """Fill the matrix's rows. Returns the closing bracket's line, and what follows it there."""
    for line, text in chain([(matrix.line, opening)], lines):
        if _ASSIGNMENT.match(text):
            break
        inside, closed, rest = text.partition(closing)
        matrix.rows.extend(_rows(path, line, inside))
        if closed:
            return line, rest
    cause = f"'{name}' is not closed by '{closing};'. Is the file complete?"
    raise FileError(path, cause, matrix.line)


def _code(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The lines without comments and with emptied strings. "..." joins a line to the next."""
    depth, start, joined = 0, 0, ""
    for line, text in enumerate(lines, 1):
        depth += text.strip() == "%{"
        if depth:
            depth -= text.strip() == "%}"
            continue
        text = re.sub(rf"({_STRING})|[%#].*", lambda found: "''" if found[1] else "", text)
        text, goes_on, _ = text.partition("...")
        start, joined = start or line, f"{joined} {text}"
        if not goes_on:
            yield start, " ".join(joined.split())
            start, joined = 0, ""


def _rows(path: str | Path, line: int, text: str) -> Iterator[Row]:
    for part in filter(None, (part.strip(" ,") for part in text.split(";"))):
        if re.search(r"\d,\d", part) and re.search(r"\d [-\d]", part):
            cause = "has commas within numbers. Write a decimal point, and no thousands separator."
            raise FileError(path, cause, line)
        yield Row(line, re.split(r" ?, ?| ", part))
