"""Road networks and trips in the TNTP format of Transportation Networks for Research."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

from models.files.text import FileError, amount, decimal_mark, is_number, read_text, remark

_REMEDY = "Write numbers with a decimal point and no thousands separator."
# The fields in the format's order, each with the names that headers give it.
_FIELDS = {
    "first node": r"init|tail|from",
    "last node": r"term|head|to\b|to_?node",
    "capacity": r"cap",
    "length": r"len",
    "free-flow time": r"(free|ff)(?!.*speed)|(travel.?)?time|t_?0$",
    "B": r"b\b|alpha",
    "power": r"pow|beta",
}
_INFINITY = re.compile(r"\+?(inf(inity)?|∞)", re.I)
_SEVERAL_WORDS = r"\w+ node|free flow|free.flow time|speed limit|link type|.* [(\[][^ ]*[)\]]"
_Row = tuple[int, list[str]]  # a line's number and its cells


class Link(NamedTuple):
    """At a volume v, the travel time is free_time * (1 + b * (v / capacity) ** power)."""

    tail: int
    head: int
    capacity: float
    free_time: float
    b: float
    power: float


class Network(NamedTuple):
    links: list[Link]
    first_through_node: int = 1  # a route may start or end at a lower node, but not cross it


Trips = dict[tuple[int, int], float]


def read_network(path: str | Path) -> Network:
    """The open links of a `_net.tntp` file. Their speed limits, tolls and types are unused.

    A link is closed if its time is infinite at every volume: its capacity is 0 and B is not, or
    its free-flow time is `inf`. But a link of length 0 takes no time, where the file says `inf`.
    """
    metadata, lines = _sections(path)
    titles, rows = list[_Row](), list[_Row]()
    for line, text in lines:
        cells = _cells(text)
        if not cells:
            continue
        if is_number(cells[0]) and (rows or sum(map(is_number, cells)) > len(cells) / 2):
            rows.append((line, cells))
        elif not rows and sum(map(is_number, cells)) < len(_FIELDS) - 2:
            titles.append((line, cells))
        elif not text.startswith(("~", "#")) and (not rows or any(map(is_number, cells))):
            raise FileError(path, f"'{text[:40]}' is not a link. Start a comment with ~.", line)
    if all(":" in "".join(cells) for _, cells in rows):  # nothing, or trips
        raise FileError(path, "holds no links. Give a TNTP network file, such as town_net.tntp.")
    if "NUMBER OF LINKS" in metadata:
        line, cell = metadata["NUMBER OF LINKS"]
        if _node(path, line, cell) != len(rows):
            cause = f"announces {cell} links, but the file has {len(rows)}. Is it complete?"
            raise FileError(path, cause, line)
    links = _open_links(path, rows, _places(path, titles, rows))
    return Network(links, _node(path, *metadata.get("FIRST THRU NODE", (0, "1"))))


def _open_links(path: str | Path, rows: list[_Row], places: dict[str, int]) -> list[Link]:
    every = ((line, cell) for line, cells in rows for cell in cells)
    decimal, links, closed, instant = decimal_mark(path, every, True, _REMEDY), [], [], []
    for line, cells in rows:
        if len(cells) <= max(places.values()) or len(cells) != len(rows[0][1]):
            raise FileError(
                path,
                f"has {len(cells)} fields. All links need the same number, with these among "
                f"them: {', '.join(_FIELDS)}.",
                line,
            )
        tail, head = (_node(path, line, cells[places[end]]) for end in ("first node", "last node"))
        value = {
            field: math.inf
            if field in ("capacity", "free-flow time") and _INFINITY.fullmatch(cells[j])
            else amount(path, line, f"the {field}", cells[j], decimal)
            for field, j in places.items()
        }
        link = Link(tail, head, *(value[f] for f in ("capacity", "free-flow time", "B", "power")))
        if link.capacity == math.inf:  # no volume delays it
            link = link._replace(b=0.0)
        is_blocked, name = link.capacity == 0 and link.b > 0, f"{tail}-{head} (line {line})"
        if is_blocked or (link.free_time == math.inf and value.get("length") != 0):
            closed.append(name)
        elif link.free_time == math.inf:
            instant.append(name)
            links.append(link._replace(free_time=0.0))
        else:
            links.append(link)
    if not links:
        cause = "every link is closed, by a capacity of 0 or an infinite time. Check the columns."
        raise FileError(path, cause, rows[0][0])
    if closed:
        remark(path, "left out as closed, by a capacity of 0 or an infinite time", closed)
    if instant:
        remark(path, "these links have the length 0, so their time 'inf' was read as 0", instant)
    return links


def read_trips(path: str | Path) -> Trips:
    """The positive flows of a `_trips.tntp` file, by (origin, destination)."""
    metadata, lines = _sections(path)
    origin, entries = None, dict[tuple[int, int], tuple[int, str]]()
    for line, text in lines:
        text = text.replace('"', " ").partition("~")[0]
        if opening := re.match(r"[\s,;]*origin[\s,;:]*(\d+)(?![.\d])", text, re.I):
            origin, text = _node(path, line, opening[1]), text[opening.end() :]
        if text.startswith("#") or (origin is None and not re.match(r"\W*\d+\s*:.*;", text)):
            continue  # a title
        for entry in filter(None, (part.strip(" \t,") for part in text.split(";"))):
            destination, colon, flow = (part.strip(" \t,") for part in entry.partition(":"))
            if origin is None or not colon:
                raise FileError(
                    path,
                    f"'{entry[:40]}' is not a trip. After a line 'Origin 1', write '2 : 100.0;'.",
                    line,
                )
            pair = origin, _node(path, line, destination)
            if pair in entries:
                cause = f"repeats the trips from {origin} to {pair[1]} of line {entries[pair][0]}."
                raise FileError(path, cause, line)
            entries[pair] = line, flow
    if not entries:
        raise FileError(path, "holds no trips. Give a TNTP trips file, such as town_trips.tntp.")
    announced = [metadata["TOTAL OD FLOW"]] if "TOTAL OD FLOW" in metadata else []
    decimal = decimal_mark(path, [*entries.values(), *announced], True, _REMEDY)
    flows = {
        pair: amount(path, line, f"the flow from {pair[0]} to {pair[1]}", cell, decimal)
        for pair, (line, cell) in entries.items()
    }
    for line, cell in announced:
        total, found = amount(path, line, "the total flow", cell, decimal), sum(flows.values())
        if abs(total - found) > max(0.5, 1e-4 * total):  # published totals are rounded
            cause = f"announces {cell} trips, but the file has {found:.10g}. Is it complete?"
            raise FileError(path, cause, line)
    return {pair: flow for pair, flow in flows.items() if flow > 0 and pair[0] != pair[1]}


def _sections(path: str | Path) -> tuple[dict[str, tuple[int, str]], list[tuple[int, str]]]:
    """The line and value of each `<KEY>`, and the other lines that hold anything."""
    metadata, lines = {}, []
    for line, text in enumerate(read_text(path).lines, 1):
        text = re.sub(r"[^\S\t]", " ", text).strip()
        if tag := re.match(r'[",;]*<([^>]+)>(.*)', text):
            value = tag[2].partition("~")[0].strip(' \t,;"')
            metadata[" ".join(tag[1].upper().split())] = line, value
        elif text:
            lines.append((line, text))
    return metadata, lines


def _cells(text: str) -> list[str]:
    """A line's fields. A gap between two separators is kept, so that nothing shifts."""
    text = text.lstrip("~").partition("~")[0] if not re.match(r"~\W*\d", text) else ""
    text = text.strip(" \t;,").removesuffix('";"').strip(" \t;,")
    separator = next((s for s in ";\t" if text.count(s) >= len(_FIELDS) - 1), None)
    if separator is None and text.count(",") >= max(len(_FIELDS) - 1, len(text.split()) - 1):
        separator = ","
    if separator is None or separator == "\t":  # people align columns with several tabs
        text = text.partition(";")[0]
        numeric = re.match(r'"?\d', text) or separator is None
        cells = text.split() if numeric else [cell for cell in text.split("\t") if cell.strip()]
    else:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip(' "') for cell in cells]


def _places(path: str | Path, titles: list[_Row], rows: list[_Row]) -> dict[str, int]:
    """The column of each field: where a header puts it, or else where the format does."""
    usual, width = {field: j for j, field in enumerate(_FIELDS)}, len(rows[0][1])
    remedy = (
        "Name the columns init_node, term_node, capacity, length, free_flow_time, b and power, "
        "or put them in that order and remove the header."
    )
    headers = [(line, _joined(cells)) for line, cells in reversed(titles)]
    for _, names in headers:
        if set(found := _named(names)) >= set(_FIELDS) - {"length"} and len(names) <= width + 1:
            return found
    for line, names in headers:
        if len(names) == width:  # a title or a comment seldom has a word for each column
            found = _named(names)
            if not found or not found.items() <= usual.items():
                missing = ", ".join(field for field in _FIELDS if field not in found)
                raise FileError(path, f"the header names no column for: {missing}. {remedy}", line)
            return usual
    first, second, third = ({cells[j] for _, cells in rows if cells[2:]} for j in range(3))
    if width > len(_FIELDS) and len(first) == len(rows) and len(third) > 2 and second == third:
        cause = "the first column seems to number the links, and the third to hold nodes."
        raise FileError(path, f"{cause} {remedy}", rows[0][0])
    return usual


def _joined(cells: list[str]) -> list[str]:
    """A header's names, where those of several words were split at their spaces."""
    names = cells[:1]
    for cell in cells[1:]:
        if re.fullmatch(_SEVERAL_WORDS, f"{names[-1]} {cell}", re.I):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _named(names: list[str]) -> dict[str, int]:
    """The first column that bears each field's name."""
    return {
        field: j
        for field, pattern in _FIELDS.items()
        for j, name in reversed(list(enumerate(names)))
        if re.match(pattern, name, re.I)
    }


def _node(path: str | Path, line: int, cell: str) -> int:
    if not (whole := re.fullmatch(r"([0-9]+)([.,]00?)?", cell)):
        raise FileError(path, f"'{cell[:40]}' is not a whole number.", line)
    return int(whole[1])
