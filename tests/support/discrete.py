"""Small models in integers alone, of each shape that has a tree of its own, judged by enumeration."""

from itertools import product

import numpy as np
import pyomo.environ as pyo

from .helpers import typed_model

SHAPES = ("linear", "sharpe", "concave", "products", "shares", "costs", "many")


def draw_discrete(seed):
    """The shape, the bounds, the objective as a function of x and a square root, and the rules."""
    random = np.random.default_rng([seed, 21])
    shape = SHAPES[seed % len(SHAPES)]
    is_binary = shape in ("linear", "sharpe", "products", "shares") or random.random() < 0.3
    size, bounds = (8, (0, 1)) if is_binary else (4, (0, 4))
    unit = float(random.choice([1, 0.01, 100, 1e4]))
    A, B = random.standard_normal((8, size)).tolist(), random.lognormal(0, 1, (8, size)).tolist()
    c = random.lognormal(0, 1, 8).tolist()

    def dot(numbers, x):
        return sum(a * v for a, v in zip(numbers, x, strict=True))

    def objective(x, root):
        if shape == "linear":
            return (dot(A[0], x) + c[0]) / (dot(B[0], x) + c[1])
        if shape == "sharpe":
            return (dot(A[0], x) + c[0] - 2) / root(sum(dot(a, x) ** 2 for a in A[1:4]) + c[1])
        if shape == "concave":
            return dot(B[0], x) - sum((dot(a, x) - t) ** 2 for a, t in zip(A[:3], c, strict=False))
        if shape == "products":
            return sum(t * (x[j] - x[j - 1]) * (x[j] + x[j - 2]) for j, t in enumerate(A[0])) / (
                dot(B[0], x) + c[0]
            )
        if shape == "shares":
            return sum(dot(b, x) / (t + dot(b, x)) for b, t in zip(B, c, strict=True)) - dot(B[0], x) / 5
        if shape == "costs":
            return -sum((dot(a, x) + 1) ** 2 / (t + dot(b, x)) for a, b, t in zip(A[:3], B, c, strict=False))
        return sum((dot(a, x) + x[0] * x[1]) / (t + dot(b, x)) for a, b, t in zip(A, B, c, strict=True))

    inside = random.integers(bounds[1] + 1, size=size).tolist()
    rules = [
        lambda *x: dot(B[7], x) <= dot(B[7], inside) + 0.1,
        lambda *x: dot(A[7], x) >= dot(A[7], inside) - 0.1,
    ]
    rules.append(lambda *x: sum(x) == sum(inside))
    return (
        shape,
        [bounds] * size,
        lambda x, root: unit * objective(x, root),
        [r for r in rules if random.random() < 0.6],
    )


def judge_discrete(seed, time_limit):
    _, bounds, objective, rules = draw_discrete(seed)
    m = typed_model(bounds, lambda *x: objective(x, pyo.sqrt), *rules, integers=range(len(bounds)))
    results = pyo.SolverFactory("regioncheck").solve(m, time_limit=time_limit)
    ending, message = str(results.solver.termination_condition), results.solver.message
    points = product(*(range(low, high + 1) for low, high in bounds))
    values = {x: objective(x, np.sqrt) for x in points if all(rule(*x) for rule in rules)}
    best, x = max(values.values()), tuple(each.value for each in m.x.values())
    if ending in ("infeasible", "unbounded", "other") or "withdrawn" in message:
        return "wrong", message
    if results.problem.upper_bound < best - 1e-9 * abs(best) - 1e-12:
        return "wrong", f"a point of value {best} beats the bound {results.problem.upper_bound}"
    if ending != "optimal":
        return "unproved", message
    is_best = values.get(x, -np.inf) >= best - 1e-4 * abs(best) - 1e-12
    return ("proved", "") if is_best else ("wrong", f"{x} is infeasible, or short of {best}")
