"""Sharing the time between provers, so that the likeliest goes first and none starves."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...core.arrays import Array
from ...core.errors import BackendError
from ...core.problem import Fact, Status
from ...core.run import Run
from ...core.search import Search
from . import registry
from .protocol import Assignment, Prover, Report, dense_delay

_OUTSIDE_WAITS = 10.0  # nominal seconds; ours are mostly far faster, and need no licence
_OURS_WAIT = 0.5  # in the paper's methods, which are meant to run on Gurobi
_FAVOUR = 4.0  # the discount on effort that makes progress; the others still get a fifth of the time


@dataclass(eq=False)
class _Account:
    prover: Prover
    charged: float
    gave_up: Status | None = None
    level: float = 0.0


class Schedule:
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
        self._accounts = [
            _Account(prover, 0.0 if guess == least else prover.head_start(least))
            for prover, guess in zip(provers, guesses, strict=True)
        ]
        self._accounts += [_Account(prover, after) for prover in reserve]
        self._run = run
        self._level = -float("inf")
        self.effort = 0.0

    def advance(self, level: float, incumbent: Array) -> tuple[Prover, Report] | None:
        """One turn; None when all have given up at this level."""
        level = self._level = max(level, self._level)
        willing = [account for account in self._accounts if account.gave_up is None or account.level < level]
        if not willing:
            return None
        account = min(willing, key=lambda account: account.charged)
        self._run.check()
        try:
            report = account.prover.advance(level, incumbent)
        except BackendError:
            if len(self._accounts) == 1:
                raise
            self._accounts.remove(account)
            report = Report()
        except MemoryError:
            report = Report(gave_up=Status.MEMORY_LIMIT)
        account.charged += report.effort / (_FAVOUR if report.promising else 1.0)
        account.gave_up = report.gave_up
        account.level = level
        self.effort += report.effort
        return account.prover, report

    def limit_reached(self) -> Status | None:
        """The limit, if any, that made a prover give up."""
        reasons = {account.gave_up for account in self._accounts}
        return next((limit for limit in (Status.MEMORY_LIMIT, Status.TIME_LIMIT) if limit in reasons), None)

    def close(self) -> None:
        for account in self._accounts:
            account.prover.close()


def schedule_for(search: Search, outside_first: bool) -> Schedule:
    problem = search.problem
    run = search.run
    choice = search.certificate
    assignment = Assignment(problem, run, search.level(), is_alone=choice != "auto", incumbent=search.x)
    provers = [make(assignment) for make in registry.suited(problem, choice)]
    if assignment.is_alone:
        return Schedule(provers, run)
    ours = [prover for prover in provers if not prover.is_outside]
    outside = [prover for prover in provers if prover.is_outside and run.settings.use_gurobi]
    is_trusted = Fact.BOXED in problem.facts and run.settings.certificate_file is None
    if not (outside and is_trusted):
        return Schedule(ours, run)
    if outside_first and not run.outside_outpaced:
        return Schedule(outside, run, reserve=ours, after=_OURS_WAIT)
    return Schedule(ours, run, reserve=outside, after=_OUTSIDE_WAITS + dense_delay(problem))
