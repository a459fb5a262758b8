"""Small problems with answers from closed forms or the literature, typed as a user would."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize
from sklearn.datasets import load_iris

from pyomo_fractional import FractionalObjective, ModelError, QuadraticForm

from ..support.helpers import (
    assert_proved,
    condition,
    dot,
    five_cycle,
    market,
    point,
    portfolio,
    solve,
    two_variables,
    typed,
)

pytestmark = pytest.mark.usefixtures("no_gurobi")


@pytest.mark.parametrize("bounds", [(-2, 2), (None, None)])
def test_fisher_discriminant_on_iris(bounds):
    features, labels = load_iris(return_X_y=True)
    within = sum(np.cov(features[labels == k].T) * 49 for k in range(3))
    between = np.cov(features.T) * 149 - within
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=bounds)
    m.scale = pyo.Constraint(expr=m.x[3] == 1)
    m.obj = pyo.Objective(expr=typed(between, m.x) / typed(within, m.x), sense=pyo.maximize)
    assert_proved(m, solve(m), 32.1919292)
    axis = linalg.eigh(between, within)[1][:, -1]
    assert point(m.x) == pytest.approx(axis / axis[3], abs=1e-6)


@pytest.mark.parametrize(("size", "shift"), [(31, 0.0), (225, -0.009)])
def test_sharpe_ratio(size, shift):
    means, covariance = market(size)
    means += shift
    root = np.linalg.cholesky(covariance)
    tangency = optimize.nnls(root.T, np.linalg.solve(root, means))[0]
    m = portfolio(size)
    m.obj = pyo.Objective(expr=dot(means, m.x) / pyo.sqrt(typed(covariance, m.x)), sense=pyo.maximize)
    assert_proved(m, solve(m), means @ tangency / np.sqrt(tangency @ covariance @ tangency))
    assert point(m.x) == pytest.approx(tangency / tangency.sum(), abs=1e-8)


def test_linear_fractional():
    rules = [lambda a, b: b - a <= 4, lambda a, b: 2 * a + b <= 14]
    m = two_variables(lambda a, b: (-2 * a + b + 2) / (a + 3 * b + 4), pyo.minimize, (0, None), (0, 6), rules)
    assert_proved(m, solve(m), -12 / 11)
    assert (m.a.value, m.b.value) == pytest.approx((7, 0))


def test_denominator_that_vanishes_where_the_ratio_is_worst():
    m = two_variables(lambda a, b: a / b, pyo.minimize, (None, None), (0, 6), [lambda a, b: a == 12])
    assert_proved(m, solve(m), 2)


@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_five_cycle(gap):
    m = five_cycle()
    assert_proved(m, solve(m, rel_gap=gap), 2, gap)


def test_sharpe_ratio_with_every_mean_negative():
    m = two_variables(lambda a, b: (-a - 2 * b) / (a**2 + b**2) ** 0.5, rules=[lambda a, b: a + b == 1])
    assert_proved(m, solve(m), -1)
    assert (m.a.value, m.b.value) == pytest.approx((1, 0))


def test_many_assets_with_every_mean_negative():
    means, covariance = market(120)
    means = -np.abs(means) - 1e-4
    m = portfolio(120)
    risk = pyo.sqrt(QuadraticForm(m.x, matrix=covariance))
    m.obj = FractionalObjective(numerator=dot(means, m.x), denominator=risk, sense=pyo.maximize)
    assert_proved(m, solve(m), (means / np.sqrt(covariance.diagonal())).max())


@pytest.mark.parametrize("method", ["auto", "exact", "ibaraki"])
def test_feasible_origin(method):
    m = two_variables(lambda a, b: (a + 2 * b) ** 2 / (a**2 + b**2))
    assert_proved(m, solve(m, method=method), 5)
    assert m.a.value > 0.1
    assert m.b.value == pytest.approx(2 * m.a.value)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_supremum_that_is_not_attained(method):
    m = two_variables(
        lambda a, b: a**2 / (a**2 + b**2), a=(0, None), b=(None, None), rules=[lambda a, b: b == 1]
    )
    results = solve(m, method=method)
    assert condition(results) == "other"
    assert "supremum, 1, is not attained" in results.solver.message
    assert 1 - 1e-4 <= pyo.value(m.obj) < 1 <= results.problem.upper_bound <= 1 + 1e-4


def test_denominator_that_changes_sign():
    m = two_variables(lambda a, b: 1 / a, a=(-1, 1))
    with pytest.raises(ModelError, match=r"'obj'.*changes sign.* at a = 0\."):
        solve(m)
