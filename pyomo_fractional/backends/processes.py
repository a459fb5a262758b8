"""Worker processes of our own, for the option `threads`.

They come from loky, which starts them without running the user's script, so that needs no main guard.
"""

import importlib
import multiprocessing.context
import os
import signal
import threading
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

_importing = threading.Lock()


def _imported_loky() -> Any:
    """Importing it registers start methods under the names that joblib's own copy uses, so that is undone."""
    registry = multiprocessing.context._concrete_contexts  # type: ignore[attr-defined]
    with _importing:
        before = dict(registry)
        try:
            return importlib.import_module("loky")
        finally:
            registry.update(before)


class LocalWorkers:
    """The trees of one solve share them, and they end with that solve."""

    def __init__(self) -> None:
        self.count = 0
        self._executor: Any = None
        self._greetings: list[Future[int]] = []
        self._lifeline: tuple[Any, ...] = ()

    def started(self, count: int) -> Executor:
        """Where no process can be started, they are never ready, and the trees go on without them."""
        if self._executor is None:
            self._executor = Executor()
            # A daemon may have no children, and no executor starts once the main thread has ended.
            with suppress(OSError, AssertionError, RuntimeError):
                loky = _imported_loky()
                self.count = min(count, max(loky.cpu_count() - 1, 1))
                context = loky.backend.context.LokyContext()
                self._lifeline = context.Pipe(duplex=False)
                self._executor = loky.ProcessPoolExecutor(
                    self.count,
                    context=context,
                    initializer=_end_with_parent,
                    initargs=self._lifeline[:1],
                    env=dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"),
                )
                self._greetings = [self._executor.submit(int)]
        return self._executor

    @property
    def is_ready(self) -> bool:
        """Whether they have done their imports. Nodes sent earlier would only wait."""
        return any(each.done() and each.exception() is None for each in self._greetings)

    def close(self) -> None:
        if self._greetings:
            self._executor.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()


def _end_with_parent(lifeline: Any) -> None:
    """Nothing is ever sent down the pipe. It closes when the parent ends, even by a kill."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    threading.Thread(target=wait, daemon=True).start()
