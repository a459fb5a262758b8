"""Presolve keeps the set's points, and scaling undoes the units that a model was typed in."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.problem import Problem
from pyomo_fractional.core.quadratic import Quadratic
from pyomo_fractional.core.ranges import quadratic_range
from pyomo_fractional.presolve.bounds import presolved, with_singletons_as_bounds
from pyomo_fractional.presolve.scaling import conditioned


def with_big_ms(random, big_m):
    """Two continuous variables in [0, 4], each with an indicator, and a row on all four."""
    rows = np.array([[1, 0, -big_m, 0], [0, 1, 0, big_m], random.integers(1, 4, 4)], dtype=float)
    limits = np.array([0, big_m + 1, random.integers(3, 9)], dtype=float)
    return FeasibleSet(rows, np.full(3, -np.inf), limits, np.zeros(4), np.array([4.0, 4, 1, 1]), (), (2, 3))


def members(feasible, points):
    is_within = ((feasible.lower <= points) & (points <= feasible.upper)).all(axis=1)
    return (is_within & feasible.contains(points)).tolist()


@pytest.mark.parametrize("big_m", [1e2, 1e6, 1e12])
def test_big_ms_shrink_and_the_points_stay(big_m):
    random = np.random.default_rng(0)
    points = np.array(list(product(np.arange(0, 4.1, 0.5), np.arange(0, 4.1, 0.5), (0, 1), (0, 1))))
    for _ in range(10):
        typed = with_big_ms(random, big_m)
        assert members(presolved(typed), points) == members(typed, points)
        assert np.abs(presolved(typed).rows).max() < 5


def test_a_row_that_only_rounding_misses_keeps_its_point():
    """In floating point 0.1 + 0.2 is above 0.3."""
    limits = np.array([[-np.inf], [0.3]])
    typed = FeasibleSet(np.array([[0.1, 0.2]]), *limits, np.zeros(2), np.ones(2), (), (0, 1))
    assert members(presolved(typed), np.ones((1, 2))) == members(typed, np.ones((1, 2))) == [True]


def test_a_row_of_one_variable_becomes_its_bounds():
    rows = np.array([[-2.0, 0], [1, 1]])
    typed = FeasibleSet(rows, np.array([-3.0, 1]), np.array([1.0, 1]), np.full(2, -9.0), np.full(2, 9.0))
    found = with_singletons_as_bounds(typed)
    assert (found.lower.tolist(), found.upper.tolist()) == ([-0.5, -9], [1.5, 9])
    assert found.row_upper.tolist() == [np.inf, 1]


def test_scaling_undoes_any_units():
    random = np.random.default_rng(0)
    feasible = FeasibleSet(
        random.uniform(0.5, 2, (4, 6)), np.ones(4), np.full(4, 3.0), *np.outer([0, 1.0], [1] * 6)
    )
    problem = Problem.polynomial(Quadratic.affine(random.uniform(0.5, 2, 6)), feasible)
    units = 10.0 ** random.integers(-8, 9, 6)
    scaled, found, _ = conditioned(problem.in_units(units, 10.0 ** random.integers(-8, 9, 4)))
    assert np.abs(np.log2(units * found)).max() < 3
    assert scaled.feasible.rows.min() > 1 / 32 and scaled.feasible.rows.max() < 2


def test_the_range_over_a_box_holds_every_value():
    random = np.random.default_rng(0)
    for _ in range(50):
        matrix = random.standard_normal((3, 3))
        function = Quadratic(*random.standard_normal((1, 3)), 1.0, matrix[:2], np.array([1.0, -1.0]))
        function = replace(function, matrix=matrix + matrix.T) if random.random() < 0.5 else function
        lower, upper = np.sort(random.standard_normal((2, 3)), axis=0)
        low, high = quadratic_range(function, lower, upper)
        points = [*map(np.array, product(*zip(lower, upper, strict=True))), (lower + upper) / 2]
        assert low <= min(map(function, points)) and max(map(function, points)) <= high < np.inf
