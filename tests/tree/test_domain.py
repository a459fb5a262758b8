"""Splits and propagation lose no point, as enumeration shows."""

from itertools import product

import numpy as np
import pytest

from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.problem import Problem
from pyomo_fractional.core.quadratic import Quadratic
from pyomo_fractional.tree.domain import Domain
from pyomo_fractional.tree.integers import Integers


def holds(domain, x):
    is_cut = any(not low <= normal @ x <= high for normal, low, high in domain.cuts)
    return not is_cut and ((domain.lower <= x) & (x <= domain.upper)).all()


@pytest.mark.parametrize("value", [-2.0, -0.5, 0.0, 2.7, 3.0])
def test_a_split_on_an_integer_gives_each_value_to_one_child(value):
    children = Domain(np.array([-2.0]), np.array([3.0])).split_integer(0, value)
    owners = np.array([[holds(child, np.array([k])) for child in children] for k in range(-2, 4)])
    assert (owners.sum(axis=1) == 1).all() and owners.any(axis=0).all()


def test_splits_in_space_cover_the_parent_and_leave_it_alone():
    rng, parent = np.random.default_rng(0), Domain(-np.ones(3), np.ones(3))
    for children in (parent.split_at(1, 0.3), parent.split_across(rng.normal(size=3), 0.1)):
        assert all(sum(holds(child, x) for child in children) == 1 for x in rng.uniform(-1, 1, (50, 3)))
        children[0].lower[:] = 0.0
    assert (parent.lower == -1).all() and not parent.cuts


@pytest.mark.parametrize("rank", [2, 3, 4])
def test_cells_cover_every_direction(rank):
    domains = [Domain(np.zeros(1), np.ones(1))]
    for _ in range(4):
        domains = [child for domain in domains for child in domain.split_cell(rank)]
    for direction in np.random.default_rng(rank).normal(size=(30, rank)):
        assert sum((np.linalg.solve(each.cell.T, direction) > 0).all() for each in domains) == 1


def test_propagation_keeps_every_feasible_point_and_narrows_many_domains():
    narrowed = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        rows = rng.integers(-3, 4, (3, 5)) * (rng.random((3, 5)) < 0.6) * 1.0
        limits = rng.integers(-2, 4, 3) + rng.choice([0.0, 0.5], 3)
        feasible = FeasibleSet(rows, np.full(3, -np.inf), limits, np.zeros(5), np.full(5, 2.0), (), (0, 1, 2))
        integers = Integers(Problem.polynomial(Quadratic.affine(np.ones(5)), feasible))
        domain = Domain.of(feasible)
        is_left = integers.propagate(domain)
        grid = np.array([*product(*[range(3)] * 3, *[np.linspace(0, 2, 5)] * 2)])
        inside = grid[(grid @ rows.T <= limits).all(axis=1)]
        assert is_left or not len(inside)
        assert ((domain.lower - 1e-9 <= inside) & (inside <= domain.upper + 1e-9)).all()
        narrowed += not is_left or (domain.upper - domain.lower < 2).any()
    assert narrowed > 50
