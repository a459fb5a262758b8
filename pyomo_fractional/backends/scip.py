"""SCIP, in a child process that can be ended. It may overrun its limits, run out of memory, or crash."""

from __future__ import annotations

import importlib.util
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..core.errors import BackendError

_CHILD = Path(__file__).with_name("scip_child.py")
_POLL = 0.05  # seconds between looks at the clock


def reports(task: dict[str, Any], check: Callable[[], None]) -> Generator[dict[str, Any], None, None]:
    """What the child tells of its search. The last has a "status". Closing this ends the child.

    The child runs a file of its own, so the user's script is not imported again.
    """
    if importlib.util.find_spec("pyscipopt") is None:
        raise BackendError("This model needs SCIP, but pyscipopt is not installed; install it with pip.")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.Popen(
        [sys.executable, "-c", _CHILD.read_text(encoding="utf-8")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
        start_new_session=True,  # so that Ctrl-C reaches us alone
    )
    lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

    def relay() -> None:
        assert child.stdin is not None and child.stdout is not None
        with suppress(OSError):
            child.stdin.write(json.dumps(task).encode() + b"\n")
            child.stdin.flush()
            for line in child.stdout:
                lines.put(line)
        lines.put(None)

    thread = threading.Thread(target=relay, daemon=True)
    try:
        thread.start()
        while True:
            check()
            with suppress(queue.Empty):
                line = lines.get(timeout=_POLL)
                if line is None or not line.endswith(b"\n"):
                    yield {"status": "crashed", "reason": f"its process ended with the code {child.wait()}"}
                    return
                yield (report := json.loads(line))
                if "status" in report:
                    return
    finally:
        child.kill()
        child.wait()
        thread.join()
        for pipe in filter(None, (child.stdin, child.stdout)):
            with suppress(OSError):
                pipe.close()
