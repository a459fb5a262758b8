"""Coefficients as a linear map of the Params, so that new values need no walk of their expressions."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import native_numeric_types

from ..core.arrays import Array
from .constants import Unreadable, number

_value_of = attrgetter("_value")  # five times as fast as the property


class ParamMap:
    """Of weighted expressions without free variables. One that is not linear in Params is evaluated whole."""

    def __init__(self, entries: Iterable[tuple[float, Any]]) -> None:
        constants, listed = [], []
        leaves: dict[int, Any] = {}
        for row, entry in enumerate(entries):
            constants.append(0.0)
            stack = [entry]
            while stack:
                weight, node = stack.pop()
                if node.__class__ in native_numeric_types:
                    constants[row] += weight * node
                elif isinstance(node, nodes.NegationExpression):
                    stack.append((-weight, node.args[0]))
                elif (
                    isinstance(node, nodes.ProductExpression)
                    and node.args[0].__class__ in native_numeric_types
                ):
                    stack.append((weight * node.args[0], node.args[1]))
                elif isinstance(node, nodes.SumExpression) and len(stack) < 100:  # a recursion is left whole
                    stack += [(weight, arg) for arg in node.args]
                else:
                    leaves[id(node)] = node
                    listed.append((row, id(node), weight))
        self._params = [leaf for leaf in leaves.values() if isinstance(leaf, ParamData)]
        self._others = [leaf for leaf in leaves.values() if not isinstance(leaf, ParamData)]
        places = {id(leaf): place for place, leaf in enumerate(self._params + self._others)}
        self._constants = np.array(constants, dtype=float)
        self._rows = np.array([row for row, _, _ in listed], dtype=int)
        self._places = np.array([places[key] for _, key, _ in listed], dtype=int)
        self._weights = np.array([weight for *_, weight in listed], dtype=float)

    def __call__(self) -> Array | None:
        """None if a value is missing or not finite. The ordinary reading then names it."""
        try:
            values = np.fromiter(map(_value_of, self._params), float, len(self._params))
            if self._others:
                values = np.append(values, [number(each) for each in self._others])
        except (TypeError, ValueError, Unreadable):
            return None
        if not np.isfinite(values).all():
            return None
        return self._constants + np.bincount(
            self._rows, self._weights * values[self._places], len(self._constants)
        )
