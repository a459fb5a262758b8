"""A ratio compared with a constant, multiplied out once the sign of its denominator is proved."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from ..checking.typed_point import TypedPoint
from ..convex.cones import norm_rows, with_at_most_zero
from ..convex.propagation import implied_box
from ..core.arrays import Array, as_rows
from ..core.errors import DenominatorError, ModelError, UnsupportedError
from ..core.problem import Problem, Status
from ..core.quadratic import Quadratic
from ..core.ranges import linear_range
from ..core.run import Run, Stopped
from ..core.search import Gap, Search
from ..core.tolerances import BACKEND_TOLERANCE, FEW_ROUNDINGS, TYPED_TOLERANCE
from ..presolve.absolute_values import with_chords
from ..presolve.denominator import make_positive
from ..presolve.scaling import conditioned
from ..reading.model import Reading
from ..reading.ratios import RatioLimit

_SIGN_IS_OPEN = "the sign of its denominator could not be proved"


def multiplied_out(reading: Reading, run: Run, signs: dict[int, float]) -> Reading:
    """`signs` keeps what was proved, by the constraints' ids. One limit may settle the sign in another."""
    reading, waiting = _with_evident_rows(reading, signs)
    while waiting:
        faults: dict[RatioLimit, ModelError] = {}
        for limit in waiting:
            run.check()
            try:
                if id(limit.constraint) not in signs:
                    signs[id(limit.constraint)] = sign_of(reading, limit, run)
            except DenominatorError as error:
                faults[limit] = _refusal(reading, limit, error)
            except UnsupportedError as error:
                faults[limit] = error
            else:
                reading = _with_limit(reading, limit, signs[id(limit.constraint)])
        if len(faults) == len(waiting):
            raise faults[waiting[0]]
        waiting = list(faults)
    return reading


def _with_evident_rows(reading: Reading, signs: dict[int, float]) -> tuple[Reading, list[RatioLimit]]:
    """Multiplies out the linear ratios whose signs follow from implied bounds, and returns the rest."""
    feasible = reading.problem.feasible
    is_linear = [
        not each.ratio.root
        and all(part.is_affine for part in (each.ratio.numerator, each.ratio.denominator))
        and each.lower < np.inf
        and each.upper > -np.inf
        for each in reading.ratio_limits
    ]
    linear = list(compress(reading.ratio_limits, is_linear))
    if not linear or feasible.has_crossed_limits:
        return reading, reading.ratio_limits
    tops, bottoms = (
        np.array([np.append(part.linear, part.constant) for part in parts])
        for parts in zip(*((each.ratio.numerator, each.ratio.denominator) for each in linear), strict=True)
    )
    sign = np.zeros(len(linear))
    for box in (lambda: (feasible.lower, feasible.upper), lambda: implied_box(feasible.relaxed())):
        if not sign.all():
            low, high = linear_range(bottoms, *(np.append(ends, 1.0) for ends in box()))
            sign = np.where(sign, sign, (low >= 0) * 1.0 - (high <= 0))
    sign[
        np.abs(tops[:, [*reading.lifts]]).sum(axis=1) + np.abs(bottoms[:, [*reading.lifts]]).sum(axis=1) > 0
    ] = 0.0
    rows, (lower, upper) = [*reading.rows], np.array([(each.lower, each.upper) for each in linear]).T
    for level, ends in (
        (upper, (np.where(lower == upper, 0.0, -np.inf), 0 * sign)),
        (np.where(lower == upper, np.inf, lower), (0 * sign, np.inf + sign)),
    ):
        (kept,) = np.nonzero((sign != 0) & np.isfinite(level))
        excess = (tops[kept] - level[kept, None] * bottoms[kept]) * sign[kept, None]
        excess[np.abs(excess) <= FEW_ROUNDINGS * np.abs(tops[kept])] = 0.0
        feasible = feasible.with_rows(
            as_rows(sparse.csr_array(excess[:, :-1])), *(end[kept] - excess[:, -1] for end in ends)
        )
        rows += [linear[k].constraint for k in kept]
    signs |= {id(each.constraint): own for each, own in zip(linear, sign.tolist(), strict=True) if own}
    done = set(compress(linear, sign))
    reading = replace(reading, problem=replace(reading.problem, feasible=feasible), rows=rows)
    return reading, [each for each in reading.ratio_limits if each not in done]


def require_defined(reading: Reading, x: Array, units: Array | float) -> None:
    """A denominator may be 0 at the best point only where the last check can multiply it out too."""
    x = reading.tightened(x)
    for limit in reading.ratio_limits:
        denominator = limit.ratio.denominator
        is_guarded = denominator.constant > 0 and not denominator.linear.any() and denominator.is_convex
        zero = (
            BACKEND_TOLERANCE * denominator.magnitude(np.abs(x))
            + denominator.magnitude(BACKEND_TOLERANCE * units + 0 * x)
            - abs(denominator.constant)
        )
        if abs(denominator(x)) <= zero and not is_guarded and reading.quotients.of(limit.constraint) is None:
            raise _fault(reading, limit, "it is 0 at the best point, at", x)


def sign_of(reading: Reading, limit: RatioLimit, run: Run) -> float:
    """Over -1 a denominator may reach 0, as that of a share does where nothing is made."""
    used = limit.ratio.denominator.used
    absolutes = {c: norm for c, norm in reading.lifts.items() if norm.is_absolute and used[c]}
    feasible = with_chords(reading.problem.feasible.without_side_constraints(), absolutes)
    probe = replace(limit.ratio, numerator=Quadratic.affine(np.zeros(feasible.size), -1.0))
    scaled, units, _ = conditioned(Problem((probe,), feasible))
    if feasible.has_crossed_limits or scaled.feasible.has_crossed_limits:
        return 1.0
    notes = len(run.notes)
    try:
        found = make_positive(Search(scaled, run, Gap(0.0), auxiliary=True), 0)
    except DenominatorError as error:
        if not error.sides and not limit.ratio.root:  # it reaches 0 from below
            return -1.0
        error.move(lambda x: reading.tightened(x * units))
        raise
    except Stopped as stop:
        if stop.status != Status.FAILED:
            raise
        del run.notes[notes:]
        raise _unsupported(limit, _SIGN_IS_OPEN) from None
    return 1.0 if found is None else -float(np.sign(found[0].numerator.constant))


def _refusal(reading: Reading, limit: RatioLimit, error: DenominatorError) -> ModelError:
    """The points come from a relaxation, so the model is blamed only if they hold as it is typed."""
    denominator = limit.ratio.denominator
    others = replace(reading, constraints=[c for c in reading.constraints if c is not limit.constraint])
    judge = reading if error.sides else others  # at a negative root the constraint itself is undefined
    is_true = all(
        side * denominator(x) > 0 and TypedPoint(judge, x, 0.0, TYPED_TOLERANCE).violation() is None
        for side, x in zip((-1, 1), error.witnesses, strict=False)
    )
    if not is_true:
        return _unsupported(limit, _SIGN_IS_OPEN)
    if not error.sides:
        return _fault(reading, limit, f"{error.cause} at", error.point)
    below, above = error.sides
    return _fault(
        reading, limit, f"it changes sign between {reading.describe(reading.values_at(below))} and", above
    )


def _with_limit(reading: Reading, limit: RatioLimit, sign: float) -> Reading:
    feasible = reading.problem.feasible
    rows = [*reading.rows]
    cones = [*reading.cones]
    ratio = limit.ratio
    numerator, denominator = ratio.numerator.times(sign), ratio.denominator.times(sign)
    for level, side in ((limit.upper, 1.0), (limit.lower, -1.0)):
        if level == side * np.inf:
            continue
        if np.isinf(level):
            raise ModelError(f"Constraint '{limit.constraint.name}': its limit is {level}; check the data.")
        excess = numerator.plus(denominator.times(0.0 if ratio.root else -level)).times(side)
        excess = replace(
            excess,
            linear=np.where(
                np.abs(excess.linear) > FEW_ROUNDINGS * np.abs(numerator.linear), excess.linear, 0.0
            ),
        )
        if (excess.linear[[*reading.lifts]] < 0).any():
            raise _unsupported(limit, "multiplied out, it has abs() or sqrt() in a nonconvex position")
        if excess.is_affine and not (ratio.root and level):
            ends = np.sort([-side * np.inf, -side * excess.constant])
            if limit.lower == limit.upper:
                ends[:] = -side * excess.constant
            if limit.lower < limit.upper or side > 0:
                feasible = feasible.with_rows(side * excess.linear[None], *ends)
                rows.append(limit.constraint)
            continue
        narrower = with_at_most_zero(
            feasible, excess, -side * level, ratio.denominator if ratio.root else None
        )
        if narrower is not None:
            feasible = narrower
            cones.append(limit.constraint)
        elif ratio.root or norm_rows(excess.negated) is None:  # else it always holds
            raise _unsupported(limit, "multiplied out by its denominator, it is not convex")
    return replace(reading, problem=replace(reading.problem, feasible=feasible), rows=rows, cones=cones)


def _unsupported(limit: RatioLimit, reason: str) -> UnsupportedError:
    return UnsupportedError(f"Constraint '{limit.constraint.name}': {reason}.")


def _fault(reading: Reading, limit: RatioLimit, cause: str, x: Array) -> ModelError:
    return ModelError(
        f"Constraint '{limit.constraint.name}': the denominator must keep away from zero, but {cause} "
        f"{reading.describe(reading.values_at(x))}. Add a constraint that keeps its sign."
    )
