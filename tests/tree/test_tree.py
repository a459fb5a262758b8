"""The one branch and bound, on a knapsack relaxation that owes nothing to the rest of the package."""

from functools import partial
from itertools import product

import numpy as np
import pytest

from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.problem import Problem, Status
from pyomo_fractional.core.quadratic import Quadratic
from pyomo_fractional.core.run import Run, Stopped
from pyomo_fractional.core.search import Gap, Search
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.tree.bound import Bound, Heuristic
from pyomo_fractional.tree.branching import Pseudocosts
from pyomo_fractional.tree.cuts import CutPool
from pyomo_fractional.tree.domain import Domain
from pyomo_fractional.tree.frontier import Frontier
from pyomo_fractional.tree.integers import Rounding
from pyomo_fractional.tree.node import Node, Split
from pyomo_fractional.tree.search import Tree, branch_and_bound

WEIGHTS = np.random.default_rng(0).uniform(1, 2, 12)
PROFITS = WEIGHTS + 0.5
ROOM = WEIGHTS.sum() / 2
CHOICES = np.array(list(product((0, 1), repeat=12)))
OPTIMUM = (CHOICES @ PROFITS)[CHOICES @ WEIGHTS <= ROOM].max()


class Greedy(Bound):
    """Dantzig's bound: the best profit for each weight goes in first, and the last item is cut."""

    def __init__(self, run, **attributes):
        super().__init__(run)
        vars(self).update(attributes)

    def solve(self, nodes, search):
        for node in nodes:
            lower, upper = node.domain.box
            node.x = lower.copy()
            for item in np.argsort(-PROFITS / WEIGHTS):
                if lower[item] < upper[item]:
                    node.x[item] = np.clip((ROOM - WEIGHTS @ node.x) / WEIGHTS[item], 0, 1)
            node.estimate = PROFITS @ node.x if WEIGHTS @ node.x <= ROOM + 1e-12 else -np.inf
            node.tighten(node.estimate, "greedy")
            search.offer(np.floor(node.x))
        return nodes

    def splits(self, node, search):
        cut = np.flatnonzero(node.x % 1 > 1e-9)
        return [Split(partial(node.children, node.domain.split_integer(j, node.x[j]))) for j in cut]


def knapsack(**settings):
    limits = np.array([[-np.inf], [ROOM]])
    feasible = FeasibleSet(WEIGHTS[None], *limits, np.zeros(12), np.ones(12), (), tuple(range(12)))
    problem = Problem.polynomial(Quadratic.affine(PROFITS), feasible)
    return Search(problem, Run(Settings(**settings)), Gap(1e-6))


@pytest.mark.parametrize(
    "attributes",
    [{}, {"batch": 7}, {"is_depth_first": True}, {"plunges": True}, {"node_bytes": 2**25}],
    ids=["best first", "batched", "depth first", "plunging", "short of memory"],
)
def test_it_agrees_with_enumeration(attributes):
    search = knapsack()
    branch_and_bound(search, partial(Greedy, **attributes))
    assert search.value == pytest.approx(OPTIMUM) and search.closed
    assert search.bound >= OPTIMUM - 1e-12 and search.prover == "greedy"


@pytest.mark.parametrize("limit", [0, 1, 10])
def test_a_node_limit_is_exact_and_leaves_a_valid_bound(limit):
    search = knapsack(node_limit=limit)
    with pytest.raises(Stopped) as stop:
        branch_and_bound(search, partial(Greedy, batch=4))
    assert (stop.value.status, search.run.nodes) == (Status.NODE_LIMIT, limit)
    assert OPTIMUM < search.bound < np.inf


def test_too_many_open_nodes_are_a_memory_error():
    with pytest.raises(MemoryError):
        branch_and_bound(knapsack(), partial(Greedy, node_bytes=2**30))


def test_nodes_stay_open_if_their_solve_is_stopped():
    def stop(nodes, search):
        if search.run.nodes == 1:
            raise Stopped(Status.INTERRUPTED)

    search = knapsack()
    tree = Tree(search, partial(Greedy, heuristics=[Heuristic(stop, period=1)]))
    tree.step()
    with pytest.raises(Stopped):
        tree.step()
    assert len(tree.frontier) == 2 and search.bound > OPTIMUM


def test_a_node_that_cannot_be_split_keeps_the_gap_open():
    search = knapsack()
    branch_and_bound(search, partial(Greedy, splits=lambda node, search: []))
    assert search.bound > OPTIMUM and not search.closed


def test_heuristics_run_at_first_and_then_at_their_period():
    steps = []
    look = Heuristic(lambda nodes, search: steps.append(search.run.nodes + 1), period=5, first=3)
    branch_and_bound(knapsack(), partial(Greedy, heuristics=[look]))
    assert steps[:4] == [1, 2, 5, 10]


def test_the_frontier_gives_the_best_first_and_closes_what_the_level_prunes():
    frontier = Frontier(Greedy(None))
    for bound in (2, 5, 1, 4):
        frontier.push(Node(None, bound=bound, prover=str(bound)))
    assert [node.bound for node in frontier.take(9, level=2)] == [5, 4]
    assert (len(frontier), frontier.closed_bound, frontier.provers) == (0, 2, {"1", "2"})


def test_pseudocosts_prefer_the_split_whose_children_both_fell():
    halves, is_passive = np.full(3, 0.5), np.zeros(3, dtype=bool)
    rule, rounding = Pseudocosts(3), Rounding(np.zeros(3), halves, halves, False)
    parent = Node(Domain(np.zeros(3), np.ones(3)), estimate=10.0, rounding=rounding)
    for column, values in enumerate([(1, 10), (8, 8), (10, 10)]):
        for child, value in zip(rule.children(parent, column, is_passive), values, strict=True):
            child.estimate = value
            rule.observe(child, -np.inf)
    assert rule.best(rounding, is_passive) == 1


def test_the_cut_pool_keeps_the_latest_and_merges_without_repeats():
    pool = CutPool(1, capacity=3)
    for limit in (1.0, 2.0, 4.0, 3.0):
        pool.add(np.ones(1), limit)
    assert [limit for _, limit in pool.since(0)] == [2, 4, 3]
    assert [pool.limits[slots[0]] for slots in pool.tightest_at(np.zeros((1, 1)), 2)] == [2, 3]
    pool.merge([(np.ones(1), 3.0), (np.ones(1), 7.0)])
    assert [limit for _, limit in pool.since(4)] == [7]
