"""`report`: what a solve found, and which limits bind at the model's present point."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checking.evaluation import Evaluator
from ..checking.ledger import Ledger
from ..checking.typed_point import TypedPoint
from ..core.errors import ModelError, OptionError
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.settings import Settings
from ..core.tolerances import INTEGRALITY, NEGLIGIBLE, NOISE_FLOOR, POINT_GAIN, SUM_ROUNDING
from ..core.trust import own_floating_point_rules
from ..graph.algebra import Algebra
from ..graph.building import statement_of
from ..graph.components import components_of
from ..graph.nodes import Expression, name_of
from ..graph.statement import Statement
from ..graph.walks import as_typed, bottom_up, operations_of
from ..modeling.memory import token_of
from ..reading.units import typed_units
from ..rewrites.definitions import definitions
from ..scip.points import TOLERANCE
from .duals import Multipliers, multipliers_at
from .progress import figure, relative_gap
from .report_view import Report, Table
from .verify import verify


def report(model: Any, results: Any, certificate_file: str | os.PathLike[str] | None = None) -> Report:
    """Sum up a solve, at the values that the model's variables hold now.

    Args:
        model: The model that was solved. It is not changed.
        results: What `solve` returned, on either of Pyomo's interfaces.
        certificate_file: A proof file. It is verified, and the present point is held to its bound.

    Returns:
        An object that prints as text, and shows as HTML in a notebook. Its `tables()` are DataFrames. It has
        the attributes `status`, `value`, `bound`, `gap` and `is_feasible`. With a proof file, `is_verified`
        says whether the point is feasible and within the gap.

    Raises:
        ModelError: The results belong to another model.
        OptionError: The results are not this solver's.
        CertificateError: The proof file does not prove its bound for this model.
    """
    info: Any = getattr(results, "extra_info", None)
    if not getattr(info, "history", None):
        raise OptionError("report() needs the results of SolverFactory('regioncheck').solve(model).")
    last, stamp, status = info.history[-1], getattr(info, "_model", {}), _status_of(results)
    with own_floating_point_rules():
        point = _Point(model)
        is_unmoved = point.value is not None and last.value is not None
        is_unmoved = is_unmoved and math.isclose(
            point.value or 0.0, last.value, rel_tol=POINT_GAIN, abs_tol=NEGLIGIBLE
        )
        is_copy = is_unmoved and stamp.get("constraints", point.count) == point.count
        if not (is_copy or stamp.get("token") == token_of(model)):
            raise ModelError(
                f"These results are not those of model '{model.name}'. They come from another model, whose "
                "constraints or objective value differ; solve this one, or load their solution into it."
            )
        bound = last.bound if certificate_file is None else verify(model, certificate_file)
        has_point = point.value is not None and (last.value is not None or certificate_file is not None)
        value = point.value if has_point else None
        gap = math.inf if value is None else relative_gap(point.sign * value, point.sign * bound)
        miss, culprit, is_feasible = point.worst_violation() if has_point else (0.0, "", False)
        is_optimum = is_unmoved and is_feasible and status in ("optimal", "locallyOptimal")
        tables = point.tables(is_optimum) if has_point else point.tables(False, is_empty=True)
    summary = [("Status", status), ("Message", info.message)]
    summary += [("Value", figure(value, ".9g")), ("Bound", figure(bound, ".9g")), ("Gap", figure(gap, ".1e"))]
    if has_point:
        verdict = "within the tolerance" if is_feasible else "so the point is NOT feasible"
        summary.append(("Worst violation", f"{miss:.1e} in {culprit}, {verdict}" if miss else "none"))
    if last.value is not None and not is_unmoved:
        summary.append(("Note", f"The model no longer holds the solve's point, of value {last.value:.9g}."))
    is_verified = None
    if certificate_file is not None:
        asked = max(stamp.get("rel_gap", Settings.rel_gap), last.gap if status == "optimal" else 0.0)
        is_verified = is_feasible and gap <= asked * (1 + NOISE_FLOOR)
        verdict = "is feasible and within the gap" if is_verified else "is NOT shown to be optimal"
        summary.append(("Proof", f"The file proves the bound, and the point {verdict}."))
    tables["conflict"] = Table(("name",), [(name,) for name in getattr(info, "conflict", ())])
    return Report(status, value, bound, gap, is_feasible, is_verified, summary, tables)


def _status_of(results: Any) -> str:
    if not hasattr(results, "solution_status"):
        return str(results.solver.termination_condition)
    if results.solution_status.name == "optimal":
        return "optimal"
    ending = results.termination_condition.name
    return {"convergenceCriteriaSatisfied": "locallyOptimal", "unknown": "feasible"}.get(ending, ending)


class _Point:
    """The present point. Its `value` is None if a variable has none, or the objective is undefined."""

    def __init__(self, model: Any) -> None:
        run = Run(Settings())
        self._statement = statement = statement_of(components_of(model))
        self._algebra, self._reading = Algebra(run), Ledger(statement, run).reading
        self.sign, self.count, reading = statement.sign, len(statement.constraints), self._reading
        self._units, self._x = typed_units(statement, reading, self._algebra), reading.present_point()
        self._room = TOLERANCE * (np.abs(self._x) + 0.1 * self._units) * ~reading.problem.feasible.is_integer
        self._evaluate = Evaluator(reading.variables, self._x, self._room)
        self._typed = TypedPoint(reading, self._x, self._units, TOLERANCE)
        value = self.sign * self._typed.objective()[0]
        is_set = all(each is None or each.value is not None for each in reading.variables)
        self.value = value if is_set and math.isfinite(value) else None

    def worst_violation(self) -> tuple[float, str, bool]:
        """Its size and its owner; and whether all are within their tolerances."""
        feasible, x = self._reading.problem.feasible, self._x
        outside = np.maximum(feasible.lower - x, x - feasible.upper)
        parts = np.abs(x - np.round(x)) * feasible.is_integer
        is_inside = (outside <= self._room).all() and (parts <= INTEGRALITY).all()
        column = int(np.maximum(outside, parts).argmax())
        misses = [(max(outside[column], parts[column]), self._reading.variables[column])]
        for limit, height, _ in self._heights():
            ends = ((limit.lower, -1), (limit.upper, 1))
            misses += [
                (side * (height - end), limit)
                for end, side in ends
                if end is not None and SUM_ROUNDING * abs(end) < side * (height - end) < math.inf
            ]
        miss, owner = max(misses, key=lambda each: each[0])
        return (
            max(float(miss), 0.0),
            getattr(owner, "name", ""),
            bool(is_inside) and self._typed.violation() is None,
        )

    def tables(self, is_optimum: bool, is_empty: bool = False) -> dict[str, Table]:
        reading, constraints, bounds = self._reading, [], []
        outcome = Outcome(Status.OPTIMAL, self._x, 0.0, 0.0, units=self._units)
        found = multipliers_at(outcome, reading) if is_optimum else None
        prices = found if isinstance(found, Multipliers) else None
        for limit, height, error in () if is_empty else self._heights():
            end = next(
                (end for end in (limit.lower, limit.upper) if end is not None and abs(height - end) <= error),
                None,
            )
            if end is not None:
                constraints.append((limit.name, height, end, prices and prices.duals[limit.typed]))
        feasible = reading.problem.feasible
        for side, ends in () if is_empty else (("lower", feasible.lower), ("upper", feasible.upper)):
            for column in np.flatnonzero(
                (np.abs(self._x - ends) <= self._room) & ~feasible.is_integer
            ).tolist():
                variable = reading.variables[column]
                cost = prices and prices.reduced_costs.get(id(variable), 0.0)
                bounds.append((variable.name, side, float(ends[column]), cost))
        ratios = [] if is_empty else [*self._ratios()]
        return {
            "ratios": Table(("name", "numerator", "denominator", "ratio"), ratios),
            "constraints": Table(
                ("name", "value", "limit", "dual"), sorted(constraints, key=lambda row: -abs(row[3] or 0.0))
            ),
            # A variable that is simply not used says least.
            "bounds": Table(
                ("name", "side", "bound", "reduced cost"),
                sorted(bounds, key=lambda row: (not row[2], -abs(row[3] or 0.0))),
            ),
        }

    def _heights(self) -> Iterator[tuple[Any, float, float]]:
        for limit in self._statement.constraints:
            yield limit, *self._evaluate(as_typed(limit.body))

    def _ratios(self) -> Iterator[tuple[str, float, float, float]]:
        """Those of the objective and of the constraints. One that was multiplied out is divided again."""
        statement: Statement = self._statement
        goals: tuple[Expression, ...] = statement.goals
        if goals and not any(map(self._algebra.divides, statement.expressions())):
            goals = rewriting.statement.goals if (rewriting := definitions(statement, self._algebra)) else ()
        owners = [(statement.objective.name, goals)] if goals else []
        for name, roots in owners + [
            (each.name, (each.body,)) for each in statement.constraints if self._algebra.divides(each.body)
        ]:
            own = [
                node for node in bottom_up(*roots, operands=_outside_ratios) if name_of(node) == "division"
            ]
            for number, node in enumerate(own, 1):
                top, bottom = (self._evaluate(as_typed(part))[0] for part in node.args)
                yield (
                    f"{name}, ratio {number}" if own[1:] else name,
                    top,
                    bottom,
                    top / bottom if bottom else math.nan,
                )


def _outside_ratios(node: Any) -> Any:
    return () if node.name == "division" else operations_of(node)
