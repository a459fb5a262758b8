"""Sums of ratios: region checking finds the point, and Gurobi proves it."""

from contextlib import closing
from itertools import islice

import numpy as np

from ..backends.gurobi import GlobalModel
from ..certificates.gurobi import account_for, safety_margin
from ..errors import BackendError, OptionError
from ..problem import Ratio
from ..search import Search
from .integer import check_limits, find_integer_point, offer_polished
from .region_check import check_regions, checked_tree, region_tree
from .starts import Explorer, first_point

_REGIONS_BY_DEFAULT = 64  # enough for six factors; the proof finds what they miss
_RANDOM_STARTS = 12  # each costs one climb
_NOISE_FLOOR = 0.1  # is added to each variable's size, so that a numerator of 0 still has a scale
_CREDIBLE_MARGIN = 1e-6  # Gurobi's bound may be this far below a point by its tolerances


def solve_sum(search: Search, floors: list[float], is_bounded: bool) -> None:
    """Each denominator is at least its entry of `floors`."""
    method, run = search.method, search.run
    if method == "ibaraki" or search.certificate in ("branch", "semidefinite"):
        choice = "method='ibaraki'" if method == "ibaraki" else f"certificate='{search.certificate}'"
        raise OptionError(
            f"{choice} is for a single ratio, and this objective is a sum of ratios. Use 'auto'."
        )
    if search.problem.feasible.integers:
        if not find_integer_point(search):
            return
    elif first_point(search) is None:
        return
    else:
        _find_point(search)
    if method in ("local", "fast") and not search.problem.feasible.integers:
        return
    if not is_bounded:
        run.note(
            "A sum of ratios on an unbounded set may have no optimum, so none is claimed; bound the "
            "variables."
        )
        return
    try:
        _prove(search, floors)
    except BackendError as error:
        if search.certificate == "gurobi" or search.problem.feasible.integers:
            raise
        run.note(f"A sum of ratios is proved only by Gurobi, but {error}.")


def _find_point(search: Search) -> None:
    explorer = Explorer(search)
    explorer.begin()
    if search.method == "local":
        search.run.regions += 1
        return
    tree = region_tree(search) if search.method == "auto" else checked_tree(search)
    regions = islice(tree, _REGIONS_BY_DEFAULT if search.method == "auto" else None)
    check_regions(search, tree.factors, regions, certify=False)
    for _ in range(_RANDOM_STARTS):
        explorer.wander()


def _prove(search: Search, floors: list[float]) -> None:
    problem, run, x = search.problem, search.run, search.x
    assert x is not None
    # Gurobi's tolerances are absolute, so each part is given terms of size 1.
    ratios, weights, least = [], [], []
    for ratio, floor in zip(problem.ratios, floors, strict=True):
        top, bottom = ratio.numerator.magnitude(np.abs(x) + _NOISE_FLOOR) or 1.0, ratio.denominator(x)
        ratios.append(Ratio(ratio.numerator.times(1 / top), ratio.denominator.times(1 / bottom), ratio.root))
        weights.append(top / bottom**ratio.power)
        least.append(floor / bottom)
    unit = max(weights)
    with closing(GlobalModel(problem.feasible, run)) as model:
        model.aim_at_sum(ratios, [weight / unit for weight in weights], least)
        while not search.closed:
            before, level = search.value, search.level() / unit
            safety = safety_margin(model, level - before / unit)
            limits = run.remaining(), run.nodes_left()
            answer = model.solve(run.keep_going, *limits, good_value=level, good_bound=level - 2 * safety)
            account_for(answer, run)
            if answer.x is not None:
                offer_polished(search, answer.x)
            if answer.bound >= search.value / unit - _CREDIBLE_MARGIN:  # else it contradicts a known point
                search.tighten((answer.bound + safety) * unit, "gurobi")
            check_limits(search)
            if not search.value > before:
                return
