"""The examples in the README and the manual."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent


def examples(page, language="python"):
    """Each block in the language, after as many empty lines as keep the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(rf"^ *```{language} *\n(.*?)^ *```", text, re.M | re.S)
    return ["\n" * text.count("\n", 0, b.start(1)) + textwrap.dedent(b[1]) for b in blocks]


def promised(code):
    """The output that comments give, as in `print(1 + 1)  # 2`. A comment in words gives none."""
    return re.findall(r"^print\(.*\)  # ((?:[-\[(\d]|True|False|\w+$).*)", code, re.M)
