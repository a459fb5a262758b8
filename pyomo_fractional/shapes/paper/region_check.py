"""The paper's Algorithms 2, 3 and 4: one ascent, and one in each region with or without a proof.

Where each factor w_m @ x keeps its sign, sum_m 2 y_m |w_m @ x| - |y|^2 D(x) is concave, so the
transform of Shen and Yu (2018) ascends by convex programs, and Dinkelbach's test (1967) certifies the
region. The paper is Krishtal and Miller, "On low-rank convex-convex quadratic fractional programming".
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...backends.executor import TaskPool
from ...core.arrays import Array
from ...core.errors import OptionError
from ...core.problem import Problem
from ...core.run import Run
from ...core.search import Gap, Search, named_together
from ...core.trust import Fidelity
from ...local.ascent import Ascent
from ...local.starts import Multistart
from ..quadratic.default import prove
from .decomposition import fewest_regions, labelling_factors
from .regions import Region, RegionTree, record_region, signs_at

MOST_REGIONS = 2**16  # at a millisecond each, about a minute
_NARROWER = 10  # than the present gap


def solve_local(search: Search) -> None:
    factors = labelling_factors(search)
    Multistart(search).begin()
    assert search.x is not None
    record_region(search, signs_at(factors, search.x), search.value)


def solve_fast(search: Search) -> None:
    tree = checked_tree(search)
    check_regions(search, tree.factors, tree, certify=False)


def solve_exact(search: Search) -> None:
    tree = checked_tree(search)
    bound, provers = check_regions(search, tree.factors, tree, certify=True)
    search.tighten(bound, named_together(provers))


def region_tree(search: Search) -> RegionTree:
    assert search.x is not None
    numerators = [ratio.numerator for ratio in search.problem.ratios]
    return fewest_regions(
        numerators, search.problem.feasible, search.x, search.run.settings.decomposition, search.run
    )[1]


def checked_tree(search: Search) -> RegionTree:
    tree = region_tree(search)
    if 2 ** len(tree.factors) > MOST_REGIONS and tree.estimate(MOST_REGIONS) > MOST_REGIONS:
        raise OptionError(
            f"method='{search.method}' visits every region, and the numerator's {len(tree.factors)} factors "
            f"make more than {MOST_REGIONS:,} of them (up to 2^{len(tree.factors)}). Use method='auto', "
            "which does not list the regions."
        )
    return tree


@dataclass(frozen=True, eq=False)
class _Visit:
    signs: str
    x: Array
    bound: float = np.inf
    prover: str | None = None
    iterations: int = 0


def check_regions(
    search: Search, factors: Array, regions: Iterable[Region], certify: bool
) -> tuple[float, set[str]]:
    """Visit the regions. Returns the largest of their bounds and the provers that gave them."""
    if search.run.settings.executor is None:
        ascent = Ascent(search.problem, search.run, factors[:, :-1])
        visits: Iterable[_Visit] = (_visit(search, ascent, factors, region, certify) for region in regions)
    else:
        visits = _visit_on_executor(search, factors, regions, certify)
    bound = -np.inf
    provers = set()
    for visit in visits:
        search.offer(visit.x)
        record_region(search, visit.signs, search.problem(visit.x))
        bound = max(bound, visit.bound)
        provers |= {visit.prover} if visit.prover else set()
    return bound, provers


def _visit(search: Search, ascent: Ascent, factors: Array, region: Region, certify: bool) -> _Visit:
    x = ascent.ascend(region.point, region.box)
    search.offer(x)
    if not certify:
        return _Visit(region.signs, x)
    # The level is carried across regions, so the test is pi <= 0 and not |pi| < epsilon.
    limited = np.isfinite(region.box[0]) | np.isfinite(region.box[1])
    feasible = search.problem.feasible.with_rows(
        factors[limited, :-1], *(side[limited] for side in region.box)
    )
    inside = search.reduced(replace(search.problem, feasible=feasible), fidelity=Fidelity.RESTRICTION)
    inside.offer(x)
    if inside.x is None:
        inside.offer(region.point)
    if inside.x is None:
        return _Visit(region.signs, x)
    prove(inside, Multistart(inside), outside_first=True)
    return _Visit(region.signs, inside.x, inside.bound, inside.prover)


@dataclass(frozen=True, eq=False)
class _Batch:
    regions: list[Region]
    best: Array
    room: float


class _Visitor:
    """Runs in a worker."""

    def __init__(self, payload: tuple[Problem, Array, bool], run: Run) -> None:
        self._problem, self._factors, self._certify = payload
        self._run = run
        self._ascent = Ascent(self._problem, run, self._factors[:, :-1])

    def __call__(self, batch: _Batch) -> list[_Visit]:
        search = Search(self._problem, self._run, Gap(0.0, batch.room))
        search.offer(batch.best)
        visits = []
        for region in batch.regions:
            before = self._run.iterations
            visit = _visit(search, self._ascent, self._factors, region, self._certify)
            visits.append(replace(visit, iterations=self._run.iterations - before))
        return visits


def _visit_on_executor(
    search: Search, factors: Array, regions: Iterable[Region], certify: bool
) -> Iterable[_Visit]:
    assert search.run.settings.executor is not None
    pool: TaskPool[_Batch, list[_Visit]]
    pool = TaskPool(search.run.settings.executor, _Visitor, (search.problem, factors, certify), search.run)
    waiting = iter(regions)
    with closing(pool):
        while True:
            while pool.has_room and (batch := list(islice(waiting, 2 if certify else 16))):
                assert search.x is not None
                # A worker may find a better value, whose gap may be narrower than the present one.
                pool.submit(_Batch(batch, search.x, (search.level() - search.value) / _NARROWER))
            if not pool.pending:
                return
            for visits in pool.collect():
                search.run.iterations += sum(visit.iterations for visit in visits)
                yield from visits
