"""Convex programs that keep kinks and ellipsoids, against Clarabel on the set as it was typed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pyomo_fractional.backends import clarabel
from pyomo_fractional.convex import dual_newton, few_rows
from pyomo_fractional.convex.duality import DualBound, Duals
from pyomo_fractional.convex.few_rows import FewRows
from pyomo_fractional.convex.program import ConvexProgram
from pyomo_fractional.convex.tangency import TangencyProgram
from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.matrices import Structured
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.presolve.scaling import conditioned
from pyomo_fractional.reading.model import read_model

from ..support.mandates import RULES, SHORTS, TRADES, draw_mandate, typed_mandate

SIZE = 30


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(few_rows, "SMALLEST", 0)


def net_sharpe(rules, **ways):
    """Its numerator pays for trades, so it has costs on kinks."""
    case = draw_mandate(2, SIZE)
    assert case.goal == "net sharpe"
    far = case.usage(np.clip(case.held + np.cos(np.arange(SIZE)) / SIZE, -0.05, 0.2))
    limits = {
        rule: (np.max(near) + np.max(far[rule])) / 2 + 1e-6 for rule, near in case.usage(case.held).items()
    }
    d = np.full(SIZE, 0.03**2) * (ways.get("risk") != "singular")
    case = replace(case, rules=rules, limits=limits, unit=1.0, bounds=(-0.05, 0.2), d=d)
    ways = {"trades": "abs", "shorts": "abs", "cone": "squares", "risk": "dense"} | ways
    case = replace(case, ways=ways, P=case.F.T @ case.F + np.diag(d))
    return conditioned(read_model(typed_mandate(case)).problem)[0]


CASES = [
    *(((rule,), {}) for rule in RULES),
    *((("turnover", "trade caps"), {"trades": way}) for way in TRADES),
    *((("turnover", "leverage"), {"shorts": way}) for way in SHORTS),
    (("tracking", "second risk"), {"cone": "root", "risk": "factors"}),
    (("tracking", "turnover"), {"risk": "singular"}),
    (RULES, {}),
]


@pytest.mark.parametrize(("rules", "ways"), CASES)
def test_its_point_and_multipliers_are_optimal_on_the_typed_set(rules, ways):
    problem, run = net_sharpe(rules, **ways), Run(Settings())
    feasible, hessian = problem.feasible, problem.ratio.denominator.convex_part
    solver = FewRows.of(feasible, hessian, run)
    start = solver.start_at(np.zeros(feasible.size))
    assert len(start.y) == SIZE
    for weight in (0.01, 1.0, 0.1):
        linear = weight * problem.ratio.numerator.linear
        found, expected = solver.maximize(linear, start), clarabel.maximize(hessian, linear, feasible, run).x
        (x,), (start,), best = (
            feasible.snapped(found.points),
            found.starts,
            (linear - expected @ hessian) @ expected,
        )
        duals = Duals(found.points, found.curved, found.multipliers, found.cone_multipliers)
        (bound,), _ = DualBound(feasible, hessian)(linear[None], duals)
        assert feasible.contains(x)
        assert [(linear - x @ hessian) @ x, bound] == pytest.approx([best, best], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_factors_with_ranged_rows_and_free_variables(seed):
    random, run = np.random.default_rng(seed), Run(Settings())
    diagonal = sparse.diags_array(random.uniform(0.1, 2, 80), format="csr")
    hessian = Structured(random.normal(size=(seed % 4, 80)), diagonal)
    rows = np.vstack([np.ones(80), random.normal(size=(5, 80))])
    low, high = np.array([1, -np.inf, -np.inf, -0.1, -0.1, 0]), np.array([1, 0.1, 0.5, 0.1, np.inf, 0])
    feasible = FeasibleSet(rows, low, high, np.full(80, [0, -0.1, -np.inf][seed % 3]), np.full(80, 0.1))
    program = ConvexProgram(feasible, hessian, run)
    for size in (0.1, 30, 3):
        linear = size * random.normal(size=80)
        expected = clarabel.maximize(hessian.toarray(), linear, feasible, Run(Settings())).x
        assert program.maximize(linear).x == pytest.approx(expected, abs=1e-6)
    assert run.fallbacks == 0


def test_a_rewarded_kink_and_an_empty_set_go_to_the_general_solvers():
    problem = net_sharpe(("turnover",))
    feasible, hessian = problem.feasible, problem.ratio.denominator.convex_part
    rewarded = np.abs(problem.ratio.numerator.linear)
    expected = clarabel.maximize(hessian, rewarded, feasible, Run(Settings())).x
    found = ConvexProgram(feasible, hessian, Run(Settings())).maximize(rewarded)
    assert found.value == pytest.approx((rewarded - expected @ hessian) @ expected)
    empty = feasible.with_rows(np.where(problem.ratio.denominator.used, 1.0, 0.0)[None], 1.5, np.inf)
    assert ConvexProgram(empty, hessian, Run(Settings())).maximize(-rewarded).empty


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-2, np.nan])
def test_a_tangency_bound_holds_however_wrong_the_newton_method_is(noise, monkeypatch):
    def spoilt(program, batch, run, exact=dual_newton.solve):
        is_solved = exact(program, batch, run)
        batch.y *= 1 + noise * np.cos(np.arange(SIZE))
        batch.v *= 1 + noise
        return is_solved & np.isfinite(noise)

    def solved():
        program = TangencyProgram(denominator, problem.feasible, Run(Settings()))
        return program.solve(
            np.append(numerator.linear, 0.0), program.start_at(0 * numerator.linear), 0.1, 1e3
        )

    problem = net_sharpe(("turnover", "tracking"))
    numerator, denominator = problem.parts
    best = problem(solved().x)
    monkeypatch.setattr(dual_newton, "solve", spoilt)
    assert best * (1 - 1e-9) <= solved().bound(1e-4) <= best * (1 + 1e-4)
