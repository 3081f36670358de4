"""Writes the reference pages that come from the code: python docs/reference_pages.py

api.md comes from the docstrings of the public names, and options.md from the options' declarations.
"""

import inspect
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.config import SolverConfig

import pyomo_bighype as bh
from pyomo_bighype.analysis.comparison import Comparison, Row
from pyomo_bighype.analysis.derivatives import Sensitivity
from pyomo_bighype.analysis.matrices import FollowerView, GameView
from pyomo_bighype.analysis.verification import PlayerCheck, Verification
from pyomo_bighype.methods.solve import Certificate
from pyomo_bighype.modeling.shared import SharedConstraintData
from pyomo_bighype.solvers.hypergradient import Iteration, LocalOptimum

FOLDER = Path(__file__).with_name("reference")
_NOTICE = "<!-- Written by reference_pages.py. Change the code, and run `make pages`. -->"
_RETURNED = (
    Verification, PlayerCheck, Sensitivity, Comparison, Row, GameView, FollowerView, LocalOptimum,
    Iteration, Certificate,
)  # fmt: skip
_API = f"""\
# Functions and classes

{_NOTICE}

After `import pyomo_bighype as bh`, these names are the public interface, with `bh.__version__`, the
[solvers](options.md) and the [transformations](transformations.md). Every other module is private.

The functions work at the values that a model holds, before or after a solve, and only `equilibrium`
changes the model. A variable that they need and that has no value raises a `BilevelError`. The
plots need the extra `plot`, and draw on `ax` if you give one.
"""
_OPTIONS = f"""\
# Options

{_NOTICE}

An option can be a keyword of the factory, an entry of `solver.options`, an entry of `options={{}}`
in `solve`, or a keyword of `solve`. Each of these overrides those before it, and the last two hold
for one solve only. An unknown option raises a `BilevelError`.

All solvers take Pyomo's usual `tee`, `time_limit` (in seconds), `threads` and `load_solutions`.
Those of `pyomo.environ.SolverFactory` also take `logfile` and `report_timing` in `solve`.
`"bighype.persistent"` has the options of `"bighype"`.
"""
_PPG = 'With method="ppg": '


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def _call(name: str, function: Any) -> str:
    """The signature, without annotations."""
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _members(owner: type) -> list[str]:
    """A table of the properties and methods that the class itself declares."""
    rows = []
    for name, member in vars(owner).items():
        is_method = inspect.isfunction(member)
        if name[0] != "_" and (is_method or isinstance(member, property | cached_property)):
            shown = _call(name, member) if is_method else name
            rows.append(f"| `{shown}` | {_cell(_docstring(member))} |")
    return ["\n".join(["| member | meaning |", "| --- | --- |", *rows])] if rows else []


def _docstring(thing: Any) -> str:
    if not thing.__doc__:
        raise ValueError(f"{thing} is public, so it needs a docstring.")
    return inspect.cleandoc(thing.__doc__)


def _entry(name: str, thing: Any) -> list[str]:
    if inspect.isfunction(thing):
        return [f"### {name}", f"`bh.{_call(name, thing)}`", _docstring(thing)]
    owner = SharedConstraintData if thing is bh.SharedConstraint else thing
    return [f"### {name}", _docstring(thing), *_members(owner)]


def api() -> str:
    public = {name: getattr(bh, name) for name in bh.__all__}
    public |= {f"plot.{name}": getattr(bh.plot, name) for name in bh.plot.__all__}
    sections = {
        "Classes": {name: thing for name, thing in public.items() if inspect.isclass(thing)},
        "Functions": {name: thing for name, thing in public.items() if inspect.isfunction(thing)},
        "What functions and solvers return": {kind.__name__: kind for kind in _RETURNED},
    }
    parts = [_API.rstrip()]
    for title, things in sections.items():
        parts += [f"## {title}", *(part for item in things.items() for part in _entry(*item))]
    return "\n\n".join(parts) + "\n"


def _options(title: str, config: Any, names: Iterable[str]) -> str:
    lines = [f"## {title}", "", "| option | default | meaning |", "| --- | --- | --- |"]
    for name in names:
        option = config.get(name)
        meaning = _cell(option._description.removeprefix(_PPG))
        lines.append(f"| `{name}` | `{option.value()!r}` | {meaning[0].upper()}{meaning[1:]} |")
    return "\n".join(lines) + "\n"


def options() -> str:
    tables = []
    for name in ("bighype", "bighype.mip"):
        config = pyo.SolverFactory(name).config
        own = [key for key in config if key not in SolverConfig()]
        ppg = [key for key in own if config.get(key)._description.startswith(_PPG)]
        tables.append(_options(f'`"{name}"`', config, (key for key in own if key not in ppg)))
        if ppg:
            tables.append(_options('With `method="ppg"`', config, ppg))
            tables.append(
                "[The paper's algorithm](../explanation/paper.md#default-parameters) explains "
                "these and their defaults.\nGiving one to the default method is an error.\n"
            )
    for name in ("bighype.bigm", "bighype.scholtes"):
        config = pyo.TransformationFactory(name).CONFIG
        tables.append(_options(f'The transformation `"{name}"`', config, config))
    return "\n".join([_OPTIONS, *tables])


PAGES = {FOLDER / "api.md": api, FOLDER / "options.md": options}

if __name__ == "__main__":
    for path, text in PAGES.items():
        path.write_text(text(), encoding="utf-8")
