"""Proof files: NumPy archives of plain arrays, with a format version and a checksum."""

import hashlib
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import CertificateError
from .layout import assembled_tree, expect, flattened_tree, version_1_tree
from .tree import Choice

FORMAT_VERSION = 4  # the one that is written; every earlier one is read
_ALWAYS_UNPACKED = 2**28  # bytes
_MOST_PACKING = 100  # times its size, to which a file may unpack beyond those
_HEADER = 256  # bytes before each array, at most
_MOST_EXPONENT = 200  # of a scale, so that no product of them overflows


@dataclass(frozen=True, eq=False)
class Certificate:
    """`proofs` follow `claims_for(problem.in_units(units, row_scales), bound, sign)`."""

    bound: float
    sign: float
    units: Array
    row_scales: Array
    fingerprint: Array
    proofs: list[Choice]
    version: int = FORMAT_VERSION


def save(certificate: Certificate, path: str) -> None:
    arrays = {
        name: np.asarray(value)
        for name, value in vars(certificate).items()
        if name not in ("proofs", "version")
    }
    arrays |= {"format_version": np.array(FORMAT_VERSION), "claims": np.array(len(certificate.proofs))}
    for index, proof in enumerate(certificate.proofs):
        flat = flattened_tree(proof)
        arrays |= {f"claim{index}_{name}": value for name, value in flat.items()}
    arrays["checksum"] = checksum(arrays)
    draft = Path(f"{path}.{uuid.uuid4().hex}.part")  # an earlier proof survives a failed write
    try:
        with draft.open("wb") as file:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
        if not _is_modest(sum(array.nbytes + _HEADER for array in arrays.values()), draft.stat().st_size):
            with draft.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Certificate:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            is_proof = {"format_version", "checksum"} <= set(archive.files)
            unpacked = sum(member.file_size for member in archive.zip.infolist())
            is_modest = _is_modest(unpacked, os.fstat(file.fileno()).st_size)
            arrays = {name: archive[name] for name in archive.files} if is_proof and is_modest else {}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise CertificateError(f"it cannot be opened ({error.strerror})") from error
    except Exception as error:  # zipfile, zlib and NumPy each have their own for a damaged archive
        raise CertificateError("it is truncated, damaged or not a proof file") from error
    if not is_proof:
        raise CertificateError("it is not a proof file: it has no format version or no checksum")
    if not is_modest:
        raise CertificateError(
            f"it would unpack to {unpacked:,} bytes, over {_MOST_PACKING} times its size. If you trust "
            "it, save its arrays again without compression, with numpy.savez"
        )
    if not any(np.array_equal(arrays["format_version"], known + 1) for known in range(FORMAT_VERSION)):
        raise CertificateError(
            f"it has format version {arrays['format_version']}, and this release reads versions "
            f"up to {FORMAT_VERSION}; upgrade pyomo-fractional"
        )
    if not np.array_equal(arrays["checksum"], checksum(arrays)):
        raise CertificateError("it was altered after it was written: its checksum does not match")
    try:
        return _assembled(arrays)
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise CertificateError(f"its contents are malformed ({error})") from error


def _is_modest(unpacked: int, packed: int) -> bool:
    """Whether a file takes about the memory that its size suggests."""
    return unpacked <= max(_ALWAYS_UNPACKED, _MOST_PACKING * packed)


def checksum(arrays: Mapping[str, Array]) -> Array:
    digest = hashlib.sha256()
    for name in sorted(set(arrays) - {"checksum"}):
        array = np.asarray(arrays[name])
        digest.update(f"{name}:{array.dtype.str}:{array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint8)


def _assembled(arrays: Mapping[str, Array]) -> Certificate:
    for name, array in arrays.items():
        expect(array.dtype in (np.float64, np.int64, np.uint8) and np.isfinite(array).all(), name)
    units = arrays["units"]
    row_scales = arrays["row_scales"]
    sign = float(arrays["sign"])
    expect(abs(sign) == 1, "sign")
    for scales in (units, row_scales):
        mantissas, exponents = np.frexp(scales)
        expect(
            scales.ndim == 1 and (mantissas == 0.5).all() and (np.abs(exponents) < _MOST_EXPONENT).all(),
            "units",
        )
    version = int(arrays["format_version"])
    proofs = []
    for index in range(int(arrays["claims"])):
        prefix = f"claim{index}_"
        own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        proofs.append(version_1_tree(own) if version == 1 else assembled_tree(own))
    return Certificate(
        float(arrays["bound"]), sign, units, row_scales, arrays["fingerprint"], proofs, version
    )
