"""What users pickled with an earlier release still loads, and still works."""

import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

from pyomo_fractional.plot import plot_progress, plot_region_values

from .support.helpers import assert_proved, condition, solve

STORED = Path(__file__).parent / "stored"
OPTIMUM = 1 / 1 + 2**2 / 2 + 3**2 / 4  # of (w @ x)^2 / (d @ x^2): the sum of w^2 / d


def load(name):
    return pickle.loads((STORED / f"release_0_1_{name}.pickle").read_bytes())


def test_a_stored_model_loads_and_solves():
    m = load("model")
    assert pyo.value(m.obj) == pytest.approx(OPTIMUM)
    m.x["coal"].setub(0)
    assert_proved(m, solve(m), 3)
    m.floor = 1.0
    assert_proved(m, solve(m), 3 - 2**2 / 2.5)  # by the Sherman-Morrison formula


def test_stored_results_load_and_draw():
    results = load("results")
    assert (condition(results), results.extra_info.history[-1].value) == ("optimal", pytest.approx(OPTIMUM))
    assert plot_progress(results, Figure().subplots()).lines
    assert plot_region_values(results, Figure().subplots()).patches[0].get_height() == pytest.approx(OPTIMUM)


def test_a_stored_transformed_model_loads_and_solves():
    m = load("transformed")
    regions, values = m.fractional_regions, []
    for index in regions.region:
        regions.activate_region(index)
        for _ in range(3):
            solve(m)
            regions.update_y()
        values.append(pyo.value(m.obj))
    assert sorted(values) == pytest.approx([1, 2])  # of (a - 2b)^2 / (a^2 + 2b^2), at each end of a + b = 1
    regions.restore()
    assert_proved(m, solve(m), 2)
