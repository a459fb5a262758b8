"""The cells prover and its parts, against the other provers and against enumeration."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from benchmarks.instances import by_name
from benchmarks.markets import market
from pyomo_fractional import OptionError, verify
from pyomo_fractional.convex.program import ConvexProgram
from pyomo_fractional.convex.tangency import TangencyProgram
from pyomo_fractional.shapes.quadratic.cells.copositive import violations

from ...support.helpers import TRAP, TRAP_OPTIMUM, assert_proved, condition, five_cycle, solve, two_variables

pytestmark = pytest.mark.usefixtures("no_gurobi")


def has_negative_eigenvector(matrix):
    """Kaplan's criterion: a principal submatrix with a positive eigenvector and a negative eigenvalue."""
    for count in range(1, len(matrix) + 1):
        for chosen in combinations(range(len(matrix)), count):
            values, vectors = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])
            if ((values < 0) & (np.abs(np.sign(vectors).sum(axis=0)) == count)).any():
                return True
    return False


@pytest.mark.parametrize("order", [1, 2, 3, 5, 6])
def test_copositivity(order):
    random = np.random.default_rng(order)
    halves = random.normal(0.05, 0.3, (150, order, order))
    matrices = halves + halves.transpose(0, 2, 1) + np.eye(order) * 0.2 * order
    failed, witnesses = violations(matrices)
    assert failed.tolist() == [index for index, each in enumerate(matrices) if has_negative_eigenvector(each)]
    assert 0 < len(failed) < len(matrices)
    assert (witnesses >= 0).all()
    assert (np.einsum("ci,cij,cj->c", witnesses, matrices[failed], witnesses) < 0).all()


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        (TRAP, TRAP_OPTIMUM),
        ("paper-25-5", 0.3380309466),
        ("paper-75-2", 0.07732273087),
        ("gauss-25-5", 33.90333154),
    ],
)
def test_known_optima(name, optimum):
    m = by_name(name).model()
    results = solve(m, certificate="cells", rel_gap=1e-6)
    assert_proved(m, results, optimum, 1e-6)
    assert results.solver.prover == "cells"


def test_the_count_of_programs_hardly_grows_with_the_assets():
    few, many = (solve(market(size, rank=3).predictability()).solver for size in (300, 6000))
    assert few.prover == many.prover == "cells"
    assert many.iterations < 4 * few.iterations


@pytest.mark.parametrize("noise", [1e-9, 1e-5, 1e-2])
def test_the_bound_holds_when_the_programs_are_inexact(noise, monkeypatch):
    random, exact = np.random.default_rng(0), ConvexProgram._checked

    def spoilt(self, answers, *arguments):
        shaken = [
            a and a.x is not None and replace(a, x=a.x * (1 - noise * random.random(len(a.x))))
            for a in answers
        ]
        return exact(self, [answer or None for answer in shaken], *arguments)

    def search(self, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(ConvexProgram, "_checked", spoilt)
            return real(self, *arguments)

    real = TangencyProgram._search
    monkeypatch.setattr(TangencyProgram, "solve_warm", lambda self, vectors, *_: [None] * len(vectors))
    monkeypatch.setattr(TangencyProgram, "_search", search)
    reference = solve(by_name("gauss-14-2").model(), certificate="branch").problem.lower_bound
    results = solve(by_name("gauss-14-2").model(), certificate="cells", node_limit=40)
    assert results.problem.upper_bound >= reference >= results.problem.lower_bound * (1 - 1e-6) > 0
    assert (condition(results) == "optimal") == (noise == 1e-9)


def test_an_early_stop_has_a_finite_valid_bound():
    results = solve(by_name(TRAP).model(), certificate="cells", node_limit=100)
    assert condition(results) == "maxIterations"
    assert TRAP_OPTIMUM <= results.problem.upper_bound <= 5.1 * TRAP_OPTIMUM


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: by_name("gauss-30-20").model(), "at most 12 squares"),
        (lambda: two_variables(lambda a, b: a * b / (1 + a**2)), "at most 12 squares"),
        (five_cycle, None),
        (
            lambda: two_variables(lambda a, b: (a**2 + b**2) / (2 - a * b)),
            "denominator is not a sum of squares",
        ),
    ],
)
def test_shapes_that_it_takes(model, reason):
    if reason is None:
        assert condition(solve(model(), certificate="cells")) == "optimal"
    else:
        with pytest.raises(OptionError, match=reason):
            solve(model(), certificate="cells")


def test_a_factor_model_gets_a_proof_file(tmp_path):
    m = market(220, rank=2).predictability()
    results = solve(m, certificate_file=tmp_path / "proof.npz")
    assert verify(m, tmp_path / "proof.npz") == results.problem.upper_bound
