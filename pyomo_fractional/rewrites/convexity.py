"""Any model restated by its curvature: convex terms become cones, and nonconvex limits are set apart.

A nonconvex limit on a quadratic or on abs() terms is kept, for a tree to branch on. Any other is left out,
which still gives a bound, and the optimum if the best point happens to meet it.
"""

from collections.abc import Iterator
from typing import Any

from ..core.quadratic import Quadratic
from ..graph.algebra import Algebra
from ..graph.curvature import CONCAVE, CONVEX, Curvature, Curvatures, Kind
from ..graph.nodes import Expression, degree_of, exponent_of, name_of, total
from ..graph.statement import Goal, Limit, Nonconvex, Statement
from ..graph.walks import described
from ..modeling.constants import naming
from ..reading.expressions import quadratic_of
from .contract import Rewriting
from .epigraphs import Epigraphs

_NAMES = {
    Kind.MAX: "max or min",
    Kind.MONOMIAL: "powers",
    Kind.NORM: "norms",
    Kind.EXP: "exponentials",
    Kind.LOG: "logarithms",
    Kind.LOG_SUM_EXP: "log-sum-exp",
}


def by_curvature(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """If no constraint has to be left out."""
    restating = _Restating(statement, algebra)
    return None if restating.left_out else restating.rewriting()


def without_hard_limits(statement: Statement, algebra: Algebra) -> Rewriting | None:
    restating = _Restating(statement, algebra)
    return restating.rewriting() if restating.left_out else None


class _Restating:
    def __init__(self, statement: Statement, algebra: Algebra) -> None:
        self._statement, self._algebra = statement, algebra
        self._curvatures = Curvatures(algebra, self._quadratic)
        self._epigraphs = epigraphs = Epigraphs(self._curvatures)
        self.left_out: list[Any] = []
        self._limits: list[Limit] = []
        self._reasons: dict[str, str] = {}  # why a constraint is not convex, by its name
        with naming(statement.objective) as place:
            epigraphs.owner = statement.objective
            self._goals = tuple(self._goal(goal, statement.sign) for goal in statement.goals)
            for limit in statement.constraints:
                place.component = epigraphs.owner = limit
                self._limits += self._restated(limit)

    def rewriting(self) -> Rewriting | None:
        statement, epigraphs = self._statement, self._epigraphs
        if self._limits == statement.constraints and not epigraphs.has_changed:
            return None
        kinds = ", ".join(_NAMES[kind] for kind in epigraphs.kinds if kind in _NAMES)
        kept = [each for each in self._limits if isinstance(each, Nonconvex)]
        words = [f"convex terms become cones ({kinds})"] if kinds else []
        obstacle = ""
        for owner, node in [*epigraphs.kinds.values()][:1]:
            obstacle = f"{owner.ctype.__name__} '{owner.name}': our cones for {described(node)} leave a gap."
        for limits, fate in ((kept, "is relaxed and checked"), (self.left_out, "is left out")):
            if limits:
                words.append(
                    f"the nonconvex side of '{limits[0].name}'{' and others' if limits[1:] else ''} {fate}"
                )
                obstacle = f"Constraint '{limits[0].name}': {self._reasons[limits[0].name]}."
        goal = statement.objective and Goal(statement.objective.name, self._goals, statement.sign < 0)
        restated = Statement(goal, self._limits + epigraphs.limits)
        text = ", and ".join(words) or "constraints are stated by their curvature"
        return Rewriting(text, restated, is_last=True, obstacle=obstacle)

    def _quadratic(self, expression: Expression) -> Quadratic:
        run = self._algebra.run
        quadratic = quadratic_of(expression, run.check_at_node)
        run.check_at_node(quadratic.size)
        return quadratic

    def _goal(self, goal: Expression, sign: float) -> Expression:
        """A lone ratio stays one, for the methods that exploit it. So does a ratio that is not concave."""
        if degree_of(goal) <= 2:
            return goal
        wanted = CONCAVE.times(sign)
        parts = self._algebra.as_quotient(goal)
        if parts is None or not all(map(self._has_curvature, parts)):
            goal = self._epigraphs.readable(goal, wanted)
        terms, constant = self._algebra.summands(goal)
        return total([(w, self._ratio(node, wanted.times(w))) for w, node in terms], constant)

    def _has_curvature(self, part: Expression) -> bool:
        return degree_of(part) <= 2 or bool(self._curvatures(part))

    def _ratio(self, node: Expression, wanted: Curvature) -> Expression:
        if name_of(node) != "division":
            return node
        top, bottom = node.args
        if degree_of(bottom) > 2:
            is_read = exponent_of(bottom) == 0.5 and degree_of(bottom.args[0]) <= 2
            bottom = (
                bottom if is_read else self._epigraphs.readable(bottom, self._curvatures(bottom) or CONVEX)
            )
        if degree_of(top) > 2:
            top = self._epigraphs.readable(top, wanted.times(self._algebra.evident_sign(node.args[1]) or 1))
        return node if (top, bottom) == node.args else top / bottom

    def _restated(self, limit: Limit) -> Iterator[Limit]:
        if degree_of(limit.body) <= 1:
            yield limit
            return
        parts = self._algebra.as_quotient(limit.body)
        if parts is not None and max(map(degree_of, parts)) <= 1:
            yield limit  # it is a row, once the sign of its denominator is proved
            return
        for end, side in ((limit.lower, 1.0), (limit.upper, -1.0)):
            if end is not None:
                yield from self._nonnegative(side * (limit.body - end), limit)

    def _nonnegative(self, slack: Expression, limit: Limit) -> Iterator[Limit]:
        """The limits that stand for slack >= 0."""
        curvatures, algebra = self._curvatures, self._algebra
        parts = algebra.as_quotient(slack)
        if parts is not None and (sign := curvatures.sign(parts[1])):
            product = sign * parts[0]
            if CONCAVE in curvatures(product) or CONCAVE not in curvatures(slack):
                slack = product
        if CONCAVE in curvatures(slack):
            if (
                (limit.lower is None or limit.upper is None)
                and parts is None
                and self._epigraphs.readable(slack, CONCAVE) is slack
            ):
                yield limit
            else:
                yield Limit(limit, 0.0, self._epigraphs.readable(slack, CONCAVE), None)
            return
        if algebra.is_nonnegative(slack):
            return
        slack = self._without_root(slack)
        misfits = [
            node
            for w, node in curvatures.by_degree(slack)[1]
            if CONCAVE not in curvatures.of_term(node).times(w)
        ]
        hard = [node for node in misfits if name_of(node) != "abs" or degree_of(node.args[0]) > 1]
        culprit = described((hard or misfits)[0]) if misfits else "a quadratic"
        self._reasons.setdefault(limit.name, f"{culprit} makes it nonconvex")
        if hard:
            self.left_out.append(limit)
        else:
            yield Nonconvex(limit, 0.0, self._epigraphs.readable(slack, CONCAVE), None)

    def _without_root(self, slack: Expression) -> Expression:
        """sqrt(quadratic) >= c, for a constant c >= 0, is quadratic >= c^2."""
        terms, constant = self._algebra.summands(slack)
        if len(terms) == 1 and terms[0][0] > 0 >= constant and exponent_of(terms[0][1]) == 0.5:
            return terms[0][1].args[0] - (constant / terms[0][0]) ** 2
        return slack
