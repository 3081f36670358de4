"""The positions of a road network's nodes, from a TNTP node file."""

import re
from pathlib import Path

from models.files.text import FileError, is_number, number, read_text

Positions = dict[int, tuple[float, float]]

_NAMES = (r"x|lon|east", r"y|lat|north")


def read_nodes(path: str | Path) -> Positions:
    """Each node's (x, y), from lines of a node, x and y. A header may put y before x."""
    positions: Positions = {}
    columns = [1, 2]
    for line, text in enumerate(read_text(path).lines, 1):
        if text.lstrip().startswith(("~", "#", "<")) or not (cells := _cells(text)):
            continue
        if not positions and not is_number(cells[0]):
            named = [_column(cells, pattern) for pattern in _NAMES]
            columns = named if all(named) else columns
            continue
        if len(cells) <= max(columns) or not re.fullmatch(r"[0-9]+", cells[0]):
            cause = f"'{text.strip()[:40]}' is not a node with its x and y."
            raise FileError(path, f"{cause} Start a comment with ~.", line)
        if len(cells) > 6:
            raise FileError(path, "has too many columns. Give a file such as town_node.tntp.", line)
        x, y = (_coordinate(path, line, cells[j]) for j in columns)
        if positions.setdefault(int(cells[0]), (x, y)) != (x, y):
            raise FileError(path, f"gives node {cells[0]} a second position. Remove one.", line)
    if not positions:
        raise FileError(path, "holds no nodes. Give a TNTP node file, such as town_node.tntp.")
    return positions


def node_file_of(network: Path) -> Path | None:
    """The node file that lies beside a network file, as town_node.tntp beside town_net.tntp."""
    stem = network.stem.lower().removesuffix("_net")
    wanted = {f"{stem}_{word}{network.suffix.lower()}" for word in ("node", "nodes")}
    return next((p for p in sorted(network.parent.iterdir()) if p.name.lower() in wanted), None)


def _cells(text: str) -> list[str]:
    """A comma separates only where nothing else does, since it may be a decimal mark."""
    text = text.partition("~")[0].replace('"', " ").strip(" \t;,")
    cells = [cell.strip(",") for cell in re.split(r"[\s;]+", text)]
    return [cell for cell in (cells if len(cells) > 2 else re.split(r"[\s;,]+", text)) if cell]


def _column(names: list[str], pattern: str) -> int:
    """The first column after the node's with such a name, or zero."""
    return next((j for j, name in enumerate(names) if j and re.match(pattern, name, re.I)), 0)


def _coordinate(path: str | Path, line: int, cell: str) -> float:
    value = number(cell, "," if "," in cell and "." not in cell else ".")
    if value is None:
        raise FileError(path, f"'{cell[:40]}' is not a coordinate. Write a plain number.", line)
    return value
