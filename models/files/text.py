"""Text and numbers, as editors and spreadsheets save them."""

import codecs
import csv
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

LOG = logging.getLogger("models.files")
_MARKS = (  # UTF-32 comes first, because its little-endian mark begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}


class FileError(ValueError):
    """A file that cannot be used. The message names the place, the cause and the remedy."""

    def __init__(self, path: str | Path, cause: str, line: int | None = None) -> None:
        super().__init__(f"{path}{f', line {line}' if line else ''}: {cause}")


def remark(path: str | Path, what: str, items: Sequence[object] = ()) -> None:
    """Tell the user what was left out or changed. By default it goes to standard error."""
    listed = ", ".join(map(str, items[:8])) + f" and {len(items) - 8} more" * (len(items) > 8)
    LOG.warning("%s: %s", path, f"{what}: {listed}." if items else what)


class Text(NamedTuple):
    lines: list[str]
    guessed: bool  # the file is in some code page, and was read as Windows-1252


def read_text(path: str | Path, encoding: str | None = None) -> Text:
    """A file's lines. A byte-order mark overrides `encoding`."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror}).") from error
    for magic, kind in _NOT_TEXT.items():
        if raw.startswith(magic):
            raise FileError(path, f"is {kind}. Save or unpack it as plain text.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw.count(0) > len(raw) / 4:  # digits in UTF-16 are half zeros
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise FileError(path, f"is not {encoding} text. Save it as UTF-8.") from error
        text, guessed = raw.decode("cp1252", errors="replace"), True
    if "\0" in text.rstrip("\0"):
        raise FileError(path, "is not text. Save it as plain text in UTF-8.")
    text = unicodedata.normalize("NFC", text.rstrip("\0").translate(_INVISIBLE))
    return Text(re.split(r"\r\n|\r|\n", text), guessed)


def number(cell: str, decimal: str) -> float | None:
    """A cell's value under the decimal mark "." or ",", or None if it is no finite number."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    if not _SPELLINGS[decimal].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(
    path: str | Path, cells: Iterable[tuple[int, str]], points_are_usual: bool, remedy: str
) -> str:
    """The decimal mark of a file's (line, cell) pairs.

    One cell such as 0,25 settles it. 1,250 does not, nor does 1.250 unless `points_are_usual`.
    """
    doubt = None
    for line, cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if point != comma and doubt is None and ("," in cell or not points_are_usual):
            cause = f"'{cell}' may be {point:g} or {comma:g}, and no other number tells. {remedy}"
            doubt = FileError(path, cause, line)
    if doubt is not None:
        raise doubt
    return "."


def amount(path: str | Path, line: int, what: str, cell: str, decimal: str) -> float:
    """A cell that must hold a number of at least zero."""
    value = number(cell, decimal)
    if value is not None and value >= 0:
        return value
    if not cell:
        cause = "is missing. Fill it in."
    elif value is not None:
        cause = f"is '{cell}', and cannot be negative."
    elif is_number(cell):
        cause = f"is '{cell}', but the file's decimal mark is '{decimal}'. Use one mark throughout."
    else:
        cause = f"is '{cell[:40]}', which is not a number. Write a plain number."
    raise FileError(path, f"{what} {cause}", line)


def write_table(path: str | Path, rows: Iterable[Sequence[str | float]]) -> None:
    """Write a CSV file for a spreadsheet, in which every string stays text.

    A spreadsheet would run "=A1" and turn "007" or "1-2" into a number or a date. So a string
    gets a leading apostrophe, unless it starts with a letter and reads as no date or truth value.
    """
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    converted = re.compile(rf"[\W\d_]|(true|false)$|({months})[a-z]*[\W\d]*\d$", re.I)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    # Spreadsheets take a file without the byte-order mark to be in a legacy code page.
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
            [f"'{c}" if isinstance(c, str) and converted.match(c) else c for c in row]
            for row in rows
        )
