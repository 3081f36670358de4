"""The package, installed outside the checkout, runs the README's example."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import entry_points

import pytest
from pages import ROOT, examples, promised

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
# With a setuptools that builds wheels by itself, as the extra `dev` has, nothing is downloaded.
SELF_SUFFICIENT = any(
    point.name == "bdist_wheel" for point in entry_points(group="distutils.commands")
)
QUICK = ["--no-deps", *["--no-build-isolation"] * SELF_SUFFICIENT]


def run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy, so that building leaves nothing in the checkout."""
    folder = tmp_path / "source"
    for name in ("pyomo_bighype", "models"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def check_the_example(requirement, folder):
    site = folder / "site"
    run(*PIP, "install", *QUICK, "--no-compile", "--target", site, requirement)
    example = examples(ROOT / "README.md")[0]
    script = f"{example}\nimport pyomo_bighype\nprint(pyomo_bighype.__file__)"
    environment = os.environ | {"PYTHONPATH": str(site)}
    lines = run(sys.executable, "-c", script, cwd=folder, env=environment).splitlines()
    assert lines[-1].startswith(str(site))
    assert lines[0] == promised(example)[0]


def test_from_a_wheel(source, tmp_path):
    run(*PIP, "wheel", *QUICK, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("pyomo_bighype-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("pyomo_bighype/**/*.py")}
    assert shipped == modules | {"pyomo_bighype/py.typed"}
    check_the_example(wheel, tmp_path)


def test_from_a_git_url(source, tmp_path):
    # Inside a hook, git's own variables would point these commands at the checkout.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    git = ["git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *step, env=environment)
    check_the_example(f"git+{source.as_uri()}", tmp_path)
