"""What one solver keeps of one model between solves: compiled forms of the expressions that stay.

Only structure is kept, under the identity of an expression, which Pyomo never changes in place. Values,
bounds, which variables are fixed and which components are active are read at every solve. So nothing here can
make an answer stale.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core.expr.numvalue import is_potentially_variable, native_types

from ..core.arrays import Array
from .walking import children

Compiled = TypeVar("Compiled")
_FEWEST_CONSTRAINTS = 8  # fewer are read as quickly one by one
_MOST_REPEATS = 20  # times an expression's nodes; a recursion repeats them far more often


class Watch:
    """The named parts of expressions, which are the one thing within them that can change their structure."""

    def __init__(self) -> None:
        self._named: dict[int, tuple[Any, Any]] = {}

    def admits(self, expression: Any) -> bool:
        """Watch an expression, unless it holds a QuadraticForm, or is too long once it is written out."""
        seen, stack, count = set(), [expression], 0
        while stack:
            node = stack.pop()
            if node.__class__ in native_types:
                continue
            seen.add(id(node))
            if hasattr(node, "_operands") or (count := count + 1) > _MOST_REPEATS * len(seen) + 1000:
                return False
            if node.is_expression_type():
                stack += children(node)
                if node.is_named_expression_type():
                    self._named[id(node)] = node, node.args[0]
        return True

    def holds(self) -> bool:
        return all(node.args[0] is inner for node, inner in self._named.values())


class Memory:
    """An expression is compiled once a second solve meets it, and forgotten once a solve does not."""

    def __init__(self) -> None:
        self.hints: dict[str, Any] = {}  # for the search
        self._before: dict[Any, list[Any]] = {}
        self._now: dict[Any, list[Any]] = {}
        self._last: dict[int, Any] = {}  # each constraint's expression at the last solve
        self._group: list[tuple[Any, Any]] = []  # the constraints that are compiled together, likewise
        self._watch = Watch()
        self._compiled: dict[Any, Any] = {}
        self._is_live = np.zeros(0, dtype=bool)
        self._wait = self._pause = 0  # solves before the group may be formed again, and the next such pause

    def begin(self, constraints: Sequence[Any]) -> None:
        self._before, self._now = self._now, {}
        present = {id(each): each.expr for each in constraints}
        if not self._watch.holds():
            self._group, self._watch, self._compiled = [], Watch(), {}
        is_live = [present.get(id(each)) is expression for each, expression in self._group]
        stable = [each for each in constraints if self._last.get(id(each)) is present[id(each)]]
        self._wait -= 1
        if self._wait < 0 and len(stable) >= max(_FEWEST_CONSTRAINTS, 1.5 * sum(is_live)):
            self._wait, self._pause = self._pause, 2 * self._pause + 2
            self._watch, self._compiled = Watch(), {}
            self._group = [
                (each, each.expr)
                for each in stable
                if _has_plain_limits(each.expr) and self._watch.admits(each.expr)
            ]
            is_live = [True] * len(self._group)
        self._last, self._is_live = present, np.array(is_live, dtype=bool)

    def of_constraints(self, compile_them: Callable[[list[Any]], Compiled]) -> tuple[Compiled, Array] | None:
        """What that makes of the constraints that stay, and which of them are still as they were."""
        if not self._is_live.any():
            return None
        if compile_them not in self._compiled:
            if not self._is_live.all():
                return None
            self._compiled[compile_them] = compile_them([each for each, _ in self._group])
        return self._compiled[compile_them], self._is_live

    def of_expression(self, expression: Any, compile_it: Callable[[Any], Compiled | None]) -> Compiled | None:
        key = compile_it, id(expression)
        if key not in self._now:
            # An entry holds its expression, so that no other can take its id.
            entry = self._now[key] = self._before.get(key) or [expression]
            if key in self._before and len(entry) == 1:
                watch = Watch()
                entry += [watch, compile_it(expression) if watch.admits(expression) else None]
            elif len(entry) > 1 and not entry[1].holds():
                del entry[1:]
        entry = self._now[key]
        return entry[2] if len(entry) > 1 else None


def _has_plain_limits(relation: Any) -> bool:
    """Pyomo takes a variable as the limit of a range only while it is fixed."""
    return relation.nargs() < 3 or not any(map(is_potentially_variable, relation.args[::2]))


def memory_of(model: Any, solver: Any) -> Memory:
    """It is kept beside the model's solutions, so it goes with the model or the solver, and into no copy."""
    solutions = getattr(getattr(model, "model", lambda: None)(), "solutions", None)
    if not hasattr(solutions, "add_solution"):
        return Memory()
    by_solver = vars(solutions).setdefault("_regioncheck", WeakKeyDictionary())
    key, memory = by_solver.get(solver, (None, None))
    if key != id(model):
        by_solver[solver] = id(model), (memory := Memory())
    return memory


_TOKENS: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def token_of(model: Any) -> str:
    """What tells this model from all others, in results. Nothing is stored in the model."""
    if model not in _TOKENS:
        _TOKENS[model] = os.urandom(16).hex()
    return _TOKENS[model]
