"""Limits, interrupts and bad input that MPI ranks meet for `test_mpi.py`."""

import os
import signal
import time
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from mpi_cases import COSTS, community, dealt, into, market, solve, termination

import pyomo_bighype as bh
from pyomo_bighype.extraction.reader import Reader
from pyomo_bighype.followers.newton import solver as newton
from pyomo_bighype.numerics.checkpoints import checkpoint
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.parallel.session import together

STOPS, REFUSALS = {}, {}

# Limits and interrupts, each on the last rank alone


def at_iteration(comm, action):
    return lambda step: action() if step.number == 3 and comm.rank == comm.size - 1 else None


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


def stopped(comm, **options):
    m = community(comm, 4, 4)
    results = solve(m, comm, **options)
    x = [v.value for v in m.dso.component_data_objects(pyo.Var)]
    return {"ending": termination(results), "x": x, "steps": len(results.extra_info.history)}


@into(STOPS)
def time_limit_at_once(comm):
    return stopped(comm, time_limit=1e-9 if comm.rank == comm.size - 1 else None)


@into(STOPS)
def time_limit_in_the_search(comm):
    watches, start = [], Timer.__init__

    def remember(timer, *arguments):
        start(timer, *arguments)
        watches.append(timer)

    with mock.patch.object(Timer, "__init__", remember):
        return stopped(comm, callback=at_iteration(comm, lambda: watches[0].extend(-1)))


@into(STOPS)
def time_limit_in_local_work(comm):
    with endless_extraction():
        return stopped(comm, time_limit=0.2 if comm.rank == comm.size - 1 else None)


@into(STOPS)
def interrupt_by_signal(comm):
    return stopped(comm, callback=at_iteration(comm, interrupt))


@into(STOPS)
def interrupt_from_the_callback(comm):
    return stopped(comm, callback=at_iteration(comm, mock.Mock(side_effect=KeyboardInterrupt)))


@into(STOPS)
def interrupt_that_reaches_the_others_late(comm):
    extend = Timer.extend

    def late(timer, seconds):
        extend(timer, 60)
        if comm.rank < comm.size - 1:
            interrupt()

    with mock.patch.object(Timer, "extend", late):
        return stopped(comm, callback=at_iteration(comm, interrupt))


def endless_extraction():
    """Local work that only its polls can end."""

    def work(reader, *arguments):
        while True:
            checkpoint()
            time.sleep(0.005)

    return mock.patch.object(Reader, "__init__", work)


# Bad input: each case with the words that its message must have


def refused(*words, on_last_rank=None):
    """A case that spoils `market`, on the last rank alone or on all."""

    def register(spoil):
        def case(comm):
            m, options = market(dealt(comm, 5)), {}
            if on_last_rank is None:
                return spoil(comm)
            if not on_last_rank or comm.rank == comm.size - 1:
                options = spoil(m) or {}
            try:
                return solve(m, comm, **options)
            finally:
                assert all(firm.y.value is None for firm in m.firm.values()), "the model changed"

        case.words = words
        REFUSALS[spoil.__name__] = case

    return register


on_one, on_all = partial(refused, on_last_rank=True), partial(refused, on_last_rank=False)


def first_firm(m):
    return next(iter(m.firm.values()))


@on_one("On rank", "].y' is a discrete variable")
def integer_follower(m):
    first_firm(m).y.domain = pyo.NonNegativeIntegers


@on_one("].profit' of follower", "is not convex")
def concave_cost(m):
    first_firm(m).profit.sense = pyo.minimize


@on_one("On rank", "ZeroDivisionError")
def failing_callback(m):
    return {"callback": lambda step: 1 / 0}


@on_one("On rank", "no option 'strats'")
def unknown_option(m):
    return {"strats": 2}


@refused("On rank 1", "no option 'strats'")
def unknown_option_of_the_factory(comm):
    options = {"strats": 2} if comm.rank == 1 else {}
    pyo.SolverFactory("bighype", comm=comm, **options).solve(market(dealt(comm, 5)))


@on_one("Option 'seed' is 1, but 0 on rank 0")
def other_seed(m):
    return {"seed": 1}


@on_one("leader differs", "the variable 'extra' is not on rank 0")
def other_variables(m):
    m.extra = pyo.Var()


@on_one("leader differs", "the domain of 'x'")
def other_bounds(m):
    m.x.setub(39)


@on_one("leader differs", "the value of 'x'")
def other_start(m):
    m.x.value = 1.0


@on_one("leader differs", "the constraint 'limit' is not on rank 0")
def other_constraints(m):
    m.limit = pyo.Constraint(expr=m.x <= 5)


@on_one("leader differs", "a term of 'profit'")
def other_objective(m):
    m.profit.expr = (m.price + 1e-9) * m.x


@on_one("leader differs", "the sense of 'profit'")
def other_sense(m):
    m.profit.sense = pyo.minimize


@on_one("leader differs", "the Aggregate 'extra' is not on rank 0")
def other_aggregates(m):
    m.extra = bh.Aggregate(expr=first_firm(m).y)


@on_all("leader differs", "a constant in 'limit'")
def other_right_hand_side(m):
    m.limit = pyo.Constraint(expr=m.x <= 5 + min(m.firm))


@on_all("leader differs", "a term of 'limit'")
def other_coefficient(m):
    m.same = pyo.Constraint(expr=m.x**2 <= 50)
    m.limit = pyo.Constraint(expr=(2 + min(m.firm)) * m.x <= 5)


@on_all("'profit' uses 'firm[0].y'", "Aggregate")
def plain_sum_in_the_objective(m):
    m.profit.expr -= sum(firm.y**2 for firm in m.firm.values())


@on_all("'limit' uses 'firm[0].y'", "Aggregate")
def plain_sum_in_a_constraint(m):
    m.limit = pyo.Constraint(expr=sum(firm.y for firm in m.firm.values()) <= 5)


@on_all("'firm[0].profit' uses", "Aggregate")
def plain_sum_in_a_cost(m):
    for firm in m.firm.values():
        firm.profit.expr -= firm.y * sum(other.y for other in m.firm.values())


@refused("'firm[0].profit' uses", "through 'total'", "Aggregate")
def expression_for_an_aggregate(comm):
    solve(market(dealt(comm, 5), pyo.Expression), comm)


@refused("'firm[0].profit' uses 'total'", "Aggregate")
def expression_with_one_firm_to_a_rank(comm):
    m = market([comm.rank], pyo.Expression)
    m.profit.expr = m.x
    solve(m, comm)


@on_all("'firm[0].profit' uses 'mean_cost'", "Aggregate")
def plain_sum_of_the_followers_data(m):
    m.mean_cost = pyo.Expression(expr=sum(COSTS[i] for i in m.firm) / len(COSTS))
    for firm in m.firm.values():
        firm.profit.expr += m.mean_cost * firm.y


@on_all("'firm[0].cap' uses the Aggregate 'total'")
def aggregate_in_a_followers_constraint(m):
    first_firm(m).cap = pyo.Constraint(expr=m.total <= 30)


@on_all("Aggregate 'total' uses 'x'")
def leader_in_an_aggregate(m):
    m.total.expr += m.x


@on_all("Aggregate 'twice' uses 'total'")
def aggregate_in_an_aggregate(m):
    m.twice = bh.Aggregate(expr=2 * m.total)


@on_all("Aggregate 'total' holds the constant 3 on every rank")
def common_constant_in_an_aggregate(m):
    m.total.expr = 3 + sum(firm.y for firm in m.firm.values())


@refused("Aggregate 'total' holds the constant 3 on a rank that has no follower")
def constant_on_an_empty_rank(comm):
    m = market([] if comm.rank else range(5))
    m.total.expr += 3
    solve(m, comm)


@on_all("SharedConstraint 'cap' has a term in several followers' variables")
def allocated_square(m):
    m.cap = bh.SharedConstraint(expr=m.total**2 <= 10)


@on_all("SharedConstraint 'cap' would see only")
def allocated_plain_sum(m):
    m.cap = bh.SharedConstraint(expr=sum(f.y for f in m.firm.values()) <= 10)


@on_all("is the dual_of a constraint that has no multiplier")
def multiplier_of_an_allocation(m):
    m.cap = bh.SharedConstraint(expr=m.total <= 10)
    m.profit.expr += bh.dual_of(m.cap)


@on_all("Aggregate 'rent' uses 'cap_dual", "would count once for each rank")
def price_in_an_aggregate(m):
    m.cap = bh.SharedConstraint(expr=m.total <= 10, sharing="priced")
    m.rent = bh.Aggregate(expr=bh.dual_of(m.cap))


@on_all("'x' is a discrete variable of the leader")
def integer_leader(m):
    m.x.domain = pyo.Integers


@on_all("The abs of profit needs a player of its own")
def concave_kink(m):
    m.profit.expr += abs(m.total - 10)


@on_all("An Aggregate uses 'firm[0].waste'")
def sum_of_defined_variables(m):
    for firm in m.firm.values():
        firm.waste = pyo.Var()
        firm.wasting = pyo.Constraint(expr=firm.waste == firm.y**2)
    m.waste = bh.Aggregate(expr=sum(firm.waste for firm in m.firm.values()))
    m.profit.expr -= m.waste


@on_all("SharedConstraint 'cap' would see only")
def priced_plain_sum(m):
    m.cap = bh.SharedConstraint(expr=sum(f.y for f in m.firm.values()) <= 10, sharing="priced")


@on_all("SharedConstraint 'cap' is not as on rank 0")
def other_shared_constraint(m):
    m.cap = bh.SharedConstraint(expr=m.total <= 10 + min(m.firm), sharing="priced")


@on_all("abs of profit", "without comm")
def reward_for_a_kink(m):
    m.profit.expr += abs(m.total - 14)


@on_one("An Aggregate uses", "].supply'", "without comm")
def aggregate_of_a_defined_variable(m):
    firm = first_firm(m)
    firm.effort = pyo.Var()
    firm.supply = pyo.Constraint(expr=firm.y == firm.effort**2)


@on_all("'profit' uses the multiplier 'firm[0].cap_dual")
def multiplier_of_a_follower(m):
    first_firm(m).cap = pyo.Constraint(expr=first_firm(m).y <= 1)
    m.profit.expr += bh.dual_of(first_firm(m).cap)


@refused("no active Follower")
def no_follower_anywhere(comm):
    solve(market([]), comm)


@refused("calls verify(), and rank 0 calls equilibrium()")
def other_call(comm):
    (bh.verify if comm.rank else bh.equilibrium)(market(dealt(comm, 5)), comm=comm)


@refused("the value of 'x'")
def other_decision(comm):
    m = market(dealt(comm, 5))
    m.x.value = comm.rank
    bh.hypergradient(m, comm=comm)


@refused("On rank", "'firm[1].y' has no finite value")
def missing_value_to_verify(comm):
    m = market(dealt(comm, 5))
    m.x.value = 1.0
    for i, firm in m.firm.items():
        firm.y.value = None if i == 1 else 1.0
    bh.verify(m, comm=comm)


@refused("On rank 0", "has no active objective")
def error_while_the_others_work(comm):
    m = market(dealt(comm, 5))
    with ExitStack() as others:
        if comm.rank:
            others.enter_context(endless_extraction())
        else:
            first_firm(m).profit.deactivate()
        solve(m, comm)


@refused("On rank 1", "MemoryError")
def error_in_a_newton_step(comm):
    with ExitStack() as last:
        if comm.rank == 1:
            last.enter_context(mock.patch.object(newton.Newton, "step", side_effect=MemoryError))
        solve(market(dealt(comm, 5)), comm)


@refused("out of step")
def out_of_step(comm):
    with together(comm, Timer(), "solve") as ranks:
        ranks.sum(np.zeros(1 + comm.rank))
