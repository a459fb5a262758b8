"""Prove a bound once more, in the model's own terms, keeping every step for a proof file."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.errors import CertificateError
from ..core.problem import Problem, Ratio
from ..core.quadratic import Quadratic
from ..core.run import Run, Stopped
from ..proof_files import storage
from ..proof_files.claims import Claim, claims_for
from ..proof_files.tree import Proof
from ..proof_files.verification import fingerprint, proved_bound
from . import registry
from .protocol import Assignment, RecordingProver
from .schedule import Schedule

_CHECKERS_SHARE = 0.05  # of the gap at the best point


def record_proof(
    problem: Problem, x: Array, bound: float, units: Array, row_scales: Array, run: Run
) -> str | None:
    """Write the file for an optimum x. Returns its prover, or None with a note why not."""
    assert run.settings.certificate_file is not None
    scaled = problem.in_units(units, row_scales)
    x = x / units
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
    top = claim.top
    feasible = claim.feasible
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
    choice = run.settings.certificate if claim.level else "auto"
    assignment = Assignment(problem, run, claim.level, is_alone=choice != "auto", is_recorded=True)
    provers = [
        make(assignment)
        for make in registry.suited(problem, choice, is_recorded=True)
        # The checker forgives no rounding, so a tangent plane proves nothing against an infinite bound.
        if feasible.is_boxed or assignment.is_alone or getattr(make, "records_without_bounds", False)
    ]
    with closing(Schedule(provers, run)) as schedule:
        while turn := schedule.advance(claim.level, x):
            prover, report = turn
            if report.bound <= claim.level and isinstance(prover, RecordingProver):
                return prover.proof(), prover.name
    raise CertificateError(
        "no prover could close it with room for rounding; finite bounds on all variables help"
    )
