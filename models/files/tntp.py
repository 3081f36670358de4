"""Road networks and trips in the TNTP format of Transportation Networks for Research."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from models.files.text import FileError, amount, decimal_mark, is_number, read_text

_REMEDY = "Write numbers with a decimal point and no thousands separator."
# The fields in the format's order, each with the names that headers give it.
_FIELDS = {
    "first node": r"init|tail|from",
    "last node": r"term|head|to\b|to_?node",
    "capacity": r"cap",
    "length": r"len",
    "free-flow time": r"free|ff",
    "B": r"b$|alpha",
    "power": r"pow|beta",
}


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
    """The links of a `_net.tntp` file. Their lengths, speed limits, tolls and types are unused."""
    metadata, lines = _sections(path)
    places, rows = list(range(len(_FIELDS))), list[tuple[int, list[str]]]()
    for line, text in lines:
        cells = _cells(text)
        if not cells:
            continue
        if is_number(cells[0]) and (rows or sum(map(is_number, cells)) > len(cells) / 2):
            rows.append((line, cells))
        elif not rows and sum(map(is_number, cells)) < len(_FIELDS) - 2:
            places = _columns(cells) or places  # a title, or the header
        elif not text.startswith(("~", "#")) and (not rows or any(map(is_number, cells))):
            raise FileError(path, f"'{text[:40]}' is not a link. Start a comment with ~.", line)
    if all(":" in "".join(cells) for _, cells in rows):  # nothing, or trips
        raise FileError(path, "holds no links. Give a TNTP network file, such as town_net.tntp.")
    every = ((line, cell) for line, cells in rows for cell in cells)
    decimal, links = decimal_mark(path, every, True, _REMEDY), []
    for line, cells in rows:
        if len(cells) <= max(places) or len(cells) != len(rows[0][1]):
            raise FileError(
                path,
                f"has {len(cells)} fields. All links need the same number, with these among "
                f"them: {', '.join(_FIELDS)}.",
                line,
            )
        tail, head = (_node(path, line, cells[j]) for j in places[:2])
        capacity, _, free_time, b, power = (
            amount(path, line, f"the {field}", cells[j], decimal)
            for field, j in list(zip(_FIELDS, places))[2:]
        )
        if capacity == 0 and b > 0:
            raise FileError(path, "the capacity is 0. Remove the link, or give it one.", line)
        links.append(Link(tail, head, capacity, free_time, b, power))
    if "NUMBER OF LINKS" in metadata:
        line, cell = metadata["NUMBER OF LINKS"]
        if _node(path, line, cell) != len(links):
            cause = f"announces {cell} links, but the file has {len(links)}. Is it complete?"
            raise FileError(path, cause, line)
    return Network(links, _node(path, *metadata.get("FIRST THRU NODE", (0, "1"))))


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


def _columns(header: list[str]) -> list[int] | None:
    """Where each field stands, if the line is a header that names them all."""
    if any(name.lower() in ("node", "flow") or name.startswith("(") for name in header):
        return None  # names of several words, split at their spaces
    places = [
        next((j for j, name in enumerate(header) if re.match(pattern, name, re.I)), -1)
        for pattern in _FIELDS.values()
    ]
    return None if -1 in places else places


def _node(path: str | Path, line: int, cell: str) -> int:
    if not (whole := re.fullmatch(r"([0-9]+)([.,]00?)?", cell)):
        raise FileError(path, f"'{cell[:40]}' is not a whole number.", line)
    return int(whole[1])
