"""SCIP, in a child process that can be ended. It may overrun its limits, run out of memory, or crash."""

from __future__ import annotations

import importlib.util
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..core.errors import BackendError
from ..core.run import POLL_SECONDS, Run

_CHILD = Path(__file__).with_name("scip_child.py")
# `python -c` puts the working folder on the path, where a file such as numbers.py would hide Python's own.
_WITHOUT_WORKING_FOLDER = "import sys; sys.path[:] = filter(None, sys.path)\n"


def reports(task: dict[str, Any], run: Run) -> Generator[dict[str, Any], None, None]:
    """What SCIP tells of its search, and an empty report at each poll. The last has a "status"."""
    process = run.shared(_Process)
    is_finished = False
    try:
        process.send(task)
        while not is_finished:
            run.poll()
            report = process.receive()
            is_finished = "status" in report
            yield report
    finally:
        if not is_finished or report["status"] in ("crashed", "memlimit"):
            process.close()


class _Process:
    """Serves the tasks of one solve in turn. It runs a program of its own, and not the user's script."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._tasks: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._reports: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._thread = threading.Thread()

    def send(self, task: dict[str, Any]) -> None:
        if self._child is None:
            self._child = child = _started()
            self._tasks, self._reports = queue.SimpleQueue(), queue.SimpleQueue()
            self._thread = threading.Thread(target=self._relay, args=(child,), daemon=True)
            self._thread.start()
        self._tasks.put(task)

    def receive(self) -> dict[str, Any]:
        try:
            return self._reports.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return {}

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.kill()
            child.wait()
            self._tasks.put(None)
            self._thread.join()
            for pipe in filter(None, (child.stdin, child.stdout)):
                with suppress(OSError):
                    pipe.close()

    def _relay(self, child: subprocess.Popen[bytes]) -> None:
        assert child.stdin is not None and child.stdout is not None
        with suppress(OSError, ValueError):  # a broken pipe, or a line that was cut short
            for task in iter(self._tasks.get, None):
                child.stdin.write(json.dumps(task, default=float).encode() + b"\n")
                child.stdin.flush()
                report: dict[str, Any] = {}
                while "status" not in report:
                    self._reports.put(report := json.loads(child.stdout.readline()))
        child.kill()
        self._reports.put({"status": "crashed", "reason": f"its process ended with the code {child.wait()}"})


def _started() -> subprocess.Popen[bytes]:
    """The child has Python's default path, and is told where we find the two packages that it needs."""
    folders = {}
    for name in ("numpy", "pyscipopt"):
        spec = importlib.util.find_spec(name)
        if spec is None or spec.origin is None:
            raise BackendError(f"This model needs SCIP, but {name} is not installed; install it with pip.")
        folders[name] = str(Path(spec.origin).absolute().parents[1])
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    program = _WITHOUT_WORKING_FOLDER + _CHILD.read_text(encoding="utf-8")
    try:
        return subprocess.Popen(
            [sys.executable, "-c", program, json.dumps(folders)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            # So that Ctrl-C reaches us alone. The first works on Unix, and the second on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError as error:
        raise BackendError(f"This model needs SCIP, but its process did not start: {error}.") from error
