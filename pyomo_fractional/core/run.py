"""What every phase of one solve shares: the settings, the clock and the counters."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .effort import BETWEEN_CHECKS, GRAPH_NODE
from .problem import Status
from .settings import Settings

Resource = TypeVar("Resource")
POLL_SECONDS = 0.05  # between looks at the clock, while we wait for another thread or process
_OVERRUN = 0.2  # seconds by which one step may pass the time limit


class Stopped(Exception):
    """Unwinds the search. The best point and bound are recorded as they come, so nothing is lost."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Run:
    def __init__(self, settings: Settings, pipeline: Callable[[Any], None] | None = None) -> None:
        """`pipeline` solves a search. It is handed down, so that no step imports the list of steps."""
        self.settings = settings
        self.pipeline = pipeline
        self.started = time.perf_counter()
        self.deadline = self.started + (np.inf if settings.time_limit is None else settings.time_limit)
        self.random = np.random.default_rng(settings.seed)
        self.regions = 0
        self.iterations = 0
        self.nodes = 0
        self.work = 0.0  # nominal seconds, counted from sizes and not from the clock
        self.checks = 0.0
        self.fallbacks = 0
        self.lost_tasks = 0
        self.region_values: dict[str, float] = {}
        self.notes: list[str] = []
        self.notices: list[str] = []  # notes that hold whichever route ends the solve
        self.route: list[str] = []  # the rewrites and steps that have taken the problem, for the log
        self.interrupted = False
        self.outside_outpaced = False
        # Whether SCIP may well beat the tree that is at work. None until a tree has said so.
        self.welcomes_help: bool | None = None
        self.has_invalid_bound = False  # on the present route
        self.observer: Callable[[], None] | None = None
        self.alarms: dict[object, tuple[float, Callable[[], None]]] = {}  # an effort, and what to call then
        self.offer: Callable[[Array], object] | None = None  # takes a point for the search that is at work
        self.local_round: Callable[[], None] | None = None  # runs the local search from its next start
        self.kept: dict[str, Any] = {}  # hints from the last solve of the same model, which prove nothing
        self._resources: dict[Any, Any] = {}

    def shared(self, make: Callable[[], Resource]) -> Resource:
        """What `make` returns, made at most once, and closed with the run."""
        if make not in self._resources:
            self._resources[make] = make()
        return self._resources[make]

    def close(self) -> None:
        while self._resources:
            self._resources.popitem()[1].close()

    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def remaining(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    @property
    def effort(self) -> float:
        """The counted work, and the Python code between the checks, in nominal seconds."""
        return self.work + BETWEEN_CHECKS * self.checks

    def check(self) -> None:
        """`poll`, from code that is at work. Each call counts towards the `effort`."""
        self.checks += 1
        self.ring_alarms()
        self.poll()

    def ring_alarms(self) -> None:
        for owner, (effort, call) in [*self.alarms.items()] if self.alarms else ():
            if self.effort >= effort:
                del self.alarms[owner]
                call()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Another method has a turn. Its work is taken back afterwards, since each route budgets its own."""
        state = self.observer, self.notes, self.alarms, self.work, self.checks, self.fallbacks
        self.observer, self.notes, self.alarms = None, [], {}
        try:
            yield
        finally:
            self.observer, self.notes, self.alarms, self.work, self.checks, self.fallbacks = state

    def check_at_node(self, count: float = 1.0) -> None:
        """`check`, from a pass over this many nodes of the expression graph, which does little at each."""
        self.expect(count * GRAPH_NODE)

    def expect(self, effort: float) -> None:
        """`check`, with these nominal seconds counted in the `effort`, but in no prover's budget."""
        self.checks += effort / BETWEEN_CHECKS - 1
        self.check()

    def poll(self) -> None:
        """Report progress, and raise Stopped when the time is up or a stop was asked for."""
        if self.observer is not None:
            self.observer()
        if self.interrupted:
            raise Stopped(Status.INTERRUPTED)
        if time.perf_counter() >= self.deadline:
            raise Stopped(Status.TIME_LIMIT)

    def can_afford(self, effort: float) -> bool:
        """Whether a step of these nominal seconds, which cannot be interrupted, fits the time limit."""
        return effort <= self.remaining() + _OVERRUN

    def afford(self, effort: float) -> None:
        """Stop before such a step, unless it fits."""
        if effort > _OVERRUN and not self.can_afford(effort):
            raise Stopped(Status.TIME_LIMIT)

    def spend(self, effort: float) -> None:
        """`check`, before such a step, and count it."""
        self.check()
        self.afford(effort)
        self.work += effort

    def before_factorising(self, effort: float) -> None:
        self.poll()
        self.afford(effort)

    def keep_going(self) -> bool:
        """`poll` for a backend's callback, through which nothing may be raised."""
        try:
            self.poll()
        except Stopped:
            return False
        return True

    def nodes_left(self) -> float:
        limit = self.settings.node_limit
        return np.inf if limit is None else limit - self.nodes

    def note(self, remark: str) -> None:
        """Add a sentence to the termination message."""
        if remark not in self.notes:
            self.notes.append(remark)
