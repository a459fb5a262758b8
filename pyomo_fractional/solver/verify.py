"""`verify`: check a saved proof against a model."""

import os
from typing import Any

from ..core.arrays import MOST_DENSE_VARIABLES
from ..core.errors import CertificateError
from ..proofs.check import storage
from ..proofs.check.verification import proved_bound
from ..reading.model import read_with_objective


def verify(model: Any, path: str | os.PathLike[str]) -> float:
    """Return the bound on the model's objective that the proof file at `path` proves.

    Args:
        model: The model, built in the same way as when it was solved. It is not changed.
        path: A file that the option `certificate_file` wrote.

    Returns:
        An upper bound for a maximisation, and a lower bound for a minimisation.

    Raises:
        CertificateError: The file is damaged, is for another model, or does not prove its bound.
        ModelError: The model cannot be read.
    """
    try:
        certificate = storage.load(path)
        reading = read_with_objective(model, structured=certificate.version > 1)
        if any(summand.opaque for summand in reading.summands):
            raise CertificateError("the model has a nonquadratic denominator, which proof files do not cover")
        try:
            return reading.sign * proved_bound(reading.problem, certificate)
        except CertificateError:
            if not reading.has_long_products or len(certificate.units) > MOST_DENSE_VARIABLES:
                raise
        return reading.sign * proved_bound(read_with_objective(model, expands=True).problem, certificate)
    except CertificateError as error:
        raise CertificateError(f"The proof '{os.fspath(path)}' is rejected: {error}.") from error
