"""Cheapest vertices and their multipliers, against SciPy on the plain incidence matrix."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_bighype as bh
from pyomo_bighype.extraction.assembly import read_model
from pyomo_bighype.followers.simplex.replies import NoReply, Replies
from pyomo_bighype.numerics.timer import Timer

# A ring with chords and parallel arcs. No arc enters the last node.
ARCS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 2), (3, 1), (1, 4), (2, 1), (5, 3)]
INCIDENCE = np.array([[(v == i) - (v == j) for i, j in ARCS] for v in range(6)], dtype=float)
SUPPLIES = {
    "path": [2, 0, 0, -2, 0, 0],
    "source": [3, -1, 0, 0, -2, 0],
    "sink": [1, 0, 2, 0, -3, 0],
}


def flows(supplies, nodes=range(6), capacity=None, gain=1.0):
    """One follower that holds a flow for each supply, with its rows and arcs in odd units."""
    random, matrix = np.random.default_rng(0), INCIDENCE.copy()
    rows, units = random.normal(size=6), random.lognormal(size=len(ARCS))
    matrix[0, 0] *= gain
    m = pyo.ConcreteModel()
    m.x, m.f, blocks = pyo.Var(), bh.Follower(), range(len(supplies))
    m.f.y = pyo.Var(
        blocks, range(len(ARCS)), bounds=lambda _, k, a: (0, capacity and capacity / units[a])
    )

    @m.f.Constraint(blocks, nodes)
    def conserve(b, k, v):
        net = sum(matrix[v, a] * units[a] * b.y[k, a] for a in np.flatnonzero(matrix[v]).tolist())
        return rows[v] * net == rows[v] * supplies[k][v]

    m.f.cost = pyo.Objective(expr=m.x * sum(m.f.y.values()))
    m.loss = pyo.Objective(expr=m.x)
    problem = read_model(m)
    return problem.game, np.array([y.index()[1] for y in problem.y]), units


def check(supplies, is_network, least=0.0, **options):
    game, arc, units = flows(supplies, **options)
    replies = Replies(game, Timer())
    assert replies.count == len(supplies)
    assert (replies.network is not None) == is_network
    for lengths in np.random.default_rng(1).integers(0, 4, (10, len(ARCS))).astype(float):
        lengths[-1] += least
        cost, bounds = (lengths * units)[arc], (0, options.get("capacity"))
        y, multipliers = replies.vertex(cost), replies.multipliers(cost)
        expected = sum(
            linprog(lengths, A_eq=INCIDENCE, b_eq=s, bounds=bounds).fun for s in supplies
        )
        np.testing.assert_allclose(game.C @ y, game.d, atol=1e-12)
        np.testing.assert_allclose(game.R.T @ multipliers, -cost, atol=1e-12)
        assert multipliers[: game.p].min() >= 0
        assert [cost @ y, -multipliers @ game.rhs(np.zeros(1))] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("nodes", [range(6), range(1, 6), [0, 1, 3, 4, 5]], ids=str)
def test_shortest_paths_with_all_rows_or_one_left_out(nodes):
    check(list(SUPPLIES.values()), True, nodes=nodes)


def test_a_capacity_that_cannot_bind_leaves_a_network():
    check([SUPPLIES["path"]], True, capacity=2)


def test_a_negative_length_goes_to_the_simplex_method():
    check([SUPPLIES["path"]], True, least=-9.0)


def test_other_flows_go_to_the_simplex_method():
    check([SUPPLIES["source"]], False, capacity=2)
    check([[1, 2, -1, -2, 0, 0]], False)
    assert Replies(flows([SUPPLIES["path"]], gain=0.9)[0], Timer()).network is None


@pytest.mark.parametrize(("supply", "length"), [([1, 0, 0, 0, 0, -1], 1), (SUPPLIES["path"], -1)])
def test_a_sink_out_of_reach_or_a_negative_cycle_has_no_reply(supply, length):
    game = flows([supply])[0]
    with pytest.raises(NoReply):
        Replies(game, Timer()).vertex(np.full(game.n, float(length)))
