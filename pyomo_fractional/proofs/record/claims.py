"""Prove one claim of a proof file, keeping every step."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...convex.program import ConvexProgram
from ...core.arrays import Array
from ...core.errors import CertificateError
from ...core.problem import Problem, Ratio
from ...core.quadratic import Quadratic
from ...core.run import Run
from ...core.tolerances import BACKEND_TOLERANCE
from ...shapes.quadratic import registry
from ...shapes.quadratic.protocol import Assignment, RecordingProver, Report
from ...shapes.quadratic.schedule import Provers
from ..check.choices import check_leaf
from ..check.claims import Claim
from ..check.switches import Holdings
from ..check.tree import Cells, Proof

_CHECKERS_SHARE = 0.05  # of the gap at the best point, left for the checker's rounding


def holds(claim: Claim, proof: Proof | Cells, holdings: Holdings | None = None) -> bool:
    try:
        with np.errstate(all="ignore"):
            check_leaf(claim, proof, holdings)
    except CertificateError:
        return False
    return True


def prove_claim(
    claim: Claim, x: Array, run: Run, is_moot: Callable[[Report], bool]
) -> tuple[Proof | Cells, str] | None:
    """A proof that the checker takes, and its prover. The claim is tightest near x."""
    choice = run.settings.certificate if claim.level else "auto"
    plain = problem_of(claim, run)
    padded = _with_room(claim, x)
    makes = [
        make
        for make in registry.suited(plain, choice, is_recorded=True)
        # The checker forgives no rounding, so a tangent plane proves nothing against an infinite bound.
        if padded.feasible.is_boxed or choice != "auto" or getattr(make, "records_without_bounds", False)
    ]
    while makes:
        problems = [plain if getattr(make, "leaves_room", False) else padded for make in makes]
        provers = [
            make(
                Assignment(
                    problem, run, claim.level, is_alone=choice != "auto", is_recorded=True, incumbent=x
                )
            )
            for make, problem in zip(makes, problems, strict=True)
        ]
        with closing(Provers(provers, run)) as schedule:
            while (turn := schedule.advance(claim.level, x)) and turn[1].bound > claim.level:
                if is_moot(turn[1]):
                    return None
            if turn is None:
                return None
            prover = turn[0]
            assert isinstance(prover, RecordingProver)
            if holds(claim, proof := prover.proof()):
                return proof, prover.name
        makes.remove(type(prover))
    return None


def problem_of(claim: Claim, run: Run) -> Problem:
    """With the denominator's floor, if one convex program finds it."""
    denominator = claim.denominator
    problem = Problem((Ratio(claim.numerator, denominator),), claim.feasible)
    if denominator.is_affine or not denominator.is_sum_of_squares or not claim.feasible.is_boxed:
        return problem
    safest = ConvexProgram(claim.feasible, denominator.convex_part, run).maximize(-denominator.linear)
    floor = denominator.constant - safest.dual_bound
    return (
        replace(problem, floors=(floor,))
        if BACKEND_TOLERANCE * denominator.magnitude(safest.point) < floor < np.inf
        else problem
    )


def _with_room(claim: Claim, x: Array) -> Problem:
    numerator = claim.numerator
    feasible = claim.feasible
    origin = np.zeros(len(x))
    homogeneous = numerator.homogeneous_degree == 2 and (
        not claim.level or Ratio(numerator, claim.denominator).ignores_scale
    )
    if homogeneous and feasible.contains(origin) and not feasible.snapped(origin).any():
        # The claim is tight at the origin, so only the rows through it can help.
        limits = ("row_lower", "row_upper", "lower", "upper")
        through = {name: getattr(feasible, name) for name in limits}
        ends = {
            name: np.where(value == 0, 0.0, np.inf if "upper" in name else -np.inf)
            for name, value in through.items()
        }
        feasible = replace(feasible, **ends)  # type: ignore[arg-type]
    elif claim.level:
        room = claim.level * claim.denominator(x) - numerator(x)
        numerator = numerator.plus(Quadratic.affine(origin, _CHECKERS_SHARE * max(room, 0.0)))
    return Problem((Ratio(numerator, claim.denominator),), feasible)
