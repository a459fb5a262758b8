"""The best Sharpe ratio, and the most predictable portfolio, among 5,000 simulated stocks.

The covariance is ten factors plus a diagonal, and is never multiplied out.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import FractionalObjective, QuadraticForm

stocks, random = 5000, np.random.default_rng(0)
factors = 0.005 * random.standard_normal((10, stocks))
factors[0] += 0.02  # the market
specific = random.uniform(0.02, 0.06, stocks) ** 2
means = 0.001 + 0.001 * random.standard_normal(stocks)
signals = 0.002 * random.standard_normal((3, stocks))  # what three predictors explain

m = pyo.ConcreteModel()
m.x = pyo.Var(range(stocks), bounds=(0, 0.02))
m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
risk = QuadraticForm(m.x, factors=factors, diagonal=specific)
mean = pyo.quicksum(float(means[j]) * m.x[j] for j in range(stocks))
forecast = QuadraticForm(m.x, factors=signals)

m.obj = FractionalObjective(sense=pyo.maximize, numerator=mean, denominator=pyo.sqrt(risk))
for name, parts in (("Sharpe ratio", (mean, pyo.sqrt(risk))), ("R^2", (forecast, forecast + risk))):
    m.obj.set_value(parts)
    results = pyo.SolverFactory("regioncheck").solve(m)
    held = sum(x.value > 0 for x in m.x.values())
    print(f"{name} {pyo.value(m.obj):.4f} with {held} stocks: {results.solver.termination_condition}")
