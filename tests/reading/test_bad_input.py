"""Each refusal names the component and the cause, and leaves the model as it was."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_fractional import FractionalError, FractionalObjective, ModelError, QuadraticForm

from ..support.helpers import condition, dot, market, portfolio, snapshot, solve, two_variables


def added(**makers):
    def change(m):
        for name, make in makers.items():
            m.add_component(name, make(m))

    return change


def objective(make):
    return lambda m: m.obj.set_value(make(m))


def limit(make):
    return added(limit=lambda m: pyo.Constraint(expr=make(m)))


def unset_param(m):
    m.p = pyo.Param(mutable=True)
    return m.p


def nan_param(m):
    m.p = pyo.Param(mutable=True, initialize=float("nan"))
    return m.p


CHANGES = {
    r"2 active objectives \('obj', 'other'\)": added(other=lambda m: pyo.Objective(expr=m.a)),
    r"Objective 'obj'.*exp\(a\).*neither quadratic nor convex": objective(lambda m: pyo.exp(m.a) / (1 + m.b)),
    r"Objective 'obj'.*more than second degree": objective(lambda m: m.a * m.a * m.b - m.b),
    r"Objective 'obj'.*ratio of ratios": objective(lambda m: m.a / (1 + m.a / (1 + m.b**2))),
    r"Objective 'obj'.*coefficient of b in the denominator is nan": objective(
        lambda m: m.a / (1 + np.nan * m.b)
    ),
    r"Objective 'obj'.*coefficient of a\*b in the numerator is inf": objective(
        lambda m: np.inf * m.a * m.b / (1 + m.b)
    ),
    r"Objective 'obj'.*Param 'p' has no value": objective(lambda m: unset_param(m) * m.a / (1 + m.b)),
    r"Objective 'obj'.*Param 'p' is nan": objective(lambda m: nan_param(m) * m.a / (1 + m.b)),
    r"Objective 'obj'.*fixed variable 'b' has no value": lambda m: m.b.fix(None),
    r"Objective 'obj'.*changes sign.* at [ab] = 0.5, [ab] = 0.5": objective(lambda m: 1 / (m.a - m.b)),
    r"Objective 'obj'.*changes sign.*passing through zero": objective(lambda m: m.a / (m.a * m.b - 0.5)),
    r"Objective 'obj'.*vanishes, and the ratio grows.*b = 0": objective(lambda m: (1 + m.a) / m.b),
    r"Objective 'obj'.*vanishes, and.*a = 0.5": objective(lambda m: (1 + m.b) / (m.a - 0.5) ** 2),
    r"Objective 'obj'.*under its square root is negative": objective(lambda m: m.a / pyo.sqrt(m.b - 0.5)),
    r"Objective 'obj'.*square root is negative.*positive throughout": objective(
        lambda m: m.a / pyo.sqrt(-m.b - 1)
    ),
    r"Objective 'obj'.*denominator 2 must keep away": objective(lambda m: m.a / (1 + m.b) + 1 / (m.a - 0.5)),
    r"Constraint 'limit'.*denominator must keep away.*changes sign": limit(lambda m: m.a / (m.b - 0.5) <= 1),
    r"Constraint 'limit'.*sin\(5\*a\)' makes it nonconvex": limit(lambda m: pyo.sin(5 * m.a) == 0.3),
    r"Constraint 'limit'.*coefficient of a is nan": limit(lambda m: np.nan * m.a + m.b <= 1),
    r"Constraint 'limit'.*Param 'p' has no value": limit(lambda m: m.a <= unset_param(m)),
    r"Constraint 'limit'.*Param 'p' is nan": limit(lambda m: m.a <= nan_param(m)),
    r"Var 'a'.*Param 'p' has no value": lambda m: m.a.setub(unset_param(m)),
    r"Var 'a'.*domain.*not supported": lambda m: setattr(m.a, "domain", pyo.RangeSet(0, 1, 0.5)),
    r"SOSConstraint 'sos'.*binary variables": added(
        y=lambda m: pyo.Var([1, 2], bounds=(0, 1)), sos=lambda m: pyo.SOSConstraint(var=m.y, sos=1)
    ),
    r"Disjunct(ion)? 'either.*gdp.bigm": added(either=lambda m: Disjunction(expr=[[m.a == 0], [m.b == 0]])),
    r"LogicalConstraint 'logic'.*logical_to_linear": added(
        y=lambda m: pyo.BooleanVar([1, 2]), logic=lambda m: pyo.LogicalConstraint(expr=m.y[1].implies(m.y[2]))
    ),
}


@pytest.mark.parametrize("message", CHANGES)
def test_refused_models(message, capfd):
    m = two_variables(lambda a, b: a**2 / (1 + b**2))
    m.a.value = 0.25
    CHANGES[message](m)
    before = (
        [(v.name, v.value, v.fixed, v.stale) for v in m.component_data_objects(pyo.Var)],
        list(m.component_map()),
    )
    capfd.readouterr()
    with pytest.raises(ModelError, match=message) as caught:
        solve(m, fallback="none")
    assert isinstance(caught.value, FractionalError)
    assert (
        [(v.name, v.value, v.fixed, v.stale) for v in m.component_data_objects(pyo.Var)],
        list(m.component_map()),
    ) == before
    assert capfd.readouterr() == ("", "")


def test_transformed_disjunction_is_accepted():
    m = two_variables(lambda a, b: (a + b) / (3 + b))
    m.either = Disjunction(expr=[[m.a == 0], [m.b == 0]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert solve(m).problem.lower_bound == pytest.approx(1 / 3)


def test_abstract_model_is_refused():
    with pytest.raises(ModelError, match="create_instance"):
        solve(pyo.AbstractModel())


LABELS = ["a", "b"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"matrix": [[1, np.nan], [0, 1]]}, r"on 'x': matrix\['a', 'b'\] is nan"),
        ({"factors": [[1, 2], [3, np.inf]]}, r"factors\[1, 'b'\] is inf"),
        ({"matrix": np.eye(2), "linear": [1, None]}, r"linear\['b'\] is nan"),
        ({"matrix": np.eye(2), "constant": np.nan}, "constant is nan"),
        ({"matrix": np.eye(3)}, r"shape \(3, 3\); it needs shape \(2, 2\)"),
        ({"factors": np.ones((2, 3))}, "one column for each"),
        ({"matrix": [[1, 2], [3]]}, "must hold real numbers"),
        ({"matrix": [["1", "2"], ["3", "4"]]}, "must hold real numbers"),
        ({"matrix": 1j * np.eye(2)}, "must hold real numbers"),
        ({"matrix": pd.DataFrame(np.eye(2), ["a", "c"], LABELS)}, r"missing \['b'\], unexpected \['c'\]"),
        ({"matrix": pd.DataFrame(np.eye(2), ["a", "a"], LABELS)}, "repeats the label 'a'"),
        (
            {"matrix": pd.DataFrame([[1, 0], [0, pd.NA]], LABELS, LABELS, dtype="Float64")},
            r"matrix\['b', 'b'\] is nan",
        ),
        ({"factors": pd.DataFrame(np.eye(2))}, r"missing \['a', 'b'\], unexpected \[0, 1\]\)\. Give the"),
        ({"matrix": np.eye(2), "linear": {"a": 1}}, "no value for the label 'b'"),
        ({"matrix": np.eye(2), "factors": np.eye(2)}, "exactly one"),
        ({}, "exactly one"),
    ],
)
def test_refused_data(data, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(LABELS)
    with pytest.raises(ModelError, match=message):
        QuadraticForm(m.x, **data)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda m: {"numerator": m.x[0]}, "both `numerator` and `denominator`"),
        (lambda m: {"numerator": [m.x[0], m.x[1]], "denominator": [1]}, "2 numerators and 1 denominators"),
        (lambda m: {"numerator": np.eye(2), "denominator": 1}, "wrap a matrix in QuadraticForm"),
    ],
)
def test_refused_parts(parts, message):
    m = portfolio(2)
    with pytest.raises(ModelError, match=message):
        m.obj = FractionalObjective(**parts(m))


@pytest.mark.parametrize("noise", [0.0, 1e-15, 1e-11])
@pytest.mark.parametrize("shape", ["sharpe", "squares"])
def test_covariance_with_rounding_noise(noise, shape, no_gurobi):
    means, covariance = market(40, observations=25)
    assert np.linalg.eigvalsh(covariance - noise * covariance.max() * np.eye(40))[0] < 0
    values = []
    for matrix in (covariance - noise * covariance.max() * np.eye(40), covariance + 1e-12 * np.eye(40)):
        m = portfolio(40)
        risk, gain = QuadraticForm(m.x, matrix=matrix), dot(means, m.x)
        m.limit = pyo.Constraint(expr=risk <= covariance.mean())
        m.obj = pyo.Objective(
            expr=gain / pyo.sqrt(risk) if shape == "sharpe" else gain**2 / risk, sense=pyo.maximize
        )
        results = solve(m, time_limit=20)
        assert condition(results) == "optimal"
        values.append(pyo.value(m.obj))
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_infeasible_solve_changes_nothing():
    m = two_variables(lambda a, b: a**2 / (1 + b**2), rules=[lambda a, b: a + b >= 3])
    m.a.value = 0.5
    before = snapshot(m)
    assert condition(solve(m)) == "infeasible"
    assert snapshot(m) == before
