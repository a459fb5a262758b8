"""Waiting for a long call into a backend, while the clock and Ctrl-C are watched."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from ..core.run import POLL_SECONDS, Run

Result = TypeVar("Result")


def waited_for(call: Callable[[], Result], run: Run) -> Result:
    """Run the call on a thread. If the solve stops first, the call is left to end by itself."""
    executor = ThreadPoolExecutor(1)
    future = executor.submit(call)
    executor.shutdown(wait=False)
    while not wait([future], POLL_SECONDS).done:
        run.check()
    return future.result()
