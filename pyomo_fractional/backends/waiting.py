"""Waiting for a long call into a backend, while the clock and Ctrl-C are watched."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from ..core.run import POLL_SECONDS, Run

Result = TypeVar("Result")


def waited_for(call: Callable[[], Result], run: Run) -> Result:
    """Run the call on a thread. If the solve stops first, the call is left to end by itself."""
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    # A plain thread, since an executor takes no work once the main thread has ended.
    try:
        threading.Thread(target=work).start()
    except RuntimeError:  # no thread can be started
        return call()
    while not wait([future], POLL_SECONDS).done:
        run.poll()
    return future.result()
