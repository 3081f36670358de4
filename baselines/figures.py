"""The measured figures, and the tables and sentences of the manual that show them.

    python -m baselines.figures

A benchmark that runs with `--record` stores its results in figures.json. Each function in `PARTS`
turns them into the text between `<!-- figures: NAME -->` and `<!-- end -->` on a page.
"""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "baselines" / "figures.json"
PAGES = (ROOT / "README.md", ROOT / "docs" / "benchmarks.md")
LINEAR = ("market", "pricing")  # the families whose rival is the MIP
PHASES = (
    "extraction", "set-up", "derivatives", "linear algebra", "leader step", "simplex", "vertices",
    "finish", "stationarity", "verification", "loading",
)  # fmt: skip
_TITLES = {
    "buildings": "{} buildings",
    "throughput": "{} buildings with a linear warranty",
    "heating": "{} buildings with a quadratic warranty",
    "cournot": "{} Cournot firms",
    "unlike": "{} heterogeneous plants",
    "roads": "a city of {} links",
    "market": "a day of offers on {} buses",
    "pricing": "tolls on {} trips",
}
_VERDICTS = {
    "global optimum": ("global",),
    "worse local optimum": ("local",),
    "feasible only": ("feasible",),
    "rightly infeasible or unbounded": ("infeasible", "unbounded"),
    "infeasible, but not proven so": ("unproven",),
    "unsolved": ("unsolved",),
    "refused or unchecked": ("refused", "unchecked"),
    "crash or false claim": ("crash", "false claim"),
}
_REGION = re.compile(r"(<!-- figures: (\w+) -->\n).*?(<!-- end -->)", re.S)

Rows = dict[str, dict[str, Any]]  # by case, such as "buildings:1000"


def load() -> dict[str, Any]:
    return json.loads(DATA.read_text(encoding="utf-8"))


def record(benchmark: str, results: dict[str, Any]) -> None:
    """Store these cases of a benchmark, keep its others, and write the pages."""
    data = load()
    data[benchmark] |= results
    DATA.write_text(_as_json(data), encoding="utf-8")
    publish()


def _as_json(data: dict[str, Any]) -> str:
    """One line for each case, so that a diff shows which were measured again."""
    sections = []
    for benchmark, cases in data.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(case)}" for name, case in cases.items())
        sections.append(f" {json.dumps(benchmark)}: {{\n" + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(sections) + "\n}\n"


def filled(text: str, data: dict[str, Any]) -> str:
    """A page with each of its marked regions written anew."""
    return _REGION.sub(lambda found: f"{found[1]}\n{PARTS[found[2]](data)}\n\n{found[3]}", text)


def publish() -> None:
    data = load()
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8"), data), encoding="utf-8")


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def _number(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:{',' * (abs(value) >= 1e4)}.6g}"


def _seconds(value: float) -> str:
    return f"{value:.{2 if value < 1 else 1 if value < 20 else 0}f} s"


def _title(case: str) -> str:
    family, _, size = case.partition(":")
    return _TITLES.get(family, f"{family}, {{}}").format(_number(int(size)))


def _objective(row: dict[str, Any]) -> str:
    return _number(row["objective"]) if row["status"] == "locallyOptimal" else row["status"]


def _of(rows: Rows, families: Sequence[str], keep: bool = True) -> Rows:
    return {case: row for case, row in rows.items() if (case.split(":")[0] in families) == keep}


def _scholtes(rival: dict[str, Any] | None) -> str:
    if rival is None:
        return ""
    ending = _number(rival["objective"]) if rival["finished"] else "unfinished"
    return f"{ending} after {_seconds(rival['seconds'])}"


def speed(rows: Rows) -> str:
    header = ["game", "objective", "solve", "ratio", "peak", "outer steps", "Newton steps"]
    return _table(
        [*header, "Scholtes with Ipopt"],
        (
            [
                _title(case),
                _objective(row),
                _seconds(row["seconds"]),
                f"{row['ratio']:.1f}" if row["ratio"] else "",
                f"{row['peak']:.0f} MB",
                *row["steps"],
                _scholtes(row["rival"]),
            ]
            for case, row in _of(rows, LINEAR, keep=False).items()
        ),
    )


def linear(rows: Rows) -> str:
    return _table(
        ["game", "profit", "solve", "peak", "the MIP's profit", "the MIP's bound"],
        (
            [_title(case), _objective(row), _seconds(row["seconds"]), f"{row['peak']:.0f} MB"]
            + [_number(row["rival"][key]) if row["rival"] else "" for key in ("objective", "bound")]
            for case, row in _of(rows, LINEAR).items()
        ),
    )


def phases(rows: Rows) -> str:
    used = [name for name in PHASES if any(row["phases"].get(name) for row in rows.values())]
    lines = []
    for case, row in rows.items():
        parts = [row["phases"].get(name, 0.0) for name in used]
        rest = max(row["seconds"] - sum(parts), 0.0)
        lines.append([_title(case), *(f"{part:.2f}" for part in (*parts, rest))])
    return _table(["seconds", *used, "other"], lines)


def _table2(data: dict[str, Any]) -> str:
    return _table(
        ["buildings x hours", "MIP", "ppg, 1 CPU", "ppg, N CPUs", "newton", "Scholtes"],
        ([case.replace("x", " x "), *cells] for case, cells in data["table2"].items()),
    )


def record_verdicts(tally: dict[str, int]) -> None:
    """Store the stress test's counts, by the columns of its table."""
    columns = {key: sum(tally.get(name, 0) for name in names) for key, names in _VERDICTS.items()}
    record("stress", columns)


def _stress(data: dict[str, Any]) -> str:
    counts = data["stress"]
    return _table(["games", *counts], [[sum(counts.values()), *counts.values()]])


def _mpi(data: dict[str, Any]) -> str:
    return _table(
        ["ranks", "seconds", "peak of a rank", "above the libraries'", "exchanges", "sent"],
        (
            [ranks, f"{run['seconds']:.1f}", *(f"{run[key]:.0f} MB" for key in ("peak", "growth"))]
            + [f"{run['exchanges']:.0f}", f"{run['bytes'] / 1e3:.0f} kB"]
            for ranks, run in data["mpi"].items()
        ),
    )


def startup(seconds: dict[str, float]) -> str:
    """The first script is the yardstick."""
    yardstick = next(iter(seconds.values()))
    rows = ([name, f"{took:.2f} s", f"{took / yardstick:.1f}"] for name, took in seconds.items())
    return _table(["after `import pyomo.environ`", "whole process", "ratio"], rows)


def _headline(data: dict[str, Any]) -> str:
    took = {case: _seconds(row["seconds"]) for case, row in data["bench"].items()}
    counts = data["stress"]
    best, faults = counts["global optimum"], counts["crash or false claim"]
    solvable = best + counts["worse local optimum"] + counts["feasible only"] + counts["unsolved"]
    return (
        f"On two cores, a tariff takes {took['buildings:9']} for 9 buildings with batteries, "
        f"{took['buildings:1000']} for 1000 and {took['buildings:10000']} for 10,000.\n"
        f"A day of offers in a market of 24 buses takes {took['market:24']}, and tolls on a city "
        f"of 1000 links take {took['roads:1000']}.\n"
        f"On {sum(counts.values())} small random games, an independent check finds "
        f"{faults or 'no'} crashes or false claims.\n"
        f"Of those that have an optimum, {best / solvable:.0%} reach the global one."
    )


PARTS: dict[str, Callable[[dict[str, Any]], str]] = {
    "speed": lambda data: speed(data["bench"]),
    "phases": lambda data: phases(_of(data["bench"], ["buildings"])),
    "linear": lambda data: linear(data["bench"]),
    "table2": _table2,
    "stress": _stress,
    "mpi": _mpi,
    "startup": lambda data: startup(data["startup"]),
    "headline": _headline,
}

if __name__ == "__main__":
    publish()
