"""Models that cannot be solved: the message names the cause, and the model stays as it was."""

import re

import pyomo.environ as pyo
import pytest
from bakery import market, snapshot
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import pyomo_bighype as bh

MISTAKES = []


def mistake(culprit, remedy):
    """A change to the market. Its error must name `culprit`, and match `remedy`."""

    def register(change):
        MISTAKES.append(pytest.param(change, culprit, remedy, id=change.__name__))

    return register


@mistake("shop[south].loaves", "continuous")
def whole_loaves(m, north, south):
    south.loaves.domain = pyo.NonNegativeIntegers


@mistake("shop[north].open", "continuous")
def a_binary_in_a_constraint(m, north, south):
    north.open = pyo.Var(domain=pyo.Binary)
    north.oven.set_value(north.loaves <= 3 * north.open)


@mistake("shop[south]", "convex|concave")
def the_wrong_sense(m, north, south):
    south.profit.sense = pyo.minimize


@mistake("shop[south]", "convex|concave")
def economies_of_scale(m, north, south):
    south.loaves.setub(10)
    south.profit.expr += south.loaves**3


@mistake("shop[north]", "convex|concave")
def a_saddle(m, north, south):
    north.adverts = pyo.Var(bounds=(0, 1))
    north.profit.expr += north.adverts * north.loaves


@mistake("shop[north]", "Give it one Objective")
def no_objective_of_a_follower(m, north, south):
    north.del_component("profit")


@mistake("leader", "Give it one Objective")
def no_objective_of_the_leader(m, north, south):
    m.chain.profit.deactivate()


@mistake("shop[south].fame", "Deactivate all but one")
def two_objectives_of_a_follower(m, north, south):
    south.fame = pyo.Objective(expr=-south.loaves)


@mistake("welfare", "Deactivate all but one")
def two_objectives_of_the_leader(m, north, south):
    m.welfare = pyo.Objective(expr=m.price)


@mistake("shop[south].match", "SharedConstraint")
def a_constraint_on_a_rival(m, north, south):
    south.match = pyo.Constraint(expr=south.loaves <= north.loaves)


@mistake("shop[south].floor", "SharedConstraint")
def a_rival_hidden_in_an_expression(m, north, south):
    south.floor = pyo.Constraint(expr=m.price >= 5)


@mistake("shop[north].oven", "convex <= concave")
def a_constraint_that_is_not_convex(m, north, south):
    north.oven.set_value((north.loaves - 2) ** 2 >= 1)


@mistake("shop[north].oven", "SharedConstraint")
def a_product_with_a_rival(m, north, south):
    north.oven.set_value(north.loaves * south.loaves <= 9)


@mistake("shop[north].loaves", "Remove the Reference")
def two_followers_own_a_variable(m, north, south):
    south.also = pyo.Reference(north.loaves)


@mistake("chain.loaves", "Remove the Reference")
def a_follower_claims_the_leaders_variable(m, north, south):
    south.also = pyo.Reference(m.chain.loaves)


@mistake("shop[north].mill", "third level")
def a_follower_of_a_follower(m, north, south):
    north.mill = bh.Follower()
    north.mill.flour = pyo.Var()
    north.mill.cost = pyo.Objective(expr=(north.mill.flour - north.loaves) ** 2)


@mistake("shop[north].boss", "third level")
def a_leader_inside_a_follower(m, north, south):
    north.boss = bh.Leader()


@mistake("chain.profit", "finite value")
def nan_in_an_objective(m, north, south):
    m.chain.profit.expr += float("nan") * north.loaves


@mistake("shop[south].profit", "finite value")
def an_infinite_cost(m, north, south):
    south.profit.expr -= float("inf") * south.loaves


@mistake("shop[north].oven", "Give")
def nan_in_a_constraint(m, north, south):
    m.size = pyo.Param(initialize=float("nan"), mutable=True)
    north.oven.set_value(north.loaves <= m.size)


@mistake("shop[south].profit", "finite value")
def a_parameter_without_a_value(m, north, south):
    m.tax = pyo.Param(["bread"], mutable=True)
    south.profit.expr -= m.tax["bread"] * south.loaves


@mistake("shop[south].loaves", "Give it a number")
def a_bound_without_a_value(m, north, south):
    m.size = pyo.Param(["oven"], mutable=True)
    south.loaves.setub(m.size["oven"])


@mistake("shop[south].profit", "finite value")
def a_variable_fixed_at_nothing(m, north, south):
    m.tax = pyo.Var()
    m.tax.fix()
    south.profit.expr -= m.tax * south.loaves


@mistake("shop[south].profit", "not convex")
def a_reward_for_an_absolute_value(m, north, south):
    south.profit.expr += abs(south.loaves - 1)


@mistake("either", "Deactivate it")
def a_disjunction(m, north, south):
    m.either = Disjunction(expr=[[m.chain.loaves <= 1], [m.chain.loaves >= 9]])


@mistake("shop[north].one_of", "Only the leader may have one")
def a_special_ordered_set(m, north, south):
    north.one_of = pyo.SOSConstraint(var=m.loaves, sos=1)


@mistake("shop[north].logic", "Deactivate it")
def a_logical_constraint(m, north, south):
    north.flag = pyo.BooleanVar()
    north.logic = pyo.LogicalConstraint(expr=~north.flag)


@mistake("exclusive", "Deactivate it")
def a_complementarity(m, north, south):
    m.exclusive = Complementarity(expr=complements(north.loaves >= 0, south.loaves >= 0))


@mistake("road", "Deactivate it")
def an_arc_that_is_not_expanded(m, north, south):
    m.start, m.end = Port(initialize={"q": north.loaves}), Port(initialize={"q": south.loaves})
    m.road = Arc(source=m.start, destination=m.end)


@mistake("stranger", "Add it to the model")
def a_variable_of_another_model(m, north, south):
    m.elsewhere = [other := pyo.ConcreteModel()]
    other.stranger = pyo.Var(bounds=(0, 1))
    south.profit.expr -= other.stranger * south.loaves


@mistake("shop[south]", "Fix the variable, or activate")
def a_deactivated_follower_in_use(m, north, south):
    south.deactivate()


@mistake("Follower", "Declare")
def no_follower(m, north, south):
    m.shop.deactivate()


@mistake("shop[north].flour", "outside the followers")
def a_shared_constraint_inside_a_follower(m, north, south):
    north.flour = bh.SharedConstraint(expr=north.loaves + south.loaves <= 3)


@mistake("flour", "cannot split")
def a_curved_shared_constraint(m, north, south):
    m.flour = bh.SharedConstraint(expr=north.loaves * south.loaves <= 3)


@mistake("squares", "linear sum")
def a_curved_aggregate(m, north, south):
    m.squares = bh.Aggregate(expr=north.loaves**2 + south.loaves**2)
    m.chain.profit.expr -= m.squares


@mistake("shop[south].profit", "leader's objective and constraints only")
def a_multiplier_in_a_followers_cost(m, north, south):
    south.profit.expr -= bh.dual_of(north.oven) * south.loaves


@mistake("quota", "constraint of a follower")
def a_multiplier_of_the_leaders_constraint(m, north, south):
    m.quota = pyo.Constraint(expr=m.chain.loaves <= 5)
    m.chain.profit.expr += bh.dual_of(m.quota)


@pytest.mark.parametrize(("change", "culprit", "remedy"), MISTAKES)
def test_a_mistake_is_named_with_its_remedy(change, culprit, remedy, capfd):
    m = market(x=1)
    change(m, *m.shop.values())
    before = snapshot(m)
    capfd.readouterr()
    with pytest.raises(bh.BilevelError, match=remedy) as error:
        pyo.SolverFactory("bighype").solve(m)
    assert capfd.readouterr() == ("", "")
    assert culprit in str(error.value).replace("'", "")
    assert snapshot(m) == before


@pytest.mark.parametrize("thing", [pyo.AbstractModel(), None, "model.py"], ids=type)
def test_only_a_constructed_model_is_solved(thing):
    with pytest.raises(bh.BilevelError, match="create_instance"):
        pyo.SolverFactory("bighype").solve(thing)


def test_dual_of_needs_a_constraint_of_a_model():
    m = market()
    for thing in (m.chain.loaves, m.chain.loaves <= 1, pyo.Constraint(expr=m.chain.loaves <= 1)):
        with pytest.raises(bh.BilevelError, match="dual_of needs a Constraint"):
            bh.dual_of(thing)


def infeasible_follower(m):
    m.shop["north"].contract = pyo.Constraint(expr=m.shop["north"].loaves >= 4)


def follower_that_no_decision_suits(m):
    m.shop["north"].contract = pyo.Constraint(expr=m.shop["north"].loaves >= 4 + m.chain.loaves)


def infeasible_leader(m):
    m.quota = pyo.Constraint(expr=m.chain.loaves >= 21)


def reply_that_never_comes(m):
    m.wish = pyo.Constraint(expr=m.shop["south"].loaves >= 7)  # south bakes at most 6.5


def unbounded_leader(m):
    m.subsidy = pyo.Var(bounds=(0, None))
    m.chain.profit.expr += m.subsidy


def unbounded_follower(m):
    m.shop["south"].subsidy = pyo.Var(bounds=(0, None))
    m.shop["south"].profit.expr += m.shop["south"].subsidy


@pytest.mark.parametrize(
    ("change", "conditions", "cause"),
    [
        (infeasible_follower, {"infeasible"}, r"shop\[north\]"),
        (follower_that_no_decision_suits, {"infeasible"}, r"shop\[north\]"),
        (infeasible_leader, {"infeasible"}, "leader"),
        (reply_that_never_comes, {"noSolution"}, "wish"),
        (unbounded_leader, {"unbounded"}, "leader"),
        (unbounded_follower, {"unbounded", "infeasible", "noSolution"}, r"shop\[south\]"),
    ],
)
def test_a_problem_without_a_solution_names_the_player(change, conditions, cause):
    m = market(x=1)
    change(m)
    before = snapshot(m)
    results = pyo.SolverFactory("bighype").solve(m)
    assert not pyo.check_optimal_termination(results)
    assert str(results.solver.termination_condition) in conditions
    assert re.search(cause, results.solver.message)
    assert snapshot(m) == before
