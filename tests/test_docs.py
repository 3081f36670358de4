"""Every example in the README and the manual runs, and prints what its comments say."""

import os
import runpy
import subprocess
import sys

import pytest
from pages import ROOT, examples, promised

PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if examples(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch, capsys):
    blocks = examples(page)
    code = "\n".join(blocks)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    if "mpi4py" in code:  # a process that has started MPI cannot launch mpiexec in later tests
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-c", code]
        output = subprocess.check_output(command, env=environment, text=True, timeout=300)
    else:
        namespace = {"__name__": "__main__"}
        for block in blocks:
            exec(compile(block, str(page), "exec"), namespace)
        output = capsys.readouterr().out
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    lines = iter(output.splitlines())
    for expected in promised(code):
        assert expected in lines, f"no line '{expected}' at its place in:\n{output}"


def test_the_readme_opens_with_a_short_example():
    first = examples(ROOT / "README.md")[0].strip()
    assert len(first.splitlines()) < 30
    assert promised(first)


def test_the_options_page_is_current():
    writer = runpy.run_path(str(ROOT / "docs" / "options_page.py"))
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()
