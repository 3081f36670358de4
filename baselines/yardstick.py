"""The yardstick: one Clarabel solve of the buildings' equilibrium at a fixed tariff.

The demand-response game has a potential, so its equilibrium is one quadratic program.
"""

import time

import clarabel
import numpy as np
import scipy.sparse as sp

from models.demand_response import WEAR, Community


def equilibrium(
    data: Community, c0: np.ndarray, c1: np.ndarray, share: np.ndarray
) -> tuple[float, float]:
    """The revenue at the equilibrium, and the seconds of Clarabel's set-up and solve."""
    buildings, hours = data.demand.shape
    cells, hourly = buildings * hours, sp.eye_array(hours)
    # The unknowns: buy, level, charge and discharge by building and hour; then the load of each
    # district, and the total. Summing by district keeps Clarabel's factors sparse.
    districts = int(np.ceil(np.sqrt(buildings)))
    homes = np.arange(buildings)
    in_district = sp.coo_array(
        (np.ones(buildings), (homes // districts, homes)), (districts, buildings)
    )
    one = sp.eye_array(cells)
    change = sp.kron(sp.eye_array(buildings), hourly - sp.eye_array(hours, k=-1))
    laws = sp.block_array(
        [
            [None, change, -one, one, None, None],
            [one, None, -one, one, None, None],
            [
                sp.kron(in_district, hourly),
                None,
                None,
                None,
                -sp.eye_array(districts * hours),
                None,
            ],
            [None, None, None, None, sp.kron(np.ones((1, districts)), hourly), -hourly],
        ]
    )
    opening = np.zeros((buildings, hours))
    opening[:, 0] = data.battery
    sums = np.zeros((districts + 1) * hours)
    # A share may sit on the least that its building needs, so the caps get a hair of room.
    caps = (1 + 1e-7) * np.outer(share, data.grid).ravel()
    tops = np.r_[caps, np.tile(np.repeat(data.battery, hours), 3)]
    bounded = sp.eye_array(4 * cells, laws.shape[1])
    rows = sp.csc_matrix(sp.vstack([laws, bounded, -bounded]))
    levels = np.r_[opening.ravel(), data.demand.ravel(), sums, tops, np.zeros(4 * cells)]
    curvature = np.r_[
        np.tile(c1, buildings), np.zeros(cells), np.full(2 * cells, 2 * WEAR), sums[hours:], c1
    ]
    slope = np.r_[np.tile(c0, buildings), np.zeros(3 * cells), sums]
    cones = [clarabel.ZeroConeT(laws.shape[0]), clarabel.NonnegativeConeT(8 * cells)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    hessian = sp.diags(curvature, format="csc")
    started = time.perf_counter()
    answer = clarabel.DefaultSolver(hessian, slope, rows, levels, cones, settings).solve()
    seconds = time.perf_counter() - started
    if "Solved" not in str(answer.status):
        raise RuntimeError(f"Clarabel found no equilibrium: {answer.status}")
    load = np.array(answer.x[-hours:])
    return float((c0 + c1 * load) @ load), seconds
