"""What goes to SCIP, what does not, and how its process ends."""

import math
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_fractional import ModelError, OptionError, QuadraticForm
from pyomo_fractional.backends import scip
from pyomo_fractional.core import run

from ..support.helpers import assert_proved, condition, point, snapshot, solve, two_variables, typed_model


def circle():
    return two_variables(
        lambda a, b: (1 + a) / (2 + b),
        pyo.minimize,
        rules=[lambda a, b: pyo.sin(a**2 + (b - 1) ** 2) >= math.sin(0.25), lambda a, b: a <= 0.3],
    )


def ordered_set():
    m = typed_model([(0, 1)] * 3, lambda a, b, c: (3 * a + b + 2 * c) / (4 + a))
    m.sos = pyo.SOSConstraint(var=m.x, sos=2)
    return m


def piecewise():
    m = two_variables(lambda a, b: b / (1 + a), a=(0, 3), b=(0, 9))
    m.curve = pyo.Piecewise(m.b, m.a, pw_pts=[0, 1, 2, 3], f_rule=[0, 1, 6, 7], pw_constr_type="EQ")
    return m


def disjunction():
    m = two_variables(lambda a, b: (1 + a) / (1 + b))
    m.either = Disjunction(expr=[[pyo.sin(m.a * m.b) >= math.sin(0.5)], [m.a <= 0.25]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    return m


def with_a_form():
    m = typed_model([(0, 1)] * 2, lambda a, b: a, lambda a, b: a + b == 1)
    m.obj.set_value(pyo.sin(m.x[0]) - QuadraticForm(m.x, factors=[[1, 1]], diagonal=[0, 2]))
    return m


def rates(count):
    gains = np.random.default_rng(0).uniform(0.02, 0.3, (count, count)) * (1 - np.eye(count))

    def total(*x):
        return sum(
            pyo.log(1 + own / (0.3 + sum(g * v for g, v in zip(row, x, strict=True))))
            for own, row in zip(x, gains.tolist(), strict=True)
        )

    return typed_model([(0, 1)] * count, total, lambda *x: sum(x) <= count / 2)


MODELS = {
    "nonconvex": (circle, 0.4),
    "choice": (lambda: two_variables(lambda a, b: pyo.Expr_if(a <= 0.5, 3 * a, 1 - a) / (1 + b)), 1.5),
    "small units": (lambda: two_variables(lambda a, b: 1e-11 * pyo.sin(3 * a) / (1e-10 + 1e-10 * b)), 0.1),
    "noise": (lambda: two_variables(lambda a, b: pyo.sin(3 * a) + 1e-17 * b), 1),
    "ordered set": (ordered_set, 0.8),
    "piecewise": (piecewise, 2),
    "disjunction": (disjunction, 4 / 3),
    "form": (with_a_form, math.sin(1) - 1),
}


@pytest.fixture
def children(monkeypatch):
    started = []
    popen = subprocess.Popen
    monkeypatch.setattr(
        scip.subprocess,
        "Popen",
        lambda *args, **options: started.append(popen(*args, **options)) or started[-1],
    )
    yield started
    assert all(child.poll() is not None for child in started)


@pytest.mark.parametrize("name", MODELS)
def test_scip_solves_what_we_do_not(name, children):
    build, expected = MODELS[name]
    results = solve(m := build(), time_limit=60)
    assert_proved(m, results, expected)
    assert (results.solver.prover, len(children)) == ("scip", 1)


def test_a_tiny_objective_is_proved_to_its_own_size():
    results = solve(two_variables(lambda a, b: 1e-9 * pyo.sin(3 * a) / (1 + b)), time_limit=60)
    assert (condition(results), 1e9 * results.problem.lower_bound) == ("optimal", pytest.approx(1, rel=1e-4))


def test_a_branch_that_is_not_taken_does_not_limit_the_domain():
    results = solve(two_variables(lambda a, b: pyo.Expr_if(a >= 1, pyo.log(a), -a) / (1 + b), a=(-2, 3)))
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(2))


@pytest.mark.parametrize("most", [1e10, None])
@pytest.mark.parametrize("least", [0, 0.1])
def test_a_weight_that_scip_drops_leaves_no_claim(least, most):
    rules = [lambda a, b: a <= 1e-10 * b]
    results = solve(two_variables(lambda a, b: pyo.sin(3 * a), a=(least, 1), b=(0, most), rules=rules))
    assert condition(results) not in ("optimal", "infeasible")
    assert results.problem.upper_bound >= 1
    assert "1.0e-10" in results.solver.message


def test_an_infeasible_model(children):
    m = two_variables(lambda a, b: a / (1 + b), rules=[lambda a, b: a * b >= 2])
    assert condition(solve(m)) == "infeasible"


def test_the_log_names_the_cause(capsys):
    solve(circle(), tee=True)
    assert "Fallback: SCIP, because of Constraint 'c[1]'" in capsys.readouterr().out


def test_it_can_be_refused(tmp_path, children):
    with pytest.raises(ModelError, match=r"Constraint '.*sin.*makes it nonconvex"):
        solve(disjunction(), fallback="none")
    with pytest.raises(OptionError, match="certificate_file does not cover"):
        solve(circle(), certificate_file=tmp_path / "proof.npz")
    assert not children


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda a, b: pyo.sin(a) + math.nan * b, "Objective 'obj'.*nan"),
        (lambda a, b: pyo.sin(a * math.nan), "Objective 'obj'.*nan"),
        (lambda a, b: pyo.sin(a) / (b - 0.5), "Objective 'obj'.*changes sign"),
        (lambda a, b: pyo.log(2 + a / (b - 0.5)), "Objective 'obj'.*changes sign"),
        (lambda a, b: pyo.asin(a), "Objective 'obj'.*neither here nor by SCIP"),
    ],
)
def test_bad_input_never_goes_to_scip(objective, message, children):
    before = snapshot(m := two_variables(objective))
    with pytest.raises(ModelError, match=message):
        solve(m)
    assert (snapshot(m), children) == (before, [])


def test_a_time_limit_gives_a_feasible_point(children, monkeypatch):
    now = [0.0]  # the clock jumps past the limit once there is a point, however busy the machine is
    monkeypatch.setattr(run, "time", SimpleNamespace(perf_counter=lambda: now[-1]))
    results = solve(
        m := rates(40), time_limit=200, callback=lambda state: now.append(1e3 * ((state.value or 0) > 0))
    )
    assert condition(results) == "maxTimeLimit"
    assert point(m.x).sum() <= 20 + 1e-5
    assert 0 < results.problem.lower_bound == pytest.approx(pyo.value(m.obj))


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.parametrize(("is_ours", "words"), [(True, "Interrupted"), (False, "SCIP crashed")])
def test_ctrl_c_and_a_crash(is_ours, words, children):
    sent = []

    def once(_):
        if children and not is_ours:
            children[-1].kill()  # the second try too
        elif children and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    assert words in solve(rates(30), callback=once, time_limit=60).solver.message


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from tests.scip.test_fallback import *\nprint('start', solve(circle()).solver.prover)\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=environment, check=True
    )
    assert output.stdout.split() == ["start", "scip"]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("over", [lambda top, bottom: top / bottom, lambda top, bottom: top * bottom**-1])
def test_a_pole_on_the_boundary_is_not_crossed(side, over):
    """The three-bar truss, whose least volume is 100 * (sqrt(2) + sqrt(6) / 2)."""
    root = math.sqrt(2)
    m = typed_model(
        [(0, 1)] * 2,
        lambda a, b: 100 * (2 * root * a + b),
        lambda a, b: over(side * (root * a + b), side * root * a**2 + side * 2 * a * b) <= 1,
        lambda a, b: over(1, a + root * b) <= 1,
        sense=pyo.minimize,
    )
    assert condition(solve(m)) == "optimal"
    assert pyo.value(m.obj) == pytest.approx(100 * (root + math.sqrt(6) / 2), rel=1e-4)


def test_an_optimum_of_zero_is_proved_from_any_start():
    m = two_variables(
        lambda a, b: (2 - pyo.cos(np.pi * a) - pyo.cos(np.pi * b)) * a**2 * b**2, pyo.minimize, (0, 4), (0, 4)
    )
    m.a.value = m.b.value = 0.25
    assert_proved(m, solve(m), 0.0)
