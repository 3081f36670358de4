"""The transformations of followers with curved and bilinear rows."""

import logging
import pickle
from itertools import cycle

import pyomo.environ as pyo
import pytest
from curved_kkt_games import (
    CURVED,
    apex,
    budget,
    cone,
    idle_root,
    no_station,
    parabola,
    road,
    station,
    touching,
)

FORMS = ["bigm", "sos1", "scholtes", "duality"]


def transformed(model, form):
    return pyo.TransformationFactory(f"bighype.{form}").create_using(model)


def solve(model):
    pytest.importorskip("pyscipopt")
    options = {"display/verblevel": 0, "limits/time": 8}
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(model, options=options))


@pytest.mark.parametrize(
    ("game", "form"),
    [(game, form) for game, form in zip(CURVED, cycle(FORMS[:2]))]
    + [(game, form) for game in (budget, no_station, cone, apex, idle_root) for form in FORMS[2:]],
)
def test_an_ordinary_solver_finds_the_optimum(game, form):
    m, optimum = game()
    solve(single := transformed(m, form))
    # The last two admit a gap within their tolerance, which moves a reply by its root.
    assert pyo.value(single.goal) == pytest.approx(optimum, abs=1e-4 if form in FORMS[:2] else 1e-2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("game", [parabola, station, apex])
def test_the_result_is_quadratic_and_can_be_written_and_pickled(game, form, tmp_path):
    single = pickle.loads(pickle.dumps(transformed(game()[0], form)))
    rows = single.component_data_objects(pyo.Constraint, active=True)
    assert max(row.body.polynomial_degree() for row in rows) == 2
    single.write(str(tmp_path / "m.lp"), io_options={"symbolic_solver_labels": True})


@pytest.mark.parametrize(("game", "multiplier"), [(parabola, 0.25), (budget, 4 / 3), (cone, 5)])
def test_a_multiplier_is_that_of_the_row_as_written(game, multiplier):
    sos1 = pyo.TransformationFactory("bighype.sos1")
    solve(single := sos1.create_using(game()[0]))
    assert sos1.get_multiplier(single.f.row).value == pytest.approx(multiplier, rel=5e-3)


def test_a_binary_times_a_bounded_flow_comes_out_linear():
    m, optimum = road()
    single = transformed(m, "bigm")
    assert pyo.TransformationFactory("bighype.bigm").is_proven(single)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(single))
    assert pyo.value(single.goal) == pytest.approx(optimum)


def test_a_follower_that_may_lack_multipliers_is_warned_of(caplog):
    with caplog.at_level(logging.WARNING, "pyomo.bighype"):
        for m, _ in (parabola(), budget(), station(), touching(top=1.9)):
            transformed(m, "sos1")
        assert not caplog.text
        transformed(touching()[0], "sos1")
    assert "'f.row' cannot hold strictly" in caplog.text
