"""Proofs by multipliers of low rank, and faults that are planted in them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import markets
from pyomo_fractional import CertificateError, verify
from pyomo_fractional.core import arrays
from pyomo_fractional.proofs.check import storage
from pyomo_fractional.shapes.quadratic import registry
from pyomo_fractional.shapes.quadratic.semidefinite.low_rank import LowRankProver

from ..support.helpers import condition, solve
from .test_proof_files import STORED


def stored_low_rank():
    """Its numbers come from no random generator, so that they never change."""
    each = np.arange(210)
    F, W = np.cos(np.outer([1, 2], each)), np.sin(np.outer([3, 5, 8], each**1.5))
    return markets.Market(W[0], F, 10 + each / 50, W, (-0.01, 0.02)).predictability()


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    path = tmp_path_factory.mktemp("proofs") / "proof.npz"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "PROVERS", [LowRankProver])
        results = solve(stored_low_rank(), certificate_file=str(path))
    assert condition(results) == "optimal"
    return path, results.problem.upper_bound


def test_the_file_proves_the_bound_without_a_dense_matrix(proof, monkeypatch):
    model = stored_low_rank()
    monkeypatch.setattr(arrays, "MOST_DENSE_VARIABLES", 100)
    assert verify(model, proof[0]) == proof[1]


def test_a_stored_file_verifies(proof):
    assert verify(stored_low_rank(), STORED / "version4_low_rank.npz") == pytest.approx(proof[1])


FAULTS = {
    "no diagonal": lambda w: replace(w, diagonal=0 * w.diagonal),
    "a negative diagonal entry": lambda w: replace(w, diagonal=np.append(-1e-30, w.diagonal[1:])),
    "no factors": lambda w: replace(w, left=0 * w.left),
    "negated factors": lambda w: replace(w, left=-w.left, right=-w.right),
    "a negative corner": lambda w: replace(w, corner=-w.corner),
    "a limit that the model lacks": lambda w: replace(w, rows=np.append(4, w.rows[1:])),
    "a direction that was never split": lambda w: replace(w, rows=np.append(10**6, w.rows[1:])),
}


@pytest.mark.parametrize("fault", [*FAULTS, "a lower bound"])
def test_a_planted_fault_is_caught(proof, fault, tmp_path):
    certificate = storage.load(proof[0])
    leaf = certificate.proofs[0].proof.root
    while leaf.sides:
        leaf = leaf.sides[0]
    if fault in FAULTS:
        leaf.witness = FAULTS[fault](leaf.witness)
    else:
        certificate = replace(certificate, bound=certificate.bound * (1 - 1.1e-4))
    storage.save(certificate, str(path := tmp_path / "forged.npz"))
    with pytest.raises(CertificateError):
        verify(stored_low_rank(), path)
