"""Prove a bound once more, in the model's own terms, and write the proof file.

The search's own trees lean on reductions that the checker should not have to trust. This one uses
only what the checker can repeat, and has the best value from the start.
"""

from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...convex.program import ConvexProgram
from ...core.arrays import Array, entries
from ...core.errors import CertificateError, TooLargeError
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem, Ratio, Status
from ...core.run import Run, Stopped
from ...core.search import Gap, LevelTest, Search
from ...core.tolerances import INTEGRALITY
from ...local.starts import Multistart, first_point
from ...shapes.quadratic.protocol import Report
from ...tree.bound import Bound
from ...tree.domain import Domain
from ...tree.node import Node, Split
from ...tree.search import Tree
from ..check import storage
from ..check.choices import halves, is_evident, restricted
from ..check.claims import Claim, claims_for
from ..check.narrowing import narrowed
from ..check.tree import Branch, Cells, Choice, Products, Proof, Scope, Tangent
from ..check.verification import fingerprint, proved_bound
from .claims import holds, prove_claim
from .holdings import HoldingsProver

_MOST_FOR_A_FREE_TRY = 500  # variables; a dense factorisation of more is not cheap
_PERSPECTIVE_NODES = 5
_NO_ROOM = "no prover could close it with room for rounding; finite bounds on all variables help"


def record_proof(
    problem: Problem, x: Array, bound: float, units: Array, row_scales: Array, run: Run
) -> str | None:
    """Write the file for an optimum x. Returns its prover, or None with a note why not."""
    assert run.settings.certificate_file is not None
    scaled = problem.in_units(units, row_scales)
    x = x / units
    sign = float(np.sign(scaled.ratio.denominator(x)))
    try:
        recorded = [_recorded(claim, x, run) for claim in claims_for(scaled, bound, sign)]
        proofs = [proof for proof, _ in recorded]
        certificate = storage.Certificate(bound, sign, units, row_scales, fingerprint(problem), proofs)
        proved_bound(problem, certificate)
        storage.save(certificate, run.settings.certificate_file)
    except Stopped as stop:
        run.note(f"Recording the proof was stopped ({stop.status.value}).")
    except MemoryError:
        run.note(f"Recording the proof was stopped ({Status.MEMORY_LIMIT.value}).")
    except (CertificateError, OSError, TooLargeError) as error:
        run.note(f"The proof could not be recorded: {error}.")
    else:
        return recorded[0][1]
    return None


def _recorded(claim: Claim, x: Array, run: Run) -> tuple[Choice, str]:
    """A proof of the claim, which is tightest near x, and its prover."""
    if (
        not claim.level
        and claim.numerator.negated.is_convex
        and holds(claim, plane := _tangent_plane(claim, run))
    ):
        return Choice(Scope.WHOLE, plane), "convex"
    if not claim.feasible.integers:
        found = prove_claim(claim, x, run, lambda _: False)
        if found is None:
            raise CertificateError(_NO_ROOM)
        return Choice(Scope.WHOLE, found[0]), found[1]
    # Where the perspective helps at all, it needs about as many nodes as the search took.
    most_nodes = run.nodes + _PERSPECTIVE_NODES * (run.nodes + 10)
    holdings = HoldingsProver.of(claim, x, run)
    while True:
        with closing(
            Tree(
                LevelTest(Problem.feasibility(claim.feasible), run, Gap(0.0)),
                partial(_ChoiceBound, claim, x, holdings),
            )
        ) as tree:
            while tree.is_open and (holdings is None or run.nodes < most_nodes):
                tree.step()
            if not tree.is_open:
                return tree.plugin.tree, tree.plugin.prover
        holdings = None


@dataclass(eq=False, slots=True)
class _Memo:
    choice: Choice
    feasible: FeasibleSet  # as the checker narrows it
    hardest: Any = None  # the direction that made the perspective split its parent
    column: int | None = None  # the binary that the perspective would split on


def _node(choice: Choice, feasible: FeasibleSet, x: Array, hardest: Any = None) -> Node:
    return Node(Domain(feasible.lower, feasible.upper), x, _Memo(choice, feasible, hardest))


class _ChoiceBound(Bound):
    """Ranges of the integers. A node closes only with a proof that the checker takes."""

    is_depth_first = True
    is_portable = False

    def __init__(self, claim: Claim, x: Array, holdings: HoldingsProver | None, run: Run) -> None:
        super().__init__(run)
        self.tree = Choice()
        self.prover = "semidefinite"  # unless another is needed than the test without any rows
        self._claim = claim
        self._best = x
        self._holdings = holdings
        self._is_paid_for = bool(
            (claim.numerator.used | claim.denominator.used)[claim.feasible.is_integer].any()
        )

    def root(self, search: Search) -> Node:
        return _node(self.tree, self._claim.feasible, self._best)

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        (node,) = nodes
        assert node.x is not None
        node.memo.choice.scope, node.x = Scope.NARROWED, node.x.copy()
        narrow = narrowed(node.memo.feasible)
        if narrow is None or self._settles(node, narrow):
            node.bound = -np.inf
        else:
            node.memo.feasible = narrow
        return nodes

    def splits(self, node: Node, search: Search) -> list[Split]:
        assert node.x is not None
        column, at = (
            self._split(node.memo.feasible, node.x) if node.memo.column is None else (node.memo.column, 0)
        )
        sides = zip(node.memo.choice.split(column, at), halves(node.memo.feasible, column, at), strict=True)
        return [Split([_node(side, half, node.x, node.memo.hardest) for side, half in sides].copy)]

    def _settles(self, node: Node, feasible: FeasibleSet) -> bool:
        """By the perspective where it applies, and else by the provers for continuous problems."""
        assert node.x is not None
        holdings = self._holdings
        found = None if holdings is None else holdings.prove(feasible, node.memo.hardest or holdings.start)
        if found is None:
            return self._closes(node.memo.choice, feasible, node.x)
        if isinstance(found, Cells):
            node.memo.choice.scope, node.memo.choice.proof, self.prover = Scope.SWITCHED, found, "perspective"
            return True
        node.memo.column, node.memo.hardest = found
        return False

    def _closes(self, choice: Choice, feasible: FeasibleSet, x: Array) -> bool:
        """Make the choice a leaf if that can be proved. If not, move x to where it is hardest."""
        is_last = not (feasible.is_integer & (feasible.lower < feasible.upper)).any()
        for scope in (
            (Scope.NARROWED,) if is_last or self._is_paid_for else (Scope.CONTINUOUS, Scope.NARROWED)
        ):
            claim, columns = restricted(replace(self._claim, feasible=feasible), scope)
            choice.scope = scope
            if is_evident(claim):
                return True
            if len(columns) <= _MOST_FOR_A_FREE_TRY and holds(claim, proof := _without_rows(claim)):
                choice.proof = proof
                return True
            piece = Search(
                Problem((Ratio(claim.numerator, claim.denominator),), claim.feasible),
                self._run,
                Gap(0.0),
                True,
            )
            piece.starts = [claim.feasible.snapped(x[columns])]
            self._prove(choice, claim, piece, np.inf if is_last else 0.3)
            if choice.proof is not None:
                return True
            if piece.x is not None:
                x[:] = 0.0
                x[columns] = piece.x
            if (
                claim.feasible.contains(np.zeros(len(columns)))
                and not self._is_paid_for
                and piece.value > claim.level
            ):
                break  # the ratio may ignore scale, and then the integers' rows cannot help
        if is_last:
            raise CertificateError(_NO_ROOM)
        return False

    def _prove(self, choice: Choice, claim: Claim, piece: Search, budget: float) -> None:
        solution = ConvexProgram(claim.feasible, None, self._run).maximize(np.zeros(claim.feasible.size))
        if solution.empty:
            proof = _of_one_leaf(claim, Tangent(0.0, solution.point, solution.multipliers, np.zeros(0)))
            choice.proof = proof if holds(claim, proof) else None
            return
        multistart = Multistart(piece)
        with suppress(Stopped):
            if piece.offer(solution.point) or first_point(piece) is not None:
                multistart.begin()
        self._run.check()
        piece.budget.left = budget

        def is_moot(report: Report) -> bool:
            for candidate in report.candidates if piece.x is not None else ():
                multistart.follow(candidate)
            piece.budget.left -= report.effort
            return piece.value > claim.level or piece.budget.is_spent

        if piece.value <= claim.level:
            found = prove_claim(claim, solution.point if piece.x is None else piece.x, self._run, is_moot)
            if found is not None:
                choice.proof, self.prover = found

    def _split(self, feasible: FeasibleSet, x: Array) -> tuple[int, int]:
        """On the most fractional integer; or, if the objective has none, on that with the busiest row."""
        scores = np.abs(x - np.round(x))
        if not self._is_paid_for:
            row, column, value = entries(feasible.rows)
            weights = np.abs(value) * ~feasible.is_integer[column]
            loads, totals = (np.bincount(row, each) for each in (weights * np.abs(x[column]), weights))
            scores *= INTEGRALITY
            np.maximum.at(scores, column, (loads / np.where(totals > 0, totals, 1.0))[row])
        chosen = int(np.where(feasible.is_integer & (feasible.lower < feasible.upper), scores, -1.0).argmax())
        return chosen, int(np.clip(np.floor(x[chosen]), feasible.lower[chosen], feasible.upper[chosen] - 1))


def _tangent_plane(claim: Claim, run: Run) -> Proof:
    """At the highest point of a concave quadratic, as for the sign of a convex denominator."""
    feasible = claim.feasible.relaxed()
    point = np.zeros(feasible.size)
    multipliers = np.zeros(len(feasible.row_lower))
    if claim.numerator.linear.any() or claim.numerator.constant > 0:
        highest = ConvexProgram(feasible, claim.numerator.negated.convex_part, run).maximize(
            claim.numerator.linear
        )
        point = highest.point
        multipliers = highest.multipliers
    return _of_one_leaf(claim, Tangent(1.0, point, multipliers, np.zeros(0)))


def _without_rows(claim: Claim) -> Proof:
    """That the quadratic is nowhere positive at all."""
    return _of_one_leaf(claim, Products(np.zeros(0, dtype=np.int64), np.zeros((0, 0))))


def _of_one_leaf(claim: Claim, witness: Tangent | Products) -> Proof:
    feasible = claim.feasible
    return Proof(Branch(witness), np.zeros((0, feasible.size)), np.zeros(len(feasible.equalities)))
