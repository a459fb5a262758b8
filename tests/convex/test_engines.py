"""Each engine of the convex oracle, through a series of nodes, beside SLSQP."""

import numpy as np
import pytest
from scipy import optimize

from pyomo_fractional.convex.engines import DinkelbachEngine, Request, SchaibleEngine, TangencyEngine
from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.problem import Problem, Ratio
from pyomo_fractional.core.quadratic import Quadratic
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.shapes.conic.oracle import ConeEngine, ConvexOracle

SIZE = 8


def problem_of(shape, rng):
    mean = Quadratic.affine(rng.uniform(0.5, 1.5, SIZE))
    factors = rng.normal(size=(SIZE + 3, SIZE))
    risk = Quadratic(np.zeros(SIZE), 0.0, factors[:0], np.zeros(0), factors.T @ factors + np.eye(SIZE))
    cost = Quadratic.affine(rng.uniform(1, 2, SIZE))
    ratio = {
        "sharpe": Ratio(mean, risk, root=True),
        "linear": Ratio(mean, cost),
        "concave": Ratio(mean.plus(risk.times(-0.02)), cost),
    }[shape]
    rows = np.vstack([np.ones(SIZE), rng.random(SIZE)])
    feasible = FeasibleSet(
        rows, np.array([1, -np.inf]), np.array([1, 0.7]), np.zeros(SIZE), np.full(SIZE, 0.6)
    )
    return Problem((ratio,), feasible, floors=(0.1,))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("engine", "shape"),
    [
        (SchaibleEngine, "sharpe"),
        (TangencyEngine, "sharpe"),
        (DinkelbachEngine, "linear"),
        (DinkelbachEngine, "concave"),
        *(
            (engine, shape)
            for engine in (ConeEngine, ConvexOracle)
            for shape in ("sharpe", "linear", "concave")
        ),
    ],
)
def test_warm_solves_give_valid_and_tight_bounds(engine, shape, seed):
    rng = np.random.default_rng(seed)
    problem = problem_of(shape, rng)
    feasible, solver, compared = problem.feasible, engine(problem, Run(Settings())), 0
    rows = (
        optimize.LinearConstraint(feasible.rows[:1], 1, 1),
        optimize.LinearConstraint(feasible.rows[1:], ub=0.7),
    )
    for _ in range(8):
        upper = 0.6 * (rng.random(SIZE) < 0.7)
        lower = np.minimum(upper, 0.1 * (rng.random(SIZE) < 0.3))
        peer = optimize.minimize(
            lambda x: -problem(x), upper / 2, bounds=np.c_[lower, upper], constraints=rows, tol=1e-12
        )
        answer = solver.maximize(Request((lower, upper), np.zeros((0, SIZE + 1)), -np.inf, is_precise=True))
        if peer.success:
            compared += 1
            assert -peer.fun - 1e-9 <= answer.bound <= -peer.fun + 1e-5
            assert problem(answer.x) == pytest.approx(-peer.fun, rel=1e-5)
    assert compared >= 4
