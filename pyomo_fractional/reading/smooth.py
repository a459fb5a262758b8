"""Any statement as a `SmoothProblem`. max() and min() become abs(), and equal abs() terms become one."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array, from_entries
from ..core.functions import FUNCTIONS
from ..core.smooth import SmoothProblem
from ..core.tape import Block, Operations, QuadraticOf, Sums, Tape
from ..graph.algebra import Algebra
from ..graph.nodes import Expression, Form, Node, Sum, Variable, degree_of, is_constant, is_variable, total
from ..graph.statement import Limit, Statement
from ..graph.walks import bottom_up, operations_of, variables_in
from ..modeling.constants import Unreadable
from .model import Reading
from .units import typed_units

_LONG = 10  # terms; a longer sum that is typed many times is worth finding


def smooth_problem(statement: Statement, reading: Reading, algebra: Algebra) -> tuple[SmoothProblem, Array]:
    """The problem, whose first columns are those of the reading, and the slot of each one's value.

    Those differ where an equality defines a variable. Raises Unreadable for an external function.
    """
    variables, feasible = statement.variables(), reading.problem.feasible
    units = typed_units(statement, reading, algebra)
    linear = [each for each in statement.constraints if degree_of(each.body) <= 1]
    curved = [each for each in statement.constraints if degree_of(each.body) > 1]
    in_rows = variables_in(*(each.body for each in linear))
    definitions, curved = _definitions(curved, in_rows, algebra)
    limits = [(each.lower, each.body, each.upper) for each in curved]
    limits += [(variable.source.lb, variable, variable.source.ub) for variable in definitions]
    goals = [statement.sign * goal for goal in statement.goals] or [0.0]
    is_defined = np.array([variable in definitions for variable in variables])
    feasible = replace(
        feasible,
        lower=np.where(is_defined, 0.0, feasible.lower),
        upper=np.where(is_defined, 0.0, feasible.upper),
    )
    if len(goals) > 1:  # the worst of them is a further variable
        variables, units = [*variables, Variable(1.0)], np.append(units, 1.0)
        feasible = feasible.with_columns(np.full(1, -np.inf), np.full(1, np.inf))
        limits += [(0.0, goal - variables[-1], None) for goal in goals]
        goals = [variables[-1]]
    limits = [each for each in limits if each[::2] != (None, None)]
    columns = {variable: column for column, variable in enumerate(variables)}
    recorder = _Recorder(variables, definitions, algebra)
    tape, slots = recorder.tape([goals[0], *(body for _, body, _ in limits), *statement.variables()])
    terms = [algebra.summands(each.body) for each in linear]
    listed = [(row, columns[node], weight) for row, (own, _) in enumerate(terms) for weight, node in own]
    row, column, weight = np.array(listed).reshape(-1, 3).T
    rows = from_entries(row.astype(int), column.astype(int), weight, (len(linear), len(variables)))
    constants = np.array([constant for _, constant in terms])
    feasible = feasible.with_rows(rows, *(_ends([(each.lower, each.upper) for each in linear]) - constants))
    simple = [recorder.simple_kinks.get(slot, (-1, 0.0)) for slot in tape.kinks.tolist()]
    kink_columns, places = np.array(simple).reshape(-1, 2).T
    lower, upper = _ends([each[::2] for each in limits])
    limited, outputs = slots[1 : 1 + len(limits)], slots[1 + len(limits) :]
    kinks = kink_columns.astype(int), places
    return SmoothProblem(tape, int(slots[0]), feasible, limited, lower, upper, *kinks, units), outputs


def _ends(pairs: list[Any]) -> Array:
    ends = np.array(pairs, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(ends), [-np.inf, np.inf], ends).T


def _definitions(
    limits: list[Limit], in_rows: dict[Variable, None], algebra: Algebra
) -> tuple[dict[Variable, Expression], list[Limit]]:
    """The continuous variables that nonlinear equalities define, and the constraints that are left."""
    definitions: dict[Variable, Expression] = {}
    taken, rest = dict(in_rows), []
    for limit in limits:
        algebra.run.check_at_node()
        is_equality = limit.lower is not None and limit.lower == limit.upper
        terms, constant = algebra.summands(limit.body) if is_equality else ([], 0.0)
        inside = variables_in(*(node for _, node in terms if not is_variable(node)))
        for slope, lone in terms:
            if is_variable(lone) and lone.source.is_continuous() and not (lone in inside or lone in taken):
                others = [(-weight / slope, node) for weight, node in terms if node is not lone]
                definitions[lone] = total(others, ((limit.lower or 0.0) - constant) / slope)
                taken |= variables_in(limit.body)  # so that no definitions form a cycle
                break
        else:
            rest.append(limit)
    return definitions, rest


class _Recorder:
    def __init__(self, variables: list[Variable], definitions: dict[Variable, Any], algebra: Algebra) -> None:
        self._variables, self._algebra = variables, algebra
        self._same: dict[Any, Expression] = dict(definitions)  # a node, and what takes its place on the tape
        self._has_definitions = bool(definitions)
        self._sums: dict[Hashable, Node] = {}
        self._kinks: dict[Hashable, Node] = {}
        self._own_kinks: dict[Node, tuple[Variable, float] | None] = {}
        self.simple_kinks: dict[int, tuple[int, float]] = {}  # by slot, the column and the place

    def tape(self, roots: list[Expression]) -> tuple[Tape, Array]:
        """And the slot of each root."""
        depths: dict[Node, int] = {}
        groups: dict[tuple[int, str], list[Any]] = defaultdict(list)
        constants = dict.fromkeys(root for root in roots if is_constant(root))
        for node in bottom_up(*roots, operands=self._operands):
            self._algebra.run.check_at_node()
            operands = self._operands(node)
            constants |= dict.fromkeys(each for each in operands if is_constant(each))
            depths[node] = max((depths.get(each, 0) for each in operands), default=0)
            if node not in self._same and not is_variable(node):
                depths[node] += 1
                groups[depths[node], _kind(node)].append(node)
        order = sorted(groups)
        listed = chain(self._variables, constants, *(groups[key] for key in order))
        own = {each: slot for slot, each in enumerate(listed)}
        slots = own.copy()
        for node in depths:  # in this order, what a node stands for has its slot already
            slots[node] = slots[self._same[node]] if node in self._same else own[node]
        levels: dict[int, list[Block]] = defaultdict(list)
        for depth, kind in order:
            levels[depth] += _blocks(kind, groups[depth, kind], slots)
        for node, kink in self._own_kinks.items():
            if kink is not None and kink[0] not in self._same:
                self.simple_kinks[slots[node]] = slots[kink[0]], kink[1]
        tape = Tape(len(self._variables), np.array([*constants], dtype=float), [*levels.values()])
        return tape, np.array([slots[root] for root in roots])

    def _operands(self, node: Node) -> Sequence[Expression]:
        if node.name in ("abs", "max", "min") and node not in self._same and node not in self._own_kinks:
            self._same[node] = self._by_kinks(node)
        if isinstance(node, Sum) and len(node.linear) > _LONG and not (node.terms or node.products):
            first = self._sums.setdefault((node.constant, *node.linear.items()), node)
            self._same |= {} if first is node else {node: first}
        if node in self._same:
            return [self._same[node]]
        if self._has_definitions and isinstance(node, Sum | Form):
            held = node.variables if isinstance(node, Form) else [*node.linear, *node.left, *node.right]
            return [*(each for each in dict.fromkeys(held) if each in self._same), *operations_of(node)]
        return operations_of(node)

    def _by_kinks(self, node: Node) -> Expression:
        if node.name != "abs":
            side = 0.5 if node.name == "max" else -0.5
            return reduce(lambda a, b: total([(0.5, a), (0.5, b), (side, abs(a - b))]), node.args)
        terms, constant = self._algebra.summands(node.args[0])
        if not any(weight for weight, _ in terms):
            return abs(constant)
        size, key = self._algebra.key(node.args[0])
        if key not in self._kinks:
            self._kinks[key] = kink = abs(total([(w / size, each) for w, each in terms], constant / size))
            is_simple = len(terms) == 1 and is_variable(terms[0][1])
            self._own_kinks[kink] = (terms[0][1], -constant / size) if is_simple else None
        return abs(size) * self._kinks[key]


def _kind(node: Node) -> str:
    if isinstance(node, Sum | Form):
        return type(node).__name__
    if node.name not in FUNCTIONS:
        raise Unreadable("it has a function whose derivatives are not known")
    return "constant power" if node.name == "power" and is_constant(node.args[1]) else node.name


def _blocks(kind: str, nodes: list[Any], slots: dict[Any, int]) -> list[Block]:
    def of(items: Any) -> Array:
        return np.fromiter(map(slots.__getitem__, items), np.intp)

    first = slots[nodes[0]]
    own = slice(first, first + len(nodes))
    if kind == "Form":
        return [QuadraticOf(slice(slots[n], slots[n] + 1), n.function, of(n.variables)) for n in nodes]
    if kind != "Sum":
        return [Operations(own, kind, of(chain(*(n.args for n in nodes))).reshape(len(nodes), -1).T)]
    operands = of(chain(*(chain(n.linear, (term for _, term in n.terms)) for n in nodes)))
    weights = [*chain(*(chain(n.linear.values(), (weight for weight, _ in n.terms)) for n in nodes))]
    starts = np.cumsum([0, *(len(n.linear) + len(n.terms) for n in nodes)])
    linear = sparse.csr_array((np.array(weights, dtype=float), operands, starts), shape=(len(nodes), first))
    starts = np.cumsum([0, *(len(n.products) for n in nodes)])
    weights = [*chain(*(n.products for n in nodes))]
    products = sparse.csr_array(
        (np.array(weights, dtype=float), np.arange(len(weights)), starts), shape=(len(nodes), len(weights))
    )
    left, right = of(chain(*(n.left for n in nodes))), of(chain(*(n.right for n in nodes)))
    return [Sums(own, np.array([n.constant for n in nodes]), linear, products, left, right)]
