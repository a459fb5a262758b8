"""Memory that glibc gives back to the system costs page faults when the next temporary array needs it."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the parameters of glibc's mallopt
_ROOMY = 2**25  # bytes: the most that glibc would reach by itself
_USUAL_MMAP = 2**17  # its default


def expect_large_arrays() -> None:
    """Freeing one large block, which is never touched, makes glibc keep later ones up to its size."""
    np.empty(_ROOMY // 2, dtype=np.uint8)


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Dask tells its workers to give memory back at once. This suspends that for one task."""
    eager = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mallopt = (
        getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" and eager.isdigit() else None
    )
    if mallopt is None:
        yield
        return
    mallopt(_TRIM_THRESHOLD, 2 * _ROOMY)
    mallopt(_MMAP_THRESHOLD, _ROOMY)
    try:
        yield
    finally:
        mallopt(_TRIM_THRESHOLD, int(eager))
        mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _USUAL_MMAP)))
