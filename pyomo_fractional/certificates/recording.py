"""Prove a bound once more, in the model's own terms, keeping every step for a proof file."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import CertificateError
from ..problem import Problem, Ratio
from ..proofs import storage
from ..proofs.claims import Claim, claims_for
from ..proofs.tree import Proof
from ..proofs.verification import fingerprint, proved_bound
from ..quadratic import Quadratic
from ..run import Run, Stopped
from .branch import BranchProver
from .protocol import Prover
from .schedule import Schedule
from .semidefinite import SemidefiniteProver

_CHECKERS_SHARE = 0.05  # of the gap at the best point


def record_proof(
    problem: Problem, x: Array, bound: float, units: Array, row_scales: Array, run: Run
) -> str | None:
    """Write the file for an optimum x. Returns its prover, or None with a note why not."""
    assert run.settings.certificate_file is not None
    scaled, x = problem.in_units(units, row_scales), x / units
    sign = float(np.sign(scaled.ratio.denominator(x)))
    try:
        found = [_prove(claim, x, run) for claim in claims_for(scaled, bound, sign)]
        proofs = [proof for proof, _ in found]
        certificate = storage.Certificate(bound, sign, units, row_scales, fingerprint(problem), proofs)
        proved_bound(problem, certificate)
        storage.save(certificate, run.settings.certificate_file)
    except Stopped as stop:
        run.note(f"Recording the proof was stopped ({stop.status.value}).")
    except (CertificateError, OSError) as error:
        run.note(f"The proof could not be recorded: {error}.")
    else:
        return found[0][1]
    return None


def _prove(claim: Claim, x: Array, run: Run) -> tuple[Proof, str]:
    top, feasible = claim.top, claim.feasible
    origin = np.zeros(len(x))
    parts = [top, claim.bottom] if claim.level else [top]
    homogeneous = all(not part.linear.any() and not part.constant for part in parts)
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
        room = claim.level * claim.bottom(x) - top(x)
        top = top.plus(
            Quadratic.affine(origin, _CHECKERS_SHARE * max(room, 0.0))
        )  # left for the checker's rounding
    problem = Problem((Ratio(top, claim.bottom),), feasible)
    choice = run.settings.certificate
    branch = BranchProver(problem, run, claim.level, recording=True)
    semidefinite = SemidefiniteProver(problem, run, may_split=choice == "auto")
    named: dict[str, list[Prover]] = {"branch": [branch], "semidefinite": [semidefinite]}
    # The checker forgives no rounding, so a tangent plane proves nothing against an infinite bound.
    provers = named.get(
        choice if claim.level else "auto", [branch, semidefinite] if feasible.is_boxed else [semidefinite]
    )
    with closing(Schedule(provers, run)) as schedule:
        while turn := schedule.advance(claim.level, x):
            if turn[1].bound <= claim.level:
                return (branch if turn[0] is branch else semidefinite).proof(), turn[0].name
    raise CertificateError(
        "no prover could close it with room for rounding; finite bounds on all variables help"
    )
