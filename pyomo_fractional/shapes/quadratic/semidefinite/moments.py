"""When the semidefinite bound under quadratic constraints is tried, and for how long."""

from contextlib import closing
from functools import partial

import numpy as np

from ....core.effort import INTERIOR_STEP
from ....core.problem import Fact, Form, Problem
from ....core.schedule import Progress
from ....core.search import Search
from ....core.step import PASS_ON, Ending, Step
from ....tree.search import Tree
from .moment_bound import MomentBound
from .one_ratio import OneRatio, as_one_ratio, is_one_ratio_in_disguise

_USUAL_STEPS = 20  # of the interior-point method
_MOST_EFFORT = 1.0  # nominal seconds for its first program; on a larger model the other trees do more
_PATIENCE = 12.0  # the tree is first reviewed after twice this many times the work of its root


class QuadraticLimits(Step):
    """A convex quadratic constraint may be all that bounds the set, or may not bound it at all."""

    words = "a semidefinite bound"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.CONTINUOUS)

    def accepts(self, search: Search) -> bool:
        return bool(search.problem.feasible.cones) and Fact.BOXED not in search.problem.facts

    def solve(self, search: Search) -> Ending:
        bound_by_moments(search)
        return None if search.closed else PASS_ON


def bound_by_moments(search: Search) -> None:
    """Grow its tree for as long as the gap keeps closing. A better point gives a tighter cutoff."""
    if search.closed or search.auxiliary or search.method != "auto" or not _suits(search.problem):
        return
    if search.certificate not in ("auto", "semidefinite"):
        return
    was_welcome = search.run.welcomes_help
    search.expect_of_scip(is_helpful=False)  # this tree ends by itself when it stalls
    while (single := as_one_ratio(search.problem, search.level(), search.x)) is not None:
        _grow(search, single)
        if search.closed or not _is_stale(single, search):
            break
    search.run.welcomes_help = was_welcome


def _grow(search: Search, single: OneRatio) -> None:
    run = search.run
    started, iterations = run.effort, run.iterations
    with closing(Tree(search, partial(MomentBound, single))) as tree:
        while tree.is_open and run.iterations == iterations:  # the root may be split before it is solved
            tree.step()
        progress = Progress(0.0)
        progress.is_closing(_PATIENCE * (run.effort - started), search.bound - search.value)
        while tree.is_open and not search.closed and not _is_stale(single, search):
            work = run.effort - started
            if work >= progress.next_review and not progress.is_closing(work, search.bound - search.value):
                return
            tree.step()


def _is_stale(single: OneRatio, search: Search) -> bool:
    """Whether a better point has raised the cutoff by a good part of the gap."""
    return -np.inf < single.cutoff < (search.value + search.level()) / 2


def _suits(problem: Problem) -> bool:
    feasible = problem.feasible
    if problem.penalties:
        return False
    limits = len(feasible.cones) + sum(not limit.kinks.shape[0] for limit in feasible.nonconvex)
    terms = 8 * (feasible.size - len(feasible.integers)) + len(feasible.row_lower) + 2 * limits
    is_small = _USUAL_STEPS * INTERIOR_STEP(terms) <= _MOST_EFFORT
    if not (limits > 0 and is_small):
        return False
    if not problem.is_single:
        return is_one_ratio_in_disguise(problem)
    return problem.floors is not None or problem.ratio.denominator.is_sum_of_squares
