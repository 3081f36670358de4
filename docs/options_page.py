"""Writes options.md from the options' declarations: python docs/options_page.py"""

from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.config import SolverConfig

import pyomo_bighype  # noqa: F401

PAGE = Path(__file__).with_name("options.md")
_INTRODUCTION = """\
# Options

<!-- Written by options_page.py from the declarations. Change those, and run it again. -->

An option can be a keyword of the factory, an entry of `solver.options`, an entry of `options={}` in
`solve`, or a keyword of `solve`. Each of these overrides those before it, and the last two hold for
one solve only. An unknown option raises a `BilevelError`.

All solvers take Pyomo's usual `tee`, `time_limit` (seconds), `threads` and `load_solutions`.
[`"bighype.persistent"`](again.md) has the options of `"bighype"`.
"""


def _table(title: str, config: Any, names: Any) -> str:
    lines = [f"## {title}", "", "| option | default | meaning |", "| --- | --- | --- |"]
    for name in names:
        option = config.get(name)
        meaning = " ".join(option._description.split()).replace("|", "\\|")
        lines.append(f"| `{name}` | `{option.value()!r}` | {meaning} |")
    return "\n".join(lines) + "\n"


def page() -> str:
    solvers = {name: pyo.SolverFactory(name).config for name in ("bighype", "bighype.mip")}
    tables = []
    for name, config in solvers.items():
        own = [key for key in config if key not in SolverConfig()]
        tables.append(_table(f'`SolverFactory("{name}")`', config, own))
    for name in ("bighype.bigm", "bighype.scholtes"):
        config = pyo.TransformationFactory(name).CONFIG
        tables.append(_table(f'`TransformationFactory("{name}")`', config, config))
    return "\n".join([_INTRODUCTION, *tables])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
