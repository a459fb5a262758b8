"""The tape's values beside Pyomo's, and its derivatives beside finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression

from pyomo_fractional import QuadraticForm
from pyomo_fractional.checking.ledger import Ledger
from pyomo_fractional.core.arrays import dense
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.core.tape import Derivatives
from pyomo_fractional.graph.algebra import Algebra
from pyomo_fractional.graph.building import statement_of
from pyomo_fractional.graph.components import components_of
from pyomo_fractional.reading.smooth import smooth_problem

ANYWHERE = [pyo.sin, pyo.cos, pyo.tanh, pyo.atan, pyo.asinh, abs, lambda a: a**2, lambda a: a**3]
ON_THE_UNIT = [pyo.tan, pyo.sinh, pyo.cosh, pyo.exp, pyo.asin, pyo.acos, pyo.atanh, lambda a: 2**a]
ABOVE_ONE = [pyo.log, pyo.log10, pyo.sqrt, pyo.acosh, lambda a: a**-1.5]
OF_TWO = [
    lambda a, b: a * b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: MaxExpression((a, b, 0.3)),
    lambda a, b: MinExpression((a, 2 * b)),
    lambda a, b: pyo.Expr_if(a <= 0.1, b, a * b),
    lambda a, b: abs(a) - abs(2 * a) + b,
]
FUNCTIONS = [
    *(lambda a, _, f=f: f(a) for f in ANYWHERE),
    *(lambda a, _, f=f: f(0.7 * pyo.tanh(a)) for f in ON_THE_UNIT),
    *(lambda a, _, f=f: f(1.5 + a**2) for f in ABOVE_ONE),
    *OF_TWO,
]


def drawn(seed, size):
    """Nested terms that share operands, a long sum among them."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda *_: rng.uniform(-1, 1))
    x = list(m.x.values())
    form = QuadraticForm(x, factors=rng.normal(size=(2, size)) / size, diagonal=rng.random(size) / size)
    terms = [x[0], x[1] - 0.2, x[1] * x[2] + 2 * x[0] * x[3], sum(x) / size, form]
    for k in range(8):
        first, second = rng.choice(len(terms), 2, replace=False)
        terms.append(FUNCTIONS[(8 * seed + k) % len(FUNCTIONS)](terms[first], terms[second]))
    m.obj = pyo.Objective(expr=sum(rng.normal() * term for term in terms), sense=pyo.maximize)
    return m, rng


@pytest.mark.parametrize("size", [5, 230], ids=["dense", "sparse"])
@pytest.mark.parametrize("seed", range(21))
def test_values_slopes_and_curvature(seed, size):
    m, rng = drawn(seed, size)
    statement, run = statement_of(components_of(m)), Run(Settings())
    reading = Ledger(statement, run).reading
    problem, _ = smooth_problem(statement, reading, Algebra(run))
    tape, x, d = problem.tape, reading.present_point(), rng.normal(size=size)

    def at(x):
        values = tape.values(x)
        derivatives = Derivatives(tape, values, np.sign(values[tape.kink_arguments]))
        return values, derivatives, derivatives.adjoints(np.eye(1, tape.size, problem.goal)[0])

    (values, derivatives, adjoints), ahead, behind = at(x), at(x + 1e-6 * d), at(x - 1e-6 * d)
    jacobian = derivatives.jacobian(np.arange(size), np.ones(size))
    assert values[problem.goal] == pytest.approx(pyo.value(m.obj))
    assert tape.values(np.c_[x + 1e-6 * d, x]) == pytest.approx(np.c_[ahead[0], values])
    assert jacobian @ d == pytest.approx((ahead[0] - behind[0]) / 2e-6, rel=1e-5, abs=1e-6)
    assert adjoints[:size] == pytest.approx(dense(jacobian)[problem.goal])
    bend = 2 * derivatives.curvature(adjoints, jacobian).curvature_times(d)
    assert bend == pytest.approx((ahead[2] - behind[2])[:size] / 2e-6, rel=1e-4, abs=1e-5)
