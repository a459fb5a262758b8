"""Proofs by cells, of factor models and of integer trees."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import markets
from benchmarks.instances import by_name
from pyomo_fractional import CertificateError, QuadraticForm, verify
from pyomo_fractional.proofs.check.cells import are_copositive
from pyomo_fractional.proofs.check.verification import fingerprint
from pyomo_fractional.reading.model import read_model

from ..shapes.integer.test_indicators import COVARIANCE, scale_free, sharpe
from ..support.helpers import condition, solve, typed_model
from .test_proof_files import STORED, forged, scaled, stored_model


def tracking():
    """Its denominator is least away from the origin."""
    market = markets.market(300, rank=3)
    m = market.portfolio()
    pull = (market.F.T @ market.F.sum(axis=1) + market.d) / 600
    risk = QuadraticForm(
        m.x, factors=market.F, diagonal=market.d, linear=-2 * pull, constant=pull.sum() / 600 + 1e-5
    )
    m.obj = pyo.Objective(expr=QuadraticForm(m.x, factors=market.W) / risk, sense=pyo.maximize)
    return m


def lots():
    return typed_model(
        [(0, 6), (-3, 3), (0, 1)],
        lambda a, b, c: ((a - 2 * b) ** 2 + 5 * c + 1) / (a**2 + b**2 + c**2 + 3),
        lambda a, b, c: 2 * a + 3 * b + c >= 1.5,
        integers=(0, 1),
    )


def shared_terms():
    """Named expressions, an abs() among them, that are used twice. The file counts on their columns."""
    m = typed_model([(0, 4), (-2, 2), (0, 1)], lambda *x: x[0], integers=(0, 1))
    a, b, c = m.x.values()
    m.spread = pyo.Expression(expr=2 * c - b + a)
    m.trade = pyo.Expression(expr=abs(c - 0.25))
    m.obj.expr = (m.spread**2 + m.spread) / (a**2 + b**2 + c**2 + 2)
    m.c.add(m.trade + 0.1 * a <= 0.7)
    m.c.add(m.trade + m.spread <= 4.5)
    return m


MODELS = {
    "sharpe with two assets": sharpe,
    "inverted switches": lambda: sharpe(lambda x, z: x <= 1 - z, lambda z: sum(z) >= 8),
    "sparse PCA": lambda: scale_free(COVARIANCE, np.eye(10), 3),
    "least holdings": lambda: markets.at_most(by_name("returns-factors-long").model(), 5, 0.05, 0.2),
    "lots": lots,
    "tracking": tracking,
    "factor sharpe": lambda: markets.market(1000, short=True).sharpe(),
}


@pytest.mark.parametrize("name", MODELS)
def test_saved_proof_gives_the_reported_bound(name, tmp_path, no_gurobi):
    results = solve(MODELS[name](), certificate_file=tmp_path / "proof.npz", time_limit=60)
    assert condition(results) == "optimal"
    assert results.solver.certificate_file, results.solver.message
    assert verify(MODELS[name](), tmp_path / "proof.npz") == results.problem.upper_bound
    with pytest.raises(CertificateError, match="does not prove its bound"):
        verify(MODELS[name](), forged(tmp_path / "proof.npz", tmp_path, scaled(0.9998, "bound")))


def test_a_factor_model_needs_no_square_array(tmp_path):
    m, path = markets.market(6000, rank=3).predictability(), tmp_path / "proof.npz"
    tracemalloc.start()
    results = solve(m, certificate_file=path)
    bound, peak = verify(m, path), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (bound, results.solver.prover) == (results.problem.upper_bound, "cells")
    assert peak < 6000**2 * 8 / 3


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    path = tmp_path_factory.mktemp("cells") / "proof.npz"
    solve(by_name("gauss-20-3").model(), certificate="cells", certificate_file=path)
    return path


def uncut(arrays):
    arrays.update(claim0_cells_cuts=np.full(16, -1), claim0_shapes_cells_cuts=np.array([[8, 2]]))


def one_cell(arrays):
    arrays.update(claim0_cells_cuts=np.full(2, -1), claim0_shapes_cells_cuts=np.array([[1, 2]]))


FORGERIES = {
    "smaller squares": scaled(0.999, "claim0_cells_squares"),
    "shorter points": scaled(0.999, "claim0_cells_points"),
    "no multipliers": scaled(0.0, "claim0_cells_multipliers"),
    "no frame": scaled(0.0, "claim0_cells_frame"),
    "other edges": scaled(0, "claim0_cells_edges"),
    "uncut": uncut,
    "one cell": one_cell,
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_forged_cells_are_rejected(forgery, cells, tmp_path):
    with pytest.raises(CertificateError, match="does not prove its bound"):
        verify(by_name("gauss-20-3").model(), forged(cells, tmp_path, FORGERIES[forgery]))


def test_the_checkers_test_passes_only_copositive_matrices():
    random = np.random.default_rng(0)
    matrices = random.standard_normal((2000, 3, 3))
    matrices = matrices + matrices.transpose(0, 2, 1) + 3 * np.eye(3)
    t = random.dirichlet(np.full(3, 0.3), 3000)
    least = np.einsum("ti,cij,tj->ct", t, matrices, t, optimize=True).min(axis=1)
    passed = are_copositive(matrices, 0.0)
    assert (least[passed] > 0).all()
    assert passed.sum() > 0.9 * (least > 0).sum()


@pytest.fixture(scope="module")
def two_assets(tmp_path_factory):
    path = tmp_path_factory.mktemp("tree") / "proof.npz"
    solve(sharpe(), certificate_file=path)
    return path


def test_the_proof_is_rejected_for_a_looser_limit(two_assets, tmp_path):
    looser = sharpe(count=lambda z: sum(z) <= 3)
    assert solve(looser).problem.lower_bound > verify(sharpe(), two_assets)
    with pytest.raises(CertificateError, match="constraint limits"):
        verify(looser, two_assets)
    disguised = forged(
        two_assets,
        tmp_path,
        lambda arrays: arrays.update(fingerprint=fingerprint(read_model(looser).problem)),
    )
    with pytest.raises(CertificateError, match=r"does not prove its bound|do not fit"):
        verify(looser, disguised)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda choices: choices[:-1], "do not cover every value"),
        (
            lambda choices: choices * [1, 1, 1, 0],
            "leaves out a choice|a limit on holdings that the model does not have",
        ),
        (
            lambda choices: np.where((choices >= 0) & [True, False, False, False], 0, choices),
            "not an integer",
        ),
    ],
)
def test_the_tree_must_cover_every_choice(change, reason, two_assets, tmp_path):
    path = forged(
        two_assets, tmp_path, lambda arrays: arrays.update(claim0_choices=change(arrays["claim0_choices"]))
    )
    with pytest.raises(CertificateError, match=reason):
        verify(sharpe(), path)


def test_files_of_format_version_2_still_open():
    assert 5 <= verify(stored_model(), STORED / "version2_cells.npz") <= 5.0005
    best = solve(lots()).problem.lower_bound
    assert best <= verify(lots(), STORED / "version2_integers.npz") <= best * 1.0001
    best = solve(shared_terms()).problem.lower_bound
    assert best <= verify(shared_terms(), STORED / "version2_shared_integers.npz") <= best * 1.0001
