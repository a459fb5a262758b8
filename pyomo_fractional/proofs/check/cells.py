"""Checks a proof by cells. Nothing here is n by n, unless the model itself is.

Write D as z'Pz at z = (x, 1), with P semidefinite, and N as |Wz|^2, each up to a remainder. A vertex u with
the point p shows u'Wz <= p'Pz + e on the set. One more point shows 1 <= q'Pz, so p + e q has no error.
In the cell of U and Z = [p_1 .. p_r], Cauchy-Schwarz then gives N <= level * D if level * U'U - Z'PZ
is copositive.

Under a limit on holdings, D is split into z'Pz + |r * x|^2, and a vertex with the scores a shows
u'Wz <= p'Pz + (r * a) @ x + e. Each entry of Z'PZ then gains the largest sum of a_i * a_j on any holdings.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from ...core.arrays import Array, require_dense
from ...core.errors import CertificateError
from ...core.quadratic import Quadratic
from .claims import Claim
from .rounding import EPS, box_maximum, is_convex, is_convex_in_all, magnitudes, plane_maximum, slop_of
from .switches import Holdings
from .tree import Cells

_MOST_RANK = 20  # a frame has 2^rank orthants
_BATCH = 2**14  # cells tested at once
_BLOCK_ENTRIES = 2**20  # of the vertices' images that are held at once
_LENGTH = 0.5  # a sum of two unit vectors that is shorter is no edge of a cell


def are_copositive(matrices: Array, errors: Array | float) -> Array:
    """A sufficient test: definite, less each entry's error and a share of the positive off-diagonal ones."""
    order = matrices.shape[1]
    matrices = matrices - errors
    spare = np.maximum(matrices, 0.0) * ~np.eye(order, dtype=bool)
    holds = np.zeros(len(matrices), dtype=bool)
    for share in (1.0, 0.0, 0.5):
        todo = np.flatnonzero(~holds)
        rest = matrices[todo] - share * spare[todo]
        # An elimination that ends with positive pivots is exact for a matrix as near as this shift.
        rest -= slop_of(order**2) * np.abs(matrices[todo]).sum(axis=(1, 2))[:, None, None] * np.eye(order)
        is_definite = np.ones(len(todo), dtype=bool)
        for _ in range(order):
            is_definite &= rest[:, 0, 0] > 0
            column = rest[:, 1:, 0] / np.sqrt(np.where(is_definite, rest[:, 0, 0], np.inf))[:, None]
            rest = rest[:, 1:, 1:] - column[:, :, None] * column[:, None, :]
        holds[todo] = is_definite
    return holds


def check_cells(claim: Claim, proof: Cells, holdings: Holdings | None = None) -> None:
    if holdings is not None:
        claim = replace(claim, denominator=_less_diagonal(claim.denominator, holdings.columns, proof.roots))
    directions, drift = _vertices(proof)
    rank = len(proof.frame)
    terms = (
        claim.numerator.size
        + len(claim.numerator.signs)
        + len(claim.denominator.signs)
        + len(claim.feasible.row_lower)
        + sum(cone.shape[0] for cone in claim.feasible.cones)
    )
    slop = slop_of(2 * terms + rank) + 4 * rank * drift
    _require(
        claim.level > 0 and (is_convex(claim.denominator, slop) or is_convex_in_all(claim.denominator, slop)),
        "the denominator is not shown to be convex",
    )
    least, shortfall = _centred(claim, proof.centre, slop)
    gram, sizes, shares = _gram(claim, proof, directions, least, slop, holdings)
    leaves = _leaves(proof)
    if holdings is not None:
        _add_scores(gram, sizes, proof.scores, shares, holdings, leaves)
    remainder = _remainder(claim, proof.squares, slop) + claim.level * shortfall
    level = (claim.level - remainder * (gram[-1, -1] + slop * sizes[-1, -1])) * (1 - slop)
    _require(level > 0, "its squares are not those of the model")
    for start in range(0, len(leaves), _BATCH):
        cells = leaves[start : start + _BATCH]
        grid = cells[:, :, None], cells[:, None, :]
        cosines = directions[cells] @ directions[cells].transpose(0, 2, 1)
        holds = are_copositive(level * cosines - gram[grid], slop * (level + sizes[grid]))
        _require(holds.all(), "the test of a cell fails")


def _vertices(proof: Cells) -> tuple[Array, float]:
    """The directions, and how far an entry may be from that of a vertex exactly on its edge."""
    frame = proof.frame
    rank = len(frame)
    _require(0 < rank <= _MOST_RANK and frame.shape == (rank, rank), "its frame is malformed")
    _require(np.abs(frame @ frame.T - np.eye(rank)).sum() < 0.5, "its frame does not span the directions")
    directions = [*frame, *-frame]
    drifts = [0.0] * len(directions)
    for first, second in proof.edges.tolist():
        total = directions[first] + directions[second]
        length = float(np.linalg.norm(total))
        _require(min(first, second) >= 0 and length > _LENGTH, "an edge is malformed")
        directions.append(total / length)
        drifts.append((drifts[first] + drifts[second]) / length + 4 * EPS)
    return np.array(directions), max(drifts)


def _leaves(proof: Cells) -> Array:
    """The cells that are not cut, which together cover every direction."""
    rank = len(proof.frame)
    middles = {frozenset(edge): 2 * rank + index for index, edge in enumerate(proof.edges.tolist())}
    stack = [
        [axis + rank * side for axis, side in enumerate(sides)] for sides in product((1, 0), repeat=rank)
    ]
    leaves = []
    for first, second in proof.cuts.tolist():
        _require(stack, "it has more cuts than cells")
        cell = stack.pop()
        if first < 0:
            leaves.append(cell)
            continue
        middle = middles.get(frozenset((cell[first], cell[second])))
        _require(middle is not None and second >= 0, "a cut has no vertex")
        for place in (second, first):
            stack.append([*cell[:place], middle or 0, *cell[place + 1 :]])
    _require(not stack, "its cells do not cover every direction")
    return np.array(leaves)


def _centred(claim: Claim, centre: Array, slop: float) -> tuple[float, float]:
    """c >= 0 and s with D >= (x - centre)'H(x - centre) + c - s on the set."""
    denominator = claim.denominator
    pull = denominator.curvature_times(centre)
    pull_size = magnitudes(denominator).curvature_times(np.abs(centre))
    least = denominator.constant - centre @ pull
    size = np.abs(denominator.linear) + 2 * pull_size
    shortfall = box_maximum(claim.feasible, -denominator.linear - 2 * pull, size, slop) + max(-least, 0.0)
    return max(least, 0.0), max(float(shortfall), 0.0) + slop * (
        abs(denominator.constant) + np.abs(centre) @ pull_size
    )


def _remainder(claim: Claim, squares: Array, slop: float) -> float:
    """A bound on N - |squares @ z|^2 on the set."""
    numerator = claim.numerator
    factors = squares[:, :-1]
    offsets = squares[:, -1]
    size = np.abs(numerator.linear) + 2 * np.abs(offsets) @ np.abs(factors)
    excess = box_maximum(claim.feasible, numerator.linear - 2 * offsets @ factors, size, slop)
    excess += numerator.constant - offsets @ offsets + slop * (abs(numerator.constant) + offsets @ offsets)
    if numerator.matrix is not None or not (
        np.array_equal(numerator.factors, factors) and (numerator.signs > 0).all()
    ):
        used = np.flatnonzero((numerator.term_sizes > 0) | factors.any(axis=0))
        require_dense(len(used))
        own = factors[:, used]
        sizes = magnitudes(numerator).block(used, used) + np.abs(own.T) @ np.abs(own)
        reach = np.maximum(-claim.feasible.lower, claim.feasible.upper)[used]
        excess += reach @ (np.abs(numerator.block(used, used) - own.T @ own) + slop * sizes) @ reach
    return float(np.maximum(excess, 0.0)) * (1 + slop)


def _gram(
    claim: Claim, proof: Cells, directions: Array, least: float, slop: float, holdings: Holdings | None
) -> tuple[Array, Array, Array]:
    """Z'PZ and its size, for the points without errors, with q last; and how much of q each one took."""
    size = claim.numerator.size
    count = len(directions) + 1
    _require(len(proof.points) == len(proof.multipliers) == count, "some vertices have no point")
    _require((np.diff(proof.columns) > 0).all() and proof.columns[0] >= 0, "its columns are malformed")
    points = sparse.csr_array(proof.points)
    points = sparse.csr_array((points.data, proof.columns[points.indices], points.indptr), (count, size + 1))
    bottom_sizes = magnitudes(claim.denominator)
    square_sizes = np.abs(proof.squares).sum(axis=0) * 2
    directions = np.pad(directions, ((0, 1), (0, 0)))
    gram, sizes = np.zeros((2, count, count))
    errors = np.zeros(count)
    width = 1 + _BLOCK_ENTRIES // size
    for start in range(0, count, width):
        block = points[start : start + width].toarray()
        images = _images(claim.denominator, block, -proof.centre, least)
        image_sizes = _images(bottom_sizes, np.abs(block), np.abs(proof.centre), least)
        gram[start : start + width] = (points @ images.T).T
        sizes[start : start + width] = (abs(points) @ image_sizes.T).T
        for index, (image, image_size) in enumerate(zip(images, image_sizes, strict=True), start):
            is_floor = index == count - 1
            plane = directions[index] @ proof.squares - image
            plane[-1] += is_floor
            plane_size = image_size if is_floor else image_size + square_sizes
            if holdings is not None:
                plane[holdings.columns] -= (pull := proof.roots * proof.scores[index])
                plane_size[holdings.columns] += np.abs(pull)
            if proof.cone_multipliers.size:
                _add_cones(plane, plane_size, claim, proof.cone_multipliers[index], slop)
            errors[index] = plane[-1] + slop * (plane_size[-1] + is_floor)
            errors[index] += plane_maximum(
                claim.feasible, plane[:-1], plane_size[:-1], proof.multipliers[index], slop
            )
    _require(
        np.isfinite(errors).all() and errors[-1] < 0.5, "the multipliers of a vertex do not bound the set"
    )
    shares = np.maximum(errors, 0.0)
    scale = (1 + slop) / (1 - shares[-1])
    shares *= scale * (1 + slop)
    shares[-1] = scale - 1
    for matrix in (gram, sizes):
        matrix += np.outer(shares, matrix[-1])
        matrix += np.outer(matrix[:, -1], shares)
    return (gram + gram.T) / 2, np.maximum(sizes, sizes.T) * 2, shares


def _add_cones(plane: Array, size: Array, claim: Claim, multipliers: Array, slop: float) -> None:
    """y'Mz >= 0 on the cone of M for each y whose head is no less than the length of its tail."""
    cones = claim.feasible.cones
    duals = np.split(multipliers.copy(), np.cumsum([cone.shape[0] for cone in cones])[:-1])
    for cone, dual in zip(cones, duals, strict=False):
        dual[0] = max(dual[0], np.linalg.norm(dual[1:]) * (1 + slop))
        plane += dual @ cone
        size += np.abs(dual) @ abs(cone)


def _less_diagonal(denominator: Quadratic, columns: Array, roots: Array) -> Quadratic:
    """No more than the denominator less the squares of roots * x[columns]."""
    matrix = denominator.matrix
    _require(matrix is not None and roots.shape == columns.shape, "its diagonal does not fit the denominator")
    assert matrix is not None
    taken = np.zeros(denominator.size)
    taken[columns] = roots**2 + slop_of(1) * (roots**2 + np.abs(matrix.diagonal()[columns]))
    rest = matrix - (sparse.diags_array(taken) if sparse.issparse(matrix) else np.diag(taken))
    return Quadratic(denominator.linear, denominator.constant, denominator.factors, denominator.signs, rest)


def _add_scores(
    gram: Array, sizes: Array, scores: Array, shares: Array, holdings: Holdings, leaves: Array
) -> None:
    """To the entries that a leaf uses, and to that of q."""
    count, picks = len(gram), holdings.picks
    _require(scores.shape == (count, len(holdings.columns)), "its scores are malformed")
    used = np.append(np.unique(leaves[:, :, None] * count + leaves[:, None, :]), count**2 - 1)
    first, second = (each[used // count <= used % count] for each in np.divmod(used, count))
    lengths = np.linalg.norm(np.abs(scores) + np.outer(shares, np.abs(scores[-1])), axis=1)
    sizes += np.outer(lengths, lengths)
    scores = scores + np.outer(shares, scores[-1])
    on, free = scores[:, holdings.is_on], scores[:, holdings.is_free & (picks > 0)]
    for part in np.array_split(np.arange(len(first)), len(first) * free.shape[1] // _BLOCK_ENTRIES + 1):
        i, j = first[part], second[part]
        products = np.maximum(free[i] * free[j], 0.0)
        if 0 < picks < free.shape[1]:
            products = np.partition(products, -picks, axis=1)[:, -picks:]
        gram[i, j] = gram[j, i] = gram[i, j] + (on[i] * on[j]).sum(axis=1) + products.sum(axis=1)


def _images(denominator: Quadratic, points: Array, shift: Array, least: float) -> Array:
    """Pz for each row z, where z'Pz = y'Hy + least * t^2 at z = (x, t) and y = x + t * shift."""
    curved = denominator.curvature_times(points[:, :-1] + points[:, -1:] * shift)
    return np.column_stack([curved, curved @ shift + least * points[:, -1]])


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise CertificateError(fault)
