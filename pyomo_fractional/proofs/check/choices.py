"""Checks a tree over the integers. No split leaves out a whole number, so the leaves cover every choice."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, as_rows, entries
from ...core.errors import CertificateError
from ...core.feasible_set import FeasibleSet
from .boxes import check_boxes
from .cells import check_cells
from .claims import Claim
from .rounding import slop_of
from .tree import Cells, Choice, Proof, Scope


def check(claim: Claim, root: Choice) -> None:
    """Raise CertificateError unless the tree proves the claim."""
    stack = [(root, claim.feasible)]
    while stack:
        choice, feasible = stack.pop()
        if choice.scope == Scope.WHOLE and choice.sides is None:
            check_leaf(replace(claim, feasible=feasible.relaxed()), choice.proof)
        elif (narrow := narrowed(feasible)) is None:
            continue
        elif choice.sides is None:
            check_leaf(restricted(replace(claim, feasible=narrow), choice.scope)[0], choice.proof)
        elif choice.column in narrow.integers:
            stack += zip(choice.sides, halves(narrow, choice.column, choice.at), strict=True)
        else:
            raise CertificateError("it branches on a variable that is not an integer")


def check_leaf(claim: Claim, proof: Proof | Cells | None) -> None:
    if isinstance(proof, Cells):
        check_cells(claim, proof)
    elif proof is not None:
        check_boxes(claim, proof)
    elif not is_evident(claim):
        raise CertificateError("it leaves out a choice of the integers that the model allows")


def is_evident(claim: Claim) -> bool:
    """Whether it is about constants alone, and true."""
    is_zero = (claim.feasible.lower == 0) & (claim.feasible.upper == 0)
    denominator = claim.level * claim.denominator.constant
    is_constant = is_zero[claim.numerator.used | claim.denominator.used].all()
    return bool(is_constant) and claim.numerator.constant <= denominator - slop_of(1) * abs(denominator)


def halves(feasible: FeasibleSet, column: int, at: int) -> tuple[FeasibleSet, FeasibleSet]:
    lower = feasible.lower.copy()
    upper = feasible.upper.copy()
    upper[column] = min(upper[column], at)
    lower[column] = max(lower[column], at + 1)
    return replace(feasible, upper=upper), replace(feasible, lower=lower)


def narrowed(feasible: FeasibleSet) -> FeasibleSet | None:
    """The same set with narrower bounds, or None if it is empty.

    A row fixes an integer that cannot move by one, and bounds a variable that is its only unfixed one.
    """
    row, column, value = entries(feasible.rows)
    count = len(feasible.row_lower)
    row = np.append(row, row + count)
    column = np.tile(column, 2)
    value = np.append(value, -value)
    limits = np.append(feasible.row_upper, -feasible.row_lower)
    row, column, value = (each[np.isfinite(limits[row])] for each in (row, column, value))
    whole = feasible.is_integer
    lower = np.where(whole, np.ceil(feasible.lower), feasible.lower)
    upper = np.where(whole, np.floor(feasible.upper), feasible.upper)
    slop = slop_of(feasible.size)

    def by_row(weights: Array) -> Array:
        return np.bincount(row, weights, 2 * count)

    unfixed = -1
    while (lower <= upper).all():
        is_free = (lower < upper)[column]
        least = value * np.where(value > 0, lower[column], upper[column])
        room = limits - by_row(least) + slop * (np.abs(limits) + by_row(np.abs(least)))
        if (room < 0).any():
            return None
        if np.count_nonzero(lower < upper) == unfixed:
            return replace(feasible, lower=lower, upper=upper)
        unfixed = int(np.count_nonzero(lower < upper))
        held = np.where(is_free, 0.0, least)
        rest = limits - by_row(held)
        # A limit that one term cancels, as in x <= u * (1 - z) at z = 1, gives exactly 0.
        is_exact = (rest == 0) & (by_row((held != 0) * (1.0 + (np.abs(lower[column]) != 1))) <= 1)
        rest += np.where(is_exact, 0.0, slop * (np.abs(limits) + by_row(np.abs(held))))
        is_last = is_free & (by_row(is_free) == 1)[row] & ~whole[column]
        is_stuck = is_free & whole[column] & (np.abs(value) > room[row])
        ends = np.where(is_stuck, np.where(value > 0, lower[column], upper[column]), rest[row] / value)
        for tighten, bounds, side in ((np.minimum, upper, value > 0), (np.maximum, lower, value < 0)):
            chosen = (is_last | is_stuck) & side
            tighten.at(bounds, column[chosen], ends[chosen])
    return None


def restricted(claim: Claim, scope: Scope) -> tuple[Claim, Array]:
    """A claim in fewer rows and columns that implies this one, and the columns that it keeps."""
    feasible = claim.feasible
    row, column, _ = entries(feasible.rows)
    is_free = feasible.lower < feasible.upper
    free, integers = (
        np.bincount(row[mask[column]], minlength=len(feasible.row_lower))
        for mask in (is_free, is_free & feasible.is_integer)
    )
    is_kept = (free > 1) & ((integers == 0) | (scope == Scope.NARROWED))
    is_used = claim.numerator.used | claim.denominator.used
    is_used[column[is_kept[row]]] = True
    columns = np.flatnonzero(is_used & ((feasible.lower != 0) | (feasible.upper != 0)))
    columns = columns if len(columns) else np.zeros(1, dtype=int)
    rest = FeasibleSet(
        as_rows(feasible.rows[np.flatnonzero(is_kept)][:, columns]),
        feasible.row_lower[is_kept],
        feasible.row_upper[is_kept],
        feasible.lower[columns],
        feasible.upper[columns],
    )
    return Claim(
        claim.numerator.on_columns(columns), claim.level, claim.denominator.on_columns(columns), rest
    ), columns
