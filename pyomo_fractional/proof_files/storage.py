"""Proof files: NumPy archives of plain arrays, with a format version and a checksum."""

import hashlib
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.errors import CertificateError
from .tree import Branch, Products, Proof, Tangent

FORMAT_VERSION = 1  # the one that is written
_MOST_EXPONENT = 200  # of a scale, so that no product of them overflows


@dataclass(frozen=True, eq=False)
class Certificate:
    """`proofs` follow `claims_for(problem.in_units(units, row_scales), bound, sign)`."""

    bound: float
    sign: float
    units: Array
    row_scales: Array
    fingerprint: Array
    proofs: list[Proof]


def save(certificate: Certificate, path: str) -> None:
    arrays = {name: np.asarray(value) for name, value in vars(certificate).items() if name != "proofs"}
    arrays |= {"format_version": np.array(FORMAT_VERSION), "claims": np.array(len(certificate.proofs))}
    for index, proof in enumerate(certificate.proofs):
        flat = _flattened(proof, len(certificate.units))
        arrays |= {f"claim{index}_{name}": value for name, value in flat.items()}
    arrays["checksum"] = checksum(arrays)
    draft = Path(f"{path}.{uuid.uuid4().hex}.part")  # an earlier proof survives a failed write
    try:
        with draft.open("wb") as file:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Certificate:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise CertificateError(f"it cannot be opened ({error.strerror})") from error
    except Exception as error:  # zipfile, zlib and NumPy each have their own for a damaged archive
        raise CertificateError("it is truncated, damaged or not a proof file") from error
    if "format_version" not in arrays or "checksum" not in arrays:
        raise CertificateError("it is not a proof file: it has no format version or no checksum")
    if not np.array_equal(arrays["format_version"], FORMAT_VERSION):
        raise CertificateError(
            f"it has format version {arrays['format_version']}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade pyomo-fractional"
        )
    if not np.array_equal(arrays["checksum"], checksum(arrays)):
        raise CertificateError("it was altered after it was written: its checksum does not match")
    try:
        return _assembled(arrays)
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise CertificateError(f"its contents are malformed ({error})") from error


def checksum(arrays: Mapping[str, Array]) -> Array:
    digest = hashlib.sha256()
    for name in sorted(set(arrays) - {"checksum"}):
        array = np.asarray(arrays[name])
        digest.update(f"{name}:{array.dtype.str}:{array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint8)


def _flattened(proof: Proof, size: int) -> dict[str, Array]:
    """The tree in preorder. A leaf has direction -1 and the number of its witness, tangents first."""
    order = []
    stack = [proof.root]
    while stack:
        order.append(stack.pop())
        stack += reversed(order[-1].sides or ())
    witnesses = dict.fromkeys(branch.witness for branch in order if branch.sides is None)
    tangents = [witness for witness in witnesses if isinstance(witness, Tangent)]
    products = [witness for witness in witnesses if isinstance(witness, Products)]
    numbers: dict[object, int] = {witness: number for number, witness in enumerate([*tangents, *products])}
    return {
        "directions": proof.directions.reshape(-1, size),
        "penalties": proof.penalties,
        "split_direction": np.array([branch.direction for branch in order], dtype=np.int64),
        "split_at": np.array([branch.at for branch in order], dtype=float),
        "leaf_witness": np.array([numbers.get(branch.witness, -1) for branch in order], dtype=np.int64),
        "tangent_weight": np.array([witness.weight for witness in tangents]),
        "tangent_point": np.array([witness.point for witness in tangents]),
        "tangent_multipliers": np.array([witness.multipliers for witness in tangents]),
        "tangent_slopes": np.array([witness.slopes for witness in tangents]),
        "product_count": np.array([len(witness.rows) for witness in products], dtype=np.int64),
        "product_rows": np.concatenate(
            [np.zeros(0, dtype=np.int64), *(witness.rows for witness in products)]
        ),
        "product_weights": np.concatenate([np.zeros(0), *(witness.weights.ravel() for witness in products)]),
    }


def _assembled(arrays: Mapping[str, Array]) -> Certificate:
    for name, array in arrays.items():
        _expect(array.dtype in (np.float64, np.int64, np.uint8) and np.isfinite(array).all(), name)
    units = arrays["units"]
    row_scales = arrays["row_scales"]
    sign = float(arrays["sign"])
    _expect(abs(sign) == 1, "sign")
    for scales in (units, row_scales):
        mantissas, exponents = np.frexp(scales)
        _expect(
            scales.ndim == 1 and (mantissas == 0.5).all() and (np.abs(exponents) < _MOST_EXPONENT).all(),
            "units",
        )
    proofs = []
    for index in range(int(arrays["claims"])):
        prefix = f"claim{index}_"
        own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        proofs.append(_proof(own))
    return Certificate(float(arrays["bound"]), sign, units, row_scales, arrays["fingerprint"], proofs)


def _proof(arrays: Mapping[str, Array]) -> Proof:
    directions = arrays["directions"].astype(float)
    _expect(
        directions.ndim == 2 and arrays["penalties"].ndim == 1 and (arrays["penalties"] >= 0).all(),
        "penalties",
    )
    _expect(np.isin(arrays["tangent_weight"], (0, 1)).all(), "tangent_weight")
    fields = (
        arrays[f"tangent_{name}"].astype(float) for name in ("weight", "point", "multipliers", "slopes")
    )
    witnesses: list[Tangent | Products] = [Tangent(*values) for values in zip(*fields, strict=True)]
    counts = arrays["product_count"]
    rows = np.split(arrays["product_rows"].astype(np.int64), np.cumsum(counts))[:-1]
    weights = np.split(arrays["product_weights"].astype(float), np.cumsum(counts**2))[:-1]
    witnesses += [
        Products(own, flat.reshape(len(own), len(own))) for own, flat in zip(rows, weights, strict=True)
    ]
    root = Branch()
    stack = [root]
    for direction, at, number in zip(
        arrays["split_direction"], arrays["split_at"], arrays["leaf_witness"], strict=True
    ):
        _expect(bool(stack) and direction < len(directions) and max(direction, number) >= 0, "tree")
        if direction < 0:
            stack.pop().witness = witnesses[number]
        else:
            stack += reversed(stack.pop().split(int(direction), float(at)))
    _expect(not stack, "tree: some of its leaves are missing")
    return Proof(root, directions, arrays["penalties"].astype(float))


def _expect(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"bad {name}")
