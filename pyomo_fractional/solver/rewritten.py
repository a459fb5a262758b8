"""The route through rewrites: each restatement is solved, and what it shows is carried back."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ..checking.ledger import Ledger
from ..core.effort import READING
from ..core.errors import ModelError, OptionError, UnsupportedError
from ..core.garbage import without_garbage_collection
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.search import ValueMap
from ..core.tolerances import FINEST_GAP
from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.statement import Statement
from ..modeling.constants import naming
from ..reading.model import Reading
from ..rewrites.carrying import carried_outcome, carried_point, carried_units
from ..rewrites.contract import Rewriting
from ..rewrites.registry import REWRITES
from .as_read import Listener
from .options import Options
from .progress import Monitor

AsRead = Callable[[Statement, Listener], tuple[Reading, Outcome]]


class RewriteRoute:
    """`as_read` solves a statement that can be read, and `begin_route` is called before each."""

    def __init__(
        self,
        config: Options,
        algebra: Algebra,
        monitor: Monitor,
        as_read: AsRead,
        begin_route: Callable[[], None],
    ) -> None:
        self._config, self._algebra, self._run, self._monitor = config, algebra, algebra.run, monitor
        self._as_read, self._begin_route = as_read, begin_route
        self._left = 40  # rewrites, since their alternatives multiply
        self._has_failed = False
        self.rules: list[str] = []  # the rewrites that led to the statement in hand
        self.obstacle = ""  # what keeps the model from our own methods

    def solve(self, ledger: Ledger, listen: Listener, depth: int) -> None:
        """Errors of a restatement say nothing of the model, so they only end that route."""
        statement = ledger.statement
        if statement.ordered_sets or depth > 8:  # real models need three or four
            return
        for rewrite in REWRITES:
            rewriting = None
            with (
                suppress(ModelError),
                without_garbage_collection(),
                naming(statement.constraints[0] if statement.objective is None else statement.objective),
            ):
                rewriting = rewrite(statement, self._algebra)
            if rewriting is not None and rewriting.cases:
                rewriting = self._with_cases(rewriting, ledger, depth)
            while rewriting is not None and self._left and not ledger.is_settled:
                self._left -= 1
                with suppress(ModelError):
                    self.through(rewriting, ledger, listen, depth)
                rewriting = rewriting.stricter
                if not (ledger.is_settled or rewriting or self._has_failed):
                    self._has_failed = True
                    self._first_failure()
            if ledger.is_settled:
                return

    def _first_failure(self) -> None:
        """The model is off the quick paths, so it should have a point before more is tried."""
        if self._run.local_round is not None and self._config.certificate_file is None:
            self._run.local_round()

    def _with_cases(self, rewriting: Rewriting, ledger: Ledger, depth: int) -> Rewriting | None:
        """Solve the points that it leaves out. None if they have no bound, so that it could prove nothing."""
        if self._config.certificate_file is not None:
            raise OptionError(
                f"certificate_file does not cover this model, since {rewriting.words}, and the checker "
                f"cannot rule out that {rewriting.cases[0].words}."
            )

        def solved(words: str, statement: Statement | None) -> Outcome:
            with suppress(ModelError):
                if statement is not None and not ledger.is_settled:
                    part = Rewriting(words, statement, fidelity=Fidelity.POINTS)
                    return self._solved(part, ledger, lambda *_: None, depth)
            return Outcome(Status.FAILED, None, -math.inf, math.inf)

        bound = -math.inf
        for case in rewriting.cases:
            if solved(case.words, case.probe).status != Status.INFEASIBLE:
                outcome = solved(case.words, case.whole)
                if outcome.status == Status.UNBOUNDED:
                    ledger.admit(outcome, Fidelity.RESTRICTION)
                if outcome.prover is None or outcome.bound == math.inf:
                    return None
                bound = max(bound, outcome.bound)
        return rewriting if bound == -math.inf else rewriting.beside(bound)

    def through(self, rewriting: Rewriting, ledger: Ledger, listen: Listener, depth: int) -> None:
        run = self._run
        settings = run.settings
        if self._config.certificate_file is not None and (depth or not rewriting.is_checkable):
            raise OptionError(f"certificate_file does not cover this model, since {rewriting.words}.")
        self._monitor.write(f"Rewrite: {rewriting.words}")
        self.obstacle = rewriting.obstacle or self.obstacle
        outcome = self._solved(rewriting, ledger, listen, depth)
        asked = max(settings.rel_gap * abs(outcome.value), settings.abs_gap or 0.0)
        is_widened = rewriting.values != ValueMap() and asked < outcome.bound - outcome.value < math.inf
        if outcome.status == Status.OPTIMAL and is_widened and not ledger.is_settled:
            share = asked / (outcome.bound - outcome.value) / 4
            run.settings = replace(settings, rel_gap=max(share * settings.rel_gap, FINEST_GAP), abs_gap=None)
            try:
                self._solved(rewriting, ledger, listen, depth)
            finally:
                run.settings = settings

    def _solved(self, rewriting: Rewriting, ledger: Ledger, listen: Listener, depth: int) -> Outcome:
        """Solve the new statement by our own routes, and tell the ledger."""
        relay = _Relay(rewriting, ledger, listen, self._run)
        self.rules.append(rewriting.words)
        self._begin_route()
        try:
            inner, outcome = self._as_read(rewriting.statement, relay)
        except UnsupportedError as error:
            if rewriting.is_last:
                self.obstacle = str(error)
                raise
            deeper = Ledger(rewriting.statement, self._run)
            self.solve(deeper, relay, depth + 1)
            inner, outcome = deeper.reading, deeper.outcome()
            if not deeper.is_settled:
                outcome = replace(outcome, status=Status.FAILED)
        finally:
            self.rules.pop()
        carried = carried_outcome(rewriting, inner, outcome, ledger.reading)
        ledger.admit(carried, rewriting.fidelity)
        ledger.best = replace(ledger.best, saved=outcome.saved and ledger.is_proved)
        return carried


class _Relay:
    """Passes on the progress of a rewritten statement, with those of its points that carry back."""

    def __init__(self, rewriting: Rewriting, ledger: Ledger, listen: Listener, run: Run) -> None:
        self._run, self._rewriting = run, rewriting
        self._ledger = ledger
        self._listen = listen
        self._value = -math.inf
        # Checking a point as it was typed is slow on a large model, so not every one is checked.
        self._pause = READING(len(ledger.reading.variables)) - READING(0)
        self._next_check = run.effort + self._pause

    def __call__(self, inner: Reading, so_far: Outcome) -> None:
        ledger = self._ledger
        if so_far.x is not None and so_far.value != self._value and self._run.effort >= self._next_check:
            self._value, self._next_check = so_far.value, self._run.effort + self._pause
            x = carried_point(self._rewriting, inner, so_far.x, ledger.reading)
            if x is not None:
                ledger.offer(x, carried_units(inner, so_far.units, ledger.reading), so_far.tolerance)
        bound = min(self._rewriting.values.outward(so_far.bound), ledger.best.bound)
        self._listen(ledger.reading, replace(ledger.best, bound=bound))
