"""`fractional.regions`, by hand and through the `subsolver` option."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.instances import by_name
from pyomo_fractional import BackendError, FractionalObjective, ModelError, OptionError, QuadraticForm
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.local.ascent import Ascent
from pyomo_fractional.reading.model import read_model
from pyomo_fractional.shapes.paper.decomposition import fewest_regions

from ..support.helpers import assert_proved, condition, point, portfolio, snapshot, solve, two_variables


def transform(model, **options):
    pyo.TransformationFactory("fractional.regions").apply_to(model, **options)
    return model.fractional_regions


@pytest.mark.parametrize("solver", ["highs", "gurobi_direct", "regioncheck"])
def test_subproblems_take_the_steps_of_the_matrix_path(solver):
    m, run = by_name("gauss-20-3").model(), Run(Settings())
    problem = read_model(m).problem
    _, tree = fewest_regions([problem.ratio.numerator], problem.feasible, np.full(20, 0.05), "eigen", run)
    boxes = {region.signs: region.box for region in tree}
    ascent, regions = Ascent(problem, run, tree.factors[:, :-1]), transform(m, decomposition="eigen")
    assert sorted(block.label for block in regions.region.values()) == sorted(boxes)
    for index, block in regions.region.items():
        regions.activate_region(index)
        pyo.SolverFactory(solver).solve(m)
        for _ in range(2):
            expected = ascent.step(point(m.x), boxes[block.label])
            regions.update_y()
            pyo.SolverFactory(solver).solve(m)
            assert point(m.x) == pytest.approx(expected, abs=2e-4 if solver == "gurobi_direct" else 1e-5)


def test_structure_and_restore():
    m = by_name("paper-25-2").model()
    before = snapshot(m)
    regions = transform(m, decomposition="eigen")
    assert len(regions.region) == len(regions.y) == 2
    assert regions.y.mutable
    regions.activate_region(1)
    assert list(m.component_data_objects(pyo.Objective, active=True)) == [regions.region[1].objective]
    assert regions.region[1].objective.expr.polynomial_degree() == 2
    regions.restore()
    assert snapshot(m) == before


def test_create_using_leaves_the_model_alone():
    m = by_name("gauss-20-2").model()
    before = snapshot(m)
    other = pyo.TransformationFactory("fractional.regions").create_using(m).clone()
    pyo.SolverFactory("highs").solve(other)
    other.fractional_regions.update_y()
    other.fractional_regions.restore()
    assert other.obj.active
    assert snapshot(m) == before


def test_too_many_regions():
    m = by_name("gauss-80-40").model()
    before = snapshot(m)
    with pytest.raises(OptionError, match=r"'obj' has more than 256 nonempty regions.*max_regions"):
        transform(m)
    assert snapshot(m) == before


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: two_variables(lambda a, b: a**2 / (1 + b**2), pyo.minimize), "minimised"),
        (lambda: two_variables(lambda a, b: a * b / (1 + b**2)), "not a sum of squares"),
        (lambda: two_variables(lambda a, b: a**2 / (2 - b**2)), "not convex"),
        (lambda: two_variables(lambda a, b: a + b), "no ratio"),
        (
            lambda: two_variables(lambda a, b: a**2 / (1 + b**2), rules=[lambda a, b: a + b >= 3]),
            "infeasible",
        ),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ModelError, match=message):
        transform(model())


def test_misuse_of_the_block():
    m = by_name("gauss-20-2").model()
    regions = transform(m)
    with pytest.raises(ModelError, match="no region 9"):
        regions.activate_region(9)
    with pytest.raises(ModelError, match="solve a subproblem first"):
        regions.update_y()
    with pytest.raises(ModelError, match=r"restore\(\) first"):
        transform(m)
    with pytest.raises(OptionError, match="Did you mean 'max_regions'"):
        transform(by_name("gauss-20-2").model(), max_region=3)


@pytest.mark.parametrize("method", ["auto", "fast", "exact", "local"])
def test_subsolver(method, no_gurobi):
    m = by_name("gauss-20-3").model()
    expected = solve(m.clone()).problem.lower_bound
    results = solve(m, subsolver="highs", method=method)
    assert not hasattr(m, "fractional_regions")
    if method in ("auto", "exact"):
        assert_proved(m, results, expected)
    else:
        assert (condition(results), results.solver.regions) == (
            "locallyOptimal",
            8 if method == "fast" else 1,
        )
        assert pyo.value(m.obj) <= expected * (1 + 1e-7)
        assert method == "local" or pyo.value(m.obj) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_subsolver_on_scaled_data(scale):
    instance = by_name("gauss-20-2")
    m = type(instance)(instance.W * scale**0.5, instance.P / scale, A=instance.A, b=instance.b).model()
    expected = solve(m.clone()).problem.lower_bound
    assert expected > 0
    assert solve(m, subsolver="highs", method="fast").problem.lower_bound == pytest.approx(expected, rel=1e-5)


def exponential_denominator():
    m = portfolio(2)
    m.obj = FractionalObjective(
        numerator=QuadraticForm(m.x, factors=[[1, -0.5]]),
        denominator=pyo.exp(3 * m.x[0]) + pyo.exp(m.x[1]),
        sense=pyo.maximize,
    )
    return m


def test_denominator_that_is_not_quadratic():
    m, a = exponential_denominator(), np.linspace(0, 1, 10_001)
    results = solve(m, subsolver="scip_direct")
    assert (condition(results), results.problem.upper_bound) == ("locallyOptimal", np.inf)
    assert pyo.value(m.obj) == pytest.approx(
        ((1.5 * a - 0.5) ** 2 / (np.exp(3 * a) + np.exp(1 - a))).max(), rel=1e-5
    )


def test_unsuitable_subsolvers():
    m = exponential_denominator()
    wavy = two_variables(lambda a, b: a / (2 + pyo.sin(b)))
    with pytest.raises(ModelError, match=r"not quadratic.*`subsolver`"):
        solve(wavy, fallback="none")
    with pytest.raises(OptionError, match="not an available Pyomo solver"):
        solve(m, subsolver="nonesuch")
    with pytest.raises(BackendError, match="solved none of the subproblems"):
        solve(m, subsolver="highs")
    assert m.x[0].value is None


def test_a_transformed_model_pickles():
    m = by_name("gauss-20-2").model()
    transform(m)
    values = []
    for model in (pickle.loads(pickle.dumps(m)), m):
        model.fractional_regions.activate_region(1)
        pyo.SolverFactory("highs").solve(model)
        model.fractional_regions.update_y()
        model.fractional_regions.restore()
        values.append(pyo.value(model.obj))
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize(("limit", "ending"), [(1, "locallyOptimal"), (-1, "infeasible")])
def test_a_row_of_zeros_never_reaches_the_subsolver(limit, ending, caplog, capfd):
    m = two_variables(lambda a, b: (a + 2 * b) ** 2 / (a**2 + b**2 + 1))
    m.zero = pyo.Param(mutable=True, initialize=0.0)
    m.empty = pyo.Constraint(expr=m.zero * m.a + m.zero * m.b <= limit)
    assert condition(solve(m, subsolver="highs", method="fast", time_limit=20)) == ending
    assert (caplog.text, *capfd.readouterr()) == ("", "", "")
    assert m.empty.active
