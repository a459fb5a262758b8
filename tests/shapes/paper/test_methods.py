"""The methods, provers and decompositions on the benchmark families."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.instances import Instance, by_name
from pyomo_fractional import OptionError

from ...support.helpers import (
    TRAP,
    TRAP_OPTIMUM,
    assert_proved,
    condition,
    five_cycle,
    point,
    portfolio,
    solve,
)

# Reference values that were proved to 1e-6 without this package.
OPTIMA = {
    "paper-25-2": 0.1323756947,
    "paper-25-5": 0.3380309466,
    "paper-20-20": 1.395027705,
    "gauss-25-5": 33.90333154,
}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("certificate", ["auto", "branch", "semidefinite"])
def test_our_provers(name, certificate, no_gurobi):
    m = by_name(name).model()
    results = solve(m, certificate=certificate, rel_gap=1e-6)
    assert_proved(m, results, OPTIMA[name], 1e-6)
    assert results.solver.prover == certificate or certificate == "auto"


@pytest.mark.parametrize("method", ["auto", "exact", "ibaraki"])
@pytest.mark.parametrize("certificate", ["auto", "branch", "semidefinite", "gurobi"])
def test_proving_methods_agree(method, certificate):
    m = by_name("paper-25-2").model()
    results = solve(m, method=method, certificate=certificate)
    assert_proved(m, results, OPTIMA["paper-25-2"])
    if certificate == "gurobi" or (certificate == "auto" and method != "auto"):
        assert results.solver.prover == "gurobi"


@pytest.mark.parametrize("method", ["exact", "ibaraki"])
def test_the_papers_exact_methods_need_no_licence(method, no_gurobi):
    m = by_name("gauss-25-5").model()
    assert_proved(m, solve(m, method=method), OPTIMA["gauss-25-5"])


@pytest.mark.parametrize("method", ["local", "fast"])
def test_unproved_methods_say_so(method):
    m = by_name("paper-25-5").model()
    results = solve(m, method=method, decomposition="eigen")
    assert (condition(results), results.solver.prover) == ("locallyOptimal", None)
    assert pyo.value(m.obj) == pytest.approx(OPTIMA["paper-25-5"])
    assert results.problem.upper_bound >= OPTIMA["paper-25-5"]
    assert results.solver.regions == (1 if method == "local" else 16)
    assert results.solver.iterations >= results.solver.regions


@pytest.mark.parametrize("certificate", ["auto", "branch", "semidefinite"])
def test_trap_for_a_single_ascent(certificate, no_gurobi):
    m = by_name(TRAP).model()
    assert solve(m, method="local").problem.lower_bound < 0.999 * TRAP_OPTIMUM
    assert_proved(m, solve(m, certificate=certificate), TRAP_OPTIMUM)


def test_hidden_clique(no_gurobi):
    instance = by_name("clique-40-9-2")
    m = instance.model()
    local = solve(m, method="local").problem.lower_bound
    # On a clique of k nodes the ratio is k - 1 above the diagonal of Q.
    assert_proved(m, solve(m), (instance.W[:, 0] ** 2).sum() + 8)
    assert local < pyo.value(m.obj) - 0.5
    assert np.count_nonzero(point(m.x)) == 9


def test_large_sparse_solution(no_gurobi):
    m = by_name("paper-1000-7").model()
    assert_proved(m, solve(m), 0.016009248)


@pytest.mark.parametrize("name", ["returns-factors-long", "returns-lags-short"])
def test_real_returns(name, no_gurobi):
    instance = by_name(name)
    m = instance.model()
    results = solve(m, rel_gap=1e-6)
    assert_proved(
        m,
        results,
        solve(instance.model(), method="ibaraki", certificate="semidefinite").problem.lower_bound,
        1e-6,
    )
    assert instance.ratio(point(m.x)) == pytest.approx(results.problem.lower_bound, rel=1e-12)


def test_semidefinite_alone_cannot_close_the_five_cycle(no_gurobi):
    results = solve(five_cycle(), certificate="semidefinite")
    assert condition(results) == "feasible"
    assert 2 * (1 + 1e-4) < results.problem.upper_bound < np.inf


def test_semidefinite_stopped_early_has_a_valid_bound(no_gurobi):
    results = solve(
        by_name("gauss-75-10").model(), certificate="semidefinite", callback=lambda p: p.gap < 0.5
    )
    assert condition(results) == "userInterrupt"
    assert 107.6565289 <= results.problem.upper_bound < 1.5 * 107.6565289


def test_rank_one_is_two_convex_problems(no_gurobi):
    instance = by_name("gauss-30-1")
    m = instance.model()
    results = solve(m)
    assert_proved(m, results, solve(instance.model(), certificate="branch").problem.lower_bound)
    assert (results.solver.prover, results.solver.regions, results.solver.nodes) == ("convex", 2, 0)


@pytest.mark.parametrize(("decomposition", "regions"), [("given", 1), ("auto", 1), ("eigen", 16)])
def test_decompositions_have_regions_of_their_own(decomposition, regions):
    results = solve(by_name("paper-25-5").model(), method="fast", decomposition=decomposition)
    assert results.solver.regions == regions
    assert results.problem.lower_bound == pytest.approx(OPTIMA["paper-25-5"])


def test_ldl_has_one_region_for_a_totally_positive_matrix():
    nodes = np.linspace(0, 1, 6)
    kernel = np.exp(-4 * np.subtract.outer(nodes, nodes) ** 2)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    instance = Instance(rotation @ np.linalg.cholesky(kernel).T, np.diag(1 + nodes), ub=1.0)
    counts = {
        way: solve(instance.model(), method="fast", decomposition=way).solver.regions
        for way in ("ldl", "eigen", "auto")
    }
    assert counts["auto"] == counts["ldl"] == 1 < counts["eigen"]


def test_many_rows_through_one_point_leave_one_region():
    instance = by_name("paper-20-4-70")
    tight = replace(instance, b=instance.A.mean(axis=1))
    results = solve(tight.model(), method="exact", decomposition="eigen")
    assert (condition(results), results.solver.regions) == ("optimal", 1)
    assert results.problem.lower_bound == pytest.approx(instance.ratio(np.full(20, 0.05)))


def test_given_factors_must_be_given():
    m = portfolio(2)
    m.obj = pyo.Objective(
        expr=(m.x[0] * m.x[1] + m.x[0] ** 2 + m.x[1] ** 2) / (1 + m.x[0]), sense=pyo.maximize
    )
    with pytest.raises(OptionError, match="written as factors"):
        solve(m, method="fast", decomposition="given")


def test_abs_gap_suffices():
    results = solve(by_name("gauss-25-5").model(), rel_gap=0, abs_gap=0.5)
    assert condition(results) == "optimal"
    assert 0.1 < results.problem.upper_bound - results.problem.lower_bound <= 0.5
