"""`FractionalObjective`: a Pyomo Objective that is a ratio, or a sum of ratios."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from pyomo.core import minimize
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.disable_methods import disable_methods
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import Initializer, InitializerBase
from pyomo.core.base.objective import IndexedObjective, Objective, ObjectiveData, ScalarObjective
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable, native_numeric_types, value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from ..core.errors import ModelError
from .walking import nodes_in


class FractionalObjectiveData(ObjectiveData):
    """Holds an expression of stock nodes, in which QuadraticForms are written out only on demand."""

    __slots__ = ("_compact", "_expanded")

    def __init__(self, expr: Any = None, sense: Any = minimize, component: Any = None) -> None:
        self._compact = expr
        self._expanded: Any = False
        ObjectiveData.__init__(self, expr, sense, component)

    def set_value(self, expr: Any) -> None:
        if isinstance(expr, tuple | list):
            if len(expr) != 2:
                raise ModelError(f"Objective '{self.name}': a rule must return (numerator, denominator).")
            expr = _ratios(self.name, *expr)
        super().set_value(expr)
        self._compact = expr
        self._expanded = False

    @property
    def args(self) -> Any:
        # It lists each form with the terms that were written out, since update() gives a form new ones.
        is_current = isinstance(self._expanded, list) and all(
            form.args[0] is terms for form, terms in self._expanded
        )
        if self._compact is not None and not is_current:
            present = [
                (node, node.args[0]) for node in nodes_in(self._compact) if isinstance(node, _form_class())
            ]
            super().set_value(written_out(self._compact))
            self._expanded = present
        return super().args

    def __call__(self, exception: Any = True) -> Any:
        if self._compact is None:
            return super().__call__(exception)
        strict = exception is not False
        try:
            return value(_with_forms_as(self._compact, lambda form: form(strict)), exception=strict)
        except TypeError:
            if strict:
                raise
            return None  # a variable of a QuadraticForm has no value

    @property
    def numerator(self) -> Any:
        """The numerator of the present expression; a list for a sum of ratios."""
        return self._part(0)

    @property
    def denominator(self) -> Any:
        """The denominator of the present expression; a list for a sum of ratios."""
        return self._part(1)

    def _operands(self) -> tuple[Any]:
        return (self._compact,)

    def _part(self, side: int) -> Any:
        pairs = _pairs(self._compact)
        return pairs[0][side] if len(pairs) == 1 else [pair[side] for pair in pairs]


@ModelComponentFactory.register("A ratio, or a sum of ratios, that is minimized or maximized.")
class FractionalObjective(Objective):
    """An Objective of the form numerator / denominator.

    Args:
        *indexes: Sets, for an indexed objective.
        numerator: A number, a Pyomo expression, a `QuadraticForm`, or a rule that returns one.
            A list gives a sum of ratios.
        denominator: Likewise; a list of the same length for a sum.
        **options: Those of Pyomo's Objective. The default `sense` is minimize. In place of the two
            parts, `rule` or `expr` may give the pair (numerator, denominator).

    Raises:
        ModelError: One part is missing or is no expression, or the lists differ in length.
    """

    _ComponentDataClass = FractionalObjectiveData

    def __new__(cls, *indexes: Any, **options: Any) -> Any:
        if cls is not FractionalObjective:
            return super().__new__(cls)
        scalar = not indexes or (len(indexes) == 1 and indexes[0] is UnindexedComponent_set)
        return super().__new__(AbstractScalarFractionalObjective if scalar else IndexedFractionalObjective)

    def __init__(self, *indexes: Any, numerator: Any = None, denominator: Any = None, **options: Any) -> None:
        whole = [key for key in ("rule", "expr") if options.get(key) is not None]
        if (numerator is None) != (denominator is None) or (numerator is not None and whole):
            raise ModelError(
                "FractionalObjective needs both `numerator` and `denominator`, or else one `rule`."
            )
        if numerator is not None:
            options["rule"] = _Parts(numerator, denominator)
        elif whole and isinstance(options[whole[0]], tuple | list) and len(options[whole[0]]) == 2:
            options[whole[0]] = _Parts(*options[whole[0]])
        super().__init__(*indexes, **options)

    def _pprint(self) -> Any:
        header, items, columns, _ = super()._pprint()
        return header, items, columns, lambda _, data: [data.active, data.sense, _text(data._compact)]


class ScalarFractionalObjective(FractionalObjectiveData, ScalarObjective, FractionalObjective):
    def __init__(self, *indexes: Any, **options: Any) -> None:
        FractionalObjectiveData.__init__(self, expr=None, component=self)
        FractionalObjective.__init__(self, *indexes, **options)
        self._index = None


@disable_methods({"add", "expr", "sense", "set_sense"})
class AbstractScalarFractionalObjective(ScalarFractionalObjective):
    pass


class IndexedFractionalObjective(FractionalObjective, IndexedObjective):
    pass


def compact_expression(objective: Any) -> Any:
    """Any objective's expression, without writing out its QuadraticForms."""
    return objective._compact if isinstance(objective, FractionalObjectiveData) else objective.args[0]


def written_out(expression: Any) -> Any:
    """The expression in stock nodes only."""
    return _with_forms_as(expression, lambda form: form.args[0])


class _Parts(InitializerBase):
    """The rule that pairs a numerator with a denominator."""

    __slots__ = ("_parts",)

    def __init__(self, numerator: Any, denominator: Any) -> None:
        self._parts = [
            Initializer(part, treat_sequences_as_mappings=False) if _varies(part) else [part]
            for part in (numerator, denominator)
        ]

    def __call__(self, block: Any, index: Any) -> Any:
        pair = tuple(part[0] if isinstance(part, list) else part(block, index) for part in self._parts)
        return Objective.Skip if any(part is Objective.Skip for part in pair) else pair


def _varies(part: Any) -> bool:
    """Whether a part is a rule, a dict or an indexed component."""
    if hasattr(part, "is_indexed"):
        return bool(part.is_indexed())
    return isinstance(part, dict) or (callable(part) and not hasattr(part, "is_expression_type"))


def _ratios(name: str, numerator: Any, denominator: Any) -> Any:
    numerators, denominators = (
        list(part) if isinstance(part, list | tuple) else [part] for part in (numerator, denominator)
    )
    if len(numerators) != len(denominators) or not numerators:
        raise ModelError(
            f"Objective '{name}' has {len(numerators)} numerators and {len(denominators)} denominators; "
            "give lists of equal length."
        )
    for part in numerators + denominators:
        numeric = getattr(part, "is_numeric_type", bool)() and not getattr(part, "is_indexed", bool)()
        if not (numeric or isinstance(part, tuple(native_numeric_types))):
            raise ModelError(
                f"Objective '{name}': a {type(part).__name__} cannot be part of a ratio. Give a Pyomo "
                "expression, or wrap a matrix in QuadraticForm(variables, matrix=...)."
            )
    # Built directly, since `/` would simplify and lose the two parts.
    ratios = [DivisionExpression(pair) for pair in zip(numerators, denominators, strict=True)]
    return ratios[0] if len(ratios) == 1 else SumExpression(ratios)


def _pairs(expression: Any) -> list[tuple[Any, Any]]:
    if isinstance(expression, DivisionExpression):
        return [tuple(expression.args)]
    if isinstance(expression, NegationExpression):
        return [(-numerator, denominator) for numerator, denominator in _pairs(expression.args[0])]
    if isinstance(expression, ProductExpression):
        for weight, rest in (expression.args, expression.args[::-1]):
            if not is_potentially_variable(weight):
                return [(weight * numerator, denominator) for numerator, denominator in _pairs(rest)]
    if isinstance(expression, SumExpression) and any(
        isinstance(arg, DivisionExpression) for arg in expression.args
    ):
        return [pair for term in expression.args for pair in _pairs(term)]
    return [(expression, 1)]


def _with_forms_as(expression: Any, replacement: Callable[[Any], Any]) -> Any:
    """The expression with each QuadraticForm replaced, and never entered."""

    def before(parent: Any, child: Any, position: int) -> tuple[bool, Any]:
        if isinstance(child, _form_class()):
            return False, replacement(child)
        return getattr(child, "is_expression_type", bool)(), child

    def rebuilt(node: Any, args: list[Any]) -> Any:
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        if isinstance(node, SumExpression):
            return SumExpression(args)
        return args[0] if node.is_named_expression_type() else node.create_node_with_local_data(tuple(args))

    walker = StreamBasedExpressionVisitor(
        initializeWalker=lambda root: before(None, root, 0), beforeChild=before, exitNode=rebuilt
    )
    return walker.walk_expression(expression)


def _text(expression: Any) -> str:
    return str(_with_forms_as(expression, lambda form: _Placeholder(str(form))))


class _Placeholder(NumericValue):
    """A leaf that prints as a name."""

    __slots__ = ("_text",)

    def __init__(self, text: str) -> None:
        self._text = text

    def getname(self, *args: Any, **options: Any) -> str:
        return self._text

    def to_string(self, *args: Any, **options: Any) -> str:
        return self._text


@cache
def _form_class() -> Any:
    """QuadraticForm. It brings SciPy, so it is imported only when there is an objective."""
    from .quadratic_form import QuadraticForm

    return QuadraticForm
