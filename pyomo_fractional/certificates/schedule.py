"""Sharing the time between provers, so that the likeliest leads and none starves."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..arrays import Array
from ..errors import BackendError
from ..problem import Status
from ..run import Run
from .protocol import Prover, Report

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
        least = min(guesses)
        self._accounts = [
            _Account(prover, _wait(prover, guess, least))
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
        account.gave_up, account.level = report.gave_up, level
        self.effort += report.effort
        return account.prover, report

    def limit_reached(self) -> Status | None:
        """The limit, if any, that made a prover give up."""
        reasons = {account.gave_up for account in self._accounts}
        return next((limit for limit in (Status.MEMORY_LIMIT, Status.TIME_LIMIT) if limit in reasons), None)

    def close(self) -> None:
        for account in self._accounts:
            account.prover.close()


def _wait(prover: Prover, guess: float, least: float) -> float:
    """A tree may be far smaller than its rank suggests, so the branch prover never waits long."""
    if guess == least:
        return 0.0
    return min(guess, 2 * least + 0.1, 5.0) if prover.name == "branch" else guess
