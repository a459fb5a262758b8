"""Small random models for the rules that compose: curvature, nonconvex limits, scale and logarithms.

They are `Combined` models, so the same judge takes them.
"""

import math

import numpy as np
import pyomo.environ as pyo

from .combined import UNITS, Combined, Terms, at_anchor, draw_limit

SHAPES = (
    *("concave over convex", "convex over concave", "curved sum", "curved worst", "squares under curves"),
    *("geometric", "scale-free sum", "cancelling", "unit norm", "floor", "empty share"),
)


def convex(terms, depth=2):
    """A convex function that is not negative where the variables are not."""
    random = terms.random
    line, other, positive = terms.affine(constant=terms.number(-2, 1)), terms.affine(), terms.affine(0.2, 1.0)
    inner, power = convex(terms, depth - 1) if depth else None, float(random.choice([1.5, 2, 2.7, 3, 4]))
    rest, risk = concave(terms, depth - 1) if depth else None, terms.squares(0.1)
    plain = [
        lambda x, fn: abs(line(x, fn) / 3) ** power,
        lambda x, fn: (abs(line(x, fn)) - line(x, fn)) / 2,
        lambda x, fn: fn.exp(line(x, fn) / 8),
        lambda x, fn: line(x, fn) ** 2 / positive(x, fn),
        lambda x, fn: (abs(line(x, fn)) ** power + abs(other(x, fn)) ** power + 0.1) ** (1 / power),
        lambda x, fn: fn.log(1 + fn.exp(line(x, fn) / 3) + fn.exp(other(x, fn) / 3)),
        lambda x, fn: positive(x, fn) * fn.log(positive(x, fn)) / 5,
        lambda x, fn: fn.sqrt(risk(x, fn)),
        lambda x, fn: 3 / ((x[0] + 0.5) * (x[1] + 1) ** 0.5),
    ]
    nested = [
        lambda x, fn: (inner(x, fn) / 4) ** min(power, 2),
        lambda x, fn: fn.sqrt(inner(x, fn) ** 2 + line(x, fn) ** 2),
        lambda x, fn: 4 / (0.5 + rest(x, fn)),
        lambda x, fn: inner(x, fn) + abs(line(x, fn)),
    ]
    return random.choice(plain + nested * bool(depth))


def concave(terms, depth=2):
    """A concave function that is not negative where the variables are not."""
    positive, other, power = terms.affine(0.2), terms.affine(0.2, 1.0), terms.number(0.2, 0.8)
    inner = concave(terms, depth - 1) if depth else positive
    return terms.random.choice(
        [
            lambda x, fn: fn.log(1 + inner(x, fn)),
            lambda x, fn: (inner(x, fn) + 0.1) ** power,
            lambda x, fn: x[0] ** power * (x[1] + 0.2) ** (0.9 - power),
            lambda x, fn: fn.sqrt(positive(x, fn) * other(x, fn)) + inner(x, fn),
            lambda x, fn: other(x, fn) * fn.log(1 + positive(x, fn) / other(x, fn)),
            lambda x, fn: 3 * positive(x, fn) / (1 + positive(x, fn)) + inner(x, fn),
            lambda x, fn: 2 - 2 * fn.exp(-inner(x, fn)),
        ]
    )


def draw_composed(seed):
    random = np.random.default_rng([seed, 5])
    shape, size = SHAPES[seed % len(SHAPES)], int(random.integers(2, 5))
    size = max(size, 3) if shape in ("curved worst", "empty share") else size
    terms = Terms(random, size)
    upper = random.integers(2, 6, size).astype(float)
    anchor = np.round(random.uniform(0.6, upper), 1)
    case = Combined(shape, 1.0, anchor, np.full(size, random.choice([0.0, 0.0, 0.5])), upper, [], [])
    case.unit, case.factor = (float(random.choice(UNITS)) for _ in range(2))
    if shape in ("scale-free sum", "cancelling", "unit norm"):
        _draw_on_cone(case, terms)
    elif shape == "geometric":
        _draw_geometric(case, terms)
    else:
        _draw_curved(case, terms)
    if shape != "curved worst":
        goal, factor = case.goal, case.factor
        case.goal = lambda x, fn: factor * goal(x, fn)
    return case


def _limit(case, terms, body, side):
    level = at_anchor(case, body)
    room = terms.number(0.05, 0.3) * (0.2 + abs(level))
    case.limits.append(
        (body, *{"<": (-np.inf, level + room), ">": (level - room, np.inf), "=": (level, level)}[side])
    )


def _draw_curved(case, terms):
    random, shape = terms.random, case.shape
    gain, other, cost, risk = concave(terms), concave(terms), convex(terms), convex(terms)
    line, squares, variance, share = (
        terms.affine(0.1, 0.2),
        terms.affine(),
        terms.squares(0.3),
        terms.affine(-1),
    )
    if shape != "curved worst" and random.random() < 0.25:
        case.integers = [len(case.anchor) - 1]
        case.lower[-1], case.anchor[-1] = np.ceil(case.lower[-1]), np.ceil(case.anchor[-1])
    elif shape != "curved worst" and len(case.anchor) > 2 and random.random() < 0.25:
        case.holdings, case.lower[:], case.anchor[-1] = len(case.anchor) - 1, 0.0, 0.0
    charge = float(random.choice([0.0, 0.1]))
    if shape == "concave over convex":
        case.goal = lambda x, fn: (gain(x, fn) - charge * cost(x, fn)) / (0.5 + risk(x, fn))
    elif shape == "convex over concave":
        case.sign, case.goal = -1.0, lambda x, fn: (1 + cost(x, fn)) / (0.5 + gain(x, fn))
    elif shape == "curved sum":
        case.goal = lambda x, fn: (
            gain(x, fn) / (1 + risk(x, fn)) + other(x, fn) / line(x, fn) - charge * cost(x, fn)
        )
    elif shape == "curved worst":
        case.lower[-1] = case.anchor[-1] = 0.0
        case.goal = lambda x, fn: x[-1]
        for top, bottom in ((gain, risk), (other, cost)):
            ratio = lambda x, fn, a=top, b=bottom: a(x, fn) / (1 + b(x, fn))  # noqa: E731
            case.limits.append((lambda x, fn, r=ratio: r([*x[:-1], 1.0], fn) - x[-1], 0.0, np.inf))
        return
    elif shape == "squares under curves":
        top = (
            terms.indefinite()
            if random.random() < 0.5
            else lambda x, fn: squares(x, fn) ** 2 + share(x, fn) ** 2
        )
        case.goal = lambda x, fn: top(x, fn) / variance(x, fn)
        _limit(case, terms, cost, "<")
    elif shape == "floor":
        case.goal = lambda x, fn: (line(x, fn) - charge * cost(x, fn)) / fn.sqrt(variance(x, fn))
        _limit(case, terms, lambda x, fn: fn.sqrt(variance(x, fn)), random.choice([">", "="]))
    else:
        case.lower[:] = 0.0
        case.goal = lambda x, fn: squares(x, fn) - charge * cost(x, fn)
        level = case.anchor[0] / case.anchor[:2].sum() - 0.1
        # The judge reads the share as people mean it.
        case.limits.append(
            (
                lambda x, fn: x[0] / (x[0] + x[1]) - level if fn is pyo else x[0] - level * (x[0] + x[1]),
                0.0,
                np.inf,
            )
        )
    if random.random() < 0.4:
        _limit(case, terms, lambda x, fn: sum(x), random.choice(["<", "="]))
    if random.random() < 0.4:
        _limit(
            case,
            terms,
            *[(convex(terms), "<"), (concave(terms), ">"), (convex(terms, 0), ">")][random.integers(3)],
        )
    if random.random() < 0.3:
        draw_limit(case, terms, random.choice(["turnover", "ball", "sphere", "product"]))


def _draw_geometric(case, terms):
    random, size = terms.random, len(case.anchor)

    def posynomial(count):
        weights = [terms.number(0.2, 2) for _ in range(count)]
        powers = random.choice([-1, -0.5, 0, 0, 0.5, 1, 1, 2], (count, size)).tolist()
        case.divisors += [lambda x, fn, j=j: x[j] for j in range(size)]
        return lambda x, fn: sum(
            w * math.prod(v**p for v, p in zip(x, row, strict=True))
            for w, row in zip(weights, powers, strict=True)
        )

    case.lower[:] = random.choice([0.1, 0.5, 0.0])
    top, bottom, cost = posynomial(1), posynomial(3), posynomial(2)
    case.sign, case.goal = [
        (1.0, lambda x, fn: x[0] * top(x, fn) / bottom(x, fn)),
        (-1.0, lambda x, fn: cost(x, fn) * bottom(x, fn) + x[0]),
        (1.0, lambda x, fn: fn.log(x[0] * top(x, fn) / bottom(x, fn)) + fn.log(x[1] / cost(x, fn))),
    ][random.integers(3)]
    if not case.lower[0]:
        case.limits.append((lambda x, fn: sum(1 / v for v in x), -np.inf, 2.0 * size))
    for count, side in ((2, "<"), (1, "="), (1, ">")):
        if random.random() < 0.4:
            body = posynomial(count)
            _limit(case, terms, lambda x, fn, p=body: x[1] * p(x, fn), side)


def _draw_on_cone(case, terms):
    random = terms.random
    a, b, c, d = (terms.affine(0.1) for _ in range(4))
    first, second, third, fourth = (terms.squares() for _ in range(4))
    case.divisors.append(lambda x, fn: sum(v**2 for v in x))
    case.sign = random.choice([1.0, -1.0])
    if case.shape == "unit norm":
        case.lower[:] = random.choice([0.0, -5.0, -1.0])
        case.goal = [
            lambda x, fn: first(x, fn) / second(x, fn),
            lambda x, fn: a(x, fn) / fn.sqrt(second(x, fn)),
        ][random.integers(2)]
        _limit(
            case,
            terms,
            [lambda x, fn: sum(abs(v) for v in x), lambda x, fn: sum(v**2 for v in x)][random.integers(2)],
            "=",
        )
        if random.random() < 0.5:
            _limit(case, terms, third, ">")
        return
    if random.random() < 0.5:
        case.lower[:], case.upper[:] = random.choice([0.0, 1e-3]), np.inf
    if case.shape == "cancelling":
        case.goal = [
            lambda x, fn: (a(x, fn) / b(x, fn)) * (b(x, fn) / c(x, fn)),
            lambda x, fn: 1 / (b(x, fn) / a(x, fn) + c(x, fn) / a(x, fn)),
            lambda x, fn: a([v / sum(x) for v in x], fn) / fn.sqrt(0.1 + first([v / sum(x) for v in x], fn)),
        ][random.integers(3)]
    elif random.random() < 0.5:
        case.goal = lambda x, fn: a(x, fn) / b(x, fn) + c(x, fn) / d(x, fn)
    else:
        case.lower[:] = random.choice([case.lower[0], -2.0]) if np.isfinite(case.upper[0]) else case.lower[0]
        case.goal = lambda x, fn: first(x, fn) / second(x, fn) + third(x, fn) / fourth(x, fn)
    if random.random() < 0.5:
        level = at_anchor(case, c) / at_anchor(case, d) + 0.05
        # The judge's tolerance must not let in every point next to the origin.
        case.limits.append(
            (
                lambda x, fn: (c(x, fn) - level * d(x, fn)) / (1 if fn is pyo else np.abs(x).sum(axis=0)),
                -np.inf,
                0.0,
            )
        )
