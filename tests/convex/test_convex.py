"""Each route through the convex layer, against Clarabel."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.instances import by_name
from pyomo_fractional.backends import clarabel
from pyomo_fractional.convex.pivoting import BlockPivoting
from pyomo_fractional.convex.program import ConvexProgram
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.reading.model import read_model


@pytest.mark.parametrize(
    ("name", "lower", "pivots"),
    [
        ("gauss-30-3", 0.0, False),
        ("paper-300-3", 0.0, False),
        ("paper-100-3-150", 0.0, False),
        ("gauss-300-3", 0.0, True),
        ("gauss-300-3", -0.002, True),
        ("gauss-300-3", None, True),
    ],
)
@pytest.mark.parametrize("boxed", [False, True])
def test_point_and_bound_meet(name, lower, pivots, boxed, monkeypatch):
    answers, pivot = [], BlockPivoting.solve
    monkeypatch.setattr(
        BlockPivoting, "solve", lambda *arguments: answers.append(pivot(*arguments)) or answers[-1]
    )
    instance, run = replace(by_name(name), lb=lower), Run(Settings())
    feasible = read_model(instance.model()).problem.feasible
    centre = instance.W.mean(axis=1)
    box = (centre - 0.01, centre + 0.01) if boxed else (centre - np.inf, centre + np.inf)
    linear_term = 0.005 * instance.P.max() * instance.W[0]

    solution = ConvexProgram(feasible, instance.P, run, instance.W).maximize(linear_term, box)
    x = clarabel.maximize(instance.P, linear_term, feasible.with_rows(instance.W, *box), Run(Settings())).x
    best = linear_term @ x - x @ instance.P @ x
    assert solution.value == pytest.approx(best, rel=1e-7)
    assert solution.dual_bound + solution.box_dual @ instance.W @ solution.x == pytest.approx(best, rel=1e-7)
    assert run.fallbacks == 0
    assert any(answers) or not pivots


def test_an_empty_box_comes_with_a_cut_that_excludes_it():
    instance = by_name("gauss-30-1")
    feasible, top = read_model(instance.model()).problem.feasible, instance.W.max()
    program = ConvexProgram(feasible, instance.P, Run(Settings()), instance.W)
    solution = program.maximize(np.zeros(30), (np.array([top]), np.array([top + 1])))
    assert solution.empty
    assert min(-solution.box_dual[0] * top, -solution.box_dual[0] * (top + 1)) > solution.dual_bound
