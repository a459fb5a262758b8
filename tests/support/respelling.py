"""Any model typed again without division, as Pyomo's users are taught to."""

import pyomo.environ as pyo
from pyomo.core.expr import DivisionExpression, NumericExpression, is_fixed

from pyomo_fractional import QuadraticForm


def multiply_out(m, random):
    """Each N / D becomes t with t D == N, or s N with s D == 1. It is the same model if no D can be 0."""
    m.quotients, m.definitions, known = pyo.VarList(), pyo.ConstraintList(), {}

    def without_division(node):
        if not getattr(node, "is_expression_type", bool)() or isinstance(node, QuadraticForm):
            return node
        if id(node) not in known:
            known[id(node)] = node, restated(node, [*map(without_division, node.args)])
        return known[id(node)][1]

    def restated(node, args):
        if isinstance(node, DivisionExpression) and not is_fixed(args[1]):
            t, is_reciprocal = m.quotients.add(), random.random() < 0.3
            m.definitions.add(t * args[1] == (1 if is_reciprocal else args[0]))
            return t * args[0] if is_reciprocal else t
        if node.is_named_expression_type():
            return args[0]
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        if not is_same and isinstance(node, NumericExpression) and node.getname() == "sum":
            return sum(args)
        return node if is_same else node.create_node_with_local_data(tuple(args))

    for each in [*m.component_data_objects((pyo.Objective, pyo.Constraint), active=True)]:
        each.set_value(without_division(each.expr))
    return m
