"""Dask tells its workers to give freed memory back at once, so each new array costs page faults."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the parameters of glibc's mallopt
_ROOMY = 2**25  # bytes: the most that glibc would reach by itself
_USUAL_MMAP = 2**17  # its default


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Suspend that for one task."""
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
