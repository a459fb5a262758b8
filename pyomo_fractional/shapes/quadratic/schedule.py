"""Sharing the time between provers, so that the likeliest goes first and none starves."""

from collections.abc import Sequence

from ...core.arrays import Array
from ...core.errors import BackendError
from ...core.problem import Fact, Status
from ...core.run import Run
from ...core.schedule import Schedule
from ...core.search import Search
from . import registry
from .protocol import Assignment, Prover, Report, dense_delay

_OUTSIDE_WAITS = 10.0  # nominal seconds; ours are mostly far faster, and need no licence
_OURS_WAIT = 0.5  # in the paper's methods, which are meant to run on Gurobi
_FAVOUR = 4.0  # the discount on effort that makes progress; the others still get a fifth of the time


class Provers:
    """The prover that has been charged least goes next.

    Each opens with a charge for its expected effort, so a slow starter waits while a likelier
    one has its chance. Effort spent with good progress is charged at a discount. A prover in
    `reserve` joins when the others have given up or have each been charged `after`.
    """

    def __init__(
        self, provers: list[Prover], run: Run, reserve: Sequence[Prover] = (), after: float = 0.0
    ) -> None:
        guesses = [prover.expected_effort() for prover in provers]
        least = min(guesses, default=0.0)
        self._schedule: Schedule[Prover] = Schedule()
        for prover, guess in zip(provers, guesses, strict=True):
            self._schedule.enter(prover, 0.0 if guess == least else prover.head_start(least))
        for prover in reserve:
            self._schedule.enter(prover, after)
        self._gave_up: dict[Prover, tuple[Status, float]] = {}  # why, and at which level
        self._run = run
        self._level = -float("inf")
        self.effort = 0.0

    def advance(self, level: float, incumbent: Array) -> tuple[Prover, Report] | None:
        """One turn; None when all have given up at this level."""
        level = self._level = max(level, self._level)
        provers = self._schedule.charges
        willing = [each for each in provers if each not in self._gave_up or self._gave_up[each][1] < level]
        if not willing:
            return None
        prover = self._schedule.next(willing)
        self._run.check()
        try:
            report = prover.advance(level, incumbent)
        except BackendError:
            if len(provers) == 1:
                raise
            del provers[prover]
            return prover, Report()
        except MemoryError:
            report = Report(gave_up=Status.MEMORY_LIMIT)
        self._schedule.charge(prover, report.effort, _FAVOUR if report.promising else 1.0)
        self._gave_up.pop(prover, None)
        if report.gave_up is not None:
            self._gave_up[prover] = report.gave_up, level
        self.effort += report.effort
        return prover, report

    def limit_reached(self) -> Status | None:
        """The limit, if any, that made a prover give up."""
        reasons = {reason for reason, _ in self._gave_up.values()}
        return next((limit for limit in (Status.MEMORY_LIMIT, Status.TIME_LIMIT) if limit in reasons), None)

    def close(self) -> None:
        for prover in self._schedule.charges:
            prover.close()


def provers_for(search: Search, outside_first: bool) -> Provers:
    problem = search.problem
    run = search.run
    choice = search.certificate
    assignment = Assignment(problem, run, search.level(), is_alone=choice != "auto", incumbent=search.x)
    provers = [make(assignment) for make in registry.suited(problem, choice)]
    if assignment.is_alone:
        return Provers(provers, run)
    ours = [prover for prover in provers if not prover.is_outside]
    outside = [prover for prover in provers if prover.is_outside and run.settings.use_gurobi]
    is_trusted = Fact.BOXED in problem.facts and run.settings.certificate_file is None
    if not (outside and is_trusted):
        return Provers(ours, run)
    if outside_first and not run.outside_outpaced:
        return Provers(outside, run, reserve=ours, after=_OURS_WAIT)
    return Provers(ours, run, reserve=outside, after=_OUTSIDE_WAITS + dense_delay(problem))
