"""Seeded games with the structures that the solver has a search of its own for."""

import numpy as np

from tests.random_games import Player, RandomGame, Rows, random_game


def _player(own, size, rows=(), **more):
    """A player without a cost yet. Each row is (columns, factors, level, whether it is equal)."""
    matrix = np.zeros((len(rows), size))
    for k, (columns, factors, _, _) in enumerate(rows):
        matrix[k, columns] = factors
    levels, equal = np.array([row[2] for row in rows], float), np.array([r[3] for r in rows], bool)
    zeros = np.zeros((size, size)), np.zeros(size)
    return Player(np.asarray(own), *zeros, Rows(matrix, levels, equal), **more)


def _add_product(player, i, j, factor):
    player.hessian[i, j] += factor
    player.hessian[j, i] += factor


def general(seed):
    """Any monotone game. Some lack bounds, and some have a quartic cost."""
    game, random = random_game(seed), np.random.default_rng([seed, 2])
    size, m = len(game.lower), len(game.leader.own)
    if random.random() < 0.3:
        first = m if random.random() < 0.5 else 0
        for bounds, infinity in ((game.lower, -np.inf), (game.upper, np.inf)):
            bounds[first:][random.random(size - first) < 0.5] = infinity
        game.features += ["open"] + ["confined"] * bool(first and "linear" not in game.features)
    elif random.random() < 0.15:
        follower = game.followers[0]
        follower.powers.append((0.05, np.eye(size)[follower.own].sum(axis=0), 4))
        game.features.append("quartic")
    return game


def tariffs(seed):
    """Customers buy the leader's products or a rival's, as linear programs."""
    random = np.random.default_rng([seed, 3])
    m, count = random.integers(1, 4), random.integers(2, 6)
    size = m + count * (m + 1)
    has = ["tariffs"] + [name for name in ("open", "capacity") if random.random() < 0.3]
    lower, upper = np.zeros(size), random.integers(1, 4, size).astype(float)
    upper[:m] = np.inf if "open" in has else random.integers(4, 12, m)
    owns = np.arange(m, size).reshape(count, m + 1)
    upper[owns[:, -1]] = 5  # the rival can always serve
    limit = [(owns[:, 0], 1, random.integers(1, 5), False)] * ("capacity" in has)
    leader, followers = _player(range(m), size, limit), []
    for own in owns:
        rows = [(own, 1, random.integers(1, 5), True)]
        rows += [(own[:-1], random.integers(1, 3, m), 4, False)] * (random.random() < 0.3)
        followers.append(customer := _player(own, size, rows))
        customer.linear[own] = [*random.integers(0, 5, m), random.integers(4, 12)]
        for j in range(m):
            _add_product(customer, j, own[j], 1)
            _add_product(leader, j, own[j], -1)
    return RandomGame(leader, followers, lower, upper, has)


def market(seed):
    """A producer is paid the prices of two or three buses in a row, where load may be shed."""
    random, cap = np.random.default_rng([seed, 4]), 12
    buses, kind = random.integers(2, 4), str(random.choice(["offer", "capacity", "schedule"]))
    has = ["market", kind] + ["quadratic"] * (random.random() < 0.3)
    # Each bus has a decision, the producer's output, a rival's, shed load and a price.
    x, mine, rival, shed, price = np.arange(5 * buses).reshape(5, buses)
    size, load = 6 * buses - 1, random.integers(2, 7, buses)
    flow, cost = np.arange(5 * buses, size), random.integers(1, 5, buses)
    lower, upper = np.zeros(size), random.integers(1, 6, size).astype(float)
    lower[flow], upper[shed] = -upper[flow], load + 1
    lower[price], upper[price] = -np.inf, np.inf
    rows = []
    for n in range(buses):
        arriving, leaving = flow[max(n - 1, 0) : n], flow[n : n + 1]
        columns = np.r_[mine[n], rival[n], shed[n], arriving, leaving]
        rows.append((columns, np.where(np.isin(columns, leaving), -1, 1), load[n], True))
    if kind != "offer":
        rows += [([mine[n], x[n]], [1, -1], 0, kind == "schedule") for n in range(buses)]
    operator = _player(np.r_[mine, rival, shed, flow], size, rows, prices=dict(enumerate(price)))
    operator.linear[rival], operator.linear[shed] = random.integers(2, 10, buses), cap
    operator.hessian[rival, rival] = "quadratic" in has
    budget = [(x, 1, random.integers(2, 6), False)] * (kind != "offer" and random.random() < 0.5)
    leader = _player(x, size, budget)
    leader.linear[mine] = cost
    for n in range(buses):
        _add_product(leader, price[n], mine[n], -1)
        _add_product(operator, x[n], mine[n], kind == "offer")
    if kind == "offer":
        upper[x] = cap
    elif kind == "capacity":
        operator.linear[mine], leader.linear[x] = cost, random.integers(0, 3, buses)
    return RandomGame(leader, [operator], lower, upper, has)


def congestion(seed):
    """Groups of drivers share a few roads, some of them tolled. All are one follower."""
    random = np.random.default_rng([seed, 5])
    roads, groups, power = (
        random.integers(2, 4),
        random.integers(5, 7),
        int(random.choice([2, 2, 4])),
    )
    m = random.integers(1, roads + 1)
    size = m + groups * roads
    flows = np.arange(m, size).reshape(groups, roads)
    drivers = _player(flows.ravel(), size, [(row, 1, random.integers(1, 3), True) for row in flows])
    leader = _player(range(m), size)
    drivers.linear[m:] = leader.linear[m:] = random.integers(0, 7, size - m)
    for road in range(roads):
        volume, delay = np.eye(size)[flows[:, road]].sum(axis=0), random.integers(1, 4)
        drivers.powers.append((delay / 4 ** (power - 2) / power, volume, power))
        leader.powers.append((delay / 4 ** (power - 2), volume, power))
        for j in flows[:, road] if road < m else ():
            _add_product(drivers, road, j, 1)
    upper = np.r_[random.integers(2, 9, m), np.full(size - m, np.inf)]
    has = ["congestion", "confined"] + ["quartic"] * (power == 4)
    return RandomGame(leader, [drivers], np.zeros(size), upper, has)


def any_game(seed):
    families = [general] * 6 + [tariffs, market] * 2 + [congestion]
    return families[seed % len(families)](seed)
