"""One ratio typed in many ways, and the seconds to each proof: python -m benchmarks.spellings."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import QuadraticForm

from .markets import at_most, dot, market
from .reporting import print_table
from .timing import median_of, time_solve, warm_up

Base = tuple[Any, Any, Any]  # a model without an objective, a numerator and a positive denominator


def _plant(size: int, domain: Any = pyo.Reals) -> Base:
    random, m = np.random.default_rng(size), pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, 1), domain=domain)
    x, needs = list(m.x.values()), random.random((4, size))
    m.room = pyo.Constraint(range(4), rule=lambda _, k: dot(needs[k], x) <= size / 8)
    return m, dot(random.uniform(1, 9, size), x), size / 2 + dot(random.uniform(1, 9, size), x)


def ratio_of_portfolio(kind: str, size: int = 30) -> Base:
    data = market(size, rank=3)
    data = type(data)(data.mean, data.F, data.d, data.W, (0.0, 0.3))
    m = at_most(data.portfolio(), 5, 0, 0.3) if kind == "few" else data.portfolio()
    x = list(m.x.values())
    variance, gain = QuadraticForm(x, factors=data.F, diagonal=data.d), dot(np.abs(data.mean), x)
    if kind == "turnover":
        m.traded = pyo.Constraint(expr=sum(abs(v - 1 / size) for v in x) <= 0.5)
    if kind == "explained":
        return m, QuadraticForm(x, factors=data.W), variance
    return m, gain, variance if kind == "variance" else pyo.sqrt(variance)


def _efficiency(size: int = 12) -> Base:
    gains, m = np.random.default_rng(size).uniform(1, 9, size).tolist(), pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0.01, 2))
    return m, sum(pyo.log(1 + g * v) for g, v in zip(gains, m.x.values(), strict=True)), 3 + sum(m.x.values())


BASES: dict[str, Callable[[], Base]] = {
    "benefit over cost": lambda: _plant(200),
    "the same, in binaries": lambda: _plant(20, pyo.Binary),
    "Sharpe": lambda: ratio_of_portfolio("sharpe"),
    "Sharpe, with turnover": lambda: ratio_of_portfolio("turnover"),
    "Sharpe, five names": lambda: ratio_of_portfolio("few"),
    "return over variance": lambda: ratio_of_portfolio("variance"),
    "predictability": lambda: ratio_of_portfolio("explained"),
    "bits for each joule": _efficiency,
}
SPELLINGS = (
    "division",
    "t * D == N",
    "t * D <= N",
    "s * D == 1",
    "parts",
    "named",
    "inverse",
    "negative",
    "units",
)


def spelled(base: Base, spelling: str) -> tuple[Any, Callable[[float], float]]:
    """The model, and the ratio as a function of its objective's value."""
    m, top, bottom = base
    m.t, m.rows = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    goal, sense, back = m.t, pyo.maximize, float
    if spelling in ("t * D == N", "t * D <= N"):
        m.rows.add(m.t * bottom == top if "==" in spelling else m.t * bottom <= top)
    elif spelling == "s * D == 1":
        m.rows.add(m.t * bottom == 1)
        goal = m.t * top
    elif spelling == "parts":
        m.top, m.bottom = pyo.Var(), pyo.Var(bounds=(0, None))
        is_root = getattr(bottom, "getname", str)() == "sqrt"
        m.rows.add(m.bottom**2 == bottom.args[0] if is_root else m.bottom == bottom)
        m.rows.add(m.top == top)
        m.rows.add(m.t * m.bottom == m.top)
    elif spelling == "named":
        m.top, m.bottom = pyo.Expression(expr=top), pyo.Expression(expr=bottom)
        goal = m.top * m.bottom**-1
    elif spelling == "inverse":
        goal, sense, back = bottom / top, pyo.minimize, lambda value: 1 / value  # type: ignore[assignment]
    elif spelling == "negative":
        goal, sense, back = -top / bottom, pyo.minimize, lambda value: -value  # type: ignore[assignment]
    elif spelling == "units":
        m.rows.add(m.t * (1e-3 * bottom) == 1e3 * top)
        back = lambda value: value / 1e6  # noqa: E731
    else:
        goal = top / bottom
    m.obj = pyo.Objective(expr=goal, sense=sense)
    return m, back


def main() -> None:
    warm_up()
    rows = []
    for name, base in BASES.items():
        cells, values = [], []
        for spelling in SPELLINGS:
            back = spelled(base(), spelling)[1]
            timing = median_of(lambda: time_solve(spelled(base(), spelling)[0], time_limit=5), 3)  # noqa: B023
            values.append(back(timing.value))
            cells.append(timing.mark or f"{1000 * timing.seconds:.0f}")
        rows.append([name, *cells, "yes" if np.allclose(values, values[0], rtol=1e-4) else "NO"])
    print_table("spellings", ["milliseconds", *SPELLINGS, "same value"], rows)


if __name__ == "__main__":
    main()
