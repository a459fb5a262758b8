"""The one branch and bound, on a knapsack relaxation that owes nothing to the rest of the package."""

from dataclasses import dataclass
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
from pyomo_fractional.tree.branching import Pseudocosts
from pyomo_fractional.tree.cuts import CutPool
from pyomo_fractional.tree.frontier import Frontier
from pyomo_fractional.tree.node import Node, Split
from pyomo_fractional.tree.relaxation import Heuristic, Relaxation
from pyomo_fractional.tree.search import Tree, branch_and_bound

WEIGHTS = np.random.default_rng(0).uniform(1, 2, 12)
PROFITS = WEIGHTS + 0.5
ROOM = WEIGHTS.sum() / 2
CHOICES = np.array(list(product((0, 1), repeat=12)))
OPTIMUM = (CHOICES @ PROFITS)[CHOICES @ WEIGHTS <= ROOM].max()


@dataclass(eq=False, slots=True)
class Packing(Node):
    fixed: dict
    x: np.ndarray = None


class Greedy(Relaxation):
    """Dantzig's bound: the best profit for each weight goes in first, and the last item is cut."""

    def __init__(self, run, **attributes):
        super().__init__(run)
        vars(self).update(attributes)

    def root(self, search):
        return Packing({})

    def solve(self, nodes, search):
        for node in nodes:
            node.x = np.array([node.fixed.get(item, 0.0) for item in range(12)])
            for item in np.argsort(-PROFITS / WEIGHTS):
                if item not in node.fixed:
                    node.x[item] = np.clip((ROOM - WEIGHTS @ node.x) / WEIGHTS[item], 0, 1)
            node.estimate = PROFITS @ node.x if WEIGHTS @ node.x <= ROOM + 1e-12 else -np.inf
            node.tighten(node.estimate, "greedy")
            search.offer(np.floor(node.x))
        return nodes

    def candidates(self, node):
        def children(item):
            return [Packing(node.fixed | {item: value}) for value in (0.0, 1.0)]

        cut = np.flatnonzero(node.x % 1 > 1e-9)
        return [Split(partial(children, j), key=j, distances=(node.x[j], 1 - node.x[j])) for j in cut]


def knapsack(**settings):
    limits = np.array([[-np.inf], [ROOM]])
    feasible = FeasibleSet(WEIGHTS[None], *limits, np.zeros(12), np.ones(12), (), tuple(range(12)))
    problem = Problem.polynomial(Quadratic.affine(PROFITS), feasible)
    return Search(problem, Run(Settings(**settings)), Gap(1e-6))


@pytest.mark.parametrize(
    "attributes",
    [{}, {"batch": 7}, {"is_depth_first": True}, {"branching": Pseudocosts()}, {"node_bytes": 2**25}],
    ids=["best first", "batched", "depth first", "pseudocosts", "short of memory"],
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
    branch_and_bound(search, partial(Greedy, candidates=lambda node: []))
    assert search.bound > OPTIMUM and not search.closed


def test_heuristics_run_at_first_and_then_at_their_period():
    steps = []
    look = Heuristic(lambda nodes, search: steps.append(search.run.nodes + 1), period=5, first=3)
    branch_and_bound(knapsack(), partial(Greedy, heuristics=[look]))
    assert steps[:4] == [1, 2, 5, 10]


def test_the_frontier_gives_the_best_first_and_closes_what_the_level_prunes():
    frontier = Frontier(Greedy(None))
    for bound in (2, 5, 1, 4):
        frontier.push(Node(bound=bound, prover=str(bound)))
    assert [node.bound for node in frontier.take(9, level=2)] == [5, 4]
    assert (len(frontier), frontier.closed_bound, frontier.provers) == (0, 2, {"1", "2"})


def test_pseudocosts_prefer_the_split_whose_children_both_fell():
    def split(key):
        return Split(lambda: [Node(prover=key), Node(prover=key)], key=key, distances=(0.5, 0.5))

    rule, parent = Pseudocosts(), Node(estimate=10.0)
    for key, values in {"one side": (1, 10), "both sides": (8, 8), "neither": (10, 10)}.items():
        children = rule.children(parent, [split(key)])
        for child, value in zip(children, values, strict=True):
            child.estimate = value
        rule.observe(children)
    chosen = rule.children(parent, [split(key) for key in ("neither", "one side", "both sides")])
    assert chosen[0].prover == "both sides"


def test_the_cut_pool_keeps_the_latest_and_merges_without_repeats():
    pool = CutPool(1, capacity=3)
    for limit in (1.0, 2.0, 4.0, 3.0):
        pool.add(np.ones(1), limit)
    assert [limit for _, limit in pool.since(0)] == [2, 4, 3]
    assert [pool.limits[slots[0]] for slots in pool.tightest_at(np.zeros((1, 1)), 2)] == [2, 3]
    pool.merge([(np.ones(1), 3.0), (np.ones(1), 7.0)])
    assert [limit for _, limit in pool.since(4)] == [7]
