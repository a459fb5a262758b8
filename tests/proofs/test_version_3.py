"""Proofs by the perspective, and under quadratic constraints."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import markets
from pyomo_fractional import CertificateError, QuadraticForm, verify
from pyomo_fractional.proofs.check.verification import fingerprint
from pyomo_fractional.reading.model import read_model

from ..support.helpers import condition, solve
from ..support.holdings import draw_holdings
from ..support.mandates import as_if_large
from .test_proof_files import STORED, forged, scaled

MARKET = replace(markets.market(400, rank=3), bounds=(0.0, 0.5))


def few_sharpe(k=4):
    return markets.at_most(MARKET.sharpe(), k, 0, 0.5)


def few_forecast(k=4):
    return markets.at_most(MARKET.predictability(), k, 0, 0.5)


def risk_limited(k=4):
    m = MARKET.predictability()
    m.limit = pyo.Constraint(expr=QuadraticForm(m.x, diagonal=MARKET.d) <= k * 1e-5)
    return m


def stored_holdings():
    """Its numbers come from no random generator, so that they never change."""
    each = np.arange(12)
    F, W = np.cos(np.outer([1, 2], each)), np.sin(np.outer([3, 5], each + 1))
    return markets.at_most(markets.Market(W[0], F, 1 + each / 10, W, (0.0, 0.6)).predictability(), 3, 0, 0.6)


def stored_cone():
    m = stored_holdings()
    for rule in (m.above, m.below, m.few):
        rule.deactivate()
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.12)
    return m


@pytest.fixture(scope="module", params=[few_sharpe, few_forecast, risk_limited])
def proved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("proofs") / "proof.npz"
    results = solve(request.param(), certificate_file=str(path))
    assert condition(results) == "optimal"
    return request.param, path, results


def test_the_file_proves_the_bound(proved):
    make, path, results = proved
    assert verify(make(), path) == results.problem.upper_bound
    assert results.solver.prover == ("cells" if make is risk_limited else "perspective")


def test_a_looser_limit_is_refused_even_with_its_own_fingerprint(proved, tmp_path):
    make, path, results = proved
    assert solve(make(5)).problem.lower_bound > results.problem.upper_bound
    with pytest.raises(CertificateError, match="has changed"):
        verify(make(5), path)
    own = fingerprint(read_model(make(5)).problem)
    with pytest.raises(CertificateError, match="does not prove"):
        verify(make(5), forged(path, tmp_path, lambda arrays: arrays.update(fingerprint=own)))


def test_forged_numbers_are_refused(proved, tmp_path):
    make, path, _ = proved
    if make is risk_limited:
        changes = [scaled(factor, "claim0_cells_cone_multipliers") for factor in (0.0, -1.0)]
    else:
        changes = [scaled(0.0, "claim0_cells_scores"), scaled(0.9, "claim0_cells_scores")]
        # This keeps every vertex's inequality, and takes more from the denominator than it has.
        changes.append(lambda a: (scaled(2, "claim0_cells_roots")(a), scaled(0.5, "claim0_cells_scores")(a)))
    for change in [*changes, scaled(0.9998, "bound")]:
        with pytest.raises(CertificateError, match="does not prove"):
            verify(make(), forged(path, tmp_path, change))


@pytest.mark.parametrize("seed", range(8))
def test_drawn_holdings_are_recorded(seed, tmp_path):
    case = draw_holdings(seed)
    with as_if_large():
        results = solve(case.model(), certificate_file=str(tmp_path / "proof.npz"))
    assert verify(case.model(), tmp_path / "proof.npz") == results.problem.upper_bound


@pytest.mark.parametrize("make", [stored_holdings, stored_cone])
def test_files_of_format_version_3_still_open(make):
    best = solve(make()).problem.lower_bound
    assert (
        best
        <= verify(make(), STORED / f"version3_{make.__name__.removeprefix('stored_')}.npz")
        <= best * 1.0002
    )
