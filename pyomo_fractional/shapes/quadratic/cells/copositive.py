"""Whether t'Mt > 0 for all t >= 0 but 0, for many small matrices at once.

If not, there is a smallest support on which it fails, and M is semidefinite on every smaller one
(Cottle, Habetler and Lemke, "On classes of copositive matrices", 1970). So it is enough to try, for each
set S on which M is definite and each later index j, the t with t_j = 1 that is least over S. Elimination
gives that t and its value, the Schur complement, and shares its work between the sets.
"""

import numpy as np

from ....core.arrays import Array
from ....core.tolerances import SUM_ROUNDING

_NEGATIVE = -1e-9  # an entry of t counts as 0 down to here, so that rounding cannot hide a failure


def violations(matrices: Array) -> tuple[Array, Array]:
    """The indices of the matrices that fail, and for each a t on the simplex that shows it."""
    count, order, _ = matrices.shape
    worst = np.full(count, np.inf)
    witness = np.zeros((count, order))
    owner = np.flatnonzero((matrices <= SUM_ROUNDING).any(axis=(1, 2)))
    # The last axis runs over the pairs of a matrix and a set S; the columns are the indices still to come.
    schur = np.ascontiguousarray(matrices[owner].transpose(1, 2, 0))
    vectors = np.zeros((0, order, len(owner)))
    for index in range(order):
        pivot = schur[0, 0]
        head = vectors[:, 0]
        failing = np.flatnonzero((pivot <= SUM_ROUNDING) & (head >= _NEGATIVE).all(axis=0))
        if len(failing):
            t = np.zeros((len(failing), order))
            t[:, :index] = np.maximum(head[:, failing].T, 0.0)
            t[:, index] = 1.0
            total = t.sum(axis=1)
            values = pivot[failing] / total**2
            np.minimum.at(worst, owner[failing], values)
            is_worst = values == worst[owner[failing]]
            witness[owner[failing[is_worst]]] = (t / total[:, None])[is_worst]
        if index == order - 1:
            break
        grown = np.flatnonzero(pivot > SUM_ROUNDING)
        column = schur[0, 1:].take(grown, axis=-1)
        steps = column / pivot[grown]
        rest = schur[1:, 1:]
        schur = np.concatenate([rest, rest.take(grown, axis=-1) - column[:, None] * steps], axis=-1)
        kept = len(owner)
        longer = np.zeros((index + 1, order - index - 1, kept + len(grown)))
        longer[:index, :, :kept] = vectors[:, 1:]
        longer[:index, :, kept:] = (
            vectors[:, 1:].take(grown, axis=-1) - head.take(grown, axis=-1)[:, None] * steps
        )
        longer[index, :, kept:] = -steps
        vectors = longer
        owner = np.concatenate([owner, owner[grown]])
    failed = np.flatnonzero(worst < np.inf)
    return failed, _descended(matrices[failed], witness[failed])


def _descended(matrices: Array, t: Array) -> Array:
    """Move weight from the steepest entry to the flattest. A cut near the least t'Mt saves half the cells."""
    each = np.arange(len(t))
    for _ in range(10):  # more steps change the cut very seldom
        slopes = np.einsum("cij,cj->ci", matrices, t)
        up, down = slopes.argmin(axis=1), np.where(t > 0, slopes, -np.inf).argmax(axis=1)
        bend = matrices[each, up, up] + matrices[each, down, down] - 2 * matrices[each, up, down]
        step = np.minimum(
            (slopes[each, down] - slopes[each, up]) / np.maximum(bend, SUM_ROUNDING), t[each, down]
        )
        t[each, up] += step
        t[each, down] -= step
    return t
