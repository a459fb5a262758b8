"""Bounds from inexact multipliers, on variables that have no bounds."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_fractional.convex.dual_cones import DualCones
from pyomo_fractional.convex.duality import DualBound, Duals
from pyomo_fractional.convex.residuals import ReducedCosts
from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.matrices import Structured


def free_set(rows, limits, cones=()):
    endless = np.full(rows.shape[1], np.inf)
    return FeasibleSet(rows, np.full(len(limits), -np.inf), limits, -endless, endless, cones)


def bound_of(feasible, cost, multipliers, hessian=None, point=None, on_cones=()):
    point = np.zeros((1, feasible.size)) if point is None else point[None]
    duals = Duals(point, 0 * point if hessian is None else point @ hessian, multipliers[None], on_cones)
    return DualBound(feasible, hessian)(cost[None], duals)[0][0]


@pytest.mark.parametrize(("slope", "is_bounded"), [(3e-14, True), (1e-12, False), (1e-6, False)])
def test_only_rounding_is_forgiven(slope, is_bounded):
    """max (1 + slope) a - b with a - b <= 1."""
    wedge = free_set(np.array([[1.0, -1.0]]), np.ones(1))
    assert bound_of(wedge, np.array([1 + slope, -1]), np.ones(1)) == pytest.approx(
        1 if is_bounded else np.inf
    )


@pytest.mark.parametrize("seed", range(5))
def test_noisy_multipliers_of_rows_are_repaired(seed):
    random = np.random.default_rng(seed)
    rows, limits = random.normal(size=(12, 5)), random.random(12)
    exact = random.random(12) * (np.arange(12) < 5)
    noisy = exact + 1e-9 * random.random(12)
    assert bound_of(free_set(rows, limits), exact @ rows, noisy) == pytest.approx(exact @ limits, rel=1e-5)


def test_noisy_multipliers_of_a_cone_are_repaired():
    ball, cost = np.vstack([np.eye(1, 4, 3), np.eye(3, 4)]), np.array([1.0, 2.0, 2.0])
    dual = np.append(3, -cost + 1e-8)[None]
    feasible = free_set(np.zeros((0, 3)), np.zeros(0), (ball,))
    assert bound_of(feasible, cost, np.zeros(0), on_cones=(dual,)) == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize("size", [1000, 1001])
def test_a_noisy_point_is_repaired_with_and_without_a_factorisation(size):
    random = np.random.default_rng(0)
    hessian = Structured(
        random.normal(size=(3, size)), sparse.diags_array(random.uniform(1, 2, size), format="csr")
    )
    peak = random.normal(size=size)
    feasible, near = free_set(np.zeros((0, size)), np.zeros(0)), peak + 1e-7 * random.normal(size=size)
    bound = bound_of(feasible, 2 * (peak @ hessian), np.zeros(0), hessian, near)
    assert bound == pytest.approx((peak @ hessian) @ peak, rel=1e-9)


@pytest.mark.parametrize(("power", "edge"), [(0.3, [0.3, 0.7, -1.0]), (0.0, [-1.0, -1.0, 1.0])])
def test_a_repair_moves_along_the_edge_of_a_dual_cone(power, edge):
    cones = DualCones(np.full(3, -np.inf), np.full(3, np.inf), 0, [], [power])
    cost, is_free = -np.array([edge[0] * (1 + 1e-7), edge[2]]), np.ones(2, dtype=bool)
    rows = np.eye(3)[:, ::2]
    v, _ = ReducedCosts(cost, np.abs(cost), rows, cones, is_free, is_free).made_harmless(np.array(edge))
    assert cost + v @ rows == pytest.approx(0, abs=1e-13) and cones.admissible(v) == pytest.approx(
        v, rel=1e-14
    )
