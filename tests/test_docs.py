"""Every example in the README and the manual runs, and prints what the page says."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from importlib import import_module

import pytest
from pages import ROOT, examples, promised

import pyomo_bighype as bh
from baselines import bench, figures

ALL_PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in ALL_PAGES if examples(page)]


def run_commands(page):
    """The page's commands that run an example model or solve a file, in this process."""
    for line in "".join(examples(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if line.startswith("python models/"):
            module = import_module(words[1].removesuffix(".py").replace("/", "."))
            assert not module.main(words[2:]), line
        elif line.startswith("bighype "):
            assert not import_module("pyomo_bighype.command").main(words[1:]), line


def wording(text):
    """Without line breaks and figures, since a log's times and iterates differ between machines."""
    return " ".join(re.sub(r"-?\d[\d.e+-]*", "#", text).split())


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
        run_commands(page)
        output = capsys.readouterr().out
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    lines = iter(output.splitlines())
    for expected in promised(code):
        assert expected in lines, f"no line '{expected}' at its place in:\n{output}"
    rest = wording(output)
    for excerpt in (part for block in examples(page, "output") for part in block.split("\n...\n")):
        assert wording(excerpt) in rest, f"no '{excerpt}' at its place in:\n{output}"
        rest = rest.split(wording(excerpt), 1)[1]


def test_the_readme_opens_with_a_short_example():
    first = examples(ROOT / "README.md")[0].strip()
    assert len(first.splitlines()) < 30
    assert promised(first)


def test_the_files_beside_the_readme_link_to_files_that_exist():
    """MkDocs checks the manual's own links."""
    texts = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("*.md"))
    targets = re.findall(r'(?:\]\(|src=")(?!https:)([^)#"]+)', texts)
    assert targets and not [target for target in targets if not (ROOT / target).exists()]


def test_the_reference_is_that_of_the_code():
    for path, text in runpy.run_path(str(ROOT / "docs" / "reference_pages.py"))["PAGES"].items():
        assert path.read_text(encoding="utf-8") == text(), "run `make pages`"
    api = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in bh.__all__ if not re.search(rf"(### |bh\.){name}\b", api)]


def test_the_pages_show_the_stored_figures():
    texts, data = [page.read_text(encoding="utf-8") for page in figures.PAGES], figures.load()
    assert [figures.filled(text, data) for text in texts] == texts, "run `make pages`"
    assert set(re.findall(r"<!-- figures: (\w+)", "".join(texts))) == set(figures.PARTS)
    assert set(data["bench"]) == set(bench.CASES)


def test_a_recorded_case_reaches_the_page_and_leaves_the_others(tmp_path, monkeypatch):
    page, data, before = tmp_path / "page.md", tmp_path / "figures.json", figures.load()
    page.write_text("Above.\n<!-- figures: speed -->\nstale\n<!-- end -->\nBelow.\n")
    data.write_bytes(figures.DATA.read_bytes())
    monkeypatch.setattr(figures, "DATA", data)
    monkeypatch.setattr(figures, "PAGES", [page])
    row = before["bench"]["buildings:9"] | {"objective": 12345.678, "seconds": 7.89}
    figures.record("bench", {"buildings:9": row})
    text = page.read_text()
    assert "| 9 buildings | 12,345.7 | 7.9 s |" in text and "| 100 buildings |" in text
    assert text.startswith("Above.") and text.endswith("Below.\n") and "stale" not in text
    assert figures.load() == before | {"bench": before["bench"] | {"buildings:9": row}}


def test_the_version_is_the_same_everywhere():
    citation, changes = (
        (ROOT / name).read_text("utf-8") for name in ("CITATION.cff", "CHANGELOG.md")
    )
    assert re.findall(r"^version: (.*)", citation, re.M) == [bh.__version__]
    assert re.findall(r"^## (\d\S*)", changes, re.M)[0] == bh.__version__
