"""Small ratios in a random spelling, whose denominators may be 0. The judge is a grid in NumPy."""

import numpy as np
import pyomo.environ as pyo

WAYS = ("t D == N", "t D <= N", "s D == 1", "parts", "root", "pushed root")


def judge_respelled(seed, time_limit):
    """The multiplied-out model allows any t where D = 0 and N = 0, or in an inequality where N >= 0."""
    random, way = np.random.default_rng(seed), WAYS[seed % len(WAYS)]
    sign, unit = int(random.choice([1, -1])), float(random.choice([1, 1, 0.01, 100]))
    top, bottom = random.integers(-3, 4, 4).tolist(), random.integers(1, 4, 3).tolist()
    top[2], bottom[2] = (int(random.choice([0, each])) for each in (top[2], bottom[2]))
    top[3] *= int(random.random() < 0.4)
    floor, cap = random.choice([0.0, 0.0, 0.5]), float(random.choice([0.4, 50.0]))
    low = float(random.choice([-50.0, -0.2, 0.0]))

    def parts(a, b):
        square = bottom[0] * a * a + bottom[1] * b * b + bottom[2]
        height = square if "root" in way else bottom[0] * a + bottom[1] * b + bottom[2]
        return top[0] * a + top[1] * b + top[2] + top[3] * a * b, height

    m = pyo.ConcreteModel()
    m.a, m.b, m.t = pyo.Var(bounds=(0, unit)), pyo.Var(bounds=(0, unit)), pyo.Var(bounds=(low, cap))
    m.n, m.d, m.rows = pyo.Var(), pyo.Var(bounds=(0, 10)), pyo.ConstraintList()
    numerator, height = parts(m.a / unit, m.b / unit)
    rows = {
        "t D == N": [m.t * height == numerator],
        "t D <= N": [m.t * height <= numerator],
        "s D == 1": [m.t * height == 1],
        "parts": [m.n == numerator, m.d == height, m.t * m.d == m.n],
        "root": [m.d**2 == height, m.t * m.d == numerator],
        "pushed root": [m.d**2 >= height, m.t * m.d <= numerator],
    }[way]
    for row in [m.a + m.b >= floor * unit, *rows]:
        m.rows.add(row)
    slope = -0.1 * (random.random() < 0.3) / unit
    goal = (m.t * numerator if way == "s D == 1" else m.t) + slope * m.a
    m.obj = pyo.Objective(expr=goal, sense=pyo.maximize if sign > 0 else pyo.minimize)

    a, b = (each.ravel() for each in np.meshgrid(*[np.linspace(0, 1, 81)] * 2))
    (n, d), worths = parts(a, b), [-np.inf]
    for height in (d**0.5, 10 + 0 * d) if way == "pushed root" else (d**0.5 if way == "root" else d,):
        with np.errstate(all="ignore"):
            ratio = (1.0 if way == "s D == 1" else n) / height
        if "<=" in way or "pushed" in way:
            most = np.where(height > 0, np.minimum(ratio, cap), np.where(n >= 0, cap, -np.inf))
            choices = [most, np.where(most >= low, low, -np.inf)]
        else:
            choices = [
                np.where((height == 0) & (n == 0) & (way != "s D == 1"), end, ratio) for end in (low, cap)
            ]
        for t in choices:
            kept = (low <= t) & (t <= cap) & (a + b >= floor)
            worths += (
                sign * (t[kept] * (n[kept] if way == "s D == 1" else 1) + slope * unit * a[kept])
            ).tolist()
    best = max(worths)

    results = pyo.SolverFactory("regioncheck").solve(m, time_limit=time_limit, use_gurobi=False)
    value, bound = (sign * end for end in (results.problem.lower_bound, results.problem.upper_bound)[::sign])
    ending = str(results.solver.termination_condition)
    remark = f"{way}: {ending}, {value} to {bound}, for {best}"
    noise = 1e-6 * abs(best) + 1e-7 if best > -np.inf else 0.0
    misses = [min(row.lslack(), row.uslack()) for row in m.rows.values()] if value > -np.inf else [0.0]
    if bound < best - noise or min(misses) < -1e-4 * max(unit, 1) or ending == "unbounded":
        return "wrong", remark
    if ending == "optimal" and value < best - 1e-4 * abs(best) - noise:
        return "wrong", remark
    return "proved" if ending in ("optimal", "infeasible") else "unproved", remark
