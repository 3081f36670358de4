"""The progress line appears for a person, and for nobody else."""

import io
import sys
import threading

import pyomo.environ as pyo
import pytest

import pyomo_bighype as bh
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.solvers import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(monkeypatch, screen, name="bighype", domain=pyo.Reals, environment=(), **options):
    """What a solve writes, whose line is drawn at least once after it has verified a point."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3), domain=domain)
    m.f = bh.Follower()
    m.f.y = pyo.Var(bounds=(0, 9), domain=domain)
    m.f.need = pyo.Constraint(expr=m.f.y >= m.x)
    m.f.cost = pyo.Objective(expr=m.f.y)
    m.gain = pyo.Objective(expr=700 * m.f.y, sense=pyo.maximize)
    draw, status, drawn = progress._draw, progress._status, threading.Event()

    def at_the_end(timer, stream, done):
        done.wait()
        patch.setattr(progress, "_status", lambda timer: drawn.set() or status(timer))
        draw(timer, stream, drawn)

    with monkeypatch.context() as patch:
        patch.setattr(progress, "_draw", at_the_end)
        patch.setattr(progress, "_DELAY", 0.0)
        patch.setattr(sys, "stdout", screen)
        patch.setattr(sys, "stderr", screen)
        patch.delenv("PYTEST_CURRENT_TEST")
        for key, value in ({"TERM": "xterm", "COLUMNS": "80"} | dict(environment)).items():
            patch.setenv(key, value)
        pyo.SolverFactory(name).solve(m, **options)
    return screen.getvalue()


@pytest.mark.parametrize(
    ("screen", "name", "domain"),
    [
        (Terminal, "bighype", pyo.Reals),
        (Notebook, "bighype.persistent", pyo.Reals),
        (Terminal, "bighype.mip", pyo.Reals),
        (Terminal, "bighype.mip", pyo.Integers),
    ],
)
def test_the_line_has_the_best_objective_and_is_erased(monkeypatch, screen, name, domain):
    _, line, blank, rest = shown(monkeypatch, screen(), name, domain).split("\r")
    assert line.startswith("bighype: search, best 2100, 0:")
    assert (blank, rest) == (" " * len(line), "")


@pytest.mark.parametrize(
    ("screen", "options"),
    [
        (io.StringIO, {}),
        (Terminal, {"progress": False}),
        (Terminal, {"progress": False, "name": "bighype.mip"}),
        (Terminal, {"tee": True}),
        (Terminal, {"environment": {"PMI_RANK": "1"}}),
        (Terminal, {"environment": {"PYTEST_CURRENT_TEST": "any"}}),
    ],
)
def test_silence(monkeypatch, screen, options):
    assert "\r" not in shown(monkeypatch, screen(), **options)


def test_an_iterate_is_not_called_the_best():
    timer = Timer()
    timer.report(2.5, is_verified=False)
    with timer("cuts"):
        assert progress._status(timer).startswith("bighype: cuts, objective about 2.5, ")
