"""A covariance that was semidefinite until it was rounded, as to single precision.

As given it is indefinite, and would go to the nonconvex provers. So the denominator gets a little more on its
diagonal. So does a variance that is subtracted in the numerator, and one that is added is cut to its few
large factors. On the set, with the clean parts marked ~,

    D >= D~ - lack >= (1 - lack / min D~) D~,        N <= N~ + excess.

That turns a bound on the clean ratio into one on the ratio as given. Points are valued as given.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..convex.cones import RoundedCone, sublevel_cone
from ..convex.curvature import MOST_ROWS
from ..convex.extent import with_implied_bounds
from ..convex.kinks import Segments
from ..convex.program import ConvexProgram
from ..convex.substitution import Substitution
from ..core.arrays import Array, dense
from ..core.factorisations import cholesky, eigh
from ..core.feasible_set import FeasibleSet
from ..core.problem import Fact, Form, Ratio
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.search import Search, ValueMap
from ..core.step import PASS_ON, Ending, Step, attempt
from ..core.tolerances import FEASIBILITY, NEGLIGIBLE, TINY

_SHIFTS = 1e-9 * 3.0 ** np.arange(10)  # of the diagonal; a matrix that needs more is truly indefinite


class RoundedMatrices(Step):
    words = "rounding in a matrix is paid for"
    forms = (Form.RATIO,)
    needs = (Fact.NO_OFFSET, Fact.NO_NORMS, Fact.AS_TYPED)

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_dense = any(part.matrix is not None and not part.is_convex for part in problem.parts)
        return is_dense and not search.auxiliary and problem.floors is None

    def solve(self, search: Search) -> Ending:
        problem, run = search.problem, search.run
        ratio, feasible = problem.ratio, problem.feasible.relaxed()
        denominator, added = _raised(ratio.denominator)
        numerator, dropped = _truncated(ratio.numerator)
        if not dropped.any() and ratio.numerator.matrix is not None:  # it may be nearly concave instead
            opposite, dropped = _raised(ratio.numerator.negated)
            numerator = opposite.negated
        if not (added.any() or dropped.any()) or not denominator.is_convex:
            return PASS_ON
        floor = denominator.constant
        if not denominator.is_constant:
            floor -= (
                ConvexProgram(feasible, denominator.convex_part, run).maximize(-denominator.linear).dual_bound
            )
        lack, excess = (_most_of_squares(weights, feasible, run) for weights in (added, dropped))
        if not 0 <= 2 * lack < floor < np.inf or not 0 <= excess < np.inf:
            return PASS_ON
        rise, factor = excess / floor**ratio.power, (1 - lack / floor) ** -ratio.power
        # A negative ratio is only lower over the smaller denominator.
        values = ValueMap(
            lambda bound: max(bound + rise, factor * (bound + rise)),
            lambda bound: min(bound, bound / factor) - rise,
        )
        clean = replace(problem, ratios=(Ratio(numerator, denominator, ratio.root),))
        restated = search.reduced(clean, lambda x: x, replace(values, of_point=float))
        restated.starts = search.starts
        attempt(restated)
        return None if search.settled or (search.is_local and search.x is not None) else PASS_ON


def with_cones_widened(feasible: FeasibleSet, rounded: Sequence[RoundedCone], run: Run) -> FeasibleSet | None:
    """A set that holds all points of the constraints as typed. None if their lost curvature has no limit.

    It is the same set if they differ by less than the tolerance of a point.
    """
    if not rounded:
        return feasible
    rest = replace(feasible.relaxed(), cones=())
    cones = list(feasible.cones)
    for place, weights, function in rounded:
        if not (lost := _most_of_squares(weights, rest, run)) < np.inf:
            return None
        if function is not None and lost > FEASIBILITY * abs(function.constant):
            cones[place] = sublevel_cone(replace(function, constant=function.constant - lost), [])
        elif function is None:
            # sqrt(q - lost) is at least sqrt(q) - lost / sqrt(q), and at least sqrt(q) - sqrt(lost).
            square = Quadratic.of_squares(dense(cones[place][1:]))
            lowest = ConvexProgram(rest, square.convex_part, run).maximize(-square.linear)
            least = max(square.constant - lowest.dual_bound, lost, TINY)
            if lost > FEASIBILITY * least:
                cones[place] = dense(cones[place]).copy()
                cones[place][0, -1] += lost / least**0.5
    return (
        feasible if all(map(operator.is_, cones, feasible.cones)) else replace(feasible, cones=tuple(cones))
    )


def _nearly_semidefinite(form: Quadratic) -> tuple[Array, Array] | None:
    """The columns that it holds and its matrix on them, if that is dense and only just indefinite."""
    used = np.flatnonzero(form.term_sizes)
    is_sparse = sparse.issparse(form.matrix) and 8 * form.matrix.nnz < len(used) ** 2  # type: ignore[union-attr]
    if form.matrix is None or is_sparse or (form.matrix.diagonal() < 0).any() or form.is_convex:
        return None
    block = form.block(used, used)
    return (used, block) if cholesky(block, _SHIFTS[-1] * block.diagonal()) is not None else None


def _raised(part: Quadratic) -> tuple[Quadratic, Array]:
    """Made convex, or a sum of squares, if a little will do; and the weights on (x, 1)^2 that were added."""
    added = np.zeros(part.size + 1)
    if _nearly_semidefinite(part) is None:
        return part, added
    used, block = next(filter(None, map(_nearly_semidefinite, (part.homogenized, part))))
    shift = next(each for each in _SHIFTS if cholesky(block, each * block.diagonal()) is not None)
    added[used] = 1.1 * shift * block.diagonal()  # the tenth is for rounding
    squares = sparse.diags_array(added[:-1], format="csr")
    return part.plus(replace(Quadratic.affine(np.zeros(part.size), added[-1]), matrix=squares)), added


def _truncated(numerator: Quadratic) -> tuple[Quadratic, Array]:
    """Without the eigenvalues that are noise; and weights on (x, 1)^2 that cover those."""
    dropped = np.zeros(numerator.size + 1)
    if not _nearly_semidefinite(numerator) or not (found := _nearly_semidefinite(numerator.homogenized)):
        return numerator, dropped
    used, block = found
    sizes = np.sqrt(block.diagonal())
    values, vectors = eigh(block / np.outer(sizes, sizes))
    noise = 3 * abs(values[0]) + NEGLIGIBLE * values[-1]  # it is about as large on either side of 0
    rows = np.zeros((np.count_nonzero(values > noise), len(dropped)))
    rows[:, used] = (vectors[:, values > noise] * np.sqrt(values[values > noise])).T * sizes
    dropped[used] = (values[values <= noise].max(initial=0.0) + NEGLIGIBLE * values[-1]) * sizes**2
    return Quadratic.of_squares(rows), dropped


def _most_of_squares(weights: Array, feasible: FeasibleSet, run: Run) -> float:
    """A bound on weights @ (x, 1)^2, from the chord of each square on each segment between its kinks."""
    is_flat = weights[:-1] == 0
    if is_flat.all():
        return float(weights[-1])
    feasible = Substitution(with_implied_bounds(feasible), is_flat & (not feasible.cones)).feasible
    segments = Segments(replace(feasible, cones=()), is_flat, np.zeros(feasible.size))
    own = weights[segments.columns]
    lower, upper = (np.where(own > 0, ends, 0.0) for ends in (segments.lower, segments.upper))
    if segments.is_empty or not np.isfinite(upper - lower).all():
        return np.inf
    chosen = segments.rows[:MOST_ROWS]
    rows, constants = segments.in_pieces(feasible.rows[chosen])
    limits = feasible.row_lower[chosen] - constants, feasible.row_upper[chosen] - constants
    pieces = FeasibleSet(
        rows.reshape(len(rows), lower.size), *limits, segments.lower.ravel(), segments.upper.ravel()
    )
    # x^2 is the sum of the pieces' squares, less those of the kinks.
    constant = weights[-1] - own @ ((lower * upper).sum(axis=0) + (lower[1:] ** 2).sum(axis=0))
    return float(
        ConvexProgram(pieces, None, run).maximize((own * (lower + upper)).ravel()).dual_bound + constant
    )
