"""A text file as numbered lines, with errors that name the file and the line."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from pyomo_bighype.errors import BilevelError

MAX_BYTES = 100_000_000  # unpacked. The Pyomo model of such a file takes about a gigabyte.
_GZIP = b"\x1f\x8b"
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?|inf|infinity)", re.I)
_INFINITE = 1e20  # HiGHS's limit; files mostly write 1e30
_SHOWN = 60  # characters of a word in a message


class FormatError(BilevelError):
    """A file that cannot be read."""


class Text:
    """The lines of a file, which may be packed by gzip."""

    def __init__(self, path: Path) -> None:
        self.path = path
        content = _decoded(self._bytes()).replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in content:
            raise self.error(None, "this is not a text file. Give plain text, or pack it by gzip.")
        self.lines = content.rstrip("\x1a").rstrip().split("\n")  # DOS ends a file with Ctrl-Z

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """The lines that are not empty, with their numbers."""
        return ((k, line) for k, line in enumerate(self.lines, 1) if line.strip())

    def error(self, line: int | None, cause: str) -> FormatError:
        return FormatError(f"{self.path}{'' if line is None else f', line {line}'}: {cause}")

    def cut_off(self, cause: str) -> FormatError:
        return self.error(len(self.lines), f"the file ends {cause}. It may be cut off.")

    def number(self, line: int, word: str, may_be_infinite: bool = False) -> float:
        if not _NUMBER.fullmatch(word):
            raise self.error(line, f"{quoted(word)} is not a number. Write one as in -1234.5.")
        value = float(word.lower().replace("d", "e"))
        if abs(value) < _INFINITE:
            return value
        if not may_be_infinite:
            raise self.error(line, f"{quoted(word)} is too large. Keep it below {_INFINITE:g}.")
        return math.copysign(math.inf, value)

    def _bytes(self) -> bytes:
        try:
            with self.path.open("rb") as file:
                is_packed = file.peek(2)[:2] == _GZIP
                data = (gzip.GzipFile(fileobj=file) if is_packed else file).read(MAX_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.error(None, f"the gzip data is cut off or damaged ({error}).") from error
        except OSError as error:
            raise self.error(None, f"the file cannot be read ({error.strerror}).") from error
        if len(data) > MAX_BYTES:
            raise self.error(None, f"the text is longer than the limit of {MAX_BYTES / 1e6:g} MB.")
        return data


def quoted(word: str) -> str:
    """A word of a file for a message: short, and without characters that steer a terminal."""
    return repr(word if len(word) <= _SHOWN else word[:_SHOWN] + "...")


def _decoded(data: bytes) -> str:
    is_wide = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    try:
        return data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # what CPLEX writes
