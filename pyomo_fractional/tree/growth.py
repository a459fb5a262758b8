"""One step of branch and bound: select, bound, look for points, branch. Workers take the same step."""

from ..core.problem import Status
from ..core.run import Stopped
from ..core.search import Search
from .bound import Bound
from .frontier import Frontier
from .node import Node


class Growth:
    def __init__(self, plugin: Bound, search: Search, steps: int = 0) -> None:
        self.plugin = plugin
        self.search = search
        self.frontier = Frontier(plugin, search.run.settings.memory_bytes / 4 / plugin.node_bytes)
        self.steps = steps

    @property
    def level(self) -> float:
        """A node whose bound is at most this cannot matter."""
        return self.search.level(self.search.limit)

    def grow(self, nodes_left: float, is_counted: bool = True) -> None:
        """Solve one batch of nodes, and put their children on the frontier."""
        plugin, search, frontier, run = self.plugin, self.search, self.frontier, self.search.run
        most = min(plugin.batch, max(nodes_left, 1)) if is_counted else plugin.batch
        nodes = frontier.take(most, self.level)
        if not nodes:
            return
        try:
            if is_counted and nodes_left <= 0:
                raise Stopped(Status.NODE_LIMIT)
            run.check()
            for node in nodes:
                run.nodes += node.size if is_counted and not node.is_unfinished else 0
                node.is_unfinished = False
            solved = plugin.solve(nodes, search)
            finished = [node for node in solved if not node.is_unfinished]
            self.steps += 1
            for look, period, first in plugin.heuristics:
                if self.steps < first or self.steps % period == 0:
                    look(finished, search)
            level = self.level
            parents = [node for node in finished if node.bound > level]
            families = plugin.branch(parents, search) if parents else []
        except BaseException:
            # The nodes stay open, or the global bound would leave them out.
            for node in nodes:
                frontier.close(node.cut_off, node.prover)
                frontier.push(node)
            raise
        for node in solved:
            if node.cut_off > frontier.closed_bound:
                frontier.close(node.cut_off, node.prover)
            if node.bound <= level:
                frontier.close(node.bound, node.prover)
            elif node.is_unfinished:
                frontier.push(node, is_pinned=True)
        for parent, children in zip(parents, families, strict=True):
            if children is None:
                frontier.stuck.append(parent)
            for child in children or ():
                is_next = plugin.plunges and children is not None and child is children[-1]
                frontier.push(_inheriting(child, parent), is_next=is_next)


def _inheriting(child: Node, parent: Node) -> Node:
    child.tighten(parent.bound, parent.prover)
    child.estimate = min(child.estimate, parent.estimate)
    return child
