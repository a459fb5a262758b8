"""Integers in a concave quadratic program, or binaries in a Sharpe ratio: all nodes share one convex program.

A node only changes limits, so each solve starts from the last one's active set. The Sharpe ratio is posed on
the cone of z = t (x, 1), as min z'Pz with a numerator of 1 (Schaible, 1974). There a binary is off if its
entry w is 0, and on if w - t is 0.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...convex.program import ConvexProgram
from ...convex.propagation import HalfRows
from ...core.arrays import Array, dense, largest
from ...core.matrices import as_array
from ...core.problem import Fact, Form, Problem
from ...core.run import Run
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...core.tolerances import FEASIBILITY, INTEGRALITY
from ...tree.branching import Pseudocosts
from ...tree.node import Node, Split
from ...tree.relaxation import Heuristic, Relaxation
from ...tree.search import branch_and_bound
from ..convex.perspective import cone_over, point_of
from .general import is_safe

_MOST_COLUMNS = 400  # the program is dense


class WarmIntegers(Step):
    """It needs no floor under the denominator. What it leaves open goes on to the general tree."""

    forms = (Form.RATIO,)
    needs = (Fact.NO_PENALTIES, Fact.NO_NORMS, Fact.NO_OFFSET, Fact.DEFINED)

    def accepts(self, search: Search) -> bool:
        problem, feasible = search.problem, search.problem.feasible
        if not feasible.integers or feasible.size > _MOST_COLUMNS or search.asks_for_gurobi:
            return False
        (numerator, denominator), whole = problem.parts, feasible.is_integer
        # Cones, or variables without curvature such as those of abs() terms, suit the tree on cones better.
        is_flat = ~whole & (feasible.lower < feasible.upper) & (denominator.term_sizes == 0)
        if feasible.cones or (problem.ratio.root and is_flat.any()):
            return False
        if problem.ratio.root:
            is_binary = (feasible.lower[whole] >= 0).all() and (feasible.upper[whole] <= 1).all()
            is_sharpe = numerator.is_affine and denominator.is_sum_of_squares and not denominator.is_affine
            return bool(is_binary) and is_sharpe and is_safe(problem)
        is_bounded = np.isfinite(feasible.upper - feasible.lower)[whole].all()
        is_polynomial = denominator.is_constant and denominator.constant > 0 and not numerator.is_affine
        return bool(is_bounded) and is_polynomial and numerator.negated.is_convex and is_safe(problem)

    def solve(self, search: Search) -> Ending:
        branch_and_bound(search, partial(WarmNodes, search.problem))
        return None if search.closed else PASS_ON


@dataclass(eq=False, slots=True)
class _Ranges(Node):
    """Of the integers. `x` is the relaxation's best point."""

    lower: Array
    upper: Array
    x: Array | None = None


class WarmNodes(Relaxation[_Ranges]):
    """It cannot prove a Sharpe ratio of 0 or less."""

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(run)
        self.branching = Pseudocosts()
        self.heuristics = [Heuristic(self._dive, period=100, first=1)]
        self.node_bytes += 2 * problem.feasible.lower.nbytes
        self._problem, self._is_sharpe = problem, problem.ratio.root
        feasible, (numerator, denominator) = problem.feasible, problem.parts
        self._whole = whole = np.flatnonzero(feasible.is_integer)
        self._half_rows = HalfRows(feasible)
        self._rows = dense(feasible.rows)[:, whole]
        free = np.where(feasible.is_integer, np.inf, 0.0)
        convex = replace(feasible.relaxed(), lower=feasible.lower - free, upper=feasible.upper + free)
        directions, self._objective = (
            np.eye(feasible.size)[whole],
            numerator.times(1 / (denominator.constant or 1.0)),
        )
        if self._is_sharpe:
            g = np.append(numerator.linear, numerator.constant)
            self._unit = largest(g) or 1.0
            convex = cone_over(convex).with_rows(g[None] / self._unit, 1.0, 1.0)
            ones = np.ones((len(whole), 1))
            directions = np.block([[directions, 0 * ones], [directions, -ones]])
            self._objective = denominator.homogenized.negated
        hessian = self._objective.negated.convex_part
        assert hessian is not None
        self._program = ConvexProgram(convex, as_array(hessian), run, directions)

    def root(self, search: Search) -> _Ranges:
        feasible = self._problem.feasible
        return _Ranges(np.ceil(feasible.lower[self._whole]), np.floor(feasible.upper[self._whole]))

    def solve(self, nodes: list[_Ranges], search: Search) -> list[_Ranges]:
        for node in nodes:
            if self._propagate(node):
                self._relax(node, search)
            else:
                node.tighten(-np.inf, "interval")
        return nodes

    def _propagate(self, node: _Ranges) -> bool:
        """Narrow the ranges by the rows. False if one is left empty."""
        feasible, whole = self._problem.feasible, self._whole
        lower, upper = feasible.lower.copy(), feasible.upper.copy()
        lower[whole], upper[whole] = node.lower, node.upper
        for _ in range(3):  # a row of binaries, their variables, and other binaries
            lower, upper = self._half_rows.implied(lower, upper, self._half_rows.value != 0)
            low, high = np.ceil(lower[whole] - INTEGRALITY), np.floor(upper[whole] + INTEGRALITY)
            is_settled = (low == node.lower).all() and (high == node.upper).all()
            lower[whole], upper[whole] = node.lower, node.upper = low, high
            if is_settled or (low > high).any():
                break
        return bool((node.lower <= node.upper).all())

    def _relax(self, node: _Ranges, search: Search) -> None:
        low, high = node.lower, node.upper
        if self._is_sharpe:
            low = np.append(0 * low, np.where(low == 1, 0.0, -np.inf))
            high = np.append(np.where(high == 0, 0.0, np.inf), 0 * high)
        solution = self._program.maximize(self._objective.linear, (low, high))
        self._run.iterations += 1
        prices = solution.box_dual
        most = solution.dual_bound + prices @ np.where(prices > 0, high, np.where(prices < 0, low, 0.0))
        most = -np.inf if solution.empty else most + self._objective.constant
        node.x = solution.x
        if self._is_sharpe:
            # An empty section only says that the numerator is nowhere positive, and gives 0 here.
            most = self._unit / (-most) ** 0.5 if most < 0 else np.inf
            node.x = None if solution.x is None else point_of(self._problem.feasible, solution.x)
        node.tighten(most, "convex")
        node.estimate = node.bound
        if node.x is not None and node.bound > search.value:
            search.offer(node.x)

    def _doubts(self, node: _Ranges) -> Array:
        """How far each integer is from a whole number. One that can be rounded alone counts for little."""
        assert node.x is not None
        feasible, values = self._problem.feasible, node.x[self._whole]
        activity = feasible.rows @ node.x
        room = FEASIBILITY * (1 + np.abs(activity))
        doubts = np.abs(values - np.round(values)) * (node.lower < node.upper)
        for rounded in (np.floor(values), np.ceil(values)):
            moved = activity[:, None] + self._rows * (rounded - values)
            fits = (moved >= (feasible.row_lower - room)[:, None]) & (
                moved <= (feasible.row_upper + room)[:, None]
            )
            doubts[fits.all(axis=0) & ~self._problem.used[self._whole]] *= INTEGRALITY
        return doubts

    def candidates(self, node: _Ranges) -> list[Split]:
        is_open = node.lower < node.upper
        if node.x is None or not is_open.any():
            return []
        doubts, values = self._doubts(node), node.x[self._whole]
        splits = []
        for k in np.flatnonzero(doubts > INTEGRALITY).tolist() or [int((doubts - ~is_open).argmax())]:
            below = _below(node, k, values[k])
            distances = max(values[k] - below, INTEGRALITY), max(below + 1 - values[k], INTEGRALITY)
            splits.append(Split(partial(_children, node, k, below), key=k, distances=distances))
        return splits

    def _dive(self, nodes: list[_Ranges], search: Search) -> None:
        """Round one integer after another, the most nearly settled first, and the other way if that fails."""
        node = nodes[0]
        for _ in range(len(self._whole)):
            if node.x is None or node.bound <= search.level() or not (doubts := self._doubts(node)).any():
                return
            values = node.x[self._whole]
            k = int(np.where(doubts > INTEGRALITY, 1 + values % 1, doubts).argmax())
            below = _below(node, k, values[k])
            children = _children(node, k, below)
            is_up_first = doubts[k] > INTEGRALITY or values[k] % 1 > 0.5
            for node in children[::-1] if is_up_first else children:
                self.solve([node], search)
                if node.x is not None and node.bound > search.level():
                    break


def _below(node: _Ranges, integer: int, value: float) -> float:
    """Where to split near this value, so that neither child is empty."""
    return min(max(np.floor(value), node.lower[integer]), node.upper[integer] - 1)


def _children(node: _Ranges, integer: int, below: float) -> list[_Ranges]:
    down, up = (_Ranges(node.lower.copy(), node.upper.copy()) for _ in range(2))
    down.upper[integer], up.lower[integer] = below, below + 1
    return [down, up]
