"""Factor models and sparse models beside cvxpy on Clarabel, without Gurobi: python -m benchmarks.large."""

import multiprocessing
import statistics
import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

from pyomo_fractional.reading.model import read_model

from . import markets
from .reporting import print_table
from .timing import Timing, median_of, time_solve, warm_up

SIZES = (500, 2000, 5000, 20_000)
_MOST_BYTES = 8 * 2**30


def by_cvxpy(build: Callable[[], cp.Problem], value: Callable[[float], float] = float) -> Timing:
    """The whole `solve` call of a new problem, as ours is timed."""

    def run() -> Timing:
        problem, started = build(), time.perf_counter()
        problem.solve(cp.CLARABEL)
        return Timing(time.perf_counter() - started, value(problem.value))

    return median_of(run, 3)


def sharpe_qp(market: markets.Market) -> Timing:
    """Schaible's QP, made by hand."""

    def build() -> cp.Problem:
        y, t = cp.Variable(len(market.d)), cp.Variable(nonneg=True)
        low, high = market.bounds
        risk = cp.sum_squares(market.F @ y) + market.d @ cp.square(y)
        return cp.Problem(
            cp.Minimize(risk), [market.mean @ y == 1, cp.sum(y) == t, y >= low * t, y <= high * t]
        )

    return by_cvxpy(build, lambda risk: risk**-0.5)


def supply_lp(yields: np.ndarray) -> Timing:
    def build() -> cp.Problem:
        size, served, t = cp.Variable(2, nonneg=True), cp.Variable(len(yields), nonneg=True), cp.Variable()
        rows = [size <= 6 * t, served <= t, served <= yields @ size, cp.sum(served) == len(yields)]
        return cp.Problem(cp.Minimize(9 * t + 4 * size[0] + 7 * size[1]), rows)

    return by_cvxpy(build)


def production_qp(demand: np.ndarray) -> Timing:
    def build() -> cp.Problem:
        made, stock = cp.Variable(len(demand), bounds=[0, 25]), cp.Variable(len(demand), bounds=[0, 40])
        rows = [stock == cp.hstack([0, stock[:-1]]) + made - demand]
        return cp.Problem(cp.Minimize(cp.sum_squares(made) + 0.4 * cp.sum(stock)), rows)

    return by_cvxpy(build)


def tail_qp(returns: np.ndarray) -> Timing:
    def build() -> cp.Problem:
        y, loss, edge = cp.Variable(20, nonneg=True), cp.Variable(len(returns), nonneg=True), cp.Variable()
        rows = [returns.mean(axis=0) @ y == 1, loss + edge + returns @ y >= 0]
        rows.append(edge + cp.sum(loss) * 20 / len(returns) <= 0.02 * cp.sum(y))
        return cp.Problem(cp.Minimize(cp.quad_form(y, np.cov(returns.T))), rows)

    return by_cvxpy(build, lambda risk: risk**-0.5)


def proved(model: object, reference: float | None = None) -> Timing:
    timing = median_of(lambda: time_solve(model, time_limit=120), 3)
    if timing.mark or (reference is not None and abs(timing.value / reference - 1) > 1e-4):
        raise SystemExit(
            f"Ours ended {timing.mark or 'optimal'} at {timing.value}, and the peer at {reference}."
        )
    return timing


def factor_models() -> None:
    rows = []
    for size in SIZES:
        for short in (False, True):
            market = markets.market(size, short=short)
            peer = sharpe_qp(market)
            ours = proved(market.sharpe(), peer.value), proved(market.predictability())
            ratios = [timing.seconds / peer.seconds for timing in ours]
            rows.append(
                [f"{size:,}", "short" if short else "long", peer, ours[0], ratios[0], ours[1], ratios[1]]
            )
    means = [statistics.geometric_mean(row[column] for row in rows) for column in (4, 6)]
    header = [
        "assets",
        "weights",
        "the QP on cvxpy, s",
        "Sharpe, s",
        "times the QP",
        "rank 5, s",
        "times the QP",
    ]
    print_table("large", header, [*rows, ["geometric mean", "", "", "", means[0], "", means[1]]])


def sparse_models() -> None:
    rows = []
    for name, (model, data), solve_by_peer in (
        ("cost per unit over 8,760 hours", markets.hourly_supply(), supply_lp),
        ("production over 1,000 periods", markets.smoothed_production(), production_qp),
        ("Sharpe with a limit on 12,000 scenarios", markets.tail_limited_sharpe(), tail_qp),
    ):
        peer = solve_by_peer(data)
        ours, reading = (
            proved(model, peer.value),
            min(timeit.repeat(partial(read_model, model), number=1, repeat=3)),
        )
        rows.append([name, peer, ours, reading, (ours.seconds - reading) / peer.seconds])
    print_table("sparse", ["model", "cvxpy, s", "ours, s", "of which reading", "the rest, times cvxpy"], rows)


def _in_a_process(size: int, shape: str, short: bool) -> tuple[str, float]:
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    sys.modules["gurobipy"] = None
    warm_up()
    timing = time_solve(getattr(markets.market(size, short=short), shape)(), time_limit=120)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return str(timing), int(peak.split()[1]) / 1000


def growth() -> None:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for shape, short in (("sharpe", False), ("predictability", False), ("predictability", True)):
            runs = [pool.apply(_in_a_process, (size, shape, short)) for size in (2000, 20_000, 100_000)]
            rows.append([shape, "short" if short else "long", *(f"{s} s, {peak:.0f} MB" for s, peak in runs)])
    print_table("growth", ["shape", "weights", "2,000 assets", "20,000", "100,000"], rows)


def main() -> None:
    sys.modules["gurobipy"] = None
    warm_up()
    for part in (factor_models, sparse_models, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
