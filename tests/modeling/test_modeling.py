"""The ways in which people write a bilevel model."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from bakery import ANSWER, COST, PROFIT, baked, bakery, market, solve, trade
from pytest import approx

import pyomo_bighype as bh


def without_a_leader_block():
    m = pyo.ConcreteModel()
    m.chain = pyo.Var(domain=pyo.NonNegativeReals)
    for name in COST:
        m.add_component(name, bh.Follower())
        bakery(m.component(name), name)
    return trade(m, [m, m.north, m.south], [m.chain, m.north.loaves, m.south.loaves])


def with_decorators():
    m = pyo.ConcreteModel()

    @m.Leader()
    def chain(b):
        b.loaves = pyo.Var(bounds=(0, 20))

    @m.Follower(list(COST))
    def shop(b, name):
        bakery(b, name)

    players = [m.chain, *m.shop.values()]
    return trade(m, players, [player.loaves for player in players])


def with_a_two_dimensional_index():
    m = pyo.ConcreteModel()
    m.chain = pyo.Var(bounds=(0, 20))
    m.shop = bh.Follower([2030], list(COST), rule=lambda b, year, name: bakery(b, name))
    return trade(m, [m, *m.shop.values()], [m.chain, *m.shop[2030, :].loaves])


def with_one_variable_split_by_references():
    m = pyo.ConcreteModel()
    m.q = pyo.Var(["chain", *COST], bounds=(0, 20))
    m.q["north"].setub(3)
    m.shop = bh.Follower(list(COST))
    for name, shop in m.shop.items():
        shop.mine = pyo.Reference(m.q[name])
    return trade(m, [m, *m.shop.values()], list(m.q.values()))


def with_blocks_above_and_below():
    m = pyo.ConcreteModel()
    m.chain = pyo.Var(bounds=(0, 20))
    m.town = pyo.Block(list(COST))
    for name, town in m.town.items():
        town.shop = bh.Follower()
        town.shop.kitchen = pyo.Block()
        bakery(town.shop.kitchen, name)
    shops = list(m.town[:].shop)
    return trade(m, [m, *shops], [m.chain, *(shop.kitchen.loaves for shop in shops)])


def from_an_abstract_model():
    abstract = pyo.AbstractModel()
    abstract.names = pyo.Set()
    abstract.chain = bh.Leader(rule=lambda b: bakery(b, "chain"))
    abstract.shop = bh.Follower(abstract.names, rule=bakery)
    m = abstract.create_instance({None: {"names": {None: list(COST)}}})
    players = [m.chain, *m.shop.values()]
    return trade(m, players, [player.loaves for player in players])


def with_numpy_numbers():
    m = market(x=np.float32(1), choke=np.int32(20))
    m.shop["north"].oven.set_value(np.float32(0.5) * m.shop["north"].loaves <= np.float64(1.5))
    return m


def with_losses_in_place_of_profits():
    m = market()
    for player in (m.chain, m.shop["north"]):
        player.profit.deactivate()
        player.loss = pyo.Objective(expr=-player.profit.expr)
    return m


def with_the_price_typed_out_each_time():
    m = market()
    for shop, cost in zip(m.shop.values(), COST.values()):
        shop.profit.expr = (20 - cost) * shop.loaves - sum(
            shop.loaves * other for other in m.loaves.values()
        )
    return m


def with_a_range():
    m = market()
    m.shop["north"].oven.set_value((-2, 4 - 2 * m.shop["north"].loaves, 3))
    return m


def with_redundant_constraints():
    m = market()
    north = m.shop["north"]
    north.trays = pyo.Var()
    north.again = pyo.ConstraintList()
    north.again.add(north.loaves == 6 * north.trays)
    north.again.add(north.loaves / 6 == north.trays)
    north.again.add(north.trays <= 0.5)
    return m


def with_a_fixed_integer():
    m = market()
    north = m.shop["north"]
    north.ovens = pyo.Var(domain=pyo.Integers)
    north.ovens.fix(3)
    north.oven.set_value(north.loaves / north.ovens <= 1)
    return m


def with_parts_switched_off():
    m = market()
    m.shop["south"].strike = pyo.Constraint(expr=m.shop["south"].loaves == 0)
    m.closed = bh.Follower()
    m.closed.open = pyo.Var(domain=pyo.Binary)
    for part in (m.shop["south"].strike, m.closed):
        part.deactivate()
    return m


def with_a_parameter_changed_after_a_solve():
    m = market()
    m.size = pyo.Param(initialize=1, mutable=True)
    m.shop["north"].oven.set_value(m.shop["north"].loaves <= m.size)
    solve(m)
    m.size = 3
    return m


def with_idle_variables_and_an_infeasible_start():
    m = market()
    m.idle, m.shop["south"].idle = pyo.Var(), pyo.Var(bounds=(1, 2))
    for loaves in m.loaves.values():
        loaves.set_value(1e5, skip_validation=True)
    return m


def with_each_player_in_its_own_currency():
    m = market()
    for player, rate in zip([m.chain, *m.shop.values()], (1e-6, 1e5, 1e-4)):
        player.profit.expr *= rate
    return m


STYLES = [
    market,
    without_a_leader_block,
    with_decorators,
    with_a_two_dimensional_index,
    with_one_variable_split_by_references,
    with_blocks_above_and_below,
    from_an_abstract_model,
    with_numpy_numbers,
    with_losses_in_place_of_profits,
    with_the_price_typed_out_each_time,
    with_a_range,
    with_redundant_constraints,
    with_a_fixed_integer,
    with_parts_switched_off,
    with_a_parameter_changed_after_a_solve,
    with_idle_variables_and_an_infeasible_start,
    with_each_player_in_its_own_currency,
]
COPIES = {
    "clone": lambda m: m.clone(),
    "deepcopy": copy.deepcopy,
    "pickle": lambda m: pickle.loads(pickle.dumps(m)),
}
copied = pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)


@pytest.mark.parametrize("write", STYLES)
def test_every_style_gives_the_same_market(write):
    m = write()
    solve(m)
    assert baked(m) == ANSWER


@copied
def test_a_copy_solves_and_leaves_its_original(duplicate):
    original = market()
    m = duplicate(original)
    solve(m)
    assert baked(m) == ANSWER
    assert baked(original) == [None] * 3


def flour(m, *index):
    return sum(shop.loaves for shop in m.shop.values())


def flour_limit(m, *index):
    return flour(m) <= (50 if index == ("rye",) else 3)


def rationed(sharing, *index):
    """The shops have flour for 3 loaves, and the chain bakes 5."""
    m = market()
    m.chain.loaves.bounds = (5, 5)
    m.flour = bh.SharedConstraint(*index, rule=flour_limit, sharing=sharing)
    return m


indexed = pytest.mark.parametrize("index", [(), (["rye", "wheat"],)], ids=["scalar", "indexed"])


@indexed
def test_a_price_clears_a_shared_constraint(index):
    """Bread sells at 12, and 12 - cost - loaves is the price of flour for both shops."""
    m = rationed("priced", *index)
    solve(m)
    assert baked(m) == approx([5, 2.5, 0.5])
    assert [row.price for row in m.flour.values()] == approx([0, 7.5][-len(m.flour) :])


@indexed
def test_the_leader_allocates_a_shared_constraint(index):
    m = rationed("allocated", *index)
    m.chain.profit.expr = m.loaves[1] + 3 * m.loaves[2] - m.loaves[2] ** 2
    solve(m)
    assert baked(m) == approx([5, 2, 1], abs=1e-5)
    allocation = m.flour["wheat" if index else None].allocation
    assert [allocation[shop] for shop in m.shop.values()] == approx([2, 1], abs=1e-5)


@copied
@indexed
def test_a_copy_keeps_its_allocation_and_its_price(duplicate, index):
    key = "wheat" if index else None
    allocated, priced = rationed("allocated", *index), rationed("priced", *index)
    allocated.chain.profit.expr = allocated.loaves[2]
    for m in (allocated, priced):
        solve(m)
    allocated, priced = duplicate(allocated), duplicate(priced)
    assert allocated.flour[key].allocation[allocated.shop["south"]] == approx(3)
    assert priced.flour[key].price == approx(7.5)
    assert bh.verify(allocated).ok and bh.verify(priced).ok


def test_a_shared_constraint_reads_only_what_its_kind_has():
    assert rationed("priced").flour.price is None
    with pytest.raises(bh.BilevelError, match=r"'flour' is allocated.*sharing='priced'"):
        _ = rationed("allocated").flour.price
    with pytest.raises(bh.BilevelError, match=r"'flour' is priced.*sharing='allocated'"):
        _ = rationed("priced").flour.allocation
    with pytest.raises(bh.BilevelError, match="'allocated' or 'priced'"):
        bh.SharedConstraint(sharing="auctioned")


def test_shared_constraints_aggregates_and_duals_in_an_abstract_model():
    abstract = pyo.AbstractModel()
    abstract.x = pyo.Var(bounds=(0, 9))

    @abstract.Follower([1, 2])
    def f(b, i):
        b.y = pyo.Var()
        b.cap = pyo.Constraint(expr=b.y <= 10)
        b.cost = pyo.Objective(expr=(b.y - i * b.model().x) ** 2)

    abstract.total = bh.Aggregate(rule=lambda m: m.f[1].y + m.f[2].y)
    abstract.room = bh.SharedConstraint(rule=lambda m: m.total <= 3, sharing="priced")
    abstract.cost = pyo.Objective(rule=lambda m: (bh.dual_of(m.room) + 6) ** 2)
    m = abstract.create_instance()
    solve(m)
    assert (m.x.value, m.room.price) == approx((3, 6), abs=1e-5)  # the price is 3 x - 3


def rent(m):
    """North's oven is worth (11 - x) / 2 for as long as south bakes, so x = 7 makes it 2."""
    m.chain.profit.expr = -((bh.dual_of(m.shop["north"].oven) - 2) ** 2)
    m.chain.loaves.setub(10)
    return m


@copied
def test_the_leader_steers_a_multiplier_in_a_copy(duplicate):
    m = duplicate(rent(market()))
    solve(m)
    assert m.chain.loaves.value == approx(7, abs=1e-5)
    assert bh.dual_of(m.shop["north"].oven).value == approx(2, abs=1e-5)


def test_a_multiplier_in_a_constraint_of_the_leader():
    m = market()
    m.truce = pyo.Constraint(expr=bh.dual_of(m.shop["north"].oven) >= 2)
    solve(m)
    assert baked(m) == approx([7, 3, 3], abs=1e-5)


def test_the_multipliers_of_an_indexed_constraint():
    m = market()
    south = m.shop["south"]
    south.caps = pyo.Constraint(
        [1, 2, 9], rule=lambda b, k: pyo.Constraint.Skip if k == 2 else b.loaves <= k
    )
    m.chain.loaves.bounds = (6, 6)
    duals = bh.dual_of(south.caps)
    assert bh.dual_of(south.caps[1]) is duals[1]
    m.chain.profit.expr = duals[1] + duals[9]
    solve(m)
    assert (duals[1].value, duals[9].value) == approx((10 - 4 - 1, 0))


@copied
@indexed
def test_an_aggregate_is_an_expression(duplicate, index):
    m = market()
    m.supply = bh.Aggregate(*index, rule=flour)
    key = "rye" if index else None
    m.price.expr = 20 - m.chain.loaves - m.supply[key]
    m = duplicate(m)
    solve(m)
    assert isinstance(m.supply, bh.Aggregate)
    assert pyo.value(m.supply[key]) == approx(5.25)
    assert pyo.value(m.chain.profit) == PROFIT


def linear():
    """Every ordinary solver could solve this model, if it ignored either objective."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f = bh.Follower()
    m.f.y = pyo.Var(bounds=(0, 2))
    m.f.above = pyo.Constraint(expr=m.f.y >= m.x)
    m.f.cost = pyo.Objective(expr=m.f.y)
    m.cost = pyo.Objective(expr=m.x - 2 * m.f.y)
    return m


REFUSALS = (bh.BilevelError, ValueError, RuntimeError)


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("highs", "highspy"),
        ("appsi_highs", "highspy"),
        ("gurobi_direct", "gurobipy"),
        ("gurobi_direct_v2", "gurobipy"),
        ("gurobi_persistent_v2", "gurobipy"),
        ("appsi_gurobi", "gurobipy"),
        ("scip_direct", "pyscipopt"),
    ],
)
def test_ordinary_solvers_refuse_a_bilevel_model(name, package):
    pytest.importorskip(package)
    m = linear()
    with pytest.raises(REFUSALS, match=r"Follower|objective"):
        pyo.SolverFactory(name).solve(m)
    assert m.x.value is None


@pytest.mark.parametrize("form", ["lp", "lp_v1", "nl", "nl_v1", "mps", "gams", "bar"])
def test_writers_refuse_a_bilevel_model(form, tmp_path):
    with pytest.raises(REFUSALS, match=r"Follower|objective"):
        linear().write(str(tmp_path / "model"), format=form)


def test_a_model_with_one_objective_left_is_an_ordinary_one():
    pytest.importorskip("highspy")
    m = linear()
    m.f.cost.deactivate()
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == approx(-4)  # the bilevel optimum is -1
