"""What a script's user waits for: a new process that imports, builds a game and solves it.

    python -m baselines.startup [--record]

Each figure is the least CPU time of three processes, with Python's bytecode in place and Numba's
cache empty. The yardstick solves a Pyomo model of one variable with HiGHS.
"""

import argparse
import compileall
import os
import resource
import subprocess
import sys
import tempfile

from baselines import figures

_RUNS = 3
_GAME = """
from models.demand_response import build, community
pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(build(community({}, {}))))
"""
_SCRIPTS = {
    "one variable with HiGHS": """
m = pyo.ConcreteModel(); m.x = pyo.Var(bounds=(0, 1)); m.cost = pyo.Objective(expr=m.x)
pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
""",
    "`import pyomo_bighype` alone": "import pyomo_bighype",
    "1 building, 8 hours": _GAME.format(1, 8),
    "9 buildings, 24 hours": _GAME.format(9, 24),
    "`import scipy` alone": "import scipy",
    "9 buildings, 24 hours, after `import scipy`": "import scipy" + _GAME.format(9, 24),
}


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def seconds(script: str) -> float:
    command = [sys.executable, "-c", f"import pyomo.environ as pyo\n{script}"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
        before = _children_seconds()
        subprocess.run(command, cwd=figures.ROOT, env=environment, check=True)
        return _children_seconds() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--record", action="store_true", help="write the figures into the manual")
    record = parser.parse_args().record
    for folder in ("pyomo_bighype", "models"):
        compileall.compile_dir(figures.ROOT / folder, quiet=1)
    runs = [{name: seconds(script) for name, script in _SCRIPTS.items()} for _ in range(_RUNS)]
    least = {name: round(min(run[name] for run in runs), 2) for name in _SCRIPTS}
    print(figures.startup(least))
    if record:
        figures.record("startup", least)


if __name__ == "__main__":
    main()
