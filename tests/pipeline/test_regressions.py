"""Models on which a campaign once found a fault, with every digit of their data.

In regressions.json, `best` is the optimum by an enumeration, a grid or SCIP. Where no `ending` is due it is
only the value of a feasible point, which the bound must not cut off.
"""

import json
from pathlib import Path

import pyomo.environ as pyo
import pytest

from ..support.helpers import condition, solve, typed_model
from ..support.mandates import as_if_large

CASES = json.loads(Path(__file__).with_name("regressions.json").read_text())


def model_of(case):
    def typed(text, x):
        return eval(text, {"x": x, "sqrt": pyo.sqrt, "log": pyo.log, "exp": pyo.exp})

    rules = [
        lambda *x, low=low, body=body, high=high: (low, typed(body, x), high)
        for low, body, high in case["constraints"]
    ]
    sense, integers = getattr(pyo, case["sense"]), case.get("integers", ())
    m = typed_model(
        case["bounds"], lambda *x: typed(case["objective"], x), *rules, sense=sense, integers=integers
    )
    for column, value in case.get("fixed", {}).items():
        m.x[int(column)].fix(value)
    return m


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_right_value(case):
    m, best, sign = model_of(case), case["best"], 1 if case["sense"] == "maximize" else -1
    with as_if_large(case.get("as_if_large", False)):
        results = solve(m, options={"node_limit": None if case["ending"] else 100} | case.get("options", {}))
    value, bound = (results.problem.lower_bound, results.problem.upper_bound)[::sign]
    assert value == pytest.approx(pyo.value(m.obj), abs=1e-7) and "withdrawn" not in results.solver.message
    assert sign * (bound - best) >= -1e-6 * abs(best) - 1e-9
    if case["ending"]:
        assert (condition(results), value) == (case["ending"], pytest.approx(best, rel=1e-4, abs=1e-7))
