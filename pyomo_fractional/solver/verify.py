"""`verify`: check a saved proof against a model."""

import os
from contextlib import suppress
from typing import Any

from ..core.arrays import MOST_DENSE_VARIABLES
from ..core.errors import CertificateError, UnsupportedError
from ..core.run import Run
from ..core.settings import Settings
from ..graph.algebra import Algebra
from ..graph.building import statement_of
from ..graph.components import components_of
from ..graph.statement import Statement
from ..proofs.check import storage
from ..proofs.check.verification import proved_bound
from ..reading.model import read_with_objective
from ..rewrites.definitions import definitions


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
        try:
            return _proved(model, certificate)
        except UnsupportedError:
            if certificate.version < 4 or not (restatements := _restatements(model)):
                raise
        for stricter in restatements[1:]:
            with suppress(CertificateError, UnsupportedError):
                return _proved(stricter, certificate)
        return _proved(restatements[0], certificate)
    except CertificateError as error:
        raise CertificateError(f"The proof '{os.fspath(path)}' is rejected: {error}.") from error


def _proved(model: Any, certificate: storage.Certificate) -> float:
    reading = read_with_objective(model, structured=certificate.version > 1)
    if any(summand.opaque for summand in reading.summands):
        raise CertificateError("the model has a nonquadratic denominator, which proof files do not cover")
    try:
        return reading.sign * proved_bound(reading.problem, certificate)
    except CertificateError:
        if not reading.has_long_products or len(certificate.units) > MOST_DENSE_VARIABLES:
            raise
    return reading.sign * proved_bound(read_with_objective(model, expands=True).problem, certificate)


def _restatements(model: Any) -> list[Statement]:
    """The model with its defined variables replaced, without their bounds and with them."""
    rewriting = definitions(statement_of(components_of(model)), Algebra(Run(Settings())))
    if rewriting is None or rewriting.cases:
        return []
    return [each.statement for each in (rewriting, rewriting.stricter) if each is not None]
