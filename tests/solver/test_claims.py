"""Models on which a restatement, or SCIP, says something that is not true of the model itself."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_fractional import ModelError

from ..support.helpers import assert_proved, condition, point, solve, typed_model

pytestmark = pytest.mark.usefixtures("no_gurobi")
HALF, FREE, UNIT = (0, None), (None, None), (0, 1)
LEAST = {"sense": pyo.minimize}


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-10}).fun


def one_of_two(objective, *rules):
    """At most one of a and b is not 0."""
    return typed_model(
        [UNIT] * 4,
        lambda a, b, *_: objective(a, b),
        *(lambda a, b, *_, rule=rule: rule(a, b) for rule in rules),
        lambda a, b, y, z: a <= y,
        lambda a, b, y, z: b <= z,
        lambda a, b, y, z: y + z <= 1,
        integers=(2, 3),
    )


def shares_with_one_fixed():
    def sharpe(*x):
        a, b, c = (each / sum(x) for each in x)
        return (2 * a + b + 2 * c) / pyo.sqrt(a**2 + b**2 + c**2)

    m = typed_model([(0, 5)] * 3, sharpe)
    m.x[1].fix(1)
    return m


OPTIMA = {
    "a defined variable stops at its cap": (
        lambda: typed_model([HALF, (0, 49)], lambda a, t: t - 2 * a, lambda a, t: t <= a**2),
        35,
    ),
    "a defined variable stops at its floor": (
        lambda: typed_model(
            [HALF, (1, 2), HALF], lambda a, b, t: t + 0.25 * a, lambda a, b, t: t >= (6 - a) / b, **LEAST
        ),
        1.5,
    ),
    "a bound cuts the unit circle": (
        lambda: typed_model([HALF, (0.6, None)], lambda a, b: a / b, lambda a, b: a**2 + b**2 == 1),
        4 / 3,
    ),
    "a hyperbola is no norm": (
        lambda: typed_model([(-3, 3)] * 2, lambda a, b: a**2 + 4 * b**2, lambda a, b: a * b == 2, **LEAST),
        8,
    ),
    "a fixed area": (lambda: typed_model([(0, 8)] * 2, lambda a, b: a + b, lambda a, b: a * b == 4), 8.5),
    "a logarithm's domain ends a ray": (
        lambda: typed_model([(None, 7)], lambda a: pyo.log(a + 0.25), integers=(0,), **LEAST),
        math.log(0.25),
    ),
    "a rate that is negative throughout": (
        lambda: typed_model([HALF], lambda a: (pyo.log(1 + a) - a - 2) / (1 + a)),
        math.exp(-2) - 1,
    ),
    "a circle with indicators": (
        lambda: one_of_two(lambda a, b: ((a - b) ** 2 + 2 * b) / (3 * a + 2), lambda a, b: a**2 + b**2 == 1),
        1.5,
    ),
    "a variable base of 0": (
        lambda: typed_model([(0, 3), (1, 3)], lambda a, n: n - a**n - 2 * a, integers=(0, 1)),
        3,
    ),
    "a constant base of 0": (
        lambda: typed_model(
            [(1, 3)] * 2, lambda j, k: (1 - 0.0**j) * (1 - 0.5**k), lambda j, k: j + k <= 3, integers=(0, 1)
        ),
        0.75,
    ),
    "a negative base": (lambda: typed_model([(-2, 1), (1, 3)], lambda a, n: a**n, integers=(1,)), 4),
    "a squared reciprocal": (lambda: typed_model([(1, 9)], lambda a: (4 / a) ** 2 + a / 2, **LEAST), 3),
    "shares with one fixed": (shares_with_one_fixed, 3),
    "a limit over a net return": (
        lambda: typed_model([UNIT], lambda a: a, lambda a: a**2 / (1 - abs(a - 0.5)) <= 0.5),
        (13**0.5 - 1) / 4,
    ),
    "a denominator that changes sign only off the set": (
        lambda: typed_model([(-1, 2)], lambda a: a, lambda a: 1 / a >= 2),
        0.5,
    ),
    "an infinite limit on a curved constraint": (
        lambda: typed_model([(0, 3)], lambda a: a, lambda a: (-math.inf, a**3, 8)),
        2,
    ),
    "a can of least surface": (
        lambda: typed_model([HALF] * 2, lambda r, h: r * (r + h), lambda r, h: h * r**2 == 16, **LEAST),
        12,
    ),
    "an optimum of 0": (lambda: typed_model([(0, 3)] * 2, lambda a, b: pyo.sin(a) ** 2 * b**2, **LEAST), 0),
    "a penalty beside a curved term": (
        lambda: typed_model([(0, 3), HALF], lambda a, s: pyo.sin(a) - 1e9 * s, lambda a, s: a <= 1 + s),
        math.sin(1),
    ),
    "a penalty that is paid": (
        lambda: typed_model([(2, 3), HALF], lambda a, s: pyo.sin(a) - 1e6 * s, lambda a, s: a <= 1 + s),
        math.sin(2) - 1e6,
    ),
    "large units": (
        lambda: typed_model([(0, 5e5)], lambda a: 3 * (a / 1e5) ** 0.5 - (a / 1e5) ** 2),
        -least(lambda a: a**2 - 3 * a**0.5, 0, 5),
    ),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_that_of_the_model_as_typed(name):
    build, expected = OPTIMA[name]
    results = solve(m := build(), time_limit=60)
    assert condition(results) == "optimal", results.solver.message
    assert pyo.value(m.obj) == pytest.approx(expected, rel=1e-4, abs=1e-9)
    noise = 1e-6 * abs(expected)
    assert results.problem.lower_bound - noise <= expected <= results.problem.upper_bound + noise


ENDLESS = {
    "a slow power": lambda: typed_model([HALF, UNIT], lambda a, b: a**0.2 * b**0.5),
    "a line": lambda: typed_model([FREE, UNIT], lambda a, b: a + b, lambda a, b: a >= pyo.cos(b)),
    "a pole at a bound": lambda: typed_model([(0, 2)] * 2, lambda a, b: (2 + b**3) / a),
    "a pole behind a variable": lambda: typed_model(
        [UNIT, FREE], lambda a, t: t - a, lambda a, t: t <= pyo.exp(a) / a
    ),
    "a logarithm's pole inside": lambda: typed_model([UNIT] * 2, lambda a, b: b**3 - pyo.log(a + b - 0.7)),
    "a sum that falls along a ray": lambda: typed_model([HALF, (1, 3)], lambda a, b: (a - 6) / b - 0.1 * a),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_an_unbounded_objective_gets_no_bound_and_ends_by_itself(name):
    results = solve(m := ENDLESS[name](), time_limit=60)
    assert condition(results) in ("feasible", "unbounded")
    assert results.problem.upper_bound == np.inf
    assert np.abs(point(m.x)).max() < 1e20


def test_a_supremum_at_infinity_is_not_cut_short():
    m = typed_model([(1, None), FREE], lambda a, t: t, lambda a, t: t == a / pyo.sqrt(a**2 + 50 * a**0.5))
    problem = solve(m, node_limit=2000).problem
    assert problem.upper_bound >= 1 - 1e-7 and problem.lower_bound > 0.99


@pytest.mark.parametrize(
    "objective", [lambda a: (2 + a) / pyo.log(a), lambda a: pyo.exp(a) / (a**2 - 2)], ids=["log", "square"]
)
def test_a_denominator_with_both_signs_is_refused(objective):
    with pytest.raises(ModelError, match=r"Objective 'obj'.*changes sign between"):
        solve(typed_model([(0.5, 4)], objective, **LEAST))


@pytest.mark.parametrize("unit", [0.01, 1, 100, 1e4])
@pytest.mark.parametrize("has_soft_cap", [False, True])
def test_the_best_pair_by_sharpe_ratio_in_any_units(unit, has_soft_cap):
    means, spreads = np.array([0.09, 0.05, 0.11, 0.06]), np.array([0.3, 0.2, 0.25, 0.4])

    def sharpe(*x):
        gain = sum(mean * v for mean, v in zip(means.tolist(), x, strict=False)) - has_soft_cap * 1e6 * x[8]
        return gain / pyo.sqrt(sum((s * v) ** 2 for s, v in zip(spreads.tolist(), x, strict=False)))

    m = typed_model(
        [HALF] * 4 + [UNIT] * 4 + [(0, unit)],
        sharpe,
        *(lambda *x, j=j: x[j] <= unit * x[4 + j] for j in range(4)),
        lambda *x: sum(x[:4]) == unit,
        lambda *x: sum(x[4:8]) <= 2,
        lambda *x: x[0] <= 0.9 * unit + x[8],
        integers=range(4, 8),
    )
    assert_proved(m, solve(m), np.linalg.norm(np.sort(means / spreads)[-2:]))


def test_common_weights_on_a_cone():
    """Two units with one input and two outputs. Equal weights make both efficient; a third reaches half."""
    units = [(1, 3, 1), (1, 1, 3), (2, 2, 2)]
    scores = [lambda v, a, b, t, u=u: (u[1] * a + u[2] * b) / (u[0] * v) for u in units]
    m = typed_model(
        [HALF] * 3 + [FREE],
        lambda v, a, b, t: t,
        *(lambda *x, score=score: score(*x) <= 1 for score in scores),
        *(lambda *x, score=score: x[3] <= score(*x) for score in scores),
    )
    assert_proved(m, solve(m), 0.5)


def test_a_chain_of_defined_states_is_solved():
    """Growth by 1 + u in each of 12 steps, with the u adding up to 1.2, is best with equal u."""
    m = pyo.ConcreteModel()
    m.u, m.s = pyo.Var(range(12), bounds=UNIT), pyo.Var(range(13), bounds=(1, 4))
    m.s[0].fix(1)
    m.step = pyo.Constraint(range(12), rule=lambda m, t: m.s[t + 1] == m.s[t] * (1 + m.u[t]))
    m.total = pyo.Constraint(expr=sum(m.u.values()) <= 1.2)
    m.obj = pyo.Objective(expr=m.s[12], sense=pyo.maximize)
    results = solve(m, node_limit=200)
    assert results.problem.lower_bound == pytest.approx(1.1**12, rel=1e-4)
    assert results.problem.upper_bound >= 1.1**12 * (1 - 1e-7)


def test_a_rate_per_cost_that_is_best_at_nothing_gets_no_lower_bound():
    """log(1 + x) / x rises towards 1 as x falls to 0, where it is undefined."""
    m = typed_model([(0, 500), (0, 300)], lambda a, b: pyo.log(1 + a / 100) / (0.0042 * a + 0.0179 * b))
    problem = solve(m, node_limit=2000).problem
    assert problem.upper_bound * (1 + 1e-8) >= 0.01 / 0.0042 > problem.lower_bound > 0.0099 / 0.0042
