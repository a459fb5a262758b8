"""Checks a tree over the integers. No split leaves out a whole number, so the leaves cover every choice."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...core.arrays import Array, as_rows, entries
from ...core.errors import CertificateError
from ...core.feasible_set import FeasibleSet
from .boxes import check_boxes
from .cells import check_cells
from .claims import Claim
from .narrowing import narrowed
from .rounding import slop_of
from .switches import Holdings, Switches
from .tree import Cells, Choice, Proof, Scope


def check(claim: Claim, root: Choice) -> None:
    """Raise CertificateError unless the tree proves the claim."""
    stack = [(root, claim.feasible)]
    switches = cache(lambda: Switches.of(claim))
    while stack:
        choice, feasible = stack.pop()
        if choice.scope == Scope.WHOLE and choice.sides is None:
            check_leaf(replace(claim, feasible=feasible.relaxed()), choice.proof)
        elif (narrow := narrowed(feasible)) is None:
            continue
        elif choice.sides is None and choice.scope == Scope.SWITCHED:
            if (found := switches()) is None or not isinstance(choice.proof, Cells):
                raise CertificateError("it counts on a limit on holdings that the model does not have")
            projected, holdings = found.projected(replace(claim, feasible=narrow))
            check_cells(projected, choice.proof, holdings)
        elif choice.sides is None:
            check_leaf(restricted(replace(claim, feasible=narrow), choice.scope)[0], choice.proof)
        elif choice.column in narrow.integers:
            stack += zip(choice.sides, halves(narrow, choice.column, choice.at), strict=True)
        else:
            raise CertificateError("it branches on a variable that is not an integer")


def check_leaf(claim: Claim, proof: Proof | Cells | None, holdings: Holdings | None = None) -> None:
    if isinstance(proof, Cells):
        check_cells(claim, proof, holdings)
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
