"""Each package imports only those before it, as docs/architecture.md lists them."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_bighype

PACKAGE = Path(__file__).parent.parent / "pyomo_bighype"
EVERYWHERE = {"errors", "tables", "_version", "_scipy", "process"}
ORDER = [
    "numerics", "game", "modeling", "extraction", "formats", "presolve", "followers", "certify",
    "methods", "reformulation", "parallel", "analysis", "solvers",
]  # fmt: skip
MAY_IMPORT = {part: {*ORDER[:k], "pyomo"} for k, part in enumerate(ORDER)}
for part in ("numerics", "game", "presolve", "followers", "certify"):  # these see arrays alone
    MAY_IMPORT[part] -= {"pyomo", "modeling", "extraction", "formats"}


def imports(path):
    """The parts of this package that a file imports, and "pyomo" if it imports that."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for top, *rest in (name.split(".") for name in names):
            if top in ("pyomo", "pyomo_bighype"):
                yield top if top == "pyomo" else rest[0]


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_follow_the_architecture(part):
    files = list((PACKAGE / part).rglob("*.py"))
    assert files
    allowed = MAY_IMPORT[part] | EVERYWHERE | {part}
    assert not {
        (path.name, name) for path in files for name in imports(path) if name not in allowed
    }


def test_every_part_has_its_place():
    parts = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert parts == set(ORDER)


def test_no_submodule_shadows_a_public_function():
    modules = {path.stem for path in PACKAGE.iterdir()}
    assert modules & set(pyomo_bighype.__all__) == {"plot"}


def test_importing_registers_no_exit_hook():
    script = (
        "import atexit, pyomo.environ\n"
        "hooks = []\n"
        "atexit.register = lambda hook, *rest: hooks.append(hook) or hook\n"
        "import pyomo_bighype\n"
        "assert not [hook for hook in hooks if 'bighype' in str(getattr(hook, '__module__', ''))]"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)


def test_private_names_of_pyomo_stay_in_one_file():
    """Any `other._name` that the package does not define itself belongs to a library."""
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
    del trees[PACKAGE / "modeling" / "internals.py"]
    nodes = [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]
    ours = {"_replace", "_asdict", "_fields"}  # of named tuples
    for _, node in nodes:
        if isinstance(node, ast.FunctionDef):
            ours.add(node.name)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            ours |= {node.attr} if getattr(node.value, "id", None) == "self" else set()
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            ours.add(node.target.id)
    used = {(path.name, node.attr) for path, node in nodes if isinstance(node, ast.Attribute)}
    for path, node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "pyomo":
            used |= {(path.name, alias.name) for alias in node.names}
    private = {(file, name) for file, name in used if name[0] == "_" and not name.endswith("__")}
    assert not {(file, name) for file, name in private if name not in ours}


def modules_after(script):
    """The modules that a new process has loaded by the end of the script."""
    script = f"import sys, pyomo.environ as pyo\n{script}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_a_first_solve_imports_only_what_it_uses():
    loaded = modules_after(
        "from models.demand_response import build, community\n"
        "results = pyo.SolverFactory('bighype').solve(build(community(9, 24)))\n"
        "pyo.assert_optimal_termination(results)"
    )
    libraries = ["numba", "scipy.stats", "scipy.optimize", "clarabel", "matplotlib", "mpi4py"]
    methods = ["mip", "integer", "discrete", "relaxation", "ppg.driver", "linear.perturbation"]
    ours = ["analysis", "formats", "reformulation", "plot", "parallel.reader", "solvers.mip"]
    ours += ["followers.blocks.solver"] + [f"methods.{method}" for method in methods]
    assert "pyomo_bighype.methods.descent" in loaded
    assert not loaded & {*libraries, *(f"pyomo_bighype.{part}" for part in ours)}


def test_pyomo_still_prepares_numpy_and_scipy_for_itself():
    loaded = modules_after(
        "import pyomo_bighype, numpy\n"
        "from pyomo.common import dependencies, numeric_types\n"
        "assert numpy.float64 in numeric_types.native_numeric_types\n"
        "assert isinstance(sys.meta_path[0], dependencies.DeferredImportCallbackFinder)\n"
        "assert 'scipy.stats' not in sys.modules and dependencies.scipy_available"
    )
    assert "scipy.stats" in loaded


def test_what_is_imported_late_behaves_as_if_it_were_there():
    loaded = modules_after(
        "import pickle, pyomo_bighype as bh\n"
        "from pyomo.contrib.solver.common.factory import SolverFactory\n"
        "kind = SolverFactory.get_class('bighype.mip')\n"
        "assert 'mip_gap' in kind.CONFIG and isinstance(kind(), kind)\n"
        "class Own(kind): pass\n"
        "assert Own().config.mip_gap == kind().config.mip_gap\n"
        "copy = pickle.loads(pickle.dumps(pyo.SolverFactory('bighype.mip')))\n"
        "assert copy.name == 'bighype.mip'\n"
        "assert set(bh.__all__) <= set(dir(bh)) and not hasattr(bh, 'misspelt')\n"
        "from pyomo_bighype import *"
    )
    assert {"pyomo_bighype.plot", "pyomo_bighype.formats.reading"} <= loaded
