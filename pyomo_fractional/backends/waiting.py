"""Waiting for a long call into a backend, while the clock and Ctrl-C are watched."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from ..core.run import Run

Result = TypeVar("Result")
_POLL = 0.05  # seconds between looks at the clock


def waited_for(call: Callable[[], Result], run: Run) -> Result:
    """Run the call on a thread. If the solve stops first, the call is left to end by itself."""
    executor = ThreadPoolExecutor(1)
    future = executor.submit(call)
    executor.shutdown(wait=False)
    while not wait([future], _POLL).done:
        run.check()
    return future.result()
