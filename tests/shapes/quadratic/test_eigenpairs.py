"""Eigenvectors that are tracked from step to step, in the semidefinite prover on large problems."""

import numpy as np

from benchmarks.mandates import mandate
from benchmarks.markets import market
from pyomo_fractional import verify
from pyomo_fractional.shapes.quadratic.semidefinite.eigenpairs import LowestEigenpairs

from ...support.helpers import assert_proved, solve


def test_tracked_eigenvalues_follow_a_drifting_matrix():
    random = np.random.default_rng(0)
    rows, drift = np.linalg.qr(random.standard_normal((260, 220)))[0], random.standard_normal((260, 260))
    target = np.diag(np.append([-3.0, -2, -1], np.linspace(1, 500, 217)))
    pairs, tracked = LowestEigenpairs(target, rows), 0
    for step in range(30):
        weights = 2e-4 * step * (drift + drift.T)
        tracked += pairs.is_tracking
        values, _ = pairs.below(0.0, weights)
        assert np.abs(values - np.linalg.eigvalsh(target - rows.T @ weights @ rows)[:3]).max() < 1e-4
    assert tracked > 20


def test_a_proof_in_single_precision_passes_the_checker(tmp_path):
    m = mandate(market(210, rank=3), "dense", "short")
    expected = solve(m, certificate="cells").problem.lower_bound
    results = solve(m, certificate="semidefinite", certificate_file=tmp_path / "proof.npz")
    assert_proved(m, results, expected)
    assert verify(m, tmp_path / "proof.npz") == results.problem.upper_bound
