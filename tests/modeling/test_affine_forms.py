"""A QuadraticForm of affine expressions."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_fractional import ModelError, QuadraticForm

from ..support.helpers import assert_proved, market, portfolio, solve

MEAN, S = market(4)
DATA = [
    {"matrix": S},
    {"matrix": sparse.csr_array(S), "linear": MEAN},
    {"factors": S[:2], "diagonal": np.ones(4), "constant": 2},
]


@pytest.mark.parametrize("data", DATA)
def test_it_has_the_value_of_the_form_at_the_expressions(data):
    m = portfolio(4)
    m.p = pyo.Param(mutable=True, initialize=0.3)
    items = [m.x[0] - m.p, 2 * m.x[1] + m.p * m.x[2], m.x[3], 0.5]
    form = QuadraticForm(items, **data)
    m.x.set_values(dict(enumerate([0.1, 0.2, 0.3, 0.4])))
    m.x[2].fix()
    m.p = 0.7
    m.y = pyo.Var(range(4), initialize=dict(enumerate(map(pyo.value, items))))
    expected = pyo.value(QuadraticForm(m.y, **data))
    assert pyo.value(form) == pytest.approx(expected) == pyo.value(form.expr)


@pytest.mark.parametrize("as_component", [False, True])
def test_a_tracking_error_follows_its_params_and_its_labels(as_component):
    m = portfolio(4, (None, None))
    m.index_weight = pyo.Param(range(4), mutable=True, initialize=0.0)
    m.held = pyo.Expression(range(4), initialize={i: m.x[i] - m.index_weight[i] for i in m.x})
    active = m.held if as_component else [each.expr for each in m.held.values()]
    m.obj = pyo.Objective(expr=QuadraticForm(active, matrix=pd.DataFrame(S).iloc[::-1, ::-1]))
    m = pickle.loads(pickle.dumps(m)).clone()
    for weight in (0.0, 0.5):
        m.index_weight[0] = weight
        assert_proved(m, solve(m), (1 - weight) ** 2 / np.linalg.solve(S, np.ones(4)).sum())


def test_an_expression_that_is_not_affine_is_named():
    m = portfolio(2)
    m.obj = pyo.Objective(expr=QuadraticForm([m.x[0], m.x[0] * m.x[1]], matrix=np.eye(2)))
    with pytest.raises(ModelError, match=r"expression 1, 'x\[0\]\*x\[1\]', is not affine"):
        solve(m)
    for items in ([], [1.0, 2.0], [m.x[0], "b"]):
        with pytest.raises(ModelError, match="affine expressions, not empty"):
            QuadraticForm(items, matrix=np.eye(2))
