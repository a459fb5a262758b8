"""Geometric programs, against closed forms and cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

from ..support.helpers import assert_proved, condition, solve, typed_model

OURS = {"fallback": "none"}
HALF = (0, None)


@pytest.mark.parametrize("volume", [355, 1e-6])
def test_the_can_with_the_least_surface(volume):
    m = typed_model(
        [HALF] * 2,
        lambda r, h: 2 * math.pi * (r**2 + r * h),
        lambda r, h: math.pi * h * r**2 == volume,
        sense=pyo.minimize,
    )
    assert_proved(m, solve(m, **OURS), 3 * (2 * math.pi * volume**2) ** (1 / 3))


def test_the_largest_box_has_an_optimum_of_exactly_one():
    m = typed_model([HALF] * 3, lambda a, b, c: a * b * c, lambda a, b, c: a * b + b * c + a * c <= 3)
    assert_proved(m, solve(m, **OURS), 1)


@pytest.mark.parametrize("is_worst", [False, True])
def test_power_control(is_worst):
    gains = 1e-9 * (np.random.default_rng(0).uniform(0.01, 0.2, (4, 4)) + np.eye(4))

    def ratios(p):
        return [
            row[i] * p[i] / (1e-11 + sum(row[j] * p[j] for j in range(4) if j != i))
            for i, row in enumerate(gains.tolist())
        ]

    p = cp.Variable(4, pos=True)
    goal = cp.minimum(*ratios(p)) if is_worst else math.prod(ratios(p))
    best = cp.Problem(cp.Maximize(goal), [p <= 0.2]).solve("CLARABEL", gp=True)
    m = typed_model([(0, 0.2)] * 4, lambda *p: sum(map(pyo.log, ratios(p))))
    if is_worst:
        m.t = pyo.Var(bounds=HALF)
        m.obj.expr = m.t
        for ratio in ratios(m.x):
            m.c.add(m.t <= ratio)
    results = solve(m, **OURS)
    assert condition(results) == "optimal"
    assert pyo.value(m.obj) == pytest.approx(best if is_worst else math.log(best), rel=1e-4)


def test_a_point_that_is_feasible_only_at_zero_is_not_lost():
    m = typed_model(
        [(0, 2), (1, 2)], lambda a, b: a * b**3 + b**3, lambda a, b: a * b**2 + b <= b, sense=pyo.minimize
    )
    assert_proved(m, solve(m), 1)
    m = typed_model([(0, 2), (1, 2)], lambda a, b: a * b**3, lambda a, b: a * b**2 + b <= b)
    assert condition(solve(m)) == "optimal"
