"""Sums of ratios by the paper's methods: region checking finds the point, and on request Gurobi proves it.

The transform of Shen and Yu (2018) holds for sums, with one y for each ratio. Dinkelbach's test does
not, so Gurobi maximises sum t_k subject to t_k D_k = N_k.
"""

from contextlib import closing
from itertools import islice

import numpy as np

from ...backends.gurobi import GlobalModel
from ...core.errors import OptionError
from ...core.problem import Fact, Form, Ratio
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...local.starts import Multistart, first_point
from ..convex.dinkelbach import iterate_levels
from ..integer.backend import check_limits, find_integer_point, offer_polished
from ..quadratic.gurobi import GurobiProver
from .region_check import check_regions, checked_tree, region_tree

_REGIONS_BY_DEFAULT = 64  # enough for six factors; the proof finds what they miss
_NOISE_FLOOR = 0.1  # is added to each variable's size, so that a numerator of 0 still has a scale


class SumByRegions(Step):
    """For the paper's methods, and for Gurobi on request."""

    words = "a sum, region by region"
    needs = (Fact.POSITIVE_DENOMINATORS,)
    forms = (Form.RATIO, Form.SUM)  # one ratio only if it has a root

    def accepts(self, search: Search) -> bool:
        is_by_regions = search.method != "auto" and not search.problem.feasible.integers
        return not search.problem.is_quotient and (is_by_regions or search.certificate != "auto")

    def solve(self, search: Search) -> Ending:
        _solve_sum(search)
        return None if search.method == "local" or search.certificate != "auto" or search.closed else PASS_ON


def require_suited_options(search: Search) -> None:
    is_gurobi = search.certificate == GurobiProver.option and search.problem.form is not Form.MINIMUM
    if search.method == "ibaraki" or not (search.certificate == "auto" or is_gurobi):
        choice = "method='ibaraki'" if search.method == "ibaraki" else f"certificate='{search.certificate}'"
        shape = "the worst of several" if search.problem.form is Form.MINIMUM else "a sum of ratios"
        raise OptionError(f"{choice} is for a single ratio, and this objective is {shape}. Use 'auto'.")


def _solve_sum(search: Search) -> None:
    run = search.run
    require_suited_options(search)
    if search.problem.feasible.integers:
        if not find_integer_point(search):
            return
    elif first_point(search) is None:
        return
    else:
        _find_point(search)
    if search.is_local or search.certificate == "auto":
        return
    if Fact.BOXED not in search.problem.facts:
        run.note(
            "A sum of ratios on an unbounded set may have no optimum, so none is claimed; bound the "
            "variables."
        )
        return
    _prove(search)


def _find_point(search: Search) -> None:
    multistart = Multistart(search)
    multistart.begin()
    if search.method == "local":
        search.run.regions += 1
        return
    tree = region_tree(search) if search.method == "auto" else checked_tree(search)
    regions = islice(tree, _REGIONS_BY_DEFAULT if search.method == "auto" else None)
    check_regions(search, tree.factors, regions, certify=False)
    for _ in range(12):
        multistart.restart()


def _prove(search: Search) -> None:
    problem = search.problem
    run = search.run
    x = search.x
    assert x is not None
    # Gurobi's tolerances are absolute, so each part is given terms of size 1.
    ratios = []
    weights = []
    least = []
    for ratio, floor in zip(problem.ratios, problem.floors or (), strict=True):
        numerator, denominator = (
            ratio.numerator.magnitude(np.abs(x) + _NOISE_FLOOR) or 1.0,
            ratio.denominator(x),
        )
        ratios.append(
            Ratio(ratio.numerator.times(1 / numerator), ratio.denominator.times(1 / denominator), ratio.root)
        )
        weights.append(numerator / denominator**ratio.power)
        least.append(floor / denominator)
    unit = max(weights)
    with closing(GlobalModel(problem.feasible, run)) as model:
        model.aim_at_sum(ratios, [weight / unit for weight in weights], least)

        def test(level: float) -> None:
            answer = model.test_level(level / unit, (level - search.value) / unit)
            if answer.x is not None:
                offer_polished(search, answer.x)
            if answer.bound * unit >= search.value:  # else the new point contradicts it
                search.tighten(answer.bound * unit, "gurobi")
            check_limits(search)

        iterate_levels(search, test)
