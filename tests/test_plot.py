import sys
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.instances import by_name
from pyomo_fractional import BackendError, ModelError
from pyomo_fractional.plot import plot_progress, plot_region_values, plot_regions
from pyomo_fractional.transformation import outlines

from .support.helpers import point, solve, two_variables


@pytest.fixture
def axes():
    return Figure().subplots()


def area(patch):
    x, y = patch.get_xy().T
    return abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


@pytest.mark.parametrize("run", [solve, lambda m: SolverFactory("regioncheck").solve(m)])
def test_progress(run, axes):
    results = run(by_name("gauss-20-3").model())
    value, bound = plot_progress(results, axes).lines
    last = results.extra_info.history[-1]
    assert (value.get_ydata()[-1], bound.get_ydata()[-1], value.get_xdata()[-1]) == (
        last.value,
        last.bound,
        last.time,
    )


def test_region_values(axes):
    results = solve(by_name("gauss-20-3").model(), method="fast")
    heights = [bar.get_height() for bar in plot_region_values(results, axes).patches]
    assert heights == sorted(results.extra_info.region_values.values(), reverse=True)
    assert (len(heights), heights[0]) == (8, pytest.approx(results.problem.lower_bound))


def test_regions_of_two_variables_tile_the_set(axes):
    m = two_variables(
        lambda a, b: ((a - b) ** 2 + (a + b - 0.5) ** 2) / (1 + a**2), rules=[lambda a, b: a + b <= 1.5]
    )
    solve(m)
    plot_regions(m, axes, decomposition="given")
    assert sorted(map(area, axes.patches)) == pytest.approx([1 / 16, 1 / 16, 3 / 8, 3 / 8])
    assert axes.lines[0].get_xydata().tolist() == [[m.a.value, m.b.value]]


def test_regions_of_two_factors(axes):
    instance = by_name("gauss-20-2")
    m = instance.model()
    solve(m)
    plot_regions(m, axes, decomposition="given")
    assert len(axes.patches) == 4
    assert axes.lines[0].get_xydata()[0] == pytest.approx(instance.W @ point(m.x))
    assert all((np.ptp(np.sign(patch.get_xy().round(9)), axis=0) == 1).all() for patch in axes.patches)


def test_refusals(axes, monkeypatch):
    with pytest.raises(ModelError, match="20 variables and 3 factors"):
        plot_regions(by_name("gauss-20-3").model(), axes)
    with pytest.raises(ModelError, match="unbounded"):
        plot_regions(two_variables(lambda a, b: a**2 / (1 + b), a=(0, None)), axes)
    with pytest.raises(ModelError, match="Expected the results"):
        plot_progress(two_variables(lambda a, b: a), axes)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(BackendError, match=r"\[plot\]"):
        plot_progress(solve(two_variables(lambda a, b: a)))


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_best_region_comes_first_when_the_bound_equals_the_value(sense, axes):
    m = two_variables(lambda a, b: -int(sense) * (a - 2 * b) ** 2 / (1 + a**2 + b**2), sense)
    results = solve(m)
    results.extra_info.history[-1] = replace(
        results.extra_info.history[-1], bound=pyo.value(m.obj), value=pyo.value(m.obj)
    )
    heights = [bar.get_height() for bar in plot_region_values(results, axes).patches]
    assert heights == pytest.approx([-2 * int(sense), -0.5 * int(sense)])


def test_a_picture_of_some_regions_says_so(axes, monkeypatch):
    monkeypatch.setattr(outlines, "_MOST_REGIONS", 3)
    assert "Only the first 3" in plot_regions(by_name("gauss-20-2").model(), axes).get_title()
    monkeypatch.setattr(outlines, "_MOST_REGIONS", 4)
    assert "Only" not in plot_regions(by_name("gauss-20-2").model(), axes).get_title()
