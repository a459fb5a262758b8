"""Whether a certificate belongs to a problem and proves its bound."""

import numpy as np

from ...core.arrays import Array, dense, entries
from ...core.errors import CertificateError, TooLargeError
from ...core.problem import Problem
from ...core.quadratic import Quadratic
from .choices import check
from .claims import claims_for, uncovered
from .storage import FORMAT_VERSION, Certificate

_PARTS = (
    "numerator or sense",
    "denominator",
    "constant term",
    "constraint coefficients",
    "constraint limits",
    "variable bounds",
    "integer variables",
    "quadratic constraints",
)
_SAME_DATA = 1e-12  # of a part's norm: another machine's rounding


def proved_bound(problem: Problem, certificate: Certificate) -> float:
    obstacle = uncovered(problem)
    feasible = problem.feasible
    if obstacle is not None:
        raise CertificateError(f"the model has {obstacle}, which proof files do not cover")
    made_for = len(certificate.units), len(certificate.row_scales)
    if made_for != (feasible.size, len(feasible.row_lower)):
        raise CertificateError(
            f"the model has changed: the proof is for {made_for[0]} variables and {made_for[1]} constraints, "
            f"not {feasible.size} and {len(feasible.row_lower)}"
        )
    if (certificate.units[feasible.is_integer] != 1).any():
        raise CertificateError("it does not fit the model: it scales an integer variable")
    ours = fingerprint(problem, certificate.version)
    if certificate.fingerprint.shape != ours.shape:
        raise CertificateError("its contents are malformed (bad fingerprint)")
    sizes = ours[:, :1].copy()
    sizes[_PARTS.index("constant term")] += abs(certificate.bound)  # alone it may be all rounding error
    differs = (np.abs(ours - certificate.fingerprint) > _SAME_DATA * sizes).any(axis=1)
    if differs.any():
        names = ", ".join(name for name, changed in zip(_PARTS, differs, strict=False) if changed)
        raise CertificateError(f"the model has changed since the proof was made, in its {names}")
    scaled = problem.in_units(certificate.units, certificate.row_scales)
    claims = claims_for(scaled, certificate.bound, certificate.sign)
    try:
        with np.errstate(all="ignore"):  # an overflow gives NaN or infinity, and then a test fails
            for claim, proof in zip(claims, certificate.proofs, strict=True):
                check(claim, proof)
    except CertificateError as error:
        raise CertificateError(f"it does not prove its bound: {error}") from None
    except (ValueError, IndexError, TypeError, TooLargeError) as error:
        raise CertificateError(f"its arrays do not fit the model ({error})") from error
    return certificate.bound


def fingerprint(problem: Problem, version: int = FORMAT_VERSION) -> Array:
    """A norm and a weighted sum of each part. Unlike a hash, it survives another machine's rounding."""

    def numbers(part: Quadratic) -> Array:
        matrix = np.zeros(0)
        if part.matrix is not None:
            matrix = (
                dense(part.matrix).ravel() if version == 1 else part.matrix @ np.cos(np.arange(part.size))
            )
        return np.concatenate([[part.constant], part.linear, (part.factors.T * part.signs).ravel(), matrix])

    def limits(*sides: Array) -> Array:
        both = np.concatenate(sides)
        finite = np.where(np.isfinite(both), both, 0.0)
        return np.concatenate([np.arcsinh(finite), np.isfinite(both)])

    feasible = problem.feasible
    ratio = problem.ratio
    row, column, value = entries(feasible.rows)
    parts = [
        numbers(ratio.numerator),
        numbers(ratio.denominator) * (1 + ratio.root),
        np.array([problem.offset]),
        value * (2 + np.cos(row * float(feasible.size) + column)),
        limits(feasible.row_lower, feasible.row_upper),
        limits(feasible.lower, feasible.upper),
    ]
    if version > 1:
        parts.append(feasible.is_integer.astype(float))
    if version > 2:
        # A cone's factors differ between machines, but not the lengths that they give.
        probes = np.cos(np.outer(np.arange(feasible.size + 1), np.arange(3)))
        images = [cone @ probes for cone in feasible.cones]
        parts.append(np.ravel([[each[0], np.linalg.norm(each[1:], axis=0)] for each in images]))
    return np.array(
        [
            [np.linalg.norm(part), part @ (2 + np.sin(np.arange(len(part)))) / max(len(part), 1) ** 0.5]
            for part in parts
        ]
    )
