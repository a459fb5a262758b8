"""Data is matched to the variables by its labels, where it has any."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest

from pyomo_fractional import ModelError, QuadraticForm

P = np.array([[4.0, 1, 2], [1, 5, 3], [2, 3, 6]])
MEANS, X, ZERO = np.array([1.0, 10, 100]), np.array([1.0, 2, 3]), np.zeros((3, 3))
ORDER, NAMES, SHUFFLED = [2, 0, 1], ["a", "b", "c"], ["c", "a", "b"]


def value(index=NAMES, **data):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(index, initialize=dict(zip(index, X, strict=True)))
    return pyo.value(QuadraticForm(m.x, **data))


def polars(array, names=SHUFFLED):
    return pl.DataFrame(np.atleast_2d(array), schema=names, orient="row")


LINES = {
    "pandas row": pd.DataFrame([MEANS[ORDER]], columns=SHUFFLED),
    "pandas column": pd.DataFrame({"mean": MEANS[ORDER]}, index=SHUFFLED),
    "polars row": polars(MEANS[ORDER]),
    "lazy polars row": polars(MEANS[ORDER]).lazy(),
    "polars column beside its names": pl.DataFrame({"asset": SHUFFLED, "mean": MEANS[ORDER]}),
    "pandas row without labels": pd.DataFrame([MEANS]),
    "pandas column without labels": pd.DataFrame({"mean": MEANS}),
    "polars row without labels": pl.from_numpy(MEANS[None]),
    "polars column without labels": pl.DataFrame({"mean": MEANS}),
    "polars series": pl.Series(MEANS),
}


@pytest.mark.parametrize("kind", LINES)
def test_one_row_or_column(kind):
    assert value(matrix=ZERO, linear=LINES[kind]) == MEANS @ X


def test_polars_tables():
    assert value(factors=polars(P[:2, ORDER])) == np.sum((P[:2] @ X) ** 2)
    assert value(matrix=polars(P[np.ix_(ORDER, ORDER)])) == X @ P @ X
    assert value(matrix=polars(P[:, ORDER]).with_columns(asset=pl.Series(NAMES))) == X @ P @ X
    assert value(matrix=pl.from_numpy(P)) == X @ P @ X


def test_polars_names_and_a_numbered_variable():
    assert value([1, 2, 3], matrix=ZERO, linear=polars(MEANS[ORDER], ["3", "1", "2"])) == MEANS @ X
    assert value([1, 2, 3], matrix=ZERO, linear=polars(MEANS)) == MEANS @ X


@pytest.mark.parametrize(
    "line",
    [
        polars(MEANS, ["a", "B", "c"]),
        pd.DataFrame([MEANS], columns=["a", "B", "c"]),
        pd.DataFrame(MEANS, index=["a", "B", "c"]),
        pd.Series(MEANS, index=["a", "B", "c"]),
    ],
)
def test_labels_that_differ_are_named(line):
    with pytest.raises(ModelError, match=r"missing \['b'\], unexpected \['B'\]") as caught:
        value(matrix=ZERO, linear=line)
    assert "to_numpy" not in str(caught.value)


@pytest.mark.parametrize("triangle", [np.triu, np.tril])
@pytest.mark.parametrize("order", [[0, 1, 2], ORDER])
def test_one_triangle_keeps_its_value_and_warns_once(triangle, order):
    half, names = triangle(P), [NAMES[place] for place in order]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(NAMES, bounds=(1, 3), initialize=dict(zip(NAMES, X, strict=True)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        m.obj = pyo.Objective(expr=QuadraticForm(m.x, matrix=pd.DataFrame(half, names, names)))
        assert pyo.value(m.obj) == X[order] @ half @ X[order]
        assert pyo.SolverFactory("regioncheck").solve(m).problem.upper_bound == pytest.approx(half.sum())
    (warning,) = caught
    assert "only one triangle of `matrix`" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize(
    "matrix", [P, np.eye(3), P + np.triu(P), np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1)]
)
@pytest.mark.filterwarnings("error")
def test_other_matrices_do_not_warn(matrix):
    assert value(matrix=matrix) == X @ matrix @ X
