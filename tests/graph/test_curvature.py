"""The rules for sign and curvature against numerical checks, on seeded random expressions."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional.checking.evaluation import Evaluator
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.graph.algebra import Algebra
from pyomo_fractional.graph.building import GraphBuilder
from pyomo_fractional.graph.curvature import CONCAVE, CONVEX, Curvature, Curvatures
from pyomo_fractional.reading.expressions import quadratic_of

from ..support.combined import Terms
from ..support.composed import concave, convex
from ..support.helpers import typed_model

BOXES = [(0, 3), (0.2, 2), (-2, 2), (-3, -0.5)]
POWERS = [-2, -1, -0.5, 1 / 3, 0.5, 0.7, 1.5, 2, 3, 4]


def anything(random, x, depth):
    """An expression of any curvature, which often has like terms and repeated factors."""
    if not depth:
        weights = random.choice([0, 0, 1, 1, 2, -1], len(x)).tolist()
        return (
            sum(w * v for w, v in zip(weights, x, strict=True))
            + x[0] * int(not any(weights))
            + float(random.choice([0, 0, 1, -1]))
        )
    a, b, u = (
        anything(random, x, depth - 1),
        anything(random, x, random.integers(depth)),
        anything(random, x, 0),
    )
    p, q, weight = (float(each) for each in (*random.choice(POWERS, 2), random.choice([1, -1, 0.5, -2, 0])))
    return random.choice(
        [
            lambda: a + weight * b,
            lambda: a * b,
            lambda: a / b,
            lambda: a**p,
            lambda: weight * a**p * b**q,
            lambda: abs(a) + weight * a,
            lambda: (abs(a) ** p + weight * abs(b) ** p + 1) ** abs(q / p),
            lambda: pyo.sqrt(a**2 + b**2),
            lambda: (a**2 + weight * b**2) / u,
            lambda: pyo.log(a),
            lambda: pyo.exp(weight * a / 3),
            lambda: pyo.log(pyo.exp(a / 3) + weight * pyo.exp(b / 3)),
            lambda: weight * u * pyo.log(random.choice([u, a / u, u / a, 1 + a / u])),
            lambda: (weight * u + 1) / u,
        ]
    )()


def judged(expression):
    curvatures = Curvatures(Algebra(Run(Settings())), lambda each: quadratic_of(each, lambda: None))
    node = GraphBuilder().expression(expression)
    return curvatures(node), curvatures.algebra.range(node), curvatures.sign(node)


def values(expression, x, points):
    return np.array([Evaluator(x, point, 0 * point)(expression)[0] for point in points])


@pytest.mark.parametrize("seed", range(10))
def test_no_rule_claims_a_curvature_or_a_sign_that_the_values_deny(seed):
    random, claims = np.random.default_rng(seed), 0
    for _ in range(150):
        bounds = [BOXES[k] for k in random.choice(4, 2, p=[0.4, 0.3, 0.2, 0.1])]
        x = list(typed_model(bounds, lambda a, b: a).x.values())
        expression = anything(random, x, random.integers(1, 4))
        if pyo.is_constant(expression):
            continue
        curvature, (low, high), sign = judged(expression)
        ends = random.uniform(*np.transpose(bounds), (2, 12 if curvature else 1, 2))
        first, second, middle = (values(expression, x, points) for points in (*ends, ends.mean(axis=0)))
        is_defined = np.isfinite(first + second + middle)
        bulge, noise = (
            (middle - (first + second) / 2)[is_defined],
            1e-9 * (1 + abs(first) + abs(second))[is_defined],
        )
        assert CONVEX not in curvature or (bulge <= noise).all(), expression
        assert CONCAVE not in curvature or (bulge >= -noise).all(), expression
        seen = first[is_defined]
        assert ((low - noise <= seen) & (seen <= high + noise) & (sign * seen >= -noise)).all(), expression
        claims += curvature in (CONVEX, CONCAVE) and is_defined.any()
    assert claims > 20


@pytest.mark.parametrize("seed", range(5))
def test_compositions_of_convex_and_concave_terms_are_recognised(seed):
    x = list(typed_model([(0, 3)] * 3, lambda *x: x[0]).x.values())
    terms = Terms(np.random.default_rng(seed), 3)
    for _ in range(30):
        for draw, wanted in ((convex, CONVEX), (concave, CONCAVE)):
            assert wanted in judged(expression := draw(terms)(x, pyo))[0], expression


@pytest.mark.parametrize(
    ("build", "curvature", "sign"),
    [
        (lambda a, b: ((abs(a - b) - (a - b)) / 3) ** 2, CONVEX, 1),
        (lambda a, b: (a - b - abs(b - a)) / 2, CONCAVE, -1),
        (lambda a, b: a * a - a * b + b * b, CONVEX, 1),
        (lambda a, b: (a**3 + 2 * b**3) ** (1 / 3), CONVEX, 1),
        (lambda a, b: a * b, Curvature.UNKNOWN, 1),
        (lambda a, b: a**0.6 * b**0.6, Curvature.UNKNOWN, 1),
        (lambda a, b: 1 / (a - b), Curvature.UNKNOWN, 0),
    ],
)
def test_known_cases(build, curvature, sign):
    found = judged(build(*typed_model([(0, 1)] * 2, lambda a, b: a).x.values()))
    assert (found[0], found[2]) == (curvature, sign)
