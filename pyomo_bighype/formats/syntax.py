"""Checks an MPS file line by line, and makes the plain copy that HiGHS reads.

HiGHS alone takes "1,5" for 1, skips an entry in a row that it does not know, and makes a new column
of a misspelt bound. In the copy, columns and rows are numbered, so no name can pass for a keyword.
"""

import re
from collections.abc import Callable

from pyomo_bighype.formats.text import FormatError, Text, quoted

SMALLEST_ENTRY = 1e-12  # HiGHS drops entries up to this size
_ORDER = {"ROWS": 1, "COLUMNS": 2, "RHS": 3, "RANGES": 3, "BOUNDS": 3, "ENDATA": 4}
_SENSES = ("MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE")
_LOWER, _UPPER = {"lower"}, {"upper"}
_BOUNDS_WITH_VALUE = {"LO": _LOWER, "LI": _LOWER, "UP": _UPPER, "UI": _UPPER, "FX": _LOWER | _UPPER}
_BOUNDS = _BOUNDS_WITH_VALUE | {"MI": _LOWER, "PL": _UPPER, "FR": _LOWER | _UPPER}
_BOUNDS["BV"] = _LOWER | _UPPER
_FIXED = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")


class CheckedMps:
    """`copy` holds the lines for HiGHS, where column `c7` is the one that `columns` gives 7.

    `rows` numbers the rows likewise, those of type N included.
    """

    def __init__(self, text: Text, split: Callable[[str], list[str]] = str.split) -> None:
        self.name, self.copy = "", ["NAME copy"]
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self._text, self._line, self._section = text, 0, ""
        self._seen: dict[str, str | None] = {}  # each section so far, with the name of its set
        self._given: set[object] = set()  # what this section or column has given a value
        self._free_rows: list[int] = []
        self._negative: dict[str, int] = {}  # the line of a column's upper bound below zero
        self._is_integer = False
        readers = {
            "OBJSENSE": self._sense, "ROWS": self._row, "COLUMNS": self._entries,
            "RHS": self._sides, "RANGES": self._sides, "BOUNDS": self._bound,
        }  # fmt: skip
        if not any(line.strip().upper() == "ENDATA" for line in reversed(text.lines)):
            raise text.cut_off("without ENDATA, which closes an MPS file")
        for self._line, line in text:
            if line.lstrip().startswith("*") or self._opens_section(line):
                continue
            if self._section not in readers:
                place = "after ENDATA" if self._section == "ENDATA" else "before ROWS"
                raise self._error(
                    f"{quoted(line.strip())} stands {place}. Remove it, or begin it with *."
                )
            readers[self._section](split(line))

    def _error(self, cause: str) -> FormatError:
        return self._text.error(self._line, cause)

    def _opens_section(self, line: str) -> bool:
        first, *rest = line.split()
        key = first.upper()
        if key == "NAME" and not self._seen.keys() & {"NAME", "ROWS"}:
            self.name, self._seen[key] = " ".join(rest), None
        elif key == "OBJSENSE" and len(rest) < 2 and not (rest and line[0].isspace()):
            self._open(key)
            if rest:
                self._sense(rest)
        elif key in _ORDER and not rest:
            self._open(key)
        elif self._section == "OBJSENSE" or line[0].isspace() or len(rest) > (key == "QSECTION"):
            return False
        else:
            raise self._error(
                f"{quoted(first)} is no section of a linear problem. Those are NAME, OBJSENSE, "
                f"{', '.join(_ORDER)}."
            )
        return True

    def _open(self, key: str) -> None:
        if self._section == "OBJSENSE" and not self._given:
            raise self._error("OBJSENSE is not followed by MIN or MAX.")
        for name, line in self._negative.items():
            if (name, "lower") not in self._given:
                raise self._text.error(
                    line,
                    f"column {quoted(name)} has a negative upper bound and no lower bound, which "
                    "solvers read in different ways. Give it a bound of type MI or LO.",
                )
        missing = [name for name in ("ROWS", "COLUMNS") if name not in self._seen]
        if key in self._seen or self._section == "ENDATA":
            raise self._error(f"{key} comes a second time, or after ENDATA.")
        if missing and _ORDER[missing[0]] < _ORDER.get(key, 0):
            raise self._error(f"{key} comes before {missing[0]}.")
        self._section, self._seen[key], self._given, self._negative = key, None, set(), {}
        if key != "OBJSENSE":
            self.copy.append(key)

    def _sense(self, words: list[str]) -> None:
        if len(words) != 1 or words[0].upper() not in _SENSES or self._given:
            raise self._error(f"OBJSENSE takes one MIN or MAX, not {quoted(' '.join(words))}.")
        self._given.add("sense")
        self.copy.insert(1, f"OBJSENSE\n {words[0][:3].upper()}")

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "L", "G", "E"):
            raise self._error("a line of ROWS holds a type, which is N, L, G or E, and a name.")
        kind, name = words[0].upper(), words[1]
        if name in self.rows:
            raise self._error(f"row {quoted(name)} is declared twice.")
        self.rows[name] = len(self.rows)
        if kind == "N":
            self._free_rows.append(self.rows[name])
        self.copy.append(f" {kind} r{self.rows[name]}")

    def _entries(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            expected = "'INTEND'" if self._is_integer else "'INTORG'"
            if words[2].upper() != expected:
                raise self._error(f"the next marker must be {expected}, not {quoted(words[2])}.")
            self._is_integer = not self._is_integer
            self.copy.append(f" marker 'MARKER' {expected}")
            return
        if len(words) not in (3, 5):
            raise self._error("a line of COLUMNS holds a column, and one or two rows with values.")
        if words[0] not in self.columns:
            self.columns[words[0]], self._given = len(self.columns), set()
        if (column := self.columns[words[0]]) != len(self.columns) - 1:
            raise self._error(f"column {quoted(words[0])} comes again. Keep its lines together.")
        for row, value in self._pairs(words[1:], False):
            if 0 < abs(value) <= SMALLEST_ENTRY and row not in self._free_rows:
                raise self._error(f"{value:g} is too small. Scale its row, or write 0.")
            self.copy.append(f" c{column} r{row} {value!r}")

    def _sides(self, words: list[str]) -> None:
        if not 2 <= len(words) <= 5:
            raise self._error(f"a line of {self._section} holds one or two rows with values.")
        self._belongs_to(words.pop(0) if len(words) % 2 else "")
        is_rhs = self._section == "RHS"
        for row, value in self._pairs(words, True):
            # A row of type N has no sides, but the objective's RHS is minus its constant.
            if row not in self._free_rows or (is_rhs and row == self._free_rows[0]):
                self.copy.append(f" set r{row} {value!r}")

    def _pairs(self, words: list[str], may_be_infinite: bool) -> list[tuple[int, float]]:
        pairs = []
        for name, word in zip(words[::2], words[1::2]):
            if name not in self.rows:
                raise self._error(f"row {quoted(name)} is not declared in ROWS.")
            if name in self._given:
                raise self._error(f"row {quoted(name)} is given a second value.")
            self._given.add(name)
            pairs.append((self.rows[name], self._text.number(self._line, word, may_be_infinite)))
        return pairs

    def _bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper() if words else "", words[1:]
        if kind not in _BOUNDS:
            raise self._error(f"{quoted(kind)} is not among the bounds {', '.join(_BOUNDS)}.")
        has_value = kind in _BOUNDS_WITH_VALUE or len(rest) == 3
        has_value |= len(rest) == 2 and rest[0] in self.columns and rest[1] not in self.columns
        if len(rest) - has_value not in (1, 2):
            raise self._error("a line of BOUNDS holds a type, a set, a column and a value.")
        value = self._text.number(self._line, rest.pop(), True) if has_value else 0.0
        if (name := rest.pop()) not in self.columns:
            raise self._error(f"column {quoted(name)} is not in COLUMNS, or the value is missing.")
        self._belongs_to("".join(rest))
        for side in sorted(_BOUNDS[kind]):
            if (name, side) in self._given:
                raise self._error(f"column {quoted(name)} is given a second {side} bound.")
            self._given.add((name, side))
        if kind in ("UP", "UI") and value < 0:
            self._negative[name] = self._line
        self.copy.append(f" {kind} set c{self.columns[name]} {value!r}")

    def _belongs_to(self, group: str) -> None:
        if self._seen[self._section] not in (None, group):
            raise self._error(f"{self._section} has a second set, {quoted(group)}. Keep only one.")
        self._seen[self._section] = group


def checked_mps(text: Text) -> CheckedMps:
    """Read the free format, or else the fixed one, in which a name may hold spaces."""
    try:
        return CheckedMps(text)
    except FormatError as error:
        try:
            return CheckedMps(text, _fixed_fields)
        except FormatError:
            raise error from None


def _fixed_fields(line: str) -> list[str]:
    fields = _FIXED.fullmatch(line.ljust(61))
    return [field.strip() for field in fields.groups() if field.strip()] if fields else line.split()
