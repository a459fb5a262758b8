"""The local search beside a proof: when it gets a turn, and how the two pass points to each other."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..checking.ledger import Ledger
from ..checking.typed_point import TypedPoint
from ..core.arrays import Array, largest
from ..core.effort import READING
from ..core.errors import TooLargeError
from ..core.problem import Outcome, Status
from ..core.tolerances import FAR_OUT, TYPED_TOLERANCE
from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.statement import Statement
from ..local.search import LocalSearch
from ..local.sqp import LocalSolve
from ..modeling.constants import Unreadable
from ..reading.model import Reading
from ..reading.smooth import smooth_problem
from .progress import relative_gap

FIRST_TURN = 0.05  # nominal seconds of the proof, so that a quick one pays nothing
_FULL_SHARE = 4.0  # times the proof's work, if that has been beaten, or has neither a shape nor a point
_USUAL_SHARE = 0.04
_LEAST_SHARE = 0.02
_WIDE = 0.1  # a gap that leaves room for much better points
_WIDE_SHARE = 0.3  # beside a proof with such a gap
_LONG = 3.0  # nominal seconds of that proof, until which the share grows
_PATIENCE = 0.4  # nominal seconds without a better point, after which the share falls
_USUAL_ROUNDS = 3  # starts without a gain, which halve the share
_IDLE_ROUNDS = 15  # starts in a row that find nothing better, after which a search on its own has converged
_ROUNDS_PER_OPTIMUM, _MOST_EXCUSED = 3, 60  # further such starts for each other local optimum, and in all
_MOST_FAILURES = 40  # starts, if none has given a point


class LocalRoute:
    """It gives the `ledger` each better point, and tells `show` of its value."""

    def __init__(
        self,
        statement: Statement,
        ledger: Callable[[], Ledger],
        algebra: Algebra,
        show: Callable[[float], None],
    ) -> None:
        self._show = show
        self._statement, self._ledger, self._algebra, self._run = statement, ledger, algebra, algebra.run
        self._is_usable = not statement.ordered_sets
        self._search: LocalSearch | None = None
        self._steps: Iterator[None]
        self._outputs: Array
        self._latest: tuple[Reading, Outcome] | None = None  # of the proof
        self._seen: set[bytes] = set()
        self._published: LocalSolve | None = None
        self._work = self._work_at_gain = 0.0
        self._round_at_gain, self._own_value = 0, -math.inf
        self._has_led = False  # whether it has had a better point than the proof
        self._is_asked = False  # by the proof, to start from its relaxed point
        self._has_been_asked = False  # for any point, which says that the model is off the quick paths
        self.is_rewritten = False  # whether the model could not be read as it is
        self.is_beside_scip = False  # whether SCIP has the rest of the solve

    def hear(self, latest: tuple[Reading, Outcome] | None) -> None:
        """The state of the proof, which may be that of a rewritten model. None between two routes."""
        self._latest = latest

    @property
    def waits_in_vain(self) -> bool:
        """Whether the proof has integers or nonconvex limits, or has not found a shape yet."""
        if self._latest is None:
            return self.is_rewritten
        feasible = self._latest[0].problem.feasible
        return bool(feasible.nonconvex or feasible.integers)

    @contextmanager
    def in_turns(self) -> Iterator[None]:
        """The search gets a share of the work that is done meanwhile."""
        run, last = self._run, self._run.effort
        credit = -FIRST_TURN - READING(len(self._statement.constraints))  # it first has to read the model

        def review() -> None:
            nonlocal credit, last
            credit += self._share() * max(run.effort - last, 0.0)
            if credit > 0:
                before = self._work
                self._turn(lambda spent: spent >= credit)
                credit -= self._work - before
            last = run.effort
            if self._is_usable:
                run.alarms[self] = last + max(FIRST_TURN / 2, last / 20), review

        run.alarms[self] = last + FIRST_TURN, review
        try:
            yield
        finally:
            run.alarms.pop(self, None)

    def converge(self, most: float = math.inf) -> None:
        """Search until several starts in a row gain nothing, or for these nominal seconds."""

        def is_over(spent: float) -> bool:
            assert self._search is not None
            enough = _MOST_FAILURES if self._search.best is None else _IDLE_ROUNDS
            return spent >= most or self._idle_rounds() > enough

        self._has_been_asked = True
        if self._search is None or not is_over(0.0):
            self._turn(is_over)

    def one_round(self) -> None:
        last = 0 if self._search is None else self._search.rounds
        self._is_asked = self._has_been_asked = True
        self._turn(
            lambda spent: spent >= _PATIENCE or (self._search is not None and self._search.rounds > last)
        )

    def optima(self) -> list[Outcome]:
        """The stationary points that pass the last check, the best first."""
        found, reading = [], self._ledger().reading
        for solve in self._search.optima.values() if self._search else ():
            x = reading.problem.feasible.snapped(solve.values[self._outputs])
            if (value := TypedPoint(reading, x, self._units, TYPED_TOLERANCE).worth()) > -math.inf:
                found.append(Outcome(Status.UNPROVED, x, value, math.inf, units=self._units))
        return sorted(found, key=lambda each: -each.value)

    def conclude(self) -> bool:
        """Give the ledger the ending of a solve that seeks no proof. False if it cannot search."""
        ledger, search = self._ledger(), self._search
        if search is not None and (best := search.best) is not None:
            is_local = best.is_stationary and not ledger.reading.problem.feasible.integers
            status = Status.LOCAL if is_local else Status.UNPROVED
            outcome = Outcome(status, best.values[self._outputs], search.value, math.inf, units=self._units)
            ledger.admit(outcome, Fidelity.POINTS)
        if self._is_usable and ledger.best.x is None:
            self._run.note("The local search found no point that meets the constraints.")
        return self._is_usable

    def _share(self) -> float:
        """It falls with the work and with the starts since the last gain."""
        # A continuous model that is rewritten is mostly proved at once, so it waits until the proof asks.
        is_hard = self.is_rewritten and (
            self._has_been_asked or bool(self._ledger().reading.problem.feasible.integers)
        )
        if self._latest is None and not is_hard:  # the model is still being read or restated
            return _USUAL_SHARE * self.is_rewritten
        # The longer a proof goes without a point, the less likely it is to end soon.
        is_urgent = is_hard and (self._latest is not None or self._published is None)
        share = min(self._run.effort / _PATIENCE, 1.0) ** 2 * (_FULL_SHARE if is_urgent else 1.0)
        if self._latest is not None and not self._has_led:
            problem, so_far = self._latest[0].problem, self._latest[1]
            has_point = (self._ledger().best if self.is_rewritten else so_far).x is not None
            # One ratio on a convex set has a quicker ascent of its own, and HiGHS has its own heuristics.
            is_plain = problem.is_single and (problem.is_affine or not problem.feasible.integers)
            if is_plain and not problem.feasible.nonconvex and (has_point or so_far.x is None):
                return _LEAST_SHARE * self.is_rewritten
            if has_point:
                is_wide = relative_gap(so_far.value, so_far.bound) > _WIDE
                share = max(min(self._run.effort / _LONG, 1.0) * _WIDE_SHARE * is_wide, _USUAL_SHARE)
        share = _FULL_SHARE if self._has_led else share
        patience = _PATIENCE + self._work_at_gain
        # SCIP runs in another process, so it loses little to a longer search.
        least = _WIDE_SHARE * patience / (patience + self._work) if self.is_beside_scip else 0.0
        share *= (patience / max(self._work - self._work_at_gain, patience)) ** 3
        return max(share / (1 + (self._idle_rounds() / _USUAL_ROUNDS) ** 2), least, _LEAST_SHARE)

    def _idle_rounds(self) -> int:
        """The starts since the last gain. Where there are many local optima, more starts are excused."""
        if self._search is None:
            return 0
        excused = min(_ROUNDS_PER_OPTIMUM * max(len(self._search.optima) - 1, 0), _MOST_EXCUSED)
        return max(self._search.rounds - self._round_at_gain - excused, 0)

    def _turn(self, is_over: Callable[[float], bool]) -> None:
        run = self._run
        with run.paused():
            started, first = run.work - self._work, self._work
            try:
                with np.errstate(all="ignore"):
                    while self._is_usable and (search := self._begun()) is not None:
                        self._take_starts(search)
                        before = search.value
                        next(self._steps)
                        self._work = run.work - started
                        if search.value - before > run.settings.rel_gap * abs(search.value) / 10:
                            self._note_gain(search)
                        if is_over(self._work - first):
                            break
            except (ArithmeticError, np.linalg.LinAlgError, MemoryError, TooLargeError):
                self._is_usable = False
            finally:
                self._publish()
        run.poll()

    def _note_gain(self, search: LocalSearch) -> None:
        self._round_at_gain, known = search.rounds, self._ledger().best.value
        rival = known if known > self._own_value else -math.inf
        if self._latest is not None and not self.is_rewritten:
            rival = max(rival, self._latest[1].value)
        if search.value - max(rival, known) > self._run.settings.rel_gap * abs(search.value):
            self._work_at_gain = self._work
            self._has_led |= rival > -math.inf and self._run.effort > _PATIENCE
            self._publish()

    def _begun(self) -> LocalSearch | None:
        if self._search is None:
            reading = self._ledger().reading
            self._is_usable = False
            if None in reading.variables or reading.problem.feasible.has_crossed_limits:
                return None
            with suppress(Unreadable, ValueError):
                problem, self._outputs = smooth_problem(self._statement, reading, self._algebra)
                self._run.work += READING(len(self._statement.constraints) + problem.tape.entries / 100)
                self._search = search = LocalSearch(problem, self._run)
                self._units, self._steps = problem.units[: len(self._outputs)], search.work()
                if any(variable.value is not None for variable in reading.variables):
                    search.starts.append(self._start({id(v): v.value for v in reading.variables}, search))
                search.starts.append(search.centre())
                self._is_usable = True
        return self._search

    def _take_starts(self, search: LocalSearch) -> None:
        """The proof's best point and its latest relaxed one go first, but leave room for other starts."""
        is_due = self._is_asked or (len(search.starts) <= 2 and search.rounds >= len(self._seen) - 1)
        self._is_asked = False
        if self._latest is None or not is_due:
            return
        reading, so_far = self._latest
        for x in (so_far.x, so_far.relaxed):
            if x is not None and x.tobytes() not in self._seen:
                self._seen.add(x.tobytes())
                values = dict(zip(map(id, reading.variables), reading.values_at(x).tolist(), strict=True))
                search.starts.appendleft(self._start(values, search))

    def _start(self, values: dict[int, float | None], search: LocalSearch) -> Array:
        start = search.centre()
        known = np.array([values.get(id(each)) for each in self._ledger().reading.variables], dtype=float)
        start[: len(known)] = np.where(np.isfinite(known), known, start[: len(known)])
        return start

    def _publish(self) -> None:
        """A point far out is left to the proof, which can tell whether a supremum is attained."""
        search, ledger = self._search, self._ledger()
        if search is None or search.best is None or search.best is self._published:
            return
        self._published, x = search.best, search.best.values[self._outputs]
        feasible = ledger.reading.problem.feasible
        is_endless = np.isinf(np.where(x > 0, feasible.upper, feasible.lower))
        if search.value <= ledger.best.value or largest((x / self._units)[is_endless]) > FAR_OUT:
            return
        x = feasible.snapped(x)
        if ledger.offer(x, self._units, TYPED_TOLERANCE) > -math.inf:
            self._own_value = ledger.best.value
            self._show(ledger.best.value)
            if self._latest and self._run.offer:
                self._run.offer(self._latest[0].point_from(ledger.reading.by_id(x)))
