"""The charging stations, against every choice of sites with the fleets' reply from Ipopt."""

import re
from itertools import combinations

import casadi
import numpy as np
from pytest import approx
from scipy.optimize import minimize_scalar

from models import siting
from models.siting import FLEETS, LOSSES, MARGIN, QUEUEING, SATIATION, SITES


def best_profit_and_price(chosen):
    """The fleets' equilibrium maximises a potential, since they queue alike."""
    ratings, valuations, detours = map(np.array, zip(*FLEETS.values()))
    rents, supports = np.array(list(SITES.values()))[chosen].T
    p, q = (casadi.SX.sym(name, len(FLEETS), len(chosen)) for name in "pq")
    price, totals = casadi.SX.sym("price"), casadi.sum2(p)
    potential = casadi.dot(valuations - SATIATION * totals / 2, totals)
    potential -= casadi.dot(casadi.DM(detours[:, chosen]), p)
    potential -= QUEUEING / 2 * (casadi.sumsqr(casadi.sum1(p)) + casadi.sumsqr(p))
    potential += price * casadi.sum1(casadi.vec(q)) - LOSSES / 2 * casadi.sumsqr(q)
    program = {"x": casadi.veccat(p, q), "p": price, "f": -potential, "g": casadi.vec(p**2 + q**2)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    ipopt, limits = casadi.nlpsol("fleets", "ipopt", program, quiet), np.tile(ratings, len(chosen))

    def loss(at):
        reply = np.array(ipopt(p=at, lbx=0, ubg=limits**2)["x"])
        active, reactive = reply.reshape(2, len(chosen), len(FLEETS)).sum(axis=2)
        return rents.sum() - MARGIN * active.sum() - (supports - at) @ reactive

    best = minimize_scalar(loss, bounds=(0, siting.PRICE_CAP), options={"xatol": 1e-2})
    return -best.fun, best.x


def test_the_best_of_all_choices(capsys):
    counts = range(1, siting.MOST_STATIONS + 1)
    choices = [list(c) for count in counts for c in combinations(range(len(SITES)), count)]
    (profit, price), chosen = max((best_profit_and_price(c), c) for c in choices)
    siting.main()
    output = capsys.readouterr().out
    printed = list(map(float, re.findall(r"[\d.]+", output)[:2]))
    assert printed == [approx(price, abs=0.02), approx(profit, abs=0.5)]
    assert [k for k, site in enumerate(SITES) if site in output] == chosen
    assert "Verified" in output
