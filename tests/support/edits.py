"""Series of edits to one model, solved by one solver. Each answer is held to a fresh solver's, and to a grid.

Params pass through 0 and 1, where a term vanishes or changes its degree. Variables are fixed and freed,
constraints are switched, and some solves find no point.
"""

import itertools
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import FractionalError

_LOW, _HIGH = 0.5, 2.0
_GRID = np.array([*itertools.product(np.linspace(_LOW, _HIGH, 16), repeat=3)]).T
_NUMPY = SimpleNamespace(sqrt=np.sqrt, exp=np.exp, choose=np.where)
_PYOMO = SimpleNamespace(sqrt=pyo.sqrt, exp=pyo.exp, choose=pyo.Expr_if)
_STEPS = 8
_MISS = 1e-5  # by which a point may miss a constraint

# Each is at most 0. It takes the three variables, two Params, and the functions to use.
LIMITS = [
    lambda a, b, c, p, q, fn: (p * a) ** 0.5 + b - 2.5,
    lambda a, b, c, p, q, fn: (p * a) ** 3 + b - 2.5,
    lambda a, b, c, p, q, fn: a * b * c - 1.5,
    lambda a, b, c, p, q, fn: p * a * b * c + c - 2.5,
    lambda a, b, c, p, q, fn: a**p + b**q - 3,
    lambda a, b, c, p, q, fn: fn.exp(q * c) + a - 5,
    lambda a, b, c, p, q, fn: abs(p * b) + abs(q * c) + a - 3.5,
    lambda a, b, c, p, q, fn: (a + b) / (1 + p * c) - 2.5,
    lambda a, b, c, p, q, fn: a / b + q * c - 2.5,
    lambda a, b, c, p, q, fn: (p * a + c) * (q * b + c) - 5,
    lambda a, b, c, p, q, fn: fn.choose(p >= 0.5, a + 2 * b, a + c) - 3.5,
    lambda a, b, c, p, q, fn: p * a + (1 - q) * b + c - 3,
    lambda a, b, c, p, q, fn: sum((p * a) ** 2 + 0.5 * b * c + (q * c) ** 1.5 for _ in range(70)) / 70 - 4,
]
GOALS = [
    lambda a, b, c, p, q, fn: a + 1.5 * b + 0.7 * c,
    lambda a, b, c, p, q, fn: (a + 2 * b + p * c) / (3 + q * a + c),
    lambda a, b, c, p, q, fn: (a + b + c) / fn.sqrt(1 + p * a**2 + b**2),
    lambda a, b, c, p, q, fn: sum((p * a) ** 0.5 + q * b + 0.5 * c for _ in range(70)) / 70,
]


class Series:
    def __init__(self, seed):
        self.random = np.random.default_rng([seed, 27])
        self.limits = [LIMITS[k] for k in self.random.choice(len(LIMITS), 2, replace=False)]
        self.goal = GOALS[seed % len(GOALS)]
        self.m = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(_LOW, _HIGH), initialize=1.0)
        m.p = pyo.Param(range(2), mutable=True, initialize=lambda *_: self.pick([0, 0, 1]))
        m.least = pyo.Param(mutable=True, initialize=self.pick([0, 0, 100]))
        a, b, c = m.x.values()
        typed = a, b, c, m.p[0], m.p[1], _PYOMO
        m.obj = pyo.Objective(expr=self.goal(*typed), sense=pyo.maximize)
        m.limits = pyo.Constraint(range(2), rule=lambda _, k: self.limits[k](*typed) <= 0)
        m.floor = pyo.Constraint(expr=a + b + c >= m.least)
        # The solver compiles the constraints only if there are enough of them.
        m.idle = pyo.Constraint(range(8), rule=lambda _, k: a + b <= 50 + k)
        if self.random.random() < 0.3:
            m.range = pyo.Constraint(expr=pyo.inequality(0, a / 10, c))  # valid only while c is fixed
            c.fix(1.0)

    def pick(self, items):
        return items[self.random.integers(len(items))]

    def edit(self):
        """Make a change, or none, and say which."""
        m, change = self.m, self.pick(["param", "param", "param", "fix", "fix", "switch", "floor", "none"])
        if change == "param":
            m.p[self.pick([0, 1])] = self.pick([0, 1, 1, 2, 0.5])
        elif change == "fix":
            variable = self.pick([each for each in m.x.values() if each.fixed] or [*m.x.values()])
            variable.unfix() if variable.fixed else variable.fix(self.pick([_LOW, 1.0]))
        elif change == "switch":
            limit = m.limits[self.pick([0, 1])]
            limit.deactivate() if limit.active else limit.activate()
        if change == "floor" or (m.least.value and self.random.random() < 0.5):
            m.least = 100 - m.least.value
        return change

    def worth(self, x, allowed):
        """The objective at points, one a column; minus infinity where a constraint is missed."""
        m = self.m
        numbers = *x, m.p[0].value, m.p[1].value, _NUMPY
        misses = [limit(*numbers) for k, limit in enumerate(self.limits) if m.limits[k].active]
        is_feasible = np.max([m.least.value - x.sum(axis=0), *misses], axis=0) <= allowed
        return np.where(is_feasible, self.goal(*numbers), -np.inf)

    def best_on_grid(self):
        x = [
            np.full_like(row, each.value) if each.fixed else row
            for each, row in zip(self.m.x.values(), _GRID, strict=True)
        ]
        return self.worth(np.array(x), -1e-9).max()


def _answer(solver, model, time_limit):
    """The ending, the value and the bound."""
    try:
        results = solver.solve(model, timelimit=time_limit)
    except FractionalError as error:
        return type(error).__name__, -np.inf, np.inf
    return str(results.solver.termination_condition), results.problem.lower_bound, results.problem.upper_bound


def judge_edits(seed, time_limit):
    """The outcome, "proved", "unproved" or "wrong", and a remark."""
    series, kept, verdict = Series(seed), pyo.SolverFactory("regioncheck"), ("proved", "")
    for step in range(_STEPS):
        change = series.edit() if step > 1 else "none"
        fresh = _answer(pyo.SolverFactory("regioncheck"), series.m.clone(), time_limit)
        ending, value, bound = _answer(kept, series.m, time_limit)
        figures = f"step {step} ({change}): {ending} at {value!r}; a fresh solver says {fresh[:2]}"
        x = np.array([[each.value] for each in series.m.x.values()])
        if series.best_on_grid() > bound + 1e-6 * abs(value if value > -np.inf else 0):
            return "wrong", f"a beaten bound in {figures}"
        if value > -np.inf and not np.isclose(series.worth(x, _MISS)[0], value, rtol=1e-6):
            return "wrong", f"a point that is infeasible, or not worth its value, in {figures}"
        if "maxTimeLimit" in (ending, fresh[0]):
            verdict = "unproved", figures
        elif ending != fresh[0] or (ending == "optimal" and not np.isclose(value, fresh[1], rtol=2e-4)):
            return "wrong", figures
        elif ending not in ("optimal", "infeasible", "ModelError"):
            verdict = "unproved", figures
    return verdict
