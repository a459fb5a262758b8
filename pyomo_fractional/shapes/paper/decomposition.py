"""Ways to write numerators as sums of squares. Each way has regions of its own."""

from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array
from ...core.errors import OptionError
from ...core.factorisations import svd
from ...core.feasible_set import FeasibleSet
from ...core.quadratic import Quadratic
from ...core.run import Run
from ...core.search import Search
from ...core.settings import DECOMPOSITIONS
from ...core.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING
from .regions import RegionTree


def checked_name(way: str) -> str:
    if way not in ("auto", *DECOMPOSITIONS):
        raise OptionError(f"decomposition must be 'auto' or one of {DECOMPOSITIONS}, not {way!r}.")
    return way


def decompose(numerator: Quadratic, way: str) -> Array:
    """Rows on (x, 1) whose squares add up to the numerator, or else to its convex terms."""
    rows = numerator.squares()
    if rows is None:
        factored = numerator.factored
        rows = np.pad(factored.factors[factored.signs > 0], ((0, 0), (0, 1)))
    if way == "given":
        if numerator.matrix is not None:
            raise OptionError(
                "decomposition='given' needs a numerator written as factors: QuadraticForm(x, factors=W) or "
                "a sum of squares. Write it so, or use decomposition='auto'."
            )
        return rows
    if not rows.any():
        return rows[:0]
    _, lengths, axes = svd(rows)
    rows = (lengths[:, None] * axes)[lengths > PRODUCT_ROUNDING * lengths[0]]
    if way == "ldl":
        rows = _echelon(rows)
    return rows * np.where(rows.sum(axis=1) < 0, -1.0, 1.0)[:, None]


def fewest_regions(
    numerators: Sequence[Quadratic], feasible: FeasibleSet, point: Array, way: str, run: Run
) -> tuple[str, RegionTree]:
    """The named decomposition and its tree; for "auto", the one with the fewest regions."""

    def tree(way: str) -> RegionTree:
        return RegionTree(
            feasible, np.vstack([decompose(numerator, way) for numerator in numerators]), point, run
        )

    if way != "auto":
        return way, tree(way)
    best = None
    fewest = np.inf
    for candidate in DECOMPOSITIONS:
        if fewest > 1 and (candidate != "given" or all(numerator.matrix is None for numerator in numerators)):
            regions = tree(candidate)
            count = regions.count(int(min(fewest, 256)))  # more are only estimated
            if count < fewest:
                best = (candidate, regions)
                fewest = count
    assert best is not None
    return best


def labelling_factors(search: Search) -> Array:
    """Factors that only name the regions which the default method passes through."""
    numerator = search.problem.ratio.numerator
    way = search.run.settings.decomposition
    if search.auxiliary or way in ("auto", "given"):
        return decompose(numerator.factored, "given")
    return decompose(numerator, way)


def _echelon(rows: Array) -> Array:
    """The factors of LDL' without pivoting, skipping the zero pivots of a singular matrix."""
    rows, done, noise = rows.copy(), 0, NEGLIGIBLE * np.linalg.norm(rows, axis=0)
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        below = rows[done:, column].copy()
        length = np.linalg.norm(below)
        if length > noise[column]:
            below[0] += np.copysign(length, below[0])  # a Householder reflection
            rows[done:] -= np.outer(below, below @ rows[done:]) * (2 / (below @ below))
            rows[done + 1 :, column] = 0.0
            done += 1
    return rows
