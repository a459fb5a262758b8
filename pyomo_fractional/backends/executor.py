"""Batches of work on the user's executor, with the heavy data sent once to each worker."""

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

from ..core.run import Run, Stopped
from . import blas
from .allocator import keeping_freed_memory

Task = TypeVar("Task")
Result = TypeVar("Result")
_TRIES = 3  # a task that is lost so often is run here
_KEPT_PER_WORKER = 2  # payloads: one solve may use two at a time

_workers: dict[int, dict[str, Any]] = {}  # in a worker: by thread, the latest payloads, built
_SHORTEST_TASK = 0.15  # nominal seconds: ten times what Dask takes to pass a task on
_LONGEST_TASK = 1.0  # so that a better point, or a stop, soon reaches every worker
_TASK_SHARE = 0.05  # of the work so far, which bounds what one worker does while the others idle at the end
_POLL = 0.1  # seconds between looks at the clock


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
    ) -> None:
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
        """Executors do not tell their size, so keep two tasks for each worker that has answered."""
        return len(self._flying) + len(self._orphans) < 2 * len(self._seen) + 2

    @property
    def task_effort(self) -> float:
        """Nominal seconds for a task. They grow with the proof, so that sending them costs a small share."""
        return min(max(_TASK_SHARE * self._run.work, _SHORTEST_TASK), _LONGEST_TASK)

    def submit(self, task: Task) -> None:
        self._send(task, 0, with_payload=False)

    def collect(self) -> list[Result]:
        """Wait for at least one of the pending tasks, watching the clock."""
        results: list[Result] = []
        while not results and self.pending:
            self._run.check()
            if self._orphans:
                self._here = self._here or self._build(self._payload, self._run)
                results.append(self._here(self._orphans[-1]))
                self._orphans.pop()
                continue
            done, _ = wait(self._flying, timeout=_POLL, return_when=FIRST_COMPLETED)
            for future in done:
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
        return results

    def close(self) -> None:
        for future in self._flying:
            future.cancel()
        self._flying.clear()

    def _send(self, task: Task, losses: int, with_payload: bool) -> None:
        if losses < _TRIES:
            settings = replace(self._run.settings, executor=None, time_limit=self._run.remaining())
            payload = pickle.dumps(self._payload) if with_payload else None
            # As bytes, since Dask would otherwise walk and hash every node in them.
            try:
                future = self._executor.submit(
                    _work, self._token, self._build, payload, settings, pickle.dumps(task)
                )
            except Exception:  # a broken or closed executor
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
        with blas.limited(1), keeping_freed_memory():
            if token not in built:
                if payload is None:
                    return _Reply(name, needs_payload=True)
                while len(built) >= _KEPT_PER_WORKER:
                    del built[next(iter(built))]
                built[token] = build(pickle.loads(payload), Run(settings))
            return _Reply(name, pickle.dumps(built[token](pickle.loads(task))))
    except Stopped:
        return _Reply(name)
