"""Many ratios of few variables, or of variables that take few values, against enumeration."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize

from pyomo_fractional.shapes.sums import marginal_gains
from pyomo_fractional.shapes.sums.hull import Hull

from ...support.helpers import assert_proved, solve, typed_model

pytestmark = pytest.mark.usefixtures("no_gurobi")


def inner(numbers, x):
    return sum(a * v for a, v in zip(numbers.tolist(), x, strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_market_shares_of_a_choice_of_sites(seed):
    random = np.random.default_rng(seed)
    pulls, costs = random.lognormal(0, 1.5, (15, 9)), random.uniform(1, 3, 9)
    pulls[::4] *= -0.05 / pulls[::4].max()  # these customers are put off by any site
    rents = random.uniform(-0.1, 0.4, 9) * (seed % 2)

    def share(*x):
        return sum((1 + inner(a, x)) / (4 + inner(a, x)) for a in pulls) - inner(rents, x)

    rules = [lambda *x: inner(costs, x) <= 7.0, lambda *x: sum(x) == 3, lambda *x: x[0] - x[1] + x[2] >= 1]
    rules = rules[seed % 3 :]
    m = typed_model([(0, 1)] * 9, share, *rules, integers=range(9))
    best = max(share(*x) for x in product((0, 1), repeat=9) if all(rule(*x) for rule in rules))
    assert_proved(m, results := solve(m), best)
    assert results.solver.prover == "submodular"


@pytest.mark.parametrize("seed", range(20))
def test_the_knapsack_bound_is_that_of_the_linear_program(seed):
    random = np.random.default_rng(seed)
    gains, row, limit = (
        random.integers(-3, 4, 6) * 1.0,
        random.integers(-3, 4, 6) * 1.0,
        random.uniform(-6, 4),
    )
    found = optimize.linprog(-gains, row[None], [limit], bounds=(0, 1))
    assert marginal_gains._knapsack(gains, row, limit)[0] == pytest.approx(
        -found.fun if found.success else -np.inf
    )


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("seed", range(3))
def test_convex_costs_of_whole_numbers_need_only_tangents(seed, unit):
    usage = np.random.default_rng(seed).lognormal(0, 1, 4) * unit

    def saving(*x):
        return -sum(u / v for u, v in zip(usage.tolist(), x, strict=True)) - unit * (x[0] - x[1]) ** 2 / (
            x[2] + x[3]
        )

    m = typed_model(
        [(1, 9)] * 4, saving, lambda *x: x[0] + 2 * x[1] + x[2] + 3 * x[3] <= 23.5, integers=range(4)
    )
    best = max(
        saving(*x) for x in product(range(1, 10), repeat=4) if x[0] + 2 * x[1] + x[2] + 3 * x[3] <= 23.5
    )
    assert_proved(m, results := solve(m), best)
    assert results.solver.prover == "highs"


@pytest.mark.parametrize("integers", [(), (0,), (0, 1)])
@pytest.mark.parametrize("seed", range(4))
def test_many_ratios_in_the_plane(seed, integers):
    random = np.random.default_rng(seed)
    terms = np.column_stack(
        [random.uniform(0, 8, (9, 2)), random.uniform(0.2, 1, 9), random.uniform(-1, 1, 9)]
    )

    def field(x, y):
        return sum(
            (1 + 0.1 * t * x * y - 0.2 * t * x) / (d + (x - a) ** 2 + (y - b + t * (x - a)) ** 2)
            for a, b, d, t in terms.tolist()
        )

    m = typed_model([(0, 8)] * 2, field, lambda x, y: x + y <= 13.3, integers=integers)
    x, y = np.meshgrid(*(np.linspace(0, 8, 9 if j in integers else 1601) for j in range(2)))
    sampled, results = field(x, y)[x + y <= 13.3].max(), solve(m)
    assert results.problem.upper_bound >= sampled * (1 - 1e-12)
    assert results.problem.lower_bound == pytest.approx(sampled, rel=1e-3)
    assert "boxes" in results.solver.prover


def test_a_worst_case_is_split_at_its_best_mixture():
    hull = Hull(None, list(np.eye(3)), list(np.array([[3.0, -1.0], [-1.0, 2.0], [0.1, 0.1]])), None)
    mixture = hull._best_mixture(np.eye(2))
    assert mixture.points.tolist() == [[1, 0, 0], [0, 1, 0]]
    assert np.array([mixture.shares, mixture.weights]) * 7 == pytest.approx(np.array([[3, 4], [3, 4]]))
    assert hull._best_mixture(-np.eye(2)) is None
