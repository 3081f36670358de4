"""Customers who buy at the open sites near them, with their replies in closed form."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_bighype as bh

PRICE, OWN_CURVATURE, NEAR = 5.0, 0.2, 4


class Region(NamedTuple):
    near: np.ndarray  # the sites of each customer
    valuations: np.ndarray  # likewise
    costs: np.ndarray  # of a unit, by site
    rents: np.ndarray


def region(sites, customers, seed=0):
    random = np.random.default_rng(seed)
    gaps = random.random((customers, 1, 2)) - random.random((sites, 2))
    distances = np.linalg.norm(gaps, axis=2) * np.sqrt(sites)
    near = np.argsort(distances, axis=1)[:, :NEAR]
    valuations = random.uniform(8, 12, (customers, 1)) - 3 * np.take_along_axis(distances, near, 1)
    rents = random.uniform(2, 4, sites) * customers / sites
    return Region(near, valuations, random.uniform(1, 3, sites), rents)


def siting_model(data, is_linear=False, sets_prices=False):
    """A linear customer takes one unit at most. Others take more, and like variety."""
    m, sites = pyo.ConcreteModel(), range(len(data.rents))
    m.open = pyo.Var(sites, domain=pyo.Binary)
    m.price = pyo.Var(sites, bounds=(0, 12)) if sets_prices else pyo.Param(sites, initialize=PRICE)
    sold = dict.fromkeys(sites, 0)
    m.customer = bh.Follower(range(len(data.near)))
    for b, near, valuations in zip(m.customer.values(), data.near.tolist(), data.valuations):
        b.y, b.there = pyo.Var(near, bounds=(0, None)), pyo.ConstraintList()
        total, gain = sum(b.y.values()), 0
        for j, valuation in zip(near, valuations.tolist()):
            b.there.add(b.y[j] <= (1 if is_linear else 12) * m.open[j])
            gain, sold[j] = gain + (valuation - m.price[j]) * b.y[j], sold[j] + b.y[j]
        if is_linear:
            b.one = pyo.Constraint(expr=total <= 1)
        else:
            gain -= (total**2 + OWN_CURVATURE * sum(y**2 for y in b.y.values())) / 2
        b.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    m.sold = pyo.Expression(expr=sum(sold.values()))
    m.profit = pyo.Objective(
        expr=sum((m.price[j] - data.costs[j]) * sold[j] - data.rents[j] * m.open[j] for j in sites),
        sense=pyo.maximize,
    )
    return m


def purchases(data, is_open, is_linear=False, prices=PRICE):
    prices = np.broadcast_to(prices, len(data.rents))
    gains = np.where(np.asarray(is_open)[data.near] > 0, data.valuations - prices[data.near], -1e9)
    if is_linear:
        return 1.0 * ((gains == gains.max(axis=1, keepdims=True)) & (gains > 0))
    totals = np.cumsum(-np.sort(-gains), axis=1) / (np.arange(1, NEAR + 1) + OWN_CURVATURE)
    return np.maximum(gains - np.maximum(totals.max(axis=1, keepdims=True), 0), 0) / OWN_CURVATURE


def profit(data, is_open, is_linear=False, prices=PRICE):
    margins = (prices - data.costs)[data.near]
    return (purchases(data, is_open, is_linear, prices) * margins).sum() - data.rents @ is_open
