"""`FractionalObjective` and `QuadraticForm` as Pyomo components."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import DivisionExpression
from scipy import sparse

from pyomo_fractional import FractionalObjective, QuadraticForm

from ..support.helpers import assert_proved, portfolio, snapshot, solve

W, P = np.array([[1.0, 2.0, 0.5]]), np.diag([1.0, 2.0, 4.0])
BEST = float((W**2 / P.diagonal()).sum())  # by Cauchy-Schwarz


def with_ratio(m, **options):
    m.obj = FractionalObjective(
        numerator=QuadraticForm(m.x, factors=W),
        denominator=QuadraticForm(m.x, matrix=P),
        sense=pyo.maximize,
        **options,
    )
    return m


def test_is_an_objective_with_pyomos_default_sense():
    m = portfolio(2)
    m.obj = FractionalObjective(numerator=m.x[0] + 1, denominator=m.x[1] + 1)
    assert isinstance(m.obj, pyo.Objective)
    assert list(m.component_objects(pyo.Objective)) == [m.obj]
    assert m.obj.sense == pyo.minimize
    assert_proved(m, solve(m), 0.5)


def test_value_and_parts():
    m = with_ratio(portfolio(3))
    assert pyo.value(m.obj, exception=False) is None
    m.x.set_values({0: 1, 1: 2, 2: 2})
    assert (pyo.value(m.obj.numerator), pyo.value(m.obj.denominator)) == (36, 25)
    assert pyo.value(m.obj) == m.obj() == pyo.value(m.obj.expr) == 36 / 25
    assert isinstance(m.obj.expr, DivisionExpression)


def test_solving_never_writes_the_matrices_out(monkeypatch):
    monkeypatch.delattr(QuadraticForm, "_expand")
    m = with_ratio(portfolio(3)).clone()
    assert_proved(m, solve(m), BEST)
    assert "QuadraticForm(matrix=(3, 3))" in snapshot(m)


@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize("written_out", [False, True])
def test_copies_are_independent(duplicate, written_out):
    m = with_ratio(portfolio(3))
    if written_out:
        assert m.obj.expr.polynomial_degree() is None
    other = duplicate(m)
    assert_proved(other, solve(other), BEST)
    assert m.x[0].value is None


def test_indexed_with_rules():
    m = portfolio(3)
    m.obj = FractionalObjective(
        [1, 2, 3],
        numerator=lambda m, k: QuadraticForm(m.x, factors=k * W) if k < 3 else pyo.Objective.Skip,
        denominator=QuadraticForm(m.x, matrix=P),
        sense=pyo.maximize,
    )
    assert list(m.obj) == [1, 2]
    m.obj[1].deactivate()
    assert_proved(m, solve(m), 4 * BEST)
    assert pyo.value(m.obj[1]) == pytest.approx(BEST)
    assert pyo.value(m.clone().obj[2].denominator) == pyo.value(m.obj[2].denominator)


def test_rule_that_returns_both_parts():
    m = portfolio(3)
    m.obj = FractionalObjective(
        rule=lambda m: (QuadraticForm(m.x, factors=W), QuadraticForm(m.x, matrix=P)), sense=pyo.maximize
    )
    assert_proved(m, solve(m), BEST)


def test_decorator():
    m = portfolio(2)

    @m.FractionalObjective(sense=pyo.maximize)
    def obj(m):
        return m.x[0] + 1, m.x[1] + 1

    assert_proved(m, solve(m), 2)


@pytest.mark.parametrize("as_rule", [True, False])
def test_abstract_model(as_rule):
    m = pyo.AbstractModel()
    m.J = pyo.Set()
    m.mean, m.risk = pyo.Param(m.J), pyo.Param(m.J, m.J, default=0)
    m.x = pyo.Var(m.J, bounds=(0, 1))
    m.budget = pyo.Constraint(rule=lambda m: sum(m.x.values()) == 1)
    m.obj = FractionalObjective(
        numerator=lambda m: sum(m.mean[j] * m.x[j] for j in m.J) ** 2,
        denominator=(lambda m: QuadraticForm(m.x, matrix=m.risk))
        if as_rule
        else QuadraticForm(m.x, matrix=m.risk),
        sense=pyo.maximize,
    )
    for mean, expected in ((2, 3), (4, 9)):
        data = {"J": {None: ["a", "b"]}, "mean": {"a": 1, "b": mean}, "risk": {("a", "a"): 1, ("b", "b"): 2}}
        instance = m.create_instance({None: data})
        assert_proved(instance, solve(instance), expected)


def test_mutable_params_are_read_at_each_solve():
    m = portfolio(2)
    m.mean = pyo.Param(range(2), initialize={0: 1, 1: 2}, mutable=True)
    m.risk = pyo.Param(initialize=1, mutable=True)
    m.obj = FractionalObjective(
        numerator=QuadraticForm(m.x, factors=[[m.mean[0], m.mean[1]]]),
        denominator=QuadraticForm(m.x, matrix=[[m.risk, 0], [0, 1]]),
        sense=pyo.maximize,
    )
    solver = pyo.SolverFactory("regioncheck")
    assert_proved(m, solver.solve(m), 5)
    m.mean[1], m.risk = 3, 0.5
    assert_proved(m, solver.solve(m), 11)
    assert pyo.value(m.obj.expr) == pytest.approx(11)


def test_fixed_variables():
    m = with_ratio(portfolio(3))
    m.x[2].fix(0)
    assert_proved(m, solve(m), 3)
    m.x[0].fix(0.25), m.x[1].fix(0.75)
    assert_proved(m, solve(m), 1.75**2 / 1.1875)


def test_set_value_replaces_the_ratio():
    m = with_ratio(portfolio(3))
    m.obj.set_value((m.x[0] + 1, m.x[1] + 1))
    assert_proved(m, solve(m), 2)
    m.obj.expr = 3 * m.obj.expr
    assert_proved(m, solve(m), 6)
    assert pyo.value(m.obj.numerator) == pytest.approx(6)


def test_scaling_transformation():
    m = with_ratio(portfolio(3))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.obj], m.scaling_factor[m.x[0]] = 10, 100
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    assert_proved(scaled, solve(scaled), 10 * BEST)
    pyo.TransformationFactory("core.scale_model").propagate_solution(scaled, m)
    assert pyo.value(m.obj) == pytest.approx(BEST)


def test_scip_accepts_it():
    m = with_ratio(portfolio(3, (0.1, 1)))
    pyo.SolverFactory("scip_direct").solve(m, options={"limits/nodes": 50, "display/verblevel": 0})
    assert pyo.value(m.obj) == pytest.approx(solve(m.clone()).problem.lower_bound, rel=1e-4)


@pytest.mark.parametrize("ending", ["nl", "gms", "bar"])
def test_writers_give_the_file_of_a_plain_objective(ending, tmp_path):
    ours, plain = with_ratio(portfolio(3)), portfolio(3)
    plain.obj = pyo.Objective(
        expr=QuadraticForm(plain.x, factors=W).expr / QuadraticForm(plain.x, matrix=P).expr,
        sense=pyo.maximize,
    )
    texts = []
    for model in (ours, plain):
        model.write(str(tmp_path / f"model.{ending}"))
        texts.append((tmp_path / f"model.{ending}").read_text())
    assert texts[0] == texts[1]


def test_highs_accepts_a_quadratic_form():
    m = portfolio(3)
    m.obj = pyo.Objective(expr=QuadraticForm(m.x, matrix=P))
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.obj) == pytest.approx(4 / 7)


@pytest.mark.parametrize(
    "convert", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix, np.asfortranarray]
)
def test_kinds_of_arrays(convert):
    m = portfolio(3)
    m.obj = FractionalObjective(
        numerator=QuadraticForm(m.x, factors=convert(W)),
        denominator=QuadraticForm(m.x, matrix=convert(P)),
        sense=pyo.maximize,
    )
    assert_proved(m, solve(m), BEST)


def test_pandas_is_matched_by_label():
    names = ["a", "b", "c"]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(names, initialize={"a": 1, "b": 2, "c": 3})
    matrix = pd.DataFrame(np.arange(9.0).reshape(3, 3), names, names).loc[["c", "a", "b"], ["b", "c", "a"]]
    linear = pd.Series({"c": 100, "a": 1, "b": 10})
    assert pyo.value(QuadraticForm(m.x, matrix=matrix, linear=linear, constant=0.5)) == 192 + 321.5
    assert pyo.value(QuadraticForm(m.x, factors=linear)) == 321**2
    assert pyo.value(QuadraticForm([m.x["b"], m.x["a"]], factors=linear[["a", "b"]].to_frame().T)) == 21**2


def test_the_data_is_copied():
    m, matrix = portfolio(3), P.copy()
    form = QuadraticForm(m.x, matrix=matrix)
    matrix[:] = 0
    m.x.set_values({0: 1, 1: 1, 2: 1})
    assert pyo.value(form) == 7
