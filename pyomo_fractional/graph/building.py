"""The one walk of a Pyomo model, which gives the graph. Params and fixed variables become numbers.

Variables are met in an order on which proof files depend, so it must not change.
"""

from collections.abc import Callable, Generator, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_numeric_types

from ..core.garbage import without_garbage_collection
from ..core.matrices import as_matrix
from ..core.quadratic import Quadratic
from ..modeling.constants import Unreadable, brief, naming, number
from ..modeling.memory import Memory
from ..modeling.objective import FractionalObjectiveData, compact_expression
from ..modeling.quadratic_form import QuadraticForm
from ..modeling.walking import free_variables
from .compiled import LinearConstraints, long_sum
from .components import Components
from .nodes import Expression, Form, Node, Sum, Variable, is_constant, operation
from .statement import DeferredLimit, Goal, Limit, OrderedSet, Statement

Visit: TypeAlias = Generator[Any, Expression, Expression]  # yields Pyomo expressions, and is sent their nodes
Later: TypeAlias = list[tuple[float, Any]]
TERMS_BETWEEN_CHECKS = 10_000  # of the clock: a few milliseconds
LONG_SUM = 200  # terms; in a longer one the squares of single variables are a diagonal
_LIKELY_PENALTY = 1e5  # a square with a larger weight stays a square, where a penalty can be recognised
_SUMS = (pyomo_expr.LinearExpression, pyomo_expr.SumExpression)
_NAMES = {
    pyomo_expr.DivisionExpression: "division",
    pyomo_expr.PowExpression: "power",
    pyomo_expr.MaxExpression: "max",
    pyomo_expr.MinExpression: "min",
}


@without_garbage_collection()
def statement_of(
    components: Components,
    check: Callable[[], None] = lambda: None,
    structured: bool = True,
    memory: Memory | None = None,
) -> Statement:
    """`check` may raise to stop the walk. Without `structured`, no squares are gathered into a diagonal."""
    builder = GraphBuilder(check, structured, memory)
    objective, goal, limits, ordered_sets = components.objective, None, [], []
    found = memory and memory.of_constraints(LinearConstraints)
    rows = found[0].rows(found[1]) if found else None
    compiled = set(rows.constraints if rows else ())
    with naming(objective) as place:
        if objective is not None:
            expression = builder.expression(compact_expression(objective))
            goal = Goal(
                objective.name, (expression,), objective.is_minimizing(), objective, builder.newly_met()
            )
        for place.component in components.constraints:
            if place.component not in compiled:
                limits.append(builder.limit(place.component))
        for place.component in components.ordered_sets:
            items = sorted(place.component.get_items(), key=lambda item: number(item[1]))
            ordered_sets.append(OrderedSet(place.component, [builder.expression(each) for each, _ in items]))
    if rows is None:
        return Statement(goal, limits, tuple(ordered_sets), memory)
    build = builder.limit
    limits += [DeferredLimit(constraint, build) for constraint in rows.constraints]
    return Statement(
        goal, limits, tuple(ordered_sets), memory, (rows, [*map(builder.variable, rows.variables)])
    )


class GraphBuilder:
    def __init__(
        self, check: Callable[[], None] = lambda: None, structured: bool = True, memory: Memory | None = None
    ) -> None:
        self._check, self._memory = check, memory
        self._structured = structured
        self._unchecked = 0
        self._variables: dict[int, Variable] = {}  # by the id of the Pyomo variable
        self._new: list[Variable] = []
        self._divisors: dict[tuple[Any, ...], Sum] = {}  # the linear ones, by their terms
        self._known: dict[int, tuple[Expression, Any]] = {}  # with the Pyomo node, which keeps its id unique

    def newly_met(self) -> list[Variable]:
        """The variables that were met for the first time since the last call."""
        new, self._new = self._new, []
        return new

    def limit(self, constraint: Any) -> Limit:
        try:
            low, body, high = constraint.to_bounded_expression()
        except ValueError as error:
            raise Unreadable("its limits hold variables; split it into two constraints") from error
        body = self.expression(body)
        lower = None if low is None or (end := number(low)) == -np.inf else end
        upper = None if high is None or (end := number(high)) == np.inf else end
        return Limit(constraint, lower, body, upper, self.newly_met())

    def expression(self, root: Any) -> Expression:
        """The visits wait on a stack of our own, so that no depth of nesting overflows Python's."""
        stack: list[tuple[Any, Visit]] = []
        wanted = root
        while True:
            result = self._at_hand(wanted)
            if result is None:
                self._count(1)
                is_sum = isinstance(wanted, pyomo_expr.SumExpression)
                stack.append((wanted, self._sum(wanted) if is_sum else self._other(wanted)))
            while stack:
                try:
                    wanted = stack[-1][1].send(result)
                    break
                except StopIteration as end:
                    source, result = stack.pop()[0], end.value
                    self._known[id(source)] = result, source
                    if isinstance(result, Node) and result.source is None:
                        result.source = source
            else:
                return result

    def _at_hand(self, source: Any) -> Expression | None:
        """A number, a variable, or a node that was built before."""
        if source.__class__ in native_numeric_types:
            return float(source)
        if id(source) in self._known:
            return self._known[id(source)][0]
        if source.__class__ is VarData and not source.fixed:
            return self.variable(source)
        if source.__class__ in _SUMS:
            return None
        if not getattr(source, "is_potentially_variable", bool)():
            return number(source)
        if source.is_variable_type():
            return number(source) if source.fixed else self.variable(source)
        return None

    def variable(self, source: Any) -> Variable:
        if (key := id(source)) not in self._variables:
            self._variables[key] = Variable(1.0, source)
            self._new.append(self._variables[key])
        return self._variables[key]

    def _count(self, terms: int) -> None:
        self._unchecked += terms
        if self._unchecked >= TERMS_BETWEEN_CHECKS:
            self._unchecked = 0
            self._check()

    def _sum(self, source: Any) -> Visit:
        """Simple terms and products of variable factors come first, and then all the others."""
        result = Sum(source)
        constants: list[float] = []
        later: Later = []
        args = source.args
        if len(args) > LONG_SUM and self._fills_from_memory(source, result):
            return result.finished(constants)
        takes_squares = self._structured and len(args) > LONG_SUM
        for start in range(0, len(args), TERMS_BETWEEN_CHECKS):
            chunk = args[start : start + TERMS_BETWEEN_CHECKS]
            self._count(len(chunk))
            for term in self._less_simple_terms(chunk, result, takes_squares):
                if term.__class__ is pyomo_expr.NegationExpression:
                    later.append((-1.0, term.args[0]))
                elif term.__class__ is not pyomo_expr.ProductExpression:
                    later.append((1.0, term))
                elif is_constant(first := (yield (factors := _constant_first(term))[0])):
                    later.append((first, factors[1]))
                else:
                    result.add(1.0, (yield term), constants)
        for weight, term in later:
            node = self._at_hand(term)
            result.add(weight, (yield term) if node is None else node, constants)
        return result.finished(constants)

    def _fills_from_memory(self, source: Any, into: Sum) -> bool:
        known = self._memory and self._memory.of_expression(source, long_sum)
        if (
            not known
            or any(each.fixed for each in known.variables)
            or (numbers := known.coefficients()) is None
        ):
            return False
        variables = np.array([*map(self.variable, known.variables)], dtype=object)
        into.left, into.right, into.products = (
            variables[known.left].tolist(),
            variables[known.right].tolist(),
            numbers.tolist(),
        )
        return True

    def _less_simple_terms(
        self, args: Sequence[Any], into: Sum, takes_squares: bool
    ) -> Generator[Any, None, None]:
        """The hot loop: c * x, c * x * y and perhaps c * x**2 go into the blocks, and the rest is yielded."""
        linear, met, numeric = into.linear, self._variables.get, native_numeric_types
        monomial, product, power = (
            pyomo_expr.MonomialTermExpression,
            pyomo_expr.ProductExpression,
            pyomo_expr.PowExpression,
        )
        for term in args:
            kind = term.__class__
            if kind is monomial:
                weight, x = term.args
                if weight.__class__ in numeric and not x.fixed:
                    variable = met(id(x)) or self.variable(x)
                    linear[variable] = linear.get(variable, 0.0) + float(weight)
                    continue
            elif kind is VarData and (seen := met(id(term))):
                linear[seen] = linear.get(seen, 0.0) + 1.0
                continue
            elif kind is product and term.args[0].__class__ is monomial:
                first, y = term.args
                weight, x = first.args
                weight = number(weight) if weight.__class__ is ParamData else weight
                if weight.__class__ in numeric and (left := met(id(x))) and (right := met(id(y))):
                    into.left.append(left)
                    into.right.append(right)
                    into.products.append(float(weight))
                    continue
            elif takes_squares and (kind is power or (kind is product and term.args[1].__class__ is power)):
                weight, square = (1.0, term) if kind is power else term.args
                x, exponent = square.args
                is_square = x.__class__ is VarData and exponent.__class__ in numeric and exponent == 2
                if (
                    is_square
                    and weight.__class__ in numeric
                    and abs(weight) < _LIKELY_PENALTY
                    and not x.fixed
                ):
                    into.left.append(self.variable(x))
                    into.right.append(into.left[-1])
                    into.products.append(float(weight))
                    continue
            yield term

    def _other(self, source: Any) -> Visit:
        if isinstance(source, QuadraticForm):
            return self._form(source)
        if isinstance(source, FractionalObjectiveData):
            return (yield compact_expression(source))
        if source.is_named_expression_type():
            if source.args[0] is None:
                raise Unreadable(f"the Expression '{source.name}' is empty; give it a value")
            return (yield source.args[0])
        if isinstance(source, pyomo_expr.NegationExpression):
            return -(yield source.args[0])
        if isinstance(source, pyomo_expr.ProductExpression):
            first, second = _constant_first(source)
            return (yield first) * (yield second)
        if isinstance(source, pyomo_expr.Expr_ifExpression):
            return (yield from self._choice(*source.args))
        is_function = isinstance(source, pyomo_expr.UnaryFunctionExpression)
        name = source.getname() if is_function else _NAMES.get(source.__class__, "unknown operation")
        args = []
        for arg in source.args if is_function or source.__class__ in _NAMES else free_variables(source):
            args.append((yield arg))
        if name == "division" and args[1] == 0:
            raise Unreadable(f"it divides by {brief(source.args[1])}, which is 0; change that denominator")
        if all(map(is_constant, args)):
            # Its arguments may still hold variables, as in an Expr_if whose other branch has some.
            return number(
                source.create_node_with_local_data(tuple(args)) if free_variables(source) else source
            )
        if name == "division":
            args[1] = self._first_alike(args[1])
        return operation(name, *args)

    def _first_alike(self, divisor: Expression) -> Expression:
        """A total that is typed anew under each share, as in x[i] / sum(x), becomes one node."""
        if not isinstance(divisor, Sum) or divisor.terms or divisor.products:
            return divisor
        key = divisor.constant, divisor.constant_error, *divisor.linear, *divisor.linear.values()
        return self._divisors.setdefault(key, divisor)

    def _choice(self, test: Any, then: Any, otherwise: Any) -> Visit:
        """Any condition becomes comparisons with 0. A branch that the constants rule out is not visited."""
        if isinstance(test, pyomo_expr.InequalityExpression | pyomo_expr.RangedExpression):
            is_strict = test.strict if len(test.args) > 2 else (test.strict,)
            comparisons = []
            for left, right, strict in zip(test.args, test.args[1:], is_strict, strict=False):
                comparisons.append(("if<" if strict else "if<=", (yield left) - (yield right)))
        elif isinstance(test, pyomo_expr.EqualityExpression):
            comparisons = [("if<=", abs((yield test.args[0]) - (yield test.args[1])))]
        else:  # a number, or a truth value, holds unless it is 0
            comparisons, then, otherwise = [("if<=", abs((yield test)))], otherwise, then
        holds = [operation(name, excess, 1.0, 0.0) for name, excess in comparisons]
        if 0.0 in holds or all(map(is_constant, holds)):
            return (yield otherwise if 0.0 in holds else then)
        result, other = (yield then), (yield otherwise)
        for name, excess in reversed(comparisons):
            result = operation(name, excess, result, other)
        return result

    def _form(self, source: QuadraticForm) -> Expression:
        variables, function = source._read()
        free = np.array([not variable.fixed for variable in variables])
        if not free.all():
            constant, slope = function.with_gradient(
                np.array([number(v) if v.fixed else 0.0 for v in variables])
            )
            if not free.any():
                return constant
            matrix = None if function.matrix is None else as_matrix(function.matrix[free][:, free])
            function = Quadratic(slope[free], constant, function.factors[:, free], function.signs, matrix)
        return Form([*map(self.variable, compress(variables, free.tolist()))], function, source)


def _constant_first(product: Any) -> tuple[Any, Any]:
    left, right = product.args
    is_fixed = right.__class__ in native_numeric_types or not right.is_potentially_variable()
    return (right, left) if is_fixed else (left, right)
