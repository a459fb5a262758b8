"""Gurobi: nonconvex and mixed-integer quadratic programs. It is optional, so it is imported late."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array, dense
from ..core.errors import BackendError
from ..core.feasible_set import FeasibleSet
from ..core.problem import Ratio
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.tolerances import BACKEND_TOLERANCE
from .answer import GlobalAnswer

_TOLERANCES = ("FeasibilityTol", "OptimalityTol", "IntFeasTol")
_LIMITS = ("TimeLimit", "NodeLimit", "WorkLimit")
_TOO_LARGE = 10010  # Gurobi's code for a model beyond a size-limited licence
_MOST_UNLICENSED = 2000  # variables of a linear model under that licence
_NOT_FOR_PRODUCTION = (
    "Gurobi took part under its size-limited pip licence, which is not for production use; "
    "use_gurobi=False keeps it out."
)


def _library() -> Any:
    try:
        import gurobipy
    except ImportError as error:
        raise BackendError("Gurobi is not installed (pip install gurobipy)") from error
    return gurobipy


@contextmanager
def _translated() -> Iterator[Any]:
    library = _library()
    try:
        yield library
    except library.GurobiError as error:
        if error.errno == _TOO_LARGE:
            raise BackendError(
                "the model is too large for Gurobi's size-limited licence, which allows 200 variables "
                "with quadratic terms (install a full licence)"
            ) from error
        raise BackendError(f"Gurobi failed or has no valid licence: {error}") from error


class _Session:
    """The one environment of a solve, since each takes a licence token."""

    def __init__(self) -> None:
        self.users = _names_in_parameter_file()
        wants_log = self.users & {"outputflag", "logfile", "logtoconsole"}
        quiet = {} if self.users & {"outputflag", "logtoconsole"} else {"LogToConsole": 0}
        with _translated() as library:
            self.environment = library.Env(params=quiet if wants_log else {"OutputFlag": 0})

    @cached_property
    def is_size_limited(self) -> bool:
        """Whether the licence is the one that pip installs, which Gurobi shows only by refusing a model."""
        library = _library()
        with library.Model(env=self.environment) as probe:
            probe.Params.OutputFlag = 0
            probe.addMVar(_MOST_UNLICENSED + 1)
            try:
                probe.optimize()
            except library.GurobiError as error:
                return error.errno == _TOO_LARGE
        return False

    def close(self) -> None:
        self.environment.dispose()


def _names_in_parameter_file() -> set[str]:
    """The parameters in gurobi.env, whose values Gurobi reads itself."""
    try:
        text = Path("gurobi.env").read_bytes().decode("latin-1")
    except OSError:
        return set()
    return {name.lower() for name in re.findall(r"^[ \t]*(\w+)[ \t]+\S", text, re.MULTILINE)}


def require(run: Run) -> None:
    """Raise BackendError unless Gurobi starts."""
    run.shared(_Session)


class GlobalModel:
    """A feasible set, given an objective once, and then solved in one or more instalments.

    The user's gurobi.env wins over our defaults, and the options of the solve over both.
    """

    def __init__(self, feasible: FeasibleSet, run: Run) -> None:
        if not run.settings.use_gurobi:
            raise BackendError("this needs Gurobi, which use_gurobi=False keeps out")
        session = run.shared(_Session)
        is_unasked = run.settings.certificate == "auto"
        if is_unasked and _NOT_FOR_PRODUCTION not in run.notices and session.is_size_limited:
            run.notices.append(_NOT_FOR_PRODUCTION)
        self._run = run
        self._nodes = 0
        with _translated() as library:
            self._library = library
            self._users = session.users
            self._model = model = library.Model(env=session.environment)
            self._suggest(NonConvex=2, **dict.fromkeys(_TOLERANCES, BACKEND_TOLERANCE))
            if run.settings.threads:
                model.Params.Threads = run.settings.threads
            if run.settings.seed:
                model.Params.Seed = run.settings.seed % 2_000_000_000  # Gurobi takes no larger seed
            self._user_limits = {name: getattr(model.Params, name) for name in _LIMITS}
            self._is_nonconvex = False
            self.tolerance = max(getattr(model.Params, name) for name in _TOLERANCES)
            kinds = np.full(feasible.size, "C")
            kinds[list(feasible.integers)] = "I"
            self._x = model.addMVar(feasible.size, lb=feasible.lower, ub=feasible.upper, vtype=kinds)
            rows = sparse.csr_matrix(feasible.rows)
            low = feasible.row_lower
            high = feasible.row_upper
            for sense, limits, chosen in (
                ("=", low, low == high),
                (">", low, low < high),
                ("<", high, low < high),
            ):
                used = np.flatnonzero(chosen & np.isfinite(limits))
                if len(used):
                    model.addMConstr(rows[used], self._x, sense, limits[used])
            for cone in feasible.cones:
                self._add_cone(dense(cone))

    def aim_at(self, objective: Quadratic, lifted: bool) -> None:
        """Maximise a quadratic. `lifted` names its factors, and its matrix, which must be concave."""
        with _translated():
            if not objective.negated.is_convex:
                self._expect_nonconvexity()
            expression = objective.linear @ self._x + objective.constant
            if lifted:
                images = self._free(len(objective.signs))
                self._model.addConstr(images == objective.factors @ self._x)
                expression += images @ np.diag(objective.signs) @ images
                if objective.matrix is not None:
                    cost = self._model.addVar()
                    self._model.addConstr(self._x @ -dense(objective.matrix) @ self._x <= cost)
                    expression -= cost
            elif not objective.is_affine:
                expression += self._x @ objective.curvature @ self._x
            self._model.setObjective(expression, self._library.GRB.MAXIMIZE)

    def aim_at_sum(self, ratios: list[Ratio], weights: list[float], floors: list[float]) -> None:
        """Maximise a weighted sum of ratios whose denominators are at least `floors`."""
        with _translated():
            self._expect_nonconvexity()
            model = self._model
            terms = self._free(len(ratios))
            for term, ratio, floor in zip(terms.tolist(), ratios, floors, strict=True):
                denominator = model.addVar(lb=floor)
                model.addConstr(denominator == self._expression(ratio.denominator))
                if ratio.root:
                    square = denominator
                    denominator = model.addVar(lb=floor**0.5)
                    model.addConstr(denominator * denominator == square)
                numerator = model.addVar(lb=-np.inf)
                model.addConstr(numerator == self._expression(ratio.numerator))
                model.addConstr(term * denominator == numerator)
            model.setObjective(np.array(weights) @ terms, self._library.GRB.MAXIMIZE)

    def solve(
        self,
        work: float = np.inf,
        good_value: float = np.inf,
        good_bound: float = -np.inf,
        rel_gap: float = 0.0,
        abs_gap: float = 0.0,
    ) -> GlobalAnswer:
        """Stop early at a point as high as `good_value`, or at a bound as low as `good_bound`."""
        self._suggest(BestObjStop=good_value, BestBdStop=good_bound, MIPGap=rel_gap, MIPGapAbs=abs_gap)
        answer = self._optimized(work)
        answer.record_in(self._run, self._nodes)
        self._nodes = answer.nodes
        return answer

    def test_level(
        self, level: float, room: float, may_shrink: bool = True, work: float = np.inf
    ) -> GlobalAnswer:
        """Stop as soon as the objective is known to pass the level, or not to. A known point is `room` below.

        The bound includes a margin for Gurobi's tolerances. If that `may_shrink`, it fits into a fine gap.
        """
        margin = max(
            min(10 * self.tolerance, room / 5 if may_shrink else np.inf),
            10 * (self.tolerance - BACKEND_TOLERANCE),  # a user's coarser tolerances always count
        )
        answer = self.solve(work, good_value=level + margin, good_bound=level - 2 * margin)
        # A bound well below the known point is an error, and no proof.
        is_credible = answer.bound >= level - 1.01 * room - 1e3 * BACKEND_TOLERANCE
        return replace(answer, bound=answer.bound + margin if is_credible else np.inf)

    def _optimized(self, work: float) -> GlobalAnswer:
        run = self._run
        with _translated() as library:
            model = self._model
            codes = library.GRB
            ours = dict(zip(_LIMITS, (run.remaining(), max(run.nodes_left(), 0), work), strict=True))
            for name, limit in ours.items():
                model.setParam(name, min(limit, self._user_limits[name]))
            watched = [getattr(codes.Callback, name) for name in ("MIP", "PRESOLVE", "SIMPLEX", "BARRIER")]

            def watch(running: Any, where: int) -> None:
                if where in watched and not run.keep_going():
                    running.terminate()

            model.optimize(watch)
            status = model.Status
            x = np.array(self._x.X) if model.SolCount else None
            count = int(getattr(model, "NodeCount", 0))
            if status == codes.INFEASIBLE:
                return GlobalAnswer(None, -np.inf, True, count)
            if status in (codes.UNBOUNDED, codes.INF_OR_UNBD):
                return GlobalAnswer(x, np.inf, True, count, unbounded=True)
            limits = dict(zip((codes.TIME_LIMIT, codes.NODE_LIMIT, codes.WORK_LIMIT), _LIMITS, strict=True))
            paused = status in (*limits, codes.INTERRUPTED)
            bound = np.inf
            if status == codes.OPTIMAL:
                bound = max(getattr(model, "ObjBound", model.ObjVal), model.ObjVal)
                bound = bound if bound < codes.INFINITY else model.ObjVal
            elif model.IsMIP or count:
                sound = paused or status == codes.USER_OBJ_LIMIT
                bound = getattr(model, "ObjBound", np.inf) if sound else np.inf
            elif status == codes.USER_OBJ_LIMIT:
                bound = getattr(model, "ObjBound", np.inf)
            bound = bound if abs(bound) < codes.INFINITY else np.inf
            trouble = None
            if status in limits and self._user_limits[limits[status]] < ours[limits[status]]:
                trouble = f"Gurobi reached the {limits[status]} that gurobi.env sets"
            elif not paused and status not in (codes.OPTIMAL, codes.USER_OBJ_LIMIT):
                trouble = f"Gurobi ended with the status '{self._in_words(status)}'"
            if self._is_nonconvex and model.Params.PSDTol > 0:
                bound = np.inf
                trouble = "Gurobi's bound on a nonconvex model needs PSDTol 0, which gurobi.env changes"
            finished = not paused or trouble is not None
            return GlobalAnswer(
                x, bound, finished, count, interrupted=status == codes.INTERRUPTED, trouble=trouble
            )

    def close(self) -> None:
        self._model.dispose()

    def _suggest(self, **parameters: float) -> None:
        with _translated():
            for name, value in parameters.items():
                if name.lower() not in self._users:
                    self._model.setParam(name, value)

    def _expect_nonconvexity(self) -> None:
        """Within PSDTol, Gurobi takes a nonconvex model for convex, and then its bound is false."""
        self._is_nonconvex = True
        self._suggest(PSDTol=0.0)

    def _in_words(self, status: int) -> str:
        codes = self._library.GRB.Status
        names = (name for name in dir(codes) if name.isupper() and getattr(codes, name) == status)
        return next(names, f"number {status}").lower().replace("_", " ")

    def _add_cone(self, cone: Array) -> None:
        """In a form that Gurobi sees to be convex, with few new variables, since a licence may count them."""
        model = self._model
        height = float(cone[0, -1])
        if cone[0, :-1].any() or height < 0:
            height = model.addVar()
            model.addConstr(height == cone[0, :-1] @ self._x + cone[0, -1])
            if cone[1:, -1].any():
                image = self._free(len(cone) - 1)
                model.addConstr(image == cone[1:, :-1] @ self._x + cone[1:, -1])
                model.addConstr(image @ image <= height * height)
                return
        model.addConstr(self._expression(Quadratic.of_squares(cone[1:])) <= height * height)

    def _free(self, count: int) -> Any:
        return self._model.addMVar(count, lb=-np.inf)

    def _expression(self, quadratic: Quadratic) -> Any:
        expression = quadratic.linear @ self._x + quadratic.constant
        return expression if quadratic.is_affine else expression + self._x @ quadratic.curvature @ self._x
