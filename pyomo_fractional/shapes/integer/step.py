"""The tree on the integers: the bounds that may serve it, their race, and a restart on fewer variables."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ...convex.engines import is_sharpe
from ...core.arrays import Array, largest
from ...core.problem import Fact, Form
from ...core.search import Search, ValueMap
from ...core.step import PASS_ON, Ending, Step
from ...presolve.bounds import big_m_sizes, presolved
from ...presolve.intervals import bound_by_sizes
from ...tree.integers import Integers
from ...tree.node import Node
from ...tree.race import Entrant, Race
from ...tree.tiers import Formulation, MakeBound, Tiers
from ..conic.bounds import conic_bound, suits_cones
from .general import LEAKY, WholeProblemBound, has_backend, is_safe, solve_with_integers_at
from .indicator_bound import IndicatorBound
from .indicators import recognised
from .last_pick import LastPick
from .perspective_bound import PerspectiveBound
from .perspective_cells import PerspectiveCells
from .quotient_bound import QuotientBound
from .spectral_bound import SpectralBound

INDICATOR_BOUNDS: list[type[IndicatorBound]] = [
    SpectralBound,
    PerspectiveBound,
    PerspectiveCells,
    QuotientBound,
]

PATIENCE = 6.0  # times the work of its root: what the race does before a further bound is tried
_RESTART = 0.8  # of the variables: if no more are left after the root, the tree starts again on those


class IntegerTree(Step):
    words = "a tree on the integers"
    needs = (Fact.POSITIVE_DENOMINATORS,)
    gives = Fact.SAFE_FOR_BACKEND

    def accepts(self, search: Search) -> bool:
        return bool(search.problem.feasible.integers)

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        is_for_backend = has_backend(search) and is_safe(problem)
        if problem.form is Form.RATIO:
            search.tighten(bound_by_sizes(problem), "interval")
        branch(search, Formulation.of(problem), is_for_backend)
        if is_for_backend:
            return None if search.closed else PASS_ON
        if problem.apex is not None and search.x is None:
            raise problem.apex
        return None


class IntegersAroundOrigin(Step):
    """A sum of squares needs no floor under it, so the tree need not wait for a costly proof of one."""

    words = "a tree on the integers"
    forms = (Form.RATIO,)
    needs = (Fact.NO_OFFSET, Fact.NO_NORMS)

    def accepts(self, search: Search) -> bool:
        problem, feasible, denominator = (
            search.problem,
            search.problem.feasible,
            search.problem.ratio.denominator,
        )
        if (
            not feasible.integers
            or problem.floors is not None
            or denominator.is_affine
            or denominator.constant
        ):
            return False
        is_continuous = abs(feasible.rows) @ feasible.is_integer == 0
        has_origin = ((feasible.row_lower <= 0) & (feasible.row_upper >= 0))[is_continuous].all()
        has_origin &= ((feasible.lower <= 0) & (feasible.upper >= 0))[denominator.used].all()
        return bool(has_origin) and denominator.is_sum_of_squares and not search.asks_for_gurobi

    def solve(self, search: Search) -> Ending:
        branch(search, Formulation.of(search.problem))
        return None if search.closed else PASS_ON


def branch(
    search: Search, formulation: Formulation, is_for_backend: bool = False, favourite: object = None
) -> None:
    """Race the bounds that suit the problem. If a backend can take it, they have only until they stall."""
    problem = search.problem
    is_plain = _has_only_indicators(formulation)
    is_ours = (
        is_plain and problem.is_single and all(each.function.is_affine for each in problem.feasible.nonconvex)
    )
    search.expect_of_scip(is_helpful=not (is_ours or has_backend(search)))
    if not (entrants := _entrants(search, formulation, is_for_backend, favourite)):
        return
    with closing(Race(search, entrants)) as race:
        smaller = None
        while race.is_open and smaller is None and not (is_for_backend and race.has_stalled):
            if (started := race.step()) is not None and started.tree is not None:
                smaller, favourite = (
                    _without_fixed(search, formulation.integers, started.tree.root),
                    started.name,
                )
        is_noisy = any(tree.plugin.has_noisy_point for tree in race.trees)
    if smaller is not None:
        branch(smaller, Formulation.of(smaller.problem), is_for_backend, favourite)
    elif (
        is_noisy
        and search.x is not None
        and problem.form is Form.RATIO
        and not problem.feasible.has_side_constraints
    ):
        solve_with_integers_at(
            search, problem.feasible, search.x
        )  # an active-set method gives the last digits


def _has_only_indicators(formulation: Formulation) -> bool:
    return bool((formulation.integers.is_passive == formulation.integers.is_whole).all())


def _entrants(
    search: Search, formulation: Formulation, is_for_backend: bool, favourite: object
) -> list[Entrant]:
    """One for each bound that may lead a tree. The more general ones stand behind it."""
    problem, feasible = search.problem, search.problem.feasible
    is_plain = not feasible.has_side_constraints
    behind: list[MakeBound] = [WholeProblemBound] * (
        problem.floors is not None and is_plain and not is_for_backend
    )
    wait = np.inf
    is_bounded = np.isfinite(feasible.upper - feasible.lower)[feasible.is_integer].all()
    is_tame = is_bounded and largest(big_m_sizes(feasible)[2]) < LEAKY and problem.apex is None
    # A backend's cuts serve a linear model better, unless it is one ratio with nothing but indicators.
    if has_backend(search):
        is_tame &= (
            problem.form is Form.RATIO
            and not problem.ratio.denominator.is_constant
            and _has_only_indicators(formulation)
        )
    if not is_plain or (is_tame and suits_cones(search)):
        make, effort = conic_bound(formulation)
        behind, wait = [make, *behind], PATIENCE * effort
    entrants, screened = [], formulation
    has_indicators = problem.form is Form.RATIO and not (
        search.asks_for_gurobi or problem.is_affine or problem.offset
    )
    if has_indicators and feasible.atoms is None and (model := recognised(problem)) is not None:
        if is_sharpe(model.relaxed):
            numerator, denominator = model.relaxed.parts
            gain = np.append(numerator.linear, numerator.constant)
            screened = replace(formulation, screen=LastPick(model, gain, denominator, is_sharpe=True))
        for kind in INDICATOR_BOUNDS:
            if (effort := kind.effort(model)) < np.inf:
                make_tiers = partial(Tiers, formulation, [partial(kind, model), *behind])
                own_wait = 0.0 if kind is favourite else PATIENCE * effort
                entrants.append(Entrant(kind, make_tiers, own_wait, kind.sees_counts))
    return entrants + [Entrant(None, partial(Tiers, screened, behind), wait)] * bool(behind)


def _without_fixed(search: Search, integers: Integers, root: Node) -> Search | None:
    """The search without the variables that the root has ruled out, if those are many.

    A smaller problem has quicker programs, and its covariance can spare a larger diagonal.
    """
    problem, (lower, upper), x = search.problem, root.domain.box, search.x
    is_narrowed = root.cut_off > -np.inf and root.bound > search.level() and root.domain.ranges is None
    if x is None or not is_narrowed or problem.feasible.has_side_constraints or problem.norms:
        return None
    feasible = problem.feasible
    is_gone = (
        (lower == upper)
        & (lower == x)
        & ((x == 0) | (feasible.is_integer & ~problem.used & (not feasible.cones)))
    )
    is_gone &= ~integers.governed_by(feasible.is_integer & ~is_gone)
    kept = np.flatnonzero(~is_gone)
    if len(kept) > _RESTART * feasible.size:
        return None
    rest = presolved(
        replace(
            feasible, lower=np.where(is_gone, x, feasible.lower), upper=np.where(is_gone, x, feasible.upper)
        )
    )
    is_needed = (abs(rest.rows) @ ~is_gone > 0) & (np.isfinite(rest.row_lower) | np.isfinite(rest.row_upper))
    rest = rest.on_rows(np.flatnonzero(is_needed))
    wholes = tuple(np.flatnonzero(feasible.is_integer[kept]).tolist())
    smaller = problem.with_parts([part.on_columns(kept) for part in problem.parts])
    smaller = replace(
        smaller, feasible=replace(rest.on_columns(kept), integers=wholes, limit_errors=rest.limit_errors)
    )

    def restore(y: Array) -> Array:
        whole = x.copy()
        whole[kept] = y
        return whole

    cut_off = root.cut_off
    reduced = search.reduced(smaller, restore, ValueMap(lambda bound: max(bound, cut_off), float, float))
    reduced.offer(x[kept])
    return reduced
