"""One model and one solver for every ten-year window: new arrays in place, and new values in Params."""

import numpy as np
import pyomo.environ as pyo
from linearmodels.datasets import french

from pyomo_fractional import QuadraticForm

data = french.load().set_index("dates")
factors = ["MktRF", "SMB", "HML", "Mom", "RF"]
returns, predictors = data.drop(columns=factors), data[factors]

m = pyo.ConcreteModel()
m.x = pyo.Var(list(returns.columns), bounds=(0, 0.2))
m.old = pyo.Param(m.x.index_set(), mutable=True, initialize=1 / len(m.x))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.turnover = pyo.Constraint(expr=sum(abs(m.x[i] - m.old[i]) for i in m.x) <= 0.5)
explained, variance = (QuadraticForm(m.x, matrix=returns.cov()) for _ in range(2))
m.r_squared = pyo.Objective(expr=explained / variance, sense=pyo.maximize)
solver = pyo.SolverFactory("regioncheck")

for end in range(len(data) - 11, len(data) + 1):
    window, lagged = returns.iloc[end - 120 : end], predictors.iloc[end - 121 : end - 1]
    explained.update(factors=np.linalg.qr(lagged - lagged.mean())[0].T @ window / np.sqrt(119))
    variance.update(matrix=window.cov())
    results = solver.solve(m, warmstart=True)
    m.old.store_values(m.x.extract_values())
    status = results.solver.termination_condition
    print(f"{data.index[end - 1]:%Y-%m}  R^2 = {pyo.value(m.r_squared):.4f}  {status}")
