"""Batches of work on an executor, with the heavy data sent once to each worker."""

from __future__ import annotations

import os
import pickle
import socket
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from ..core.errors import FractionalError
from ..core.run import POLL_SECONDS, Run, Stopped
from . import blas, highs
from .allocator import keeping_freed_memory

Task = TypeVar("Task")
Result = TypeVar("Result")

_workers: dict[int, dict[str, Any]] = {}  # in a worker: by thread, the latest payloads, built


@dataclass(frozen=True)
class _Reply:
    worker: str
    result: Any = None
    needs_payload: bool = False


class TaskPool(Generic[Task, Result]):
    """Runs `build(payload, run)(task)` for each task. A lost task is retried, then run here."""

    def __init__(
        self,
        executor: Executor,
        build: Callable[[Any, Run], Callable[[Task], Result]],
        payload: Any,
        run: Run,
        workers: int | None = None,
    ) -> None:
        self._workers = workers
        self._executor = executor
        self._build = build
        self._payload = payload
        self._run = run
        self._token = uuid.uuid4().hex
        self._flying: dict[Future[_Reply], tuple[Task, int]] = {}
        self._orphans: list[Task] = []
        self._seen: set[str] = set()
        self._here: Callable[[Task], Result] | None = None

    @property
    def pending(self) -> list[Task]:
        return [task for task, _ in self._flying.values()] + self._orphans

    @property
    def has_room(self) -> bool:
        """Two tasks for each worker. An executor does not tell its size, so we count who answers."""
        return len(self._flying) + len(self._orphans) < 2 * (self._workers or len(self._seen) + 1)

    def submit(self, task: Task) -> None:
        self._send(task, 0, with_payload=False)

    def collect(self, waits: bool = True) -> list[Result]:
        """The results that have come. If it `waits` for the first, it watches the clock."""
        results: list[Result] = []
        while not results and self.pending:
            self._run.poll()
            if self._orphans:
                self._here = self._here or self._build(self._payload, self._run)
                results.append(self._here(self._orphans[-1]))
                self._orphans.pop()
                continue
            if waits:
                wait(self._flying, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED)
            for future in [future for future in self._flying if future.done()]:
                task, losses = self._flying.pop(future)
                if future.cancelled() or future.exception() is not None:
                    self._run.lost_tasks += 1
                    self._send(task, losses + 1, with_payload=False)
                    continue
                reply = future.result()
                self._seen.add(reply.worker)
                if reply.needs_payload:
                    self._send(task, losses, with_payload=True)
                elif reply.result is None:
                    self._orphans.append(task)
                else:
                    results.append(pickle.loads(reply.result))
            if not waits:
                break
        return results

    def close(self) -> None:
        for future in self._flying:
            future.cancel()
        self._flying.clear()

    def _send(self, task: Task, losses: int, with_payload: bool) -> None:
        if losses < 3:  # a task that is lost so often is run here
            settings = replace(self._run.settings, executor=None, threads=1, time_limit=self._run.remaining())
            # As bytes, since Dask would otherwise walk and hash every node in them.
            try:
                payload = pickle.dumps((self._payload, self._run.pipeline)) if with_payload else None
                future = self._executor.submit(
                    _work, self._token, self._build, payload, settings, pickle.dumps(task)
                )
            except Exception:  # a broken or closed executor, or data that does not pickle
                self._run.lost_tasks += 1
            else:
                self._flying[future] = (task, losses)
                return
        self._run.note("The executor lost some tasks, which were run in this process.")
        self._orphans.append(task)


def _work(token: str, build: Callable[[Any, Run], Any], payload: Any, settings: Any, task: Any) -> _Reply:
    thread = threading.get_ident()
    name = f"{socket.gethostname()}/{os.getpid()}/{thread}"
    for ended in set(_workers) - {alive.ident for alive in threading.enumerate()}:
        _workers.pop(ended, None)
    built = _workers.setdefault(thread, {})
    try:
        with blas.limited(1), highs.threads_released(), keeping_freed_memory():
            if token not in built:
                if payload is None:
                    return _Reply(name, needs_payload=True)
                while len(built) >= 4:  # several, since the trees of one solve may take turns
                    del built[next(iter(built))]
                data, pipeline = pickle.loads(payload)
                built[token] = build(data, Run(settings, pipeline))
            return _Reply(name, pickle.dumps(built[token](pickle.loads(task))))
    except (Stopped, FractionalError, MemoryError):  # the caller runs the task, and meets the same end
        return _Reply(name)
