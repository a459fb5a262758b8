"""The pool of alternatives, beside enumeration."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import optimize

from pyomo_fractional import OptionError, QuadraticForm

from ..support.helpers import condition, dot, market, portfolio, solve, typed_model


def pool(m, size, **options):
    """The objective and the point of each solution."""
    results, found = SolverFactory("regioncheck").solve(m, pool_size=size, **options), []
    for each in results.solution_loader.get_solution_ids():
        results.solution_loader.solution(each).load_vars()
        found.append((pyo.value(m.obj), [v.value for v in m.x.values()]))
    return found


def goals(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.5, 2, (4, 5)).tolist()

    def on(weights, x):
        return sum(w * v for w, v in zip(weights, x, strict=True))

    def squares(x):
        return 1 + on(b, [v * v for v in x]) + on(c, x) ** 2

    return {
        "linear": lambda *x: on(a, x) / (2 + on(b, x)),
        "sharpe": lambda *x: on(a, x) / squares(x) ** 0.5,
        "quadratic": lambda *x: (on(a, x) - on(d, x[::-1]) + 1) ** 2 / squares(x),
        "sum": lambda *x: on(a, x) / (2 + on(b, x)) + on(c, x) / (1 + on(d, x)),
        "cones": lambda *x: (0.1 + on(a, x)) ** 0.7 / (2 + on(b, x)),
    }


@pytest.mark.parametrize("most", [1, 2])
@pytest.mark.parametrize("kind", goals(0))
def test_integers_beside_enumeration(kind, most):
    goal = goals(most)[kind]
    m = typed_model([(0, most)] * 5, goal, lambda *x: sum(x) <= 3, integers=range(5))
    best = sorted((goal(*x) for x in product(range(most + 1), repeat=5) if sum(x) <= 3), reverse=True)
    values, points = zip(*pool(m, 5), strict=True)
    assert values == pytest.approx(best[:5], rel=2e-4) and len(set(map(tuple, points))) == 5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", ["at most", "exactly", "inverted"])
def test_an_idle_indicator_makes_no_new_choice(way, seed):
    (mean, risk), m = market(7, seed), portfolio(7, (0, 1))
    m.z = pyo.Var(range(7), domain=pyo.Binary)
    on = [1 - z if way == "inverted" else z for z in m.z.values()]
    m.links = pyo.Constraint(range(7), rule=lambda m, i: m.x[i] <= on[i])
    m.count = pyo.Constraint(expr=sum(on) == 4 if way == "exactly" else sum(on) <= 4)
    m.obj = pyo.Objective(expr=dot(mean, m.x) / pyo.sqrt(QuadraticForm(m.x, matrix=risk)), sense=pyo.maximize)
    best = {}
    for names in map(
        list, (each for k in ([4] if way == "exactly" else range(1, 5)) for each in combinations(range(7), k))
    ):
        root = np.linalg.cholesky(risk[np.ix_(names, names)])
        weights = optimize.nnls(root.T, np.linalg.solve(root, mean[names]))[0]
        best[tuple(np.array(names)[weights > 1e-9])] = (mean[names] @ weights) ** 0.5
    values, points = zip(*pool(m, 4), strict=True)
    assert values == pytest.approx(sorted(best.values(), reverse=True)[:4], rel=2e-4)
    assert len({tuple(np.flatnonzero(x)) for x in points}) == 4


def test_the_classic_interface_has_several_solutions():
    m = typed_model([(0, 2)], lambda a: a / (1 + a), integers=(0,), sense=pyo.minimize)
    results = solve(m, pool_size=5)
    assert condition(results) == "optimal" and "only 3 choices" in results.solver.message
    assert len(results.solution) == 3 and m.x[0].value == 0
    m.solutions.load_from(results, select=2)
    assert m.x[0].value == 2


def test_a_stopped_pool_is_not_called_optimal(monkeypatch):
    from pyomo_fractional.solver import pool as module

    def without(self, solution, original=module._Choices.without):
        runs[0].interrupted = True
        return original(self, solution)

    runs, begin = [], module._Choices.__init__
    monkeypatch.setattr(
        module._Choices, "__init__", lambda self, s, run: (runs.append(run), begin(self, s, run))[1]
    )
    monkeypatch.setattr(module._Choices, "without", without)
    results = solve(typed_model([(0, 1)] * 5, goals(0)["sum"], integers=range(5)), pool_size=3)
    assert condition(results) == "userInterrupt" and "rest of the pool is not" in results.solver.message


def test_local_optima_without_integers():
    m = typed_model([(-1, 2)], lambda a: a**2 / (1 + 0.1 * a))
    assert [x for _, (x,) in pool(m, 4)] == [2, -1]


def test_bad_requests_are_named():
    m = typed_model([(None, None)], lambda a: -((a - 0.3) ** 2), integers=(0,))
    with pytest.raises(OptionError, match=r"bounds on the integer variable 'x\[0\]'"):
        solve(m, pool_size=2)
    with pytest.raises(OptionError, match="at least 1"):
        solve(m, pool_size=0)
