"""What the ranks of `test_mpi.py` run: `mpiexec -n N python mpi_cases.py FOLDER GROUP...`.

Each rank writes what each case returned or raised to FOLDER/<rank>.json. All cases share one
communicator, so a case that left a message behind, or a rank out of step, would spoil the next.
"""

import faulthandler
import io
import json
import os
import signal
import sys
import time
import traceback
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh
from models import demand_response
from pyomo_bighype.equilibrium import choice, newton
from pyomo_bighype.equilibrium.watch import Watch
from pyomo_bighype.extraction.reader import Reader
from pyomo_bighype.solvers.ranks import together

DEMAND, COSTS, BASES = 40.0, [1.0, 2.0, 0.5, 1.5, 3.0], [0.1, 0.2, 0.3, 0.4, 0.5]
SECONDS = 150  # for one case, compilation included; then the rank shows where it is, and exits
ANSWERS, STOPS, REFUSALS = {}, {}, {}


def into(group):
    return lambda case: group.setdefault(case.__name__, case)


def dealt(comm, count):
    return list(range(comm.rank, count, comm.size))


def market(own, total=bh.Aggregate, bases=BASES):
    """A Stackelberg leader, and Cournot firms that each also sell a fixed amount."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 40))
    m.firm = bh.Follower(own)
    for firm in m.firm.values():
        firm.y = pyo.Var(bounds=(0, None))
    m.total = total(expr=sum(firm.y + bases[i] for i, firm in m.firm.items()))
    m.price = pyo.Expression(expr=DEMAND - m.x - m.total)
    for i, firm in m.firm.items():
        firm.profit = pyo.Objective(expr=(m.price - COSTS[i]) * firm.y, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=m.price * m.x, sense=pyo.maximize)
    return m


def community(comm, buildings, hours, own=None):
    data = demand_response.community(buildings, hours)
    return demand_response.build(data, dealt(comm, buildings) if own is None else own)


def solve(m, comm, **options):
    return pyo.SolverFactory("bighype").solve(m, comm=comm, **{"starts": 1, **options})


def ending(results):
    return [str(results.solver.termination_condition), results.solver.message]


def solved(m, comm, **options):
    results = solve(m, comm, **options)
    return {
        "ending": ending(results),
        "x": m.x.value,
        "profit": pyo.value(m.profit),
        "y": {i: firm.y.value for i, firm in m.firm.items()},
        "verified": bh.verify(m, comm=comm).ok,
    }


# Answers


@into(ANSWERS)
def round_robin(comm):
    return solved(market(dealt(comm, 5)), comm, starts=2)


@into(ANSWERS)
def all_on_the_last_rank(comm):
    return solved(market(range(5) if comm.rank == comm.size - 1 else []), comm)


@into(ANSWERS)
def one_firm_on_the_first_rank(comm):
    return solved(market([i for i in range(5) if min(i, 1, comm.size - 1) == comm.rank]), comm)


@into(ANSWERS)
def solved_twice(comm):
    m = market(dealt(comm, 5))
    solve(m, comm)
    return solved(m.clone(), comm)


@into(ANSWERS)
def projected_pseudo_gradient(comm):
    return solved(market(dealt(comm, 5)), comm, method="ppg")


@into(ANSWERS)
def projected_pseudo_gradient_beside_an_empty_rank(comm):
    return solved(market(range(5) if comm.rank == comm.size - 1 else []), comm, method="ppg")


@into(ANSWERS)
def alone_afterwards(comm):
    m = market(dealt(comm, 5))
    solve(m, comm)
    return solved(m, None)


@into(ANSWERS)
def leader_limits_the_total(comm):
    m = market(dealt(comm, 5))
    m.enough = pyo.Constraint(expr=m.total >= 20)
    return solved(m, comm)


@into(ANSWERS)
def priced(comm):
    m = market(dealt(comm, 5))
    m.sold = bh.Aggregate(expr=sum(firm.y for firm in m.firm.values()))
    m.cap = bh.SharedConstraint(expr=m.sold <= 10, sharing="priced")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.profit.expr += 2 * bh.dual_of(m.cap)
    return solved(m, comm) | {"price": m.cap.price, "dual": m.dual[m.cap]}


def two_markets(comm, cap):
    """Firms 0 and 1 must sell 3 together, and all firms share a cap with the leader."""
    m = market(dealt(comm, 5))
    m.few = bh.Aggregate(expr=sum(firm.y for i, firm in m.firm.items() if i < 2))
    m.quota = bh.SharedConstraint(expr=m.few == 3, sharing="priced")
    m.cap = bh.SharedConstraint(expr=m.total + m.x <= cap, sharing="priced")
    m.x.value = 30.0
    return m


@into(ANSWERS)
def markets_limit_the_leader(comm):
    return solved(two_markets(comm, 12), comm)


@into(ANSWERS)
def markets_in_conflict(comm):
    return ending(solve(two_markets(comm, 4), comm))


@into(ANSWERS)
def analysis(comm):
    m = market(dealt(comm, 5))
    m.costs = bh.Aggregate(expr=sum(COSTS[i] * firm.y for i, firm in m.firm.items()))
    m.x.value = 7.0
    bh.equilibrium(m, comm=comm)
    found = {
        "y": {i: firm.y.value for i, firm in m.firm.items()},
        "costs": pyo.value(m.costs),
        "slope": bh.hypergradient(m, comm=comm)[m.x],
        "verified": bh.verify(m, comm=comm).ok,
    }
    if 1 in m.firm:
        m.firm[1].y.value += 0.5
    report = bh.verify(m, comm=comm)
    return found | {"deviating": [report.ok, report.max_gain, "NOT" in repr(report)]}


@into(ANSWERS)
def curved_demand(comm):
    m = market(range(5) if comm.rank == comm.size - 1 else [])
    m.price.expr = 200 / (m.x + m.total)
    m.x.value = 7.0
    bh.equilibrium(m, comm=comm)
    return {"y": {i: f.y.value for i, f in m.firm.items()}, "ok": bh.verify(m, comm=comm).ok}


@into(ANSWERS)
def equal_constants(comm):
    return solve(market([comm.rank], bases=[2.0] * 5), comm).extra_info.notes


@into(ANSWERS)
def long_own_sums(comm):
    """Firm i has 20 + i plants, and a cost on their sum. Only the market's total may cross."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3.0)
    m.firm = bh.Follower(dealt(comm, 3))
    for i, firm in m.firm.items():
        firm.y = pyo.Var(range(20 + i))
        firm.output = bh.Aggregate(expr=sum(firm.y.values()))
    m.total = bh.Aggregate(expr=sum(firm.output for firm in m.firm.values()))
    for firm in m.firm.values():
        running = firm.output**2 + sum(y**2 for y in firm.y.values())
        firm.cost = pyo.Objective(expr=running + (m.total - m.x) * firm.output)
    bh.equilibrium(m, comm=comm)
    return pyo.value(m.total)


@into(ANSWERS)
def buildings(comm):
    m, log = community(comm, 5, 6), io.StringIO()
    results = solve(m, comm, tee=log)
    return {
        "ending": ending(results),
        "x": [v.value for v in m.dso.component_data_objects(pyo.Var)],
        "revenue": pyo.value(m.dso.revenue),
        "log": log.getvalue(),
        "verified": bh.verify(m, comm=comm).ok,
        "counts": results.extra_info.counts,
    }


@into(ANSWERS)
def kernel_beside_lu(comm):
    """Rank 0 has enough buildings for the kernel, rank 1 has too few, and rank 2 has none."""
    m = community(comm, 14, 12, [i for i in range(14) if min(i // 12, comm.size - 1) == comm.rank])
    for t in m.T:
        m.dso.c0[t], m.dso.c1[t] = 0.06 + 0.003 * t, 1e-3
    m.dso.share[:] = 1 / 14
    for i, b in m.building.items():  # unequal weights make the Schur complement unsymmetric
        b.bill.expr += sum(2e-5 * i * m.total[t - 1] * b.buy[t] for t in m.T if t)
    systems = []

    def system_for(*arguments):
        systems.append(choice.system_for(*arguments))
        return systems[-1]

    with mock.patch.object(newton, "system_for", system_for):
        slopes = list(bh.hypergradient(m, comm=comm).values())
    return {"system": type(systems[-1]).__name__, "slopes": slopes}


@into(ANSWERS)
def cut_from_one_rank(comm):
    m = market(dealt(comm, 5))
    if 4 in m.firm:
        m.firm[4].room = pyo.Constraint(expr=m.firm[4].y <= 10 - m.x)
    m.x.value = 30.0
    return solved(m, comm)


@into(ANSWERS)
def infeasible_on_one_rank(comm):
    m = market(dealt(comm, 5))
    if 4 in m.firm:
        m.firm[4].room = pyo.Constraint(expr=m.firm[4].y <= -1)
    return ending(solve(m, comm))


@into(ANSWERS)
def exchanges(comm):
    from threadpoolctl import threadpool_info

    watch = Watch()
    with together(comm, watch, "solve") as ranks:
        part = np.random.default_rng(comm.rank).standard_normal(100_000)
        worst = ranks.max((comm.rank, np.nan if comm.rank == comm.size - 1 else 0.0))
        found = {
            "sum": float(ranks.sum(part) @ np.arange(len(part))),
            "max": [int(worst[0]), bool(np.isnan(worst[1]))],
            "gather": ranks.gather(comm.rank),
            "threads": watch.threads,
            "blas": max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"),
        }
    return found | {"bytes": watch.counts["bytes sent"]}


# Limits and interrupts, each on the last rank alone


def at_iteration(comm, action):
    return lambda step: action() if step.number == 3 and comm.rank == comm.size - 1 else None


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


def stopped(comm, **options):
    m = community(comm, 4, 4)
    results = solve(m, comm, **options)
    x = [v.value for v in m.dso.component_data_objects(pyo.Var)]
    return {"ending": ending(results), "x": x, "steps": len(results.extra_info.history)}


@into(STOPS)
def time_limit_at_once(comm):
    return stopped(comm, time_limit=1e-9 if comm.rank == comm.size - 1 else None)


@into(STOPS)
def time_limit_in_the_search(comm):
    watches, start = [], Watch.__init__

    def remember(watch, *arguments):
        start(watch, *arguments)
        watches.append(watch)

    with mock.patch.object(Watch, "__init__", remember):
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
    extend = Watch.extend

    def late(watch, seconds):
        extend(watch, 60)
        if comm.rank < comm.size - 1:
            interrupt()

    with mock.patch.object(Watch, "extend", late):
        return stopped(comm, callback=at_iteration(comm, interrupt))


def endless_extraction():
    """Local work that only its polls can end."""

    def work(reader, players, need_objective, poll, walker=None):
        while True:
            poll()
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


@on_all("SharedConstraint 'cap' is allocated")
def allocated(m):
    m.cap = bh.SharedConstraint(expr=m.total <= 10)


@on_all("SharedConstraint 'cap' would see only")
def priced_plain_sum(m):
    m.cap = bh.SharedConstraint(expr=sum(f.y for f in m.firm.values()) <= 10, sharing="priced")


@on_all("SharedConstraint 'cap' is not as on rank 0")
def other_shared_constraint(m):
    m.cap = bh.SharedConstraint(expr=m.total <= 10 + min(m.firm), sharing="priced")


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
    with together(comm, Watch(), "solve") as ranks:
        ranks.sum(np.zeros(1 + comm.rank))


def main(folder, groups):
    from mpi4py import MPI

    warnings.simplefilter("error")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    comm, found = MPI.COMM_WORLD, {}
    for group in groups:
        for name, case in globals()[group].items():
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            try:
                found[name] = case(comm)
            except bh.BilevelError as error:
                found[name] = {"error": str(error)}
            except Exception:
                found[name] = {"crash": traceback.format_exc()}
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    Path(folder, f"{comm.rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
