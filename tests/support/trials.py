"""The trials of the soundness campaign: each seed draws a problem, solves it and judges the answer."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import ModelError, OptionError

from .combined import Combined, draw_combined
from .combined_judge import has_bad_divisor, judge_combined
from .composed import draw_composed
from .discrete import draw_discrete, judge_discrete
from .edits import judge_edits
from .extremes import draw_extreme, judge_extreme
from .floors import judge_floors
from .habits import HABITS, PADDING, build_model, suitable
from .holdings import draw_holdings, judge_holdings
from .mandates import as_if_large, draw_mandate, judge_mandate
from .oracles import best_value
from .quadrics import draw_quadrics
from .respelled import judge_respelled
from .small_problems import OBJECTIVES, SETS, Case, disguise, draw_case, with_holdings
from .small_several import SHAPES, draw_several, judge_several

DISGUISES = ("objective", "variables", "rows", "permute", "duplicate")
_BY_SCIP = 1e-5  # the miss of a quadratic row when each variable is off by the 1e-6 that SCIP is allowed
_ZERO = 1e-6  # of a bound on a value of 0 beside a penalty; docs/proofs.md allows ten times that
ANSWERED = ("proved", "not attained", "local", "refused")
AMPLE = 200.0  # seconds: a limit that no test reaches, even on a busy machine
_SECONDS = 2.0  # for each solve of a campaign
_FAR_SEEDS = 10**7  # a step to a seed that no campaign uses
_WITH_HOLDINGS = ("box", "simplex", "rows", "origin", "turnover")


@dataclass(frozen=True)
class Verdict:
    outcome: str  # "proved", "not attained", "local", "refused", "unproved" or "wrong"
    remark: str = ""
    has_reference: bool = True


def judge(
    case: Case, options: dict[str, Any], random: np.random.Generator, ways: tuple[str, ...] = ()
) -> Verdict:
    """Solve the disguised case, and hold the result to the original's independent answer."""
    hidden = disguise(case, random, ways)
    habits = suitable(tuple(way for way in ways if way in (*HABITS, PADDING)), case)
    typed = build_model(hidden, habits, random)
    try:
        results = pyo.SolverFactory("regioncheck").solve(typed.model, options=options)
    except OptionError as error:
        if "certificate='cells' cannot prove" not in str(error):
            raise
        results = pyo.SolverFactory("regioncheck").solve(
            typed.model, options=options | {"certificate": "auto"}
        )
    except ModelError as error:
        # The holdings may leave only the origin, where the ratio is 0 / 0.
        if case.holdings is None or best_value(case)[0] > -np.inf or "vanishes together" not in str(error):
            raise
        return Verdict("refused", str(error))
    condition = str(results.solver.termination_condition)
    if "withdrawn" in results.solver.message:
        return Verdict("wrong", results.solver.message)
    if case.holdings is not None and best_value(case)[0] == -np.inf:
        return Verdict({"infeasible": "proved", "optimal": "wrong"}.get(condition, "unproved"), condition)
    if (point := typed.point()) is None:
        return Verdict(
            "wrong" if condition in ("infeasible", "unbounded", "optimal") else "unproved",
            f"{condition}: {results.solver.message}",
        )
    x = hidden.original(point)
    ends = case.sign * np.array([results.problem.lower_bound, results.problem.upper_bound]) / hidden.factor
    claimed, bound = ends[:: int(case.sign)]
    value, (best, attained) = case.sign * case.value(x), best_value(case)
    gap, noise = options.get("rel_gap", 1e-4), 2e-7 * abs(value) + 2e-8
    leeway = _ZERO if abs(value) <= noise and "penalty" in habits else 0.0
    faults = {
        "the point is infeasible": case.violation(x)
        > (_BY_SCIP if results.solver.prover == "scip" else 1e-7),
        "the value is not the point's": abs(claimed - case.sign * pyo.value(typed.model.obj) / hidden.factor)
        > noise + 1e-7 * abs(claimed),
        "the value is better than the point": claimed > value + noise,
        "the bound is beaten": best > bound + noise,
        "the status is false": condition in ("infeasible", "unbounded"),
        "optimal, but outside the gap": condition == "optimal"
        and max(best, bound - leeway) > min(value, claimed) + gap * abs(value) + noise,
        "optimal, but not attained": condition == "optimal"
        and not {"loosen", "big-M"} & set(habits)  # a huge limit stops the way to infinity
        and attained < best - 10 * gap * abs(best) - noise,
        "attained after all": condition == "other" and attained >= best - 1e-12 * abs(best),
    }
    for fault in (name for name, found in faults.items() if found):
        return Verdict("wrong", f"{fault}: {condition}, value {value!r}, bound {bound!r}, reference {best!r}")
    expected_local = condition == "locallyOptimal" and options.get("method") in ("local", "fast")
    outcome = (
        "local"
        if expected_local
        else {"optimal": "proved", "other": "not attained"}.get(condition, "unproved")
    )
    return Verdict(outcome, results.solver.message, bool(np.isfinite(best)))


def draw_trial(seed: int) -> tuple[str, str, Case, dict[str, Any], tuple[str, ...], np.random.Generator]:
    random = np.random.default_rng(seed)
    objective, region = OBJECTIVES[seed % len(OBJECTIVES)], SETS[seed // len(OBJECTIVES) % len(SETS)]
    case = draw_case(random, objective, region)
    methods, provers = ["auto", "auto", "auto", "exact", "fast", "local"], ["auto", "auto", "gurobi"]
    if objective != "sum":
        methods, provers = [*methods, "ibaraki"], [*provers, "branch", "semidefinite", "cells", "cells"]
    options = {
        "method": str(random.choice(methods)),
        "certificate": str(random.choice(provers)),
        "rel_gap": float(random.choice([1e-4, 1e-6])),
    }
    ways = tuple(way for way in DISGUISES if random.random() < 0.35)
    ways += tuple(habit for habit in HABITS if random.random() < 0.2)
    if random.random() < 0.1 and region != "integer" and objective != "sum":
        ways = (*(way for way in ways if way in DISGUISES), PADDING)
        options |= {"method": "auto", "certificate": "auto"}
    elif (
        region in _WITH_HOLDINGS
        and objective != "sum"
        and (own := np.random.default_rng([seed, 1])).random() < 0.3
    ):
        case, region = with_holdings(case, own), f"{region} with holdings"
    return objective, region, case, options, ways, random


def run_several(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    random, shape = np.random.default_rng([seed, 2]), SHAPES[seed % len(SHAPES)]
    try:
        verdict = Verdict(*judge_several(draw_several(random, shape), random, time_limit=time_limit))
    except Exception as error:
        verdict = Verdict("wrong", repr(error))
    return seed, shape, "several", verdict


def run_combined(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case = draw_combined(seed)
    setting = f"{', '.join(case.features)}; units {case.unit:g} and {case.factor:g}"
    with as_if_large(seed % 3 == 0):
        return seed, f"combined {case.shape}", setting, Verdict(*judge_combined(case, time_limit=time_limit))


def run_composed(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case = draw_composed(seed)
    setting = f"units {case.unit:g} and {case.factor:g}"
    with as_if_large(seed % 3 == 0):
        return seed, f"composed {case.shape}", setting, Verdict(*judge_combined(case, time_limit=time_limit))


def _judged(judge, case, time_limit: float) -> Verdict:
    """Any exception is a wrong answer."""
    try:
        return Verdict(*judge(case, time_limit=time_limit))
    except Exception as error:
        return Verdict("wrong", repr(error))


def run_mandate(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case = draw_mandate(seed)
    setting = f"{case.rules}, {case.ways}, unit {case.unit:g}"
    return seed, f"mandate {case.goal}", setting, _judged(judge_mandate, case, time_limit)


def run_holdings(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case = draw_holdings(seed)
    return seed, "holdings", str(case), _judged(judge_holdings, case, time_limit)


def run_discrete(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    return (
        seed,
        f"discrete {draw_discrete(seed)[0]}",
        "integers alone",
        _judged(judge_discrete, seed, time_limit),
    )


def run_extreme(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case = draw_extreme(seed)
    return seed, f"extreme {case.place}", str(case), _judged(judge_extreme, case, time_limit)


def run_quadrics(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case, random = draw_quadrics(seed)
    model, best, name = case.model(), case.best(random), f"quadrics: {case.kind}"
    try:
        results = pyo.SolverFactory("regioncheck").solve(model, time_limit=time_limit, use_gurobi=False)
    except Exception as error:
        return seed, name, "", Verdict("wrong", repr(error))
    value, bound = (
        case.sign * end for end in (results.problem.lower_bound, results.problem.upper_bound)[:: case.sign]
    )
    x, noise = np.array([v.value or 0.0 for v in model.x.values()]) / case.unit, 2e-6 * abs(best) + 1e-8
    is_true = value == -np.inf or (
        case.miss(x) < 1e-5 and abs(case.value(x) - value) <= 1e-6 * abs(value) + 1e-8
    )
    outcome = "proved" if pyo.check_optimal_termination(results) and bound < np.inf else "unproved"
    is_wrong = (
        bound < best - noise
        or not is_true
        or (outcome == "proved" and value < best - 1e-4 * abs(best) - noise)
    )
    return (
        seed,
        name,
        f"unit {case.unit}",
        Verdict("wrong" if is_wrong else outcome, f"{value} to {bound}, for {best}"),
    )


def run_floors(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    return seed, "floors", "on a second risk", _judged(judge_floors, seed, time_limit)


def run_respelled(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    return seed, "respelled", "multiplied out", _judged(judge_respelled, seed, time_limit)


def draw_to_multiply_out(seed: int) -> Combined:
    """A combined or a composed model. Without division it is the same one, since no divisor reaches 0."""
    draws = map((draw_combined, draw_composed)[seed % 2], count(seed // 2, _FAR_SEEDS))
    return next(case for case in draws if not has_bad_divisor(case))


def run_multiplied_out(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    case = draw_to_multiply_out(seed)
    verdict = Verdict(*judge_combined(case, time_limit, is_respelled=True))
    return seed, "multiplied out", f"{case.shape}; {', '.join(case.features)}", verdict


def run_edits(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    return seed, "edits", "one solver", _judged(judge_edits, seed, time_limit)


def make_contradictions_fatal() -> None:
    with suppress(ImportError):  # the campaign also runs on releases that have no such switch
        from pyomo_fractional.core import trust

        trust.CONTRADICTIONS_ARE_FATAL = True


def run_trial(seed: int, time_limit: float = _SECONDS) -> tuple[int, str, str, Verdict]:
    objective, region, case, options, ways, random = draw_trial(seed)
    try:
        with as_if_large(seed % 3 == 0):
            verdict = judge(case, options | {"time_limit": time_limit}, random, ways)
    except Exception as error:  # every drawn problem is supported, so an error is a wrong answer
        verdict = Verdict("wrong", repr(error))
    return (
        seed,
        objective,
        f"{region}, {options['method']}, {options['certificate']}, {options['rel_gap']}, {ways}",
        verdict,
    )
