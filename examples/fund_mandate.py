"""The most predictable portfolio that a fund may hold, on the Fama-French returns in `linearmodels`.

The fund holds equal weights, which are its benchmark too. Each rule of its mandate is one more line.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from linearmodels.datasets import french

from pyomo_fractional import QuadraticForm

data = french.load().set_index("dates")
factors = ["MktRF", "SMB", "HML", "Mom", "RF"]
returns, lagged = data.drop(columns=factors).iloc[1:], data[factors].iloc[:-1]
basis = np.linalg.qr(lagged - lagged.mean())[0]
W = pd.DataFrame(basis.T @ returns.to_numpy() / np.sqrt(len(returns) - 1), columns=returns.columns)
covariance = returns.cov()
held = pd.Series(1 / returns.shape[1], index=returns.columns)

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(-0.1, 0.2))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.r_squared = pyo.Objective(
    expr=QuadraticForm(m.x, factors=W) / QuadraticForm(m.x, matrix=covariance), sense=pyo.maximize
)

# The variance of x - held, multiplied out.
active = QuadraticForm(
    m.x, matrix=covariance, linear=-2 * covariance @ held, constant=held @ covariance @ held
)
mandate = {
    "leverage": sum(abs(x) for x in m.x.values()) <= 1.6,
    "turnover": sum(abs(m.x[name] - weight) for name, weight in held.items()) <= 0.8,
    "tracking": pyo.sqrt(12 * active) <= 0.02,
}
for name, rule in mandate.items():
    m.add_component(name, pyo.Constraint(expr=rule))
    results = pyo.SolverFactory("regioncheck").solve(m)
    print(f"with {name}: R^2 = {pyo.value(m.r_squared):.4f}, {results.solver.termination_condition}")
