"""The AUX file, which says what belongs to the follower."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_bighype.formats.text import Text, quoted

# Each key that takes one word, with the index format's key of the same meaning.
_KEYS = {key: key for key in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")}
_KEYS |= {"@NUMVARS": "N", "@NUMCONSTRS": "M", "@NUMCONSTR": "M", "@OBJSENSE": "OS"}
_LABELS = ("@NAME", "@MPS", "@LP")  # these take a line
_LISTS = {
    "@VARSBEGIN": (("LC", "LO"), ("@VARSEND",)),
    "@CONSTRSBEGIN": (("LR",), ("@CONSTRSEND", "@CONSTREND")),
    "@CONSTRBEGIN": (("LR",), ("@CONSTREND", "@CONSTRSEND")),
}
_OPENERS = {*_KEYS, *_LABELS, *_LISTS}
_MAXIMISES = dict.fromkeys(("-1", "MAX", "MAXIMIZE", "MAXIMISE"), True)
_MAXIMISES |= dict.fromkeys(("1", "+1", "MIN", "MINIMIZE", "MINIMISE"), False)
_INDEX = re.compile("0|[1-9][0-9]{0,17}")


class Word(NamedTuple):
    line: int
    text: str


class Auxiliary:
    """The follower's `costs` and sense, and for interdiction the leader's `prices` and `budget`."""

    def __init__(self, path: Path) -> None:
        self._text, self.name, self._by_name = Text(path), "", False
        self._words: defaultdict[str, list[Word]] = defaultdict(list)
        self._read()
        for key in ("N", "M", "OS", "IB"):
            for line, _ in self._words[key][1:2]:
                raise self._text.error(line, f"{self._spelt(key)} is given a second time.")
        self._require_count("N", "LC", "columns")
        self._require_count("N", "LO", "costs")
        self._require_count("M", "LR", "rows")
        if not self._words["LC"]:
            raise self._text.error(self._words["N"][0].line, "the follower has no column.")
        self.costs, self.prices = self._numbers("LO"), self._numbers("IC")
        self.maximises = self._maximises()
        self.budget = None
        if self.prices or self._words["IB"]:
            self.budget = self._text.number(*self._required("IB"))

    def places(self, columns: list[str], rows: list[str]) -> tuple[list[int], list[int]]:
        """Where the follower's columns and rows stand among those of the whole problem."""
        words = self._words["LC"] + self._words["LR"]
        has_names = not all(_INDEX.fullmatch(word.text) for word in words)
        return (
            self._find(self._words["LC"], columns, "column", has_names),
            self._find(self._words["LR"], rows, "row", has_names),
        )

    def require_prices(self, count: int) -> None:
        if len(self.prices) != count:
            raise self._text.error(
                self._words["IB"][0].line,
                f"IC is given {len(self.prices)} times, but the MPS file has {count} columns.",
            )

    def _read(self) -> None:
        lines = iter(self._text)
        pending: list[Word] = []  # the rest of the present line, backwards

        def stream() -> Iterator[Word]:
            for number, line in lines:
                pending[:] = [Word(number, word) for word in reversed(line.split())]
                while pending:
                    yield pending.pop()

        words = stream()
        for line, word in words:
            if word.startswith("#"):
                pending.clear()
            elif (key := word.upper()) in _KEYS:
                self._by_name |= key.startswith("@NUM")
                if (value := next(words, None)) is None:
                    raise self._text.cut_off(f"before the value of {key}")
                self._words[_KEYS[key]].append(value)
            elif key in _LISTS:
                self._by_name = True
                self._read_list(key, words)
            elif key in _LABELS:
                if (first := next(words, None)) is None:
                    raise self._text.cut_off(f"before the value of {key}")
                if first.text.startswith("@") and first.text.upper() in _OPENERS:
                    pending.append(first)  # the label is empty
                    continue
                if key == "@NAME":
                    self.name = " ".join(part.text for part in (first, *reversed(pending)))
                pending.clear()
            else:
                raise self._text.error(
                    line, f"{quoted(word)} is no key of an AUX file. Begin a comment with #."
                )

    def _read_list(self, key: str, words: Iterator[Word]) -> None:
        (targets, ends), entries = _LISTS[key], []
        for word in words:
            if word.text.upper() in ends:
                break
            if word.text.startswith("@") and word.text.upper() in _OPENERS:
                raise self._text.error(word.line, f"{word.text} comes before {ends[0]}.")
            entries.append(word)
        else:
            raise self._text.cut_off(f"before {ends[0]}")
        for k, target in enumerate(targets):
            self._words[target] += entries[k :: len(targets)]
        if "LO" in targets:  # a missing cost shifts the rest, so its line is found first
            for cost in entries[1::2]:
                self._text.number(*cost)

    def _spelt(self, key: str) -> str:
        names = {"N": "@NUMVARS", "M": "@NUMCONSTRS", "OS": "@OBJSENSE"}
        return names.get(key, key) if self._by_name else key

    def _required(self, key: str) -> Word:
        if not self._words[key]:
            raise self._text.cut_off(f"without {self._spelt(key)}")
        return self._words[key][0]

    def _require_count(self, key: str, listed: str, things: str) -> None:
        (line, word), count = self._required(key), len(self._words[listed])
        if self._text.number(line, word) != count:
            raise self._text.error(
                line, f"{self._spelt(key)} is {word}, but the file lists {count} {things}."
            )

    def _numbers(self, key: str) -> list[float]:
        return [self._text.number(*word) for word in self._words[key]]

    def _maximises(self) -> bool:
        if self._by_name and not self._words["OS"]:
            return False
        line, word = self._required("OS")
        if (sense := re.sub(r"\.0*$", "", word.upper())) not in _MAXIMISES:
            raise self._text.error(
                line, f"{self._spelt('OS')} is {quoted(word)}. Give 1 or MIN, or else -1 or MAX."
            )
        return _MAXIMISES[sense]

    def _find(self, words: list[Word], names: list[str], kind: str, has_names: bool) -> list[int]:
        """Whole numbers are indices, unless the file uses names and these are names too."""
        place = {name: k for k, name in enumerate(names)}
        are_names = self._by_name or not all(_INDEX.fullmatch(word.text) for word in words)
        are_names |= has_names and all(word.text in place for word in words)
        found: dict[int, None] = {}
        for line, word in words:
            if are_names and word not in place:
                raise self._text.error(line, f"the problem has no {kind} named {quoted(word)}.")
            if (k := place[word] if are_names else int(word)) >= len(names):
                raise self._text.error(
                    line, f"there is no {kind} {k}: the problem has {len(names)}, counted from 0."
                )
            if k in found:
                raise self._text.error(line, f"{kind} {quoted(word)} is listed twice.")
            found[k] = None
        return list(found)


def auxiliary_text(name: str, mps: str, costs: dict[str, float], rows: list[str]) -> str:
    """The name format, for a follower that minimises."""
    lines = [
        "@NUMVARS", len(costs), "@NUMCONSTRS", len(rows),
        "@VARSBEGIN", *(f"{column} {cost!r}" for column, cost in costs.items()), "@VARSEND",
        "@CONSTRSBEGIN", *rows, "@CONSTRSEND", "@NAME", name, "@MPS", mps,
    ]  # fmt: skip
    return "".join(f"{line}\n" for line in lines)


def beside(path: Path) -> list[Path]:
    """The names that the AUX file of an MPS file may have, the usual one first."""
    name = re.sub(r"\.gz$", "", path.name, flags=re.I)
    stem = re.sub(r"\.(mps|lp)$", "", name, flags=re.I)
    endings = [f"{stem}.aux", f"{stem}.AUX", f"{stem}.aux.gz", f"{name}.aux", f"{stem}.txt"]
    return [path.parent / ending for ending in endings]
