"""The order of the routes that a model may take: as it is read, through a rewrite, or to SCIP."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

from ..checking.ledger import Ledger
from ..core.errors import BackendError, ModelError, OptionError, UnsupportedError
from ..core.factorisations import watched_by
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..core.tolerances import POINT_GAIN
from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.building import statement_of
from ..graph.components import Components
from ..graph.nodes import degree_of
from ..graph.statement import Statement
from ..modeling.memory import Memory
from ..reading.model import Reading, unread
from ..rewrites.binary_products import sparse_binary_objective
from ..rewrites.carrying import carried_outcome
from ..rewrites.contract import Rewriting
from .as_read import Listener, solve_as_read
from .fallback import ScipRoute
from .local_route import LocalRoute
from .options import Options
from .progress import Monitor
from .rewritten import RewriteRoute
from .turns import SMALL, Turn, turns_for_scip

_BEFORE_SCIP = 1.0  # nominal seconds of local search, at most, so that SCIP starts from a good point
_BEFORE_TURN = 0.25  # likewise before a mere turn of SCIP
_SHORT_TREE, _SHORT_REWRITES = 3.0, 0.5  # nominal seconds, under method="local"


class Router:
    def __init__(self, model: Any, config: Options, run: Run, monitor: Monitor) -> None:
        self._model = model
        self._config = config
        self._run = run
        self._settings = run.settings  # as the user gave them; a rewrite may narrow the gap for a while
        self._monitor = monitor
        self._algebra = Algebra(run)
        self._has_scip = config.fallback != "none" and config.certificate == "auto"
        self._latest_bound = math.inf  # of the route that is running
        self._has_asked_scip = False
        self._rewrites = RewriteRoute(config, self._algebra, monitor, self._as_read, self._forget_route)
        self.statement: Statement | None = None  # until the model has been walked
        self._local: LocalRoute
        self._known: Ledger | None = None
        self._is_cut_short = False  # whether a tree was ended, since the method asks for no proof

    def solve(self, components: Components, memory: Memory) -> tuple[Reading, Outcome]:
        self._monitor.sign = components.sign
        try:
            # A proof file depends on the order in which a fresh reading numbers rows and columns.
            statement = statement_of(
                components, self._run.check, memory=None if self._config.certificate_file else memory
            )
        except Stopped as stop:
            return _stopped(components, stop)
        return self.solve_statement(statement)

    def solve_statement(self, statement: Statement) -> tuple[Reading, Outcome]:
        self.statement, self._known = statement, None
        self._local = LocalRoute(statement, self._ledger, self._algebra, self._monitor.raise_value)
        self._run.local_round = self._local.one_round
        beside = self._local.in_turns() if self._may_choose or self._is_local else nullcontext()
        with watched_by(self._run.before_factorising), beside:
            return self._by_any_route(statement)

    def local_optima(self) -> tuple[Reading, list[Outcome]]:
        """Those that the local search meets, now or earlier, the best first."""
        with suppress(Stopped):
            self._local.converge(_BEFORE_SCIP)
        return self._ledger().reading, self._local.optima()

    def _ledger(self) -> Ledger:
        """It is made only when a second route takes part, since a quick solve should not pay for it."""
        assert self.statement is not None
        self._known = self._known or Ledger(self.statement, self._run)
        return self._known

    def _by_any_route(self, statement: Statement) -> tuple[Reading, Outcome]:
        try:
            return self._as_linear(statement) or self._as_read_with_help(statement)
        except UnsupportedError as error:
            if self._config.subsolver is not None:
                raise
            refusal = error
        self._forget_route()
        self._monitor.forget()
        self._rewrites.obstacle = str(refusal)
        ledger, self._local.is_rewritten = self._ledger(), True
        try:
            self._bound_by_ranges(ledger)
            if self._is_local:
                self._local.converge()
            with self._with_turns_for_scip(ledger), self._with_short_trees(_SHORT_REWRITES):
                self._rewrites.solve(ledger, self._show, 0)
        except Stopped as stop:
            ledger.admit(Outcome(stop.status, None, -math.inf, math.inf), Fidelity.POINTS)
        if self._is_cut_short or not ledger.is_settled:
            self._by_last_resort(ledger, refusal)
        if ledger.is_proved:
            self._run.notes.clear()
        if self._has_asked_scip and (ledger.best.prover == "scip" or not ledger.is_proved):
            # Without colons, which results.write() would escape.
            obstacle = self._rewrites.obstacle.replace(": ", ", where ", 1)
            self._run.note(f"It went to SCIP because of {obstacle}")
        return ledger.reading, ledger.outcome()

    def _bound_by_ranges(self, ledger: Ledger) -> None:
        """An objective that is a variable often ends at that variable's own bound."""
        goals, sign = ledger.statement.goals, ledger.statement.sign
        if len(goals) == 1 and degree_of(goals[0]) == 1 and self._config.certificate_file is None:
            bound = sign * self._algebra.range(goals[0])[sign > 0]
            ledger.admit(Outcome(Status.FAILED, None, -math.inf, bound, "interval"), Fidelity.RELAXATION)

    def _by_last_resort(self, ledger: Ledger, refusal: UnsupportedError) -> None:
        """The local search alone if no proof is sought. Otherwise SCIP, from that search's point."""
        if self._is_local and self._by_local_search(ledger):
            return
        if not self._has_scip:
            raise UnsupportedError(self._rewrites.obstacle)
        if self._config.certificate_file is not None:
            raise OptionError(f"certificate_file does not cover a model that goes to SCIP. {refusal}")
        self._forget_route()
        with suppress(Stopped):  # SCIP's route meets it again
            self._local.converge(_BEFORE_SCIP)
        self._local.is_beside_scip = True
        self._fallback(ledger).solve()

    def _by_local_search(self, ledger: Ledger) -> bool:
        """False if the model has a part that it cannot take."""
        self._run.route[:] = ["local search"]
        if self._is_cut_short:
            self._run.interrupted = False
            self._run.notes.clear()
            ledger.best = replace(ledger.best, status=Status.FAILED)
        try:
            self._local.converge()
        except Stopped as stop:
            ledger.admit(Outcome(stop.status, None, -math.inf, math.inf), Fidelity.POINTS)
            return True
        return self._local.conclude()

    @property
    def _is_local(self) -> bool:
        config = self._config
        return config.method == "local" and config.subsolver is None and config.certificate_file is None

    @contextmanager
    def _with_short_trees(self, patience: float) -> Iterator[None]:
        """Under method="local", a global search that does not end soon gives way to the local one."""
        run = self._run

        def review() -> None:
            self._is_cut_short = not run.interrupted and (bool(run.nodes) or self._local.waits_in_vain)
            run.interrupted |= self._is_cut_short
            if not run.interrupted:
                run.alarms[self] = run.effort + patience, review

        if self._is_local:
            run.alarms[self] = run.effort + patience, review
        try:
            yield
        finally:
            run.alarms.pop(self, None)

    def _fallback(self, ledger: Ledger) -> ScipRoute:
        self._has_asked_scip = True
        heading = f"Fallback: SCIP, because of {self._rewrites.obstacle}"
        return ScipRoute(ledger, self._algebra, self._monitor, heading)

    def _as_read(self, statement: Statement, listen: Listener) -> tuple[Reading, Outcome]:
        def both(reading: Reading, so_far: Outcome) -> None:
            self._local.hear((reading, so_far))
            listen(reading, so_far)

        model = None if self._rewrites.rules else self._model
        try:
            return solve_as_read(model, statement, self._config, self._run, self._monitor, both)
        except Stopped as stop:
            return _stopped(statement.components(), stop)

    @property
    def _may_choose(self) -> bool:
        """Whether the options leave the route to us."""
        config = self._config
        is_default = config.method == config.certificate == "auto"
        return is_default and config.certificate_file is None and config.subsolver is None

    def _as_linear(self, statement: Statement) -> tuple[Reading, Outcome] | None:
        if not self._may_choose or statement.ordered_sets:
            return None
        with suppress(ValueError, Stopped):  # reading the model meets each again, and names it
            if (linear := sparse_binary_objective(statement, self._algebra)) is not None:
                self._rewrites.through(linear, ledger := self._ledger(), self._show, 0)
                if ledger.is_settled:
                    return ledger.reading, ledger.outcome()
        self._forget_route()
        return None

    def _as_read_with_help(self, statement: Statement) -> tuple[Reading, Outcome]:
        """When one of our general trees stalls on a small model, SCIP gets turns, with our best point."""
        run = self._run
        unchanged = Rewriting("", statement, fidelity=Fidelity.EXACT)
        latest: list[tuple[Reading, Outcome]] = []

        def listen(reading: Reading, so_far: Outcome) -> None:
            latest[:] = [(reading, so_far)]
            known = self._known.best if self._known else so_far
            self._monitor.update(max(so_far.value, known.value), min(so_far.bound, known.bound))

        def standing() -> tuple[float, float] | None:
            is_welcome = latest and run.welcomes_help and len(latest[0][0].variables) <= SMALL
            return (latest[0][1].value, latest[0][1].bound) if is_welcome else None

        def give(turn: Turn) -> None:
            ledger, ((reading, so_far),) = self._ledger(), latest
            ledger.admit(carried_outcome(unchanged, reading, so_far, ledger.reading), Fidelity.RELAXATION)
            heading = "Our tree has stalled, so SCIP gets a turn"
            self._give_turn(ScipRoute(ledger, self._algebra, self._monitor, heading), ledger, turn)

        has_help = self._has_scip and self._may_choose
        with turns_for_scip(run, SMALL, standing, give) if has_help else self._with_short_trees(_SHORT_TREE):
            reading, outcome = self._as_read(statement, listen)
        if not (self._is_cut_short or (self._known and _adds_to(self._known.best, outcome))):
            return reading, outcome
        ledger = self._ledger()
        ledger.admit(carried_outcome(unchanged, reading, outcome, ledger.reading), Fidelity.EXACT)
        if self._is_cut_short:
            self._by_local_search(ledger)
        if ledger.is_proved:
            run.notes.clear()
        return ledger.reading, ledger.outcome()

    def _give_turn(self, scip: ScipRoute, ledger: Ledger, turn: Turn) -> None:
        run, settings = self._run, self._run.settings
        run.settings = self._settings
        try:
            self._local.converge(_BEFORE_TURN)
            # SCIP raises such an error again if it gets the whole model.
            with run.paused(), suppress(ModelError, BackendError):
                scip.solve(turn)
        finally:
            run.settings = settings
        run.interrupted |= ledger.is_proved

    def _show(self, _: Reading, so_far: Outcome) -> None:
        self._latest_bound = so_far.bound
        self._run.interrupted |= self._ledger().is_proved
        self._monitor.update(so_far.value, so_far.bound)

    def _forget_route(self) -> None:
        self._run.notes.clear()
        self._run.welcomes_help = None
        self._local.hear(None)
        self._run.route[:] = self._rewrites.rules

    def _with_turns_for_scip(self, ledger: Ledger) -> AbstractContextManager[None]:
        """Rewrites that stall are paused, so that SCIP gets time and none of their work is lost."""
        if not self._has_scip or self._config.certificate_file is not None or self._is_local:
            return nullcontext()

        def give(turn: Turn) -> None:
            ledger.admit(Outcome(Status.FAILED, None, -math.inf, self._latest_bound), Fidelity.RELAXATION)
            self._give_turn(self._fallback(ledger), ledger, turn)

        def standing() -> tuple[float, float] | None:
            # A tree that gives the model no bound may only be working on a side question.
            has_gap = ledger.best.x is not None and self._latest_bound < math.inf
            is_declined = self._run.welcomes_help is False and has_gap
            return None if is_declined else (ledger.best.value, self._latest_bound)

        return turns_for_scip(self._run, len(ledger.reading.variables), standing, give)


def _adds_to(known: Outcome, outcome: Outcome) -> bool:
    """Whether other routes have shown more than the one that ended with this outcome."""
    if outcome.status in (Status.OPTIMAL, Status.UNBOUNDED, Status.NOT_ATTAINED):
        return known.value > outcome.bound + POINT_GAIN * abs(outcome.bound) + outcome.room
    return known.value > outcome.value or known.bound < outcome.bound


def _stopped(components: Components, stop: Stopped) -> tuple[Reading, Outcome]:
    return unread(components), Outcome(stop.status, None, -math.inf, math.inf)
