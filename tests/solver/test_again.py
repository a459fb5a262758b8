"""A solver that is called again gives what a fresh one gives, whatever has changed."""

import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_fractional import FractionalError, FractionalObjective, ModelError, QuadraticForm
from pyomo_fractional.graph import building

from ..support.helpers import assert_proved, condition, market, portfolio, solve

SIZE, ROWS = 15, 10  # a double sum over these is long enough to be compiled


class Changing:
    """A model with one of everything, and a method for each kind of change."""

    def __init__(self, seed):
        self.random, self.options = np.random.default_rng(seed), {}
        self.m = m = portfolio(SIZE, (0, 0.4))
        m.mean = pyo.Param(range(SIZE), mutable=True, initialize=0.0)
        m.S = pyo.Param(range(SIZE), range(SIZE), mutable=True, initialize=0.0)
        m.A = pyo.Param(range(ROWS), range(SIZE), mutable=True, initialize=0.0)
        m.cap, m.y = pyo.Param(mutable=True, initialize=1.1), pyo.Var(bounds=(0, 1))
        m.part = pyo.Expression(expr=m.x[0] + m.y)
        loads = [sum(m.A[k, i] * m.x[i] for i in m.x) for k in range(ROWS)]
        m.rows, m.dual = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
        for k, load in enumerate(loads):
            m.rows.add(
                [
                    load <= m.cap,
                    -2 * (load - 0.1 * m.part) >= -2 * m.cap,
                    load / (0.1 + m.y + loads[0]) <= m.cap,
                ][k % 3]
            )
        self.form = QuadraticForm(m.x, matrix=m.S)
        self.variances = [self.form, sum(m.S[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x)]
        m.obj = pyo.Objective(expr=0, sense=pyo.maximize)
        self.params()
        self.objective()

    def pick(self, items):
        items = list(items)
        return items[self.random.integers(len(items))]

    def params(self):
        mean, S = market(SIZE, self.random.integers(99))
        unit = self.pick([1, 1, 1, 1e3])
        self.m.mean.store_values(dict(enumerate((unit * np.abs(mean)).tolist())))
        self.m.S.store_values({place: unit**2 * float(entry) for place, entry in np.ndenumerate(S)})
        self.m.A.store_values({place: self.random.uniform(0.5, 1.7) for place in self.m.A})

    def limit(self):
        self.m.cap = self.pick([0.2, 1.0, 1.05, 1.1, 1.2, 1.2])  # the first is infeasible

    def missing_value(self):
        self.m.A[0, 0] = np.nan if np.isfinite(self.m.A[0, 0].value) else 1.0

    def bounds(self):
        self.pick(self.m.x.values()).setub(self.pick([0.05, 0.4, 1]))
        self.m.y.setlb(self.pick([0, 0, 0.2, -0.3]))

    def fix(self):
        variable = self.pick([self.m.x[0], self.m.x[1], self.m.y])
        variable.unfix() if variable.fixed else variable.fix(self.pick([0, 0.03]))

    def domain(self):
        self.m.y.domain = pyo.Binary if self.m.y.is_continuous() else pyo.Reals

    def switch(self):
        row = self.pick(self.m.rows.values())
        row.deactivate() if row.active else row.activate()

    def add(self):
        limit = self.random.uniform(0.1, 0.2)  # equal rows could share their dual in any way
        self.m.rows.add(self.pick(self.m.x.values()) + self.m.x[2] <= limit)

    def remove(self):
        del self.m.rows[self.pick(self.m.rows)]

    def restate(self):
        self.pick(self.m.rows.values()).set_value(self.m.x[3] + self.m.x[4] >= self.random.uniform(0, 0.3))

    def named(self):
        self.m.part.expr = self.pick([5 * self.m.x[5], self.m.y - 3 * self.m.x[0], -(self.m.x[6] ** 2)])

    def arrays(self):
        self.form.update(matrix=self.pick([self.m.S, market(SIZE, self.random.integers(99))[1]]))

    def objective(self):
        m, variance = self.m, self.pick(self.variances)
        gain = sum(m.mean[i] * m.x[i] for i in m.x) - 1e-4 * m.y
        m.obj.expr = self.pick(
            [gain / pyo.sqrt(variance), gain - variance, (gain - 1e-3 * m.x[0] ** 1.5) / pyo.sqrt(variance)]
        )
        m.obj.sense = pyo.maximize

    def sense(self):
        self.m.obj.expr, self.m.obj.sense = self.pick(self.variances), pyo.minimize

    def settings(self):
        self.options = self.pick([{}, {}, {"rel_gap": 1e-6}, {"time_limit": 0}, {"callback": lambda _: True}])

    def outcome(self, solver):
        """The ending, the value and the duals."""
        try:
            results = solver.solve(self.m, fallback="none", **self.options)
        except FractionalError as error:
            return type(error).__name__, 0.0, []
        duals = [self.m.dual.get(row, 0.0) for row in self.m.rows.values()]
        is_optimal = condition(results) == "optimal"
        return (
            condition(results),
            pyo.value(self.m.obj) if is_optimal else 0.0,
            duals * is_optimal,
        )


CHANGES = ["params"] * 5 + [
    "limit",
    "missing_value",
    "bounds",
    "fix",
    "fix",
    "domain",
    "switch",
    "add",
    "remove",
]
CHANGES += ["restate", "named", "arrays", "objective", "objective", "sense", "settings"]


@pytest.mark.parametrize("seed", range(6))
def test_no_change_leaves_a_stale_answer(seed):
    case, solver, proved = Changing(seed), pyo.SolverFactory("regioncheck"), 0
    for step in range(25):
        getattr(case, change := case.pick(CHANGES))()
        (ending, value, duals), fresh = (
            case.outcome(each) for each in (solver, pyo.SolverFactory("regioncheck"))
        )
        if "callback" not in case.options:  # where it stops depends on the scaling, which may be kept
            assert (ending, value) == (fresh[0], pytest.approx(fresh[1], rel=2e-4)), (step, change)
            assert duals == pytest.approx(fresh[2], rel=0.02, abs=1e-3 * abs(value)), (step, change)
        proved += ending == "optimal"
        if change in ("missing_value", "limit", "settings") and ending != "optimal":
            case.m.cap, case.m.A[0, 0], case.options = 1.2, 1.0, {}
    assert proved > 5


def test_what_stays_is_not_walked_again(monkeypatch):
    case, solver, walked = Changing(0), pyo.SolverFactory("regioncheck"), []
    case.m.obj.expr, case.m.obj.sense = case.variances[1], pyo.minimize
    for _ in range(2):
        solver.solve(case.m)
    visit = building.GraphBuilder._less_simple_terms
    monkeypatch.setattr(
        building.GraphBuilder, "_less_simple_terms", lambda *args: walked.append(args) or visit(*args)
    )
    case.params()
    again = solver.solve(case.m).problem.upper_bound
    assert not walked
    assert again == pytest.approx(solve(case.m).problem.upper_bound) and walked


def test_memory_stays_flat_and_goes_with_the_model():
    case, solver = Changing(0), pyo.SolverFactory("regioncheck")

    def held_after(solves):
        for _ in range(solves):
            case.m.obj.expr = sum(0.1 * (x * y) for x in case.m.x.values() for y in [x] * SIZE) * -1
            case.restate()
            solver.solve(case.m)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        assert -held_after(15) + held_after(15) < 60_000  # one of those objectives takes more
    finally:
        tracemalloc.stop()
    model = weakref.ref(case.m)
    case = None
    gc.collect()
    assert model() is None
    with pytest.raises(ModelError, match="There is no model"):
        solver.solve()


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_solver_pickles_with_its_options_and_a_model_without_the_cache(factory):
    m, solver = portfolio(3), factory("regioncheck", node_limit=77)
    m.obj = pyo.Objective(expr=QuadraticForm(m.x, diagonal=[1, 1, 2]))
    solver.options["rel_gap"], solver.config.time_limit = 0.01, 50
    solver.solve(m)
    stored = pickle.dumps(solver)
    assert b"memory" not in pickle.dumps(m) and len(stored) < 1000
    copy = pickle.loads(stored)
    assert (type(copy), copy.options["rel_gap"], copy.config.time_limit) == (type(solver), 0.01, 50)
    copy.solve(m, callback=lambda _: False)
    assert pyo.value(m.obj) == pytest.approx(0.4) and b"node_limit" in pickle.dumps(copy)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_the_persistent_interface(factory):
    m, solver = portfolio(2), factory("regioncheck")
    m.obj = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    solver.set_instance(m)
    m.cap = pyo.Constraint(expr=m.x[0] <= 0.3)
    solver.add_constraints([m.cap])
    solver.solve()
    assert solver.is_persistent() and m.x[0].value == pytest.approx(0.3)
    solver.remove_constraints([m.cap])
    for _ in range(2):
        solver.solve(m)
        assert m.x[0].value == 1 and m.cap.active
    solver.add_constraints([m.cap])
    solver.solve()
    assert m.x[0].value == pytest.approx(0.3)
    solver.remove_constraints([m.cap])
    m.cap.deactivate()
    solver.solve()
    assert m.x[0].value == 1
    m.cap.activate()
    solver.solve()
    assert m.x[0].value == pytest.approx(0.3)
    m.cap.deactivate()
    with pytest.raises(ModelError, match="'cap' is not an active part"):
        solver.add_constraints([m.cap])


def test_a_form_takes_new_arrays_in_place():
    m = portfolio(2)
    form = QuadraticForm(m.x, matrix=np.eye(2))
    m.obj = FractionalObjective(numerator=form, denominator=1)
    assert_proved(m, solve(m), 0.5)
    assert pyo.value(m.obj.expr) == pytest.approx(0.5)
    form.update(factors=pd.DataFrame([[0, 1], [2, 0]], columns=[1, 0]), constant=1)
    with pytest.raises(ModelError, match="label"):
        form.update(constant=5, linear=pd.Series([1, 2], index=["a", "b"]))
    assert_proved(m, solve(m), 1.8)
    assert m.x[0].value == pytest.approx(0.8) and pyo.value(m.obj.expr) == pytest.approx(1.8)
