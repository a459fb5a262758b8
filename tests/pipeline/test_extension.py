"""A shape or a prover is one class and one entry in a list."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.instances import by_name
from pyomo_fractional import OptionError, verify
from pyomo_fractional.core.problem import Ratio
from pyomo_fractional.core.step import PASS_ON, Step
from pyomo_fractional.shapes.quadratic.semidefinite.prover import SemidefiniteProver

from ..support.helpers import assert_proved, condition, solve, two_variables


class CommonFactor(Step):
    """Two ratios whose linear denominators are proportional are one ratio."""

    def accepts(self, search):
        rows = [np.append(r.denominator.linear, r.denominator.constant) for r in search.problem.ratios]
        return len(rows) == 2 and np.linalg.matrix_rank(rows) == 1

    def solve(self, search):
        first, second = search.problem.ratios
        top = first.numerator.plus(
            second.numerator.times(first.denominator.constant / second.denominator.constant)
        )
        self.merged = search.reduced(replace(search.problem, ratios=(Ratio(top, first.denominator),)))
        self.merged.solve()


def test_a_new_shape(registries, no_gurobi):
    m = two_variables(lambda a, b: a / (1 + a + b) + 6 * b / (2 + 2 * a + 2 * b))
    registries[0].insert(1, shape := CommonFactor())
    assert_proved(m, solve(m), 1.5)
    assert shape.merged.closed


def test_a_step_can_pass_a_search_on(registries):
    class Guess(Step):
        def accepts(self, search):
            return not search.auxiliary

        def solve(self, search):
            guesses.append(search.offer(np.full(2, 0.5)))
            return PASS_ON

    guesses, m = [], two_variables(lambda a, b: a / (1 + b))
    registries[0].insert(0, Guess())
    assert_proved(m, solve(m), 1)
    assert guesses[0]


class Eager(SemidefiniteProver):
    option = name = "eager"

    @classmethod
    def obstacle(cls, problem):
        return "its denominator is linear" if problem.ratio.denominator.is_affine else None

    def expected_effort(self):
        return 0.0


def test_a_new_prover_reaches_the_option_the_schedule_the_log_and_the_file(registries, tmp_path, capsys):
    m = by_name("gauss-20-3").model()
    with pytest.raises(OptionError, match="must be one of"):
        solve(m, certificate="eager")
    registries[1].append(Eager)
    assert solve(m, certificate="eager").solver.prover == "eager"
    results = solve(m, tee=True, certificate_file=tmp_path / "proof.npz")
    assert (condition(results), results.solver.prover) == ("optimal", "eager")
    assert ", eager" in capsys.readouterr().out
    assert verify(m, tmp_path / "proof.npz") == results.problem.upper_bound
    with pytest.raises(OptionError, match="since its denominator is linear"):
        solve(two_variables(lambda a, b: (a**2 + b**2 - a) / (1 + b)), certificate="eager")
