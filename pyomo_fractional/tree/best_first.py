"""Best-first search over the pieces of a feasible set, each of which is solved as a problem."""

import heapq
import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..core.problem import Status
from ..core.run import Stopped
from ..core.search import Search, named_together
from ..core.step import Solving

Piece = TypeVar("Piece")


def explore(
    search: Search, root: Piece, visit: Callable[[Piece], Solving[tuple[Search, list[Piece]]]]
) -> Solving[None]:
    """`visit` returns a piece's search, and pieces that cover it unless it cannot usefully be split."""
    order = itertools.count()
    waiting = [(-search.bound, -np.inf, next(order), root, search.prover)]
    done = -np.inf
    provers: set[str | None] = set()
    while waiting and search.limit < np.inf:
        inherited, _, _, piece, prover = heapq.heappop(waiting)
        bound = -inherited
        if bound > search.level(search.limit):
            solved, pieces = yield from visit(piece)
            if solved.bound < bound:
                bound, prover = solved.bound, solved.prover
            is_open = bound > search.level(search.limit) and not (
                solved.settled and solved.value <= search.value > solved.limit
            )
            if is_open and pieces:
                if search.run.nodes_left() <= 0:
                    raise Stopped(Status.NODE_LIMIT)
                search.run.nodes += 1
                for part in pieces:
                    heapq.heappush(waiting, (-bound, -solved.value, -next(order), part, prover))
                bound, prover = -np.inf, None
            elif is_open:
                for remark in solved.notes:
                    search.run.note(remark)
        provers.add(prover)
        done = max(done, bound)
        highest, *_, its_prover = waiting[0] if waiting else (np.inf, None)
        search.tighten(max(done, -highest), named_together([*provers, its_prover]))
