"""Small portfolios under a floor on a second risk. The judge is SLSQP on every choice of names."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from .helpers import dot, typed

GOALS = ("Sharpe", "worst of three", "sum of two", "quotient")
RULES = ("any names", "three names", "buy-ins")
_SIZE, _CAP, _LEAST = 5, 0.7, 0.15


def judge_floors(seed, time_limit):
    random = np.random.default_rng(seed)
    goal, rule = GOALS[seed % len(GOALS)], RULES[seed // len(GOALS) % len(RULES)]
    unit, low = float(random.choice([1, 100, 0.01])), -0.3 * (rule != "buy-ins" and random.random() < 0.3)
    means = random.normal(0.6, 0.6, (3, _SIZE))
    *risks, second = (np.cov(random.normal(size=(_SIZE, 12)) + random.normal(size=12)) for _ in range(4))
    inside = np.append([0.6, 0.25, 0.15], np.zeros(_SIZE - 3))
    floor = inside @ second @ inside * random.uniform(0.8, 1.0)

    def sharpes(x, form=lambda matrix, x: x @ matrix @ x, times=np.dot):
        return [times(mean, x) / form(risk, x) ** 0.5 for mean, risk in zip(means, risks, strict=True)]

    def worth(x):
        first, other, _ = each = sharpes(x)
        quotient = ((means @ x) ** 2).sum() / (x @ risks[0] @ x)
        return dict(zip(GOALS, (first, min(each), first + other, quotient), strict=True))[goal]

    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(_SIZE), bounds=(low * unit, _CAP * unit)), pyo.ConstraintList()
    m.worst, m.held = pyo.Var(), pyo.Var(range(_SIZE), domain=pyo.Binary)
    ratios = sharpes(m.x, typed, dot)
    rows = [sum(m.x.values()) == unit, typed(second, m.x) >= floor * unit**2]
    rows += [m.worst <= ratio for ratio in ratios] * (goal == "worst of three")
    for v, held in zip(m.x.values(), m.held.values(), strict=True):
        least = _LEAST if rule == "buy-ins" else low
        rows += [v <= _CAP * unit * held, v >= least * unit * held] * (rule != "any names")
    for row in rows + [sum(m.held.values()) <= 3] * (rule == "three names"):
        m.rows.add(row)
    quotient = sum(dot(mean, m.x) ** 2 for mean in means) / typed(risks[0], m.x)
    goals = dict(zip(GOALS, (ratios[0], m.worst, ratios[0] + ratios[1], quotient), strict=True))
    m.obj = pyo.Objective(expr=goals[goal], sense=pyo.maximize)

    best, counts = worth(inside), {"any names": [_SIZE], "three names": [3], "buy-ins": range(2, _SIZE + 1)}
    limits = [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: x @ second @ x - floor},
    ]
    choices = [names for count in counts[rule] for names in combinations(range(_SIZE), count)]
    for names in choices * max(20 // len(choices), 1):
        is_held = np.isin(range(_SIZE), names)
        box = np.outer(is_held, [_LEAST if rule == "buy-ins" else low, _CAP])
        start = is_held * random.random(_SIZE) ** 3
        x = optimize.minimize(
            lambda x: -worth(x), start / start.sum(), bounds=box, constraints=limits, tol=1e-10
        ).x
        if abs(x.sum() - 1) < 1e-9 and x @ second @ x > floor * (1 - 1e-9):
            best = max(best, worth(x))

    results = pyo.SolverFactory("regioncheck").solve(m, time_limit=time_limit, use_gurobi=False)
    value, bound, noise = results.problem.lower_bound, results.problem.upper_bound, 2e-6 * abs(best) + 1e-8
    remark = f"{goal}, {rule}: {value} to {bound}, for {best} ({results.solver.prover})"
    is_proved, x = (
        pyo.check_optimal_termination(results),
        np.array([v.value or 0 for v in m.x.values()]) / unit,
    )
    is_true = value == -np.inf or (abs(worth(x) - value) < noise and x @ second @ x > floor * (1 - 1e-5))
    if bound < best - noise or not is_true or (is_proved and value < best - 1e-4 * abs(best) - noise):
        return "wrong", remark
    return "proved" if is_proved else "unproved", remark
