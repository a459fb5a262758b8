"""Saving proofs, and rejecting those that prove nothing."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.instances import by_name
from pyomo_fractional import CertificateError, OptionError, verify
from pyomo_fractional.proofs.check.storage import checksum

from ..support.helpers import (
    condition,
    dot,
    five_cycle,
    market,
    on_line,
    portfolio,
    solve,
    two_variables,
    typed,
)

STORED = Path(__file__).parents[1] / "stored"


def sharpe():
    means, covariance = market(12)
    m = portfolio(12)
    m.obj = pyo.Objective(expr=dot(means, m.x) / pyo.sqrt(typed(covariance, m.x)), sense=pyo.maximize)
    return m


MODELS = {
    "five cycle": five_cycle,
    "sharpe": sharpe,
    "negative sharpe": lambda: two_variables(
        lambda a, b: (-a - 2 * b) / (a**2 + b**2) ** 0.5, rules=[on_line]
    ),
    "origin": lambda: two_variables(lambda a, b: (a + 2 * b) ** 2 / (a**2 + b**2)),
    "minimised": lambda: two_variables(lambda a, b: (a**2 - 3 * a * b + 1) / (1 + b**2) + 7, pyo.minimize),
    "negative denominator": lambda: two_variables(lambda a, b: (a**2 + b) / (a * b - 2) - 1, pyo.minimize),
    "linear": lambda: two_variables(lambda a, b: (2 * a - b + 1) / (a + 3 * b + 4), rules=[on_line]),
    "lp": lambda: two_variables(lambda a, b: a + 2 * b, rules=[on_line]),
    "abs": lambda: two_variables(
        lambda a, b: (a + b) ** 2 / (1 + a**2), rules=[lambda a, b: abs(a - b) <= 0.2]
    ),
    "free": lambda: two_variables(lambda a, b: a / (a**2 + b**2 + 4), a=(None, None), b=(None, None)),
    "large": lambda: by_name("paper-300-5").model(),
    "trap": lambda: by_name("gauss-40-5-10-126").model(),
    "returns": lambda: by_name("returns-lags-short").model(),
}


@pytest.mark.parametrize("name", MODELS)
def test_saved_proof_gives_the_reported_bound(name, tmp_path):
    m, path = MODELS[name](), tmp_path / "proof.npz"
    results = solve(m, certificate_file=path, time_limit=20)
    assert (condition(results), results.solver.certificate_file) == ("optimal", str(path)), (
        results.solver.message
    )
    bound = verify(MODELS[name](), path)
    assert bound == (
        results.problem.upper_bound if m.obj.sense == pyo.maximize else results.problem.lower_bound
    )
    assert 0 <= m.obj.sense * (pyo.value(m.obj) - bound) <= 1e-4 * abs(pyo.value(m.obj))


@pytest.fixture(scope="module", params=["branch", "semidefinite"])
def proof(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("proof") / "proof.npz"
    results = solve(by_name("gauss-20-3").model(), certificate=request.param, certificate_file=path)
    assert results.solver.prover == request.param
    return path


def forged(path, folder, change, sealed=True):
    """A changed copy. A forger can recompute the checksum, so the mathematics must catch it."""
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    change(arrays)
    if sealed:
        arrays["checksum"] = checksum(arrays)
    np.savez(folder / "forged.npz", **arrays)
    return folder / "forged.npz"


def scaled(factor, *names):
    return lambda arrays: arrays.update({name: arrays[name] * factor for name in names})


FORGERIES = {
    "lower bound": scaled(0.9998, "bound"),
    "no multipliers": scaled(0.0, "claim0_boxes_product_weights", "claim0_boxes_tangent_multipliers"),
    "negative multipliers": scaled(-1.0, "claim0_boxes_product_weights", "claim0_boxes_tangent_multipliers"),
    "huge multipliers": scaled(1e300, "claim0_boxes_product_weights", "claim0_boxes_tangent_multipliers"),
    "nan": scaled(np.nan, "claim0_boxes_product_weights", "claim0_boxes_tangent_point"),
    "opposite sign": scaled(-1.0, "sign"),
    "no claims": scaled(0, "claims"),
    "zero units": scaled(0.0, "units"),
    "negative row scales": scaled(-1.0, "row_scales"),
    "missing leaf": lambda arrays: arrays.update(
        {
            name: arrays[name][:-1]
            for name in ("claim0_boxes_split_direction", "claim0_boxes_split_at", "claim0_boxes_leaf_witness")
        }
    ),
    "missing array": lambda arrays: arrays.pop("claim0_boxes_directions"),
    "hidden curvature": scaled(1e-3, "claim0_boxes_directions", "claim0_boxes_product_weights"),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_forgeries_are_rejected(forgery, proof, tmp_path):
    with pytest.raises(CertificateError, match=r"does not prove its bound|malformed|do not fit"):
        verify(by_name("gauss-20-3").model(), forged(proof, tmp_path, FORGERIES[forgery]))


def test_damaged_files(proof, tmp_path):
    m, damaged = by_name("gauss-20-3").model(), tmp_path / "damaged.npz"
    with pytest.raises(CertificateError, match="checksum does not match"):
        verify(m, forged(proof, tmp_path, scaled(2.0, "bound"), sealed=False))
    with pytest.raises(CertificateError, match=r"format version 36.*upgrade"):
        verify(m, forged(proof, tmp_path, scaled(9, "format_version")))
    with pytest.raises(CertificateError, match="cannot be opened"):
        verify(m, damaged)
    for length in (0, 100, proof.stat().st_size - 30):
        damaged.write_bytes(proof.read_bytes()[:length])
        with pytest.raises(CertificateError, match="truncated"):
            verify(m, damaged)
    np.savez(damaged, bound=np.array({"pickled": True}))
    with pytest.raises(CertificateError, match="not a proof file"):
        verify(m, damaged)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda m: m.x[3].setub(0.11), "variable bounds"),
        (lambda m: m.budget.set_value(sum(m.x.values()) == 1.01), "constraint limits"),
        (lambda m: m.rows[1].deactivate(), "11 constraints, not 20 and 10"),
        (lambda m: m.obj.set_sense(pyo.minimize), "numerator or sense"),
        (lambda m: m.obj.set_value((m.obj.numerator, m.obj.denominator + 1e-6)), "denominator"),
        (lambda m: m.x[0].set_value(0) or m.x[0].fix(), "20 variables"),
        (lambda m: setattr(m.x[0], "domain", pyo.Binary), "integer variables"),
    ],
)
def test_changed_models(change, reason, proof):
    m = by_name("gauss-20-3").model()
    change(m)
    with pytest.raises(CertificateError, match=reason):
        verify(m, proof)


def test_no_file_without_a_proof(tmp_path, caplog):
    path = tmp_path / "proof.npz"
    results = solve(by_name("gauss-75-10").model(), certificate_file=path, certificate="branch", node_limit=5)
    assert (condition(results), results.solver.certificate_file) == ("maxIterations", None)
    assert "No proof file was written" in caplog.text
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"certificate": "gurobi"}, {"method": "fast"}])
def test_requests_that_cannot_give_a_file(options, tmp_path):
    with pytest.raises(OptionError, match="needs a proof of our own"):
        solve(five_cycle(), certificate_file=tmp_path / "proof.npz", **options)


def stored_model():
    rules = [lambda a, b: a + 2 * b <= 2]
    return two_variables(
        lambda a, b: ((a - 2 * b) ** 2 + (a + b - 1) ** 2) / (a**2 + a * b + b**2 + 1), a=(-1, 2), rules=rules
    )


@pytest.mark.parametrize("prover", ["branch", "semidefinite"])
def test_files_of_format_version_1_still_open(prover):
    assert 5 <= verify(stored_model(), STORED / f"version1_{prover}.npz") <= 5.0005
