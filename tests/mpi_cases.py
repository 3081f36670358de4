"""Models that MPI ranks solve for `test_mpi.py`. Each case returns what its rank found."""

import io
from unittest import mock

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh
from models import demand_response
from pyomo_bighype.followers.newton import choice
from pyomo_bighype.followers.newton import solver as newton
from pyomo_bighype.followers.newton.kernel import loading
from pyomo_bighype.followers.newton.lu_system import LuSystem
from pyomo_bighype.numerics.timer import Timer
from pyomo_bighype.parallel.session import together

DEMAND, COSTS, BASES = 40.0, [1.0, 2.0, 0.5, 1.5, 3.0], [0.1, 0.2, 0.3, 0.4, 0.5]
CAPS = [1.0, 1.1, 1.2, 1.3, 1.4]
ANSWERS = {}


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


def termination(results):
    return [str(results.solver.termination_condition), results.solver.message]


def solved(m, comm, **options):
    results = solve(m, comm, **options)
    return {
        "ending": termination(results),
        "x": m.x.value,
        "profit": pyo.value(m.profit),
        "y": {i: firm.y.value for i, firm in m.firm.items()},
        "verified": bh.verify(m, comm=comm).ok,
    }


@into(ANSWERS)
def kinks_definitions_and_a_curved_cap(comm):
    m = market(dealt(comm, 5))
    for firm in m.firm.values():
        firm.net = pyo.Var()
        firm.books = pyo.Constraint(expr=firm.net == firm.profit.expr - abs(firm.y - 20) / 2)
        firm.profit.expr = firm.net
    m.profit.expr -= 20 * abs(m.x - 10) + abs(m.total - 14)
    m.cap = bh.SharedConstraint(expr=m.total**2 <= 225, sharing="priced")
    found = solved(m, comm)
    errors = [pyo.value(firm.books.body) for firm in m.firm.values()]
    return found | {"price": m.cap.price, "errors": errors}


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
def large_numbers_on_one_rank(comm):
    """A limit that does not bind, and a penalty that is not paid, for one firm and the leader."""
    m = market(dealt(comm, 5))
    m.loose, m.overtime = pyo.Constraint(expr=m.x + m.total <= 3e10), pyo.Var(bounds=(0, None))
    m.shift = pyo.Constraint(expr=m.x - m.overtime <= 35)
    m.profit.expr -= 1e11 * m.overtime
    for firm in (m.firm[i] for i in m.firm if i == 4):
        firm.overtime = pyo.Var(bounds=(0, None))
        firm.shift = pyo.Constraint(expr=firm.y - firm.overtime <= 9)
        firm.loose = pyo.Constraint(expr=firm.y + firm.overtime <= 7e9)
        firm.profit.expr -= 1e12 * firm.overtime
    return solved(m, comm)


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


@into(ANSWERS)
def allocated(comm):
    """The leader wants 9 from the even firms and 5 from the odd ones, and has 8 to deal out."""
    m = market([i for i in range(5) if i % 2 == comm.rank or comm.size == 1])
    m.sold = bh.Aggregate([0, 1], rule=lambda m, k: sum(m.firm[i].y for i in m.firm if i % 2 == k))
    m.cap = bh.SharedConstraint(expr=m.total <= 8 + sum(BASES))
    m.profit.expr = -((m.x - 10) ** 2) - (m.sold[0] - 9) ** 2 - (m.sold[1] - 5) ** 2
    found = solved(m, comm) | {"parts": {f.index(): a for f, a in m.cap.allocation.items()}}
    for i, firm in m.firm.items():
        m.cap.allocation[firm] = 0.5 + 0.1 * i
    slopes = {part.name: slope for part, slope in bh.hypergradient(m, comm=comm).items()}
    return found | {"slopes": list(slopes.items())}


def capped_market(comm):
    """Each firm sells its capacity, whose multiplier is its marginal profit there."""
    m = market(dealt(comm, 5))
    for i, firm in m.firm.items():
        firm.cap = pyo.Constraint(expr=firm.y <= CAPS[i])
    m.rent = bh.Aggregate(expr=sum(CAPS[i] * bh.dual_of(firm.cap) for i, firm in m.firm.items()))
    return m


@into(ANSWERS)
def rents(comm):
    m = capped_market(comm)
    m.profit.expr += m.rent
    found = solved(m, comm) | {"rent": pyo.value(m.rent)}
    found["duals"] = {i: bh.dual_of(firm.cap).value for i, firm in m.firm.items()}
    if 3 in m.firm:
        bh.dual_of(m.firm[3].cap).value += 1
    return found | {"violated": bh.verify(m, comm=comm).leader.violated}


@into(ANSWERS)
def bounded_multiplier(comm):
    m = capped_market(comm)
    if 3 in m.firm:
        bh.dual_of(m.firm[3].cap).setub(5)
    return solved(m, comm) | {"rent": pyo.value(m.rent)}


@into(ANSWERS)
def curved_and_kinked(comm):
    """One firm has a disc, one a cone, one a kink and one a defined variable. Each sells 1."""
    m = market(dealt(comm, 5))
    for i, firm in m.firm.items():
        if i == 0:
            firm.disc = pyo.Constraint(expr=firm.y**2 <= 1)
        elif i == 1:
            firm.z = pyo.Var(bounds=(0.75, 1))
            firm.cone = pyo.Constraint(expr=pyo.sqrt(firm.y**2 + firm.z**2) <= 1.25)
        elif i == 2:
            firm.profit.expr -= 50 * abs(firm.y - 1)
        elif i == 3:
            firm.waste = pyo.Var(bounds=(None, 1))
            firm.wasting = pyo.Constraint(expr=firm.waste == firm.y**2)
    return solved(m, comm)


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
    return termination(solve(two_markets(comm, 4), comm))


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
    m, log = community(comm, 7, 3), io.StringIO()
    results = solve(m, comm, tee=log, starts=None)  # one start may end at another local optimum
    return {
        "ending": termination(results),
        "x": [v.value for v in m.dso.component_data_objects(pyo.Var)],
        "revenue": pyo.value(m.dso.revenue),
        "log": log.getvalue(),
        "verified": bh.verify(m, comm=comm).ok,
        "counts": results.extra_info.counts,
    }


@into(ANSWERS)
def kernel_beside_lu(comm):
    """Rank 0 has enough buildings for the kernel, rank 1 has too few, and rank 2 has none.

    A rank that is alone gives the reference by LU, whose refinement makes it the more accurate.
    """
    m = community(comm, 14, 12, [i for i in range(14) if min(i // 12, comm.size - 1) == comm.rank])
    for t in m.T:
        m.dso.c0[t], m.dso.c1[t] = 0.06 + 0.003 * t, 1e-3
    m.dso.share[:] = 1 / 14
    for i, b in m.building.items():  # unequal weights make the Schur complement unsymmetric
        b.bill.expr += sum(2e-5 * i * m.total[t - 1] * b.buy[t] for t in m.T if t)
    systems = []
    loading.kernel(Timer())  # a game of this size would not wait for it

    def system_for(*arguments):
        is_alone = comm.size == 1
        systems.append(LuSystem(arguments[0]) if is_alone else choice.system_for(*arguments))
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
    return termination(solve(m, comm))


@into(ANSWERS)
def exchanges(comm):
    from threadpoolctl import threadpool_info

    timer = Timer()
    with together(comm, timer, "solve") as ranks:
        part = np.random.default_rng(comm.rank).standard_normal(100_000)
        worst = ranks.max((comm.rank, np.nan if comm.rank == comm.size - 1 else 0.0))
        found = {
            "sum": float(ranks.sum(part) @ np.arange(len(part))),
            "max": [int(worst[0]), bool(np.isnan(worst[1]))],
            "gather": ranks.gather(comm.rank),
            "threads": timer.threads,
            "blas": max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"),
        }
    return found | {"bytes": timer.counts["bytes sent"]}
