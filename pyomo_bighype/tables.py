"""A small report, as text for a terminal and as HTML for a notebook."""

from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    footer: str = ""

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(filter(None, [self.title, *lines, self.footer]))

    def html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = line(self.header, "th") * bool(self.header) + "".join(
            line(row, "td") for row in self.rows
        )
        footer = f"<p>{escape(self.footer)}</p>" if self.footer else ""
        return f"<table><caption>{escape(self.title)}</caption>{body}</table>{footer}"
