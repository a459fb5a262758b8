"""The rule for what passes back from a restatement, and for a bound that a point contradicts."""

import numpy as np
import pytest

from pyomo_fractional.core.rays import Ray
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.search import Gap, Search
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.core.step import PASS_ON, Step
from pyomo_fractional.core.trust import Fidelity, InvalidBound
from pyomo_fractional.reading.model import read_model

from ..support.helpers import condition, solve, typed_model


def line(most):
    return typed_model([(0, None)], lambda a: a, lambda a: a <= most)


def search_of(most):
    return Search(read_model(line(most)).problem, Run(Settings()), Gap(1e-4))


@pytest.mark.parametrize(
    ("fidelity", "bound", "limit"),
    [(None, 5, -np.inf), (Fidelity.RESTRICTION, np.inf, 4), (Fidelity.EXACT, 5, 4)],
)
def test_only_what_the_fidelity_allows_passes_back(fidelity, bound, limit):
    search = search_of(3)
    inner = search.reduced(search_of(5).problem, **({} if fidelity is None else {"fidelity": fidelity}))
    inner.offer(np.array([2.0]))
    inner.offer(np.array([3.5]))
    inner.tighten(5, "convex")
    inner.approach(4, Ray(np.zeros(1), np.ones(1)))
    assert (search.value, search.bound, search.limit) == (2, bound, limit)


@pytest.mark.parametrize("is_bound_first", [False, True])
def test_a_bound_below_a_point_is_fatal_in_either_order(is_bound_first):
    search = search_of(3)
    steps = [lambda: search.offer(np.array([2.0])), lambda: search.tighten(1.99, "convex")]
    steps[is_bound_first]()
    with pytest.raises(InvalidBound):
        steps[not is_bound_first]()


def test_for_users_it_is_withdrawn_even_if_it_arose_in_a_side_question(registries, as_for_users):
    class Faulty(Step):
        def accepts(self, search):
            return not search.auxiliary

        def solve(self, search):
            side = search.side_search(search.problem, search.gap)
            side.offer(np.array([2.0]))
            side.tighten(1.0, "convex")
            return PASS_ON

    registries[0].insert(0, Faulty())
    results = solve(line(3))
    assert (condition(results), results.problem.upper_bound) == ("feasible", np.inf)
    assert results.problem.lower_bound == 3 and "withdrawn" in results.solver.message
